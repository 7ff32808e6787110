"""AnnData and 10x files, written by their own libraries, against the same numbers as arrays."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse

import gpuwedge as gw
from tests.conftest import need
from tests.io.test_brains import expected, run

RNG = np.random.default_rng(0)
COUNTS, PCA = RNG.poisson(0.3, size=(48, 20)).astype(np.float32), RNG.normal(size=(48, 3))
GROUPS, DONORS = np.repeat(["ill", "well"], 24), np.arange(48) // 4
CELLS, GENES = [f"AAC{i}-1" for i in range(48)], [f"ENSG{i}" for i in range(20)]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study(form=sparse.csr_matrix):
    pd = need("pandas")
    obs = pd.DataFrame({"condition": GROUPS, "donor": DONORS, "batch": DONORS % 2}, CELLS)
    data = need("anndata").AnnData(form(COUNTS), obs, pd.DataFrame(index=GENES))
    data.layers["logs"], data.obsm["X_pca"] = form(np.log1p(COUNTS)), PCA
    data.raw = data
    data.write_h5ad("study.h5ad")
    return data


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, np.array])
@pytest.mark.parametrize("backed", [False, True])
def test_an_anndata_in_memory_backed_or_as_a_view(form, backed):
    data = study(form)
    data = need("anndata").read_h5ad("study.h5ad", backed="r") if backed else data
    found = gw.k_sample_test(data, "condition", subjects="donor", strata="batch", rng=1)
    assert found == gw.k_sample_test(COUNTS, GROUPS, subjects=DONORS, strata=DONORS % 2, rng=1)
    assert "Used the matrix 'X'" in str(found)
    assert found.graph.row_names == tuple(CELLS)
    x, y = (data[data.obs.condition == name] for name in ("ill", "well"))
    right = gw.multiscale_test(COUNTS[:24], COUNTS[24:], subjects=DONORS, rng=1)
    assert gw.multiscale_test(x, y, subjects="donor", rng=1) == right
    assert sparse.issparse(gw.io.read(x).values) == (form is not np.array)
    assert gw.edge_count_test(found.graph, data.obs.condition[::-1], rng=1).to_dict()[
        "tests"
    ] == expected(COUNTS, GROUPS)
    with pytest.raises(ValueError, match="no column 'sex'; it has 'condition'"):
        gw.k_sample_test(data, "sex")


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("X", COUNTS),
        ("logs", np.log1p(COUNTS)),
        ("X_pca", PCA),
        ("obsm/X_pca", PCA),
        ("raw", COUNTS),
    ],
)
def test_the_key_picks_a_matrix_and_the_output_names_it(key, values, capsys):
    data = study()
    found, said = run(capsys, f"study.h5ad --key {key} --group condition --subjects donor")
    assert found == expected(values, GROUPS, subjects=DONORS)
    assert f"{key}' of study.h5ad" in said
    read = gw.io.read(data, key=key, keep=["condition"])
    assert gw.k_sample_test(read, "condition", rng=1) == gw.k_sample_test(values, GROUPS, rng=1)


def test_missing_labels_keys_and_extras_are_named(capsys, monkeypatch):
    data = study()
    data.obs.loc[CELLS[5], "condition"] = np.nan
    data.write_h5ad("study.h5ad")
    assert "such as 'AAC5-1'" in run(capsys, "study.h5ad --group condition", 2)[1]
    found = run(capsys, "study.h5ad --group condition --drop-incomplete")[0]
    assert found == expected(np.delete(COUNTS, 5, axis=0), np.delete(GROUPS, 5))
    assert "'layers/logs', 'obsm/X_pca'" in run(capsys, "study.h5ad --group batch --key umap", 2)[1]
    monkeypatch.setitem(sys.modules, "anndata", None)
    assert "pip install anndata h5py" in run(capsys, "study.h5ad --group batch", 2)[1]


def write_10x(name, rows, genes):
    """Return the path of some cells' counts of some genes. Version 3 also has an antibody."""
    old = "old" in name
    counts = COUNTS[rows][:, genes].astype(np.int32)
    matrix = sparse.csc_matrix(counts.T if old else np.vstack([counts.T, np.full(len(counts), 99)]))
    ids, barcodes = [GENES[at] for at in genes] + ["CD3"] * (not old), CELLS[rows]
    kinds = ["Gene Expression"] * len(genes) + ["Antibody Capture"] * (not old)
    if name.endswith(".h5"):
        with need("h5py").File(name, "w") as file:
            named = {"genes": ids} if old else {"features/id": ids, "features/feature_type": kinds}
            group = file.create_group("GRCh38" if old else "matrix")
            for title, texts in (named | {"barcodes": barcodes}).items():
                group[title] = np.array(texts, "S")
            for title in ("data", "indices", "indptr", "shape"):
                group[title] = getattr(matrix, title)
        return name
    folder = Path(name)
    folder.mkdir()
    io.mmwrite(folder / "matrix.mtx", matrix)
    (folder / "barcodes.tsv").write_text("\n".join(barcodes))
    lines = (
        f"{each}\tsymbol" + f"\t{kind}" * (not old) for each, kind in zip(ids, kinds, strict=True)
    )
    (folder / ("genes.tsv" if old else "features.tsv")).write_text("\n".join(lines))
    for file in [] if old else list(folder.iterdir()):
        file.with_name(f"GSM1_{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    return name


@pytest.mark.parametrize("kind", ["new", "old", "new.h5", "old.h5"])
def test_two_10x_samples_are_matched_by_gene(kind, capsys):
    x, y = (
        write_10x(f"x{kind}", slice(24), range(20)),
        write_10x(f"y{kind}", slice(24, 48), range(19, 1, -1)),
    )
    data = gw.io.read(x)
    assert np.array_equal(data.values.toarray(), COUNTS[:24])
    assert (data.names, data.features) == (tuple(CELLS[:24]), tuple(GENES))
    found, said = run(capsys, f"{x} {y}")
    assert found == expected(COUNTS[:, 2:], GROUPS)
    assert f"Left out 2 genes of {x}" in said
    assert ("Antibody Capture" in said) == ("new" in kind)
    assert (
        "no gene in common" in run(capsys, f"{y} {write_10x(f'z{kind}', slice(9), range(2))}", 2)[1]
    )


def test_10x_labels_join_by_barcode(capsys):
    Path("labels.csv").write_text(
        "barcode,group\n" + "".join(f"{CELLS[i]},{GROUPS[i]}\n" for i in RNG.permutation(48))
    )
    line = f"{write_10x('new', slice(48), range(20))} --labels labels.csv"
    assert run(capsys, line)[0] == expected(COUNTS, GROUPS)


@pytest.mark.parametrize(
    "file", ["study.h5ad", "new.h5", "old/matrix.mtx", "new/GSM1_matrix.mtx.gz"]
)
@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_damaged_or_empty_file_is_named(file, kept):
    given = file.partition("/")[0]
    study() if file == "study.h5ad" else write_10x(given, slice(48), range(20))
    Path(file).write_bytes(Path(file).read_bytes()[: int(kept * Path(file).stat().st_size)])
    with pytest.raises(ValueError, match=f"{Path(file).name} is damaged"):
        gw.io.read(given)


def test_10x_files_that_do_not_fit_each_other():
    Path(write_10x("old", slice(48), range(20)), "barcodes.tsv").write_text("AAC0-1\n")
    with pytest.raises(ValueError, match="48 cells, but lists 20 features and 1 barcode"):
        gw.io.read("old")
    Path("old/genes.tsv").unlink()
    with pytest.raises(FileNotFoundError, match=r"needs features\.tsv"):
        gw.io.read("old")
    with need("h5py").File(write_10x("new.h5", slice(48), range(20)), "r+") as file:
        file["matrix/indices"][3] = 10**6
    with pytest.raises(ValueError, match=r"new\.h5 is damaged"):
        gw.io.read("new.h5")


@pytest.mark.parametrize(
    ("corner", "genes"),
    [("gene", GENES), ("", GENES), ("GeneID", [7 * i % 23 + 100 for i in range(20)])],
)
def test_a_table_of_genes_by_samples(corner, genes, capsys):
    pd = need("pandas")
    table = pd.DataFrame(COUNTS.T, pd.Index(genes, name=corner), CELLS)
    table.to_csv("genes.tsv", sep="\t")
    labels = pd.Series(GROUPS, pd.Index(CELLS, name="sample"), name="group")[::-1]
    labels.to_csv("labels.csv")
    assert "use --transpose" in run(capsys, "genes.tsv --labels labels.csv", 2)[1]
    assert run(capsys, "genes.tsv --labels labels.csv --transpose")[0] == expected(COUNTS, GROUPS)
    assert gw.io.read("genes.tsv", transpose=True).features == tuple(map(str, genes))
    with pytest.raises(ValueError, match=r"data\.T"):
        gw.k_sample_test(table, labels)


def test_an_array_of_features_by_samples(capsys):
    np.save("t.npy", COUNTS.T)
    Path("labels.txt").write_text("\n".join(GROUPS))
    assert "use --transpose" in run(capsys, "t.npy --labels labels.txt", 2)[1]
    assert run(capsys, "t.npy --labels labels.txt --transpose")[0] == expected(COUNTS, GROUPS)

"""Inputs that once gave a wrong answer, a needless refusal or misleading words."""

import datetime
from pathlib import Path

import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

import gpuwedge as gw
from gpuwedge._cli import main
from tests.conftest import need

pd, nibabel = need("pandas"), need("nibabel")

N = 32
RNG = np.random.default_rng(3)
GROUP = np.array(["ill", "well"] * (N // 2))
DATA = (RNG.normal(size=(N, 4)) + 1.2 * (GROUP == "ill")[:, None]).round(4)
FRAME = pd.DataFrame(DATA, columns=list("abcd"))
SHUFFLE = RNG.permutation(N)
QUICK = {"n_resamples": 199, "rng": 1}


@pytest.fixture
def run(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    return lambda line, status=0: cli(f"test {line} --seed 1 --resamples 199 --json", status)


def is_true(outcome, data=DATA, labels=GROUP, **design):
    truth = gw.edge_count_test(gw.build_graph(data, rng=1), labels, **design, **QUICK)
    return outcome.result["statistic"] == pytest.approx(truth.statistic)


def save_scan(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(np.reshape(values, (2, 2, 1)), np.eye(4)), path)


def labels_file(**columns):
    frame = pd.DataFrame(columns)
    frame.iloc[np.random.default_rng(0).permutation(len(frame))].to_csv("l.csv", index=False)


# Labels on the wrong rows


def test_a_freesurfer_table_with_numeric_ids(run):
    ids = 100307 + 11 * SHUFFLE
    FRAME.set_axis(pd.Index(ids, name="Measure:volume")).to_csv("t.tsv", sep="\t")
    labels_file(participant_id=[f"sub-{i}" for i in ids], dx=GROUP)
    found = run("t.tsv --labels l.csv")
    assert is_true(found)
    assert "spelt differently" in found.result["notes"][-1]
    labels_file(participant_id=[1, *ids[1:]], dx=GROUP)
    said = run("t.tsv --labels l.csv", 2).said
    assert f"no row for '{ids[0]}' (1 observation). It has '1'" in said
    assert "--drop-unlabelled" in said
    found = run("t.tsv --labels l.csv --drop-unlabelled")
    assert is_true(found, DATA[1:], GROUP[1:])
    assert "Left out 1 row" in found.said


def test_decimal_ids_in_a_long_table(run):
    rng, ids = np.random.default_rng(0), [f"10317.{i:06}" for i in range(3000)]
    labels = np.where(rng.random(3000) < 0.5, "a", "b")
    data = (rng.normal(size=(3000, 40)) + 0.2 * (labels == "a")[:, None]).round(4)
    pd.DataFrame(data, pd.Index(ids, name="swab")).add_prefix("f").to_csv("t.csv")
    labels_file(tube=ids, dx=labels)
    assert is_true(run("t.csv --labels l.csv"), data, labels)


@pytest.mark.parametrize("session", [True, False])
def test_scans_before_and_after_go_by_both_keys(run, session):
    people, times = [f"sub-{i // 2 + 1}" for i in range(N)], ["pre", "post"] * (N // 2)
    for person, time, row in zip(people, times, DATA, strict=True):
        save_scan(f"ds/{person}/ses-{time}/{person}_ses-{time}_T1w.nii", row)
    columns = {"session_id": [f"ses-{a}" for a in times], "dx": GROUP} if session else {"dx": times}
    pd.DataFrame({"participant_id": people, **columns}).to_csv("l.csv", index=False)
    line = "'ds/*/*/*.nii' --labels l.csv --group dx --strata participant_id"
    found = run(line)
    assert is_true(found, strata=people)
    assert found.result["names"][0] in ("well", "post")  # the first file is ses-post
    pd.DataFrame({"participant_id": people, "dx": GROUP}).to_csv("l.csv", index=False)
    assert "more than once" in run(line, 2).said


@pytest.mark.parametrize(("label", "name"), [("sub-{:03}", "{}"), ("sub-SD_{}", "sub-SD_{}")])
def test_participants_in_other_spellings(run, label, name):
    for at, row in enumerate(DATA, 1):
        save_scan(f"ds/{label.format(at)}/anat/{label.format(at)}_T1w.nii", row)
    labels_file(participant_id=[name.format(at + 1) for at in range(N)], dx=GROUP)
    assert is_true(run("'ds/*/anat/*.nii' --labels l.csv"))


def test_empty_ids_are_refused(run):
    FRAME.assign(id="").to_csv("t.csv", index=False)
    labels_file(id=range(N), remark="", dx=GROUP)
    assert "IDs in it are empty" in run("t.csv --labels l.csv --group dx", 2).said


def test_named_labels_for_nameless_rows_go_by_order_aloud(run):
    np.save("x.npy", DATA)
    ids = [f"s{i}" for i in SHUFFLE]
    pd.DataFrame({"id": ids, "dx": GROUP}).to_csv("l.csv", index=False)
    assert "matched to them by order" in run("x.npy --labels l.csv").said
    found = run("x.npy --labels l.csv --by-order")
    assert is_true(found)
    assert "warning" not in found.said
    FRAME.assign(id=sorted(ids)).to_csv("t.csv", index=False)
    assert is_true(run("t.csv --labels l.csv --by-order"))
    with pytest.warns(gw.InputWarning, match="by order"):
        gw.k_sample_test(DATA, pd.Series(GROUP, ids))
    assert gw.io.read_labels("l.csv", N, by_order=True) == list(GROUP)


def test_a_repeated_index_is_not_settled_in_silence():
    index = [f"s{i // 2}" for i in range(N)]
    with pytest.warns(gw.InputWarning, match="more than once"):
        found = gw.k_sample_test(FRAME.set_axis(index), pd.Series(GROUP, index), **QUICK)
    assert found.tests == gw.k_sample_test(DATA, GROUP, **QUICK).tests


def test_measurements_in_both_files_stay_features(run):
    ages, ids = 20 + SHUFFLE % 9, np.arange(1, N + 1)
    FRAME.assign(age=ages, sex=SHUFFLE % 2, subject=ids).to_csv("t.csv", index=False)
    labels_file(subject=ids, a=DATA[:, 0], age=ages, dx=GROUP)
    assert is_true(run("t.csv --labels l.csv --group dx"), np.c_[DATA, ages, SHUFFLE % 2])


def test_groups_that_differ_in_case(run):
    FRAME.assign(g=["AA", "Aa", "aa", "x"] * (N // 4)).to_csv("t.csv", index=False)
    assert "--keep-case" in run("t.csv --group g").said
    assert run("t.csv --group g --keep-case").result["names"] == ["AA", "Aa", "aa", "x"]


@pytest.mark.parametrize("word", ["nan", "NA"])
def test_text_for_a_missing_group_in_obs(run, word):
    obs = pd.DataFrame({"g": [word, word, *GROUP[2:]]}, [f"c{i}" for i in range(N)])
    cells = need("anndata").AnnData(DATA, obs)
    cells.write_h5ad("c.h5ad")
    assert "--drop-unlabelled" in run("c.h5ad --group g", 2).said
    assert is_true(run("c.h5ad --group g --drop-unlabelled"), DATA[2:], GROUP[2:])
    with pytest.warns(gw.InputWarning, match="stands for a missing one"):
        gw.k_sample_test(cells, "g")


# The wrong values


def test_a_numeric_id_is_no_silent_feature(run):
    table = FRAME.assign(SUB_ID=50000 + 7 * SHUFFLE, lipid=SHUFFLE % 5, g=GROUP)
    table.to_csv("t.csv", index=False)
    said = run("t.csv --group g").said
    assert "'SUB_ID' has the heading of an ID" in said
    assert "'lipid'" not in said
    with pytest.warns(gw.InputWarning, match="'SUB_ID'"):
        gw.k_sample_test(table, "g")
    with pytest.warns(gw.InputWarning, match="'SUB_ID'"):
        gw.build_graph(table.drop(columns="g"))


@pytest.mark.parametrize("test", [gw.multiscale_test, gw.two_sample_test, gw.discrete_test])
def test_labels_in_place_of_y(test):
    with pytest.warns(gw.InputWarning, match="y looks like labels"):
        test(DATA[:, 0], (GROUP == "ill") * 1, **QUICK)


def test_embeddings_that_were_fitted_apart(run):
    anndata = need("anndata")
    for name, loadings in {"a": 0, "b": 1, "c": 0}.items():
        parts = {
            "obsm": {"X_pca": DATA + RNG.normal(size=DATA.shape)},
            "varm": {"PCs": np.eye(4) + loadings},
        }
        anndata.AnnData(DATA, **parts).write_h5ad(f"{name}.h5ad")
    assert "different loadings" in run("a.h5ad b.h5ad --key X_pca").said
    assert "warning" not in run("a.h5ad c.h5ad --key X_pca").said


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
def test_a_netcdf_variable_keeps_its_mask(tmp_path):
    with need("netCDF4").Dataset(tmp_path / "t.nc", "w") as file:
        axes = file.createDimension("row", N), file.createDimension("feature", 4)
        variable = file.createVariable("v", "f8", axes, fill_value=-999)
        variable[:] = np.ma.masked_equal(DATA, DATA[3, 2])
        with pytest.raises(ValueError, match="masked value at row 3, column 2"):
            gw.build_graph(variable)
        expected = gw.build_graph(np.where(DATA[3, 2] == DATA, np.nan, DATA), metric="gower", rng=1)
        assert gw.build_graph(variable, metric="gower", rng=1) == expected


def test_polars_structs_go_by_their_fields():
    pl = need("polars")
    x, y = pl.from_pandas(FRAME[:16]), pl.from_pandas(FRAME[16:][list("dcba")])
    truth = gw.two_sample_test(DATA[:16], DATA[16:], **QUICK)
    assert gw.two_sample_test(x.to_struct("s"), y.to_struct("s"), **QUICK) == truth
    assert gw.two_sample_test(*(a.to_struct("s").to_frame() for a in (x, y)), **QUICK) == truth


def test_the_node_indices_of_a_gifti_file_are_no_map(tmp_path):
    gifti, maps = nibabel.gifti, DATA.astype(np.float32)
    nodes = gifti.GiftiDataArray(np.arange(4, dtype=np.int32), "NIFTI_INTENT_NODE_INDEX")
    gifti.GiftiImage(darrays=[nodes, *map(gifti.GiftiDataArray, maps)]).to_filename(
        tmp_path / "m.gii"
    )
    assert np.array_equal(gw.io.read(tmp_path / "m.gii").values, maps)


def ten_x(folder, counts, features):
    folder.mkdir()
    scipy_io.mmwrite(folder / "matrix.mtx", sparse.coo_array(counts.T))
    (folder / "barcodes.tsv").write_text("".join(f"cell{i}\n" for i in range(len(counts))))
    (folder / "genes.tsv").write_text("\n".join(features))
    return folder


def test_odd_folders_of_counts(tmp_path):
    counts = RNG.poisson(3, (5, 3))
    first = ten_x(tmp_path / "a", counts, ["0\tg1\tchr1", "1\tg2\tchr2", "2\tg3\tchrX"])
    second = ten_x(tmp_path / "b", counts[:, ::-1], ["0\tg3\tchrX", "1\tg2\tchr2", "2\tg1\tchr1"])
    need("PIL.Image").new("L", (4, 4)).save(first / "tissue.png")
    for sample in gw.io.read_pair(first, second):
        assert sample.features == ("g1", "g2", "g3")
        assert np.array_equal(sample.values.toarray(), counts)


def test_every_kind_of_date_is_a_number_under_gower(tmp_path):
    days = pd.Series(pd.to_datetime("2020-01-01") + pd.to_timedelta([0, 1, 3, 10], "D"))
    days.to_frame("day").assign(x=1.5).to_csv(tmp_path / "t.csv", index=False)
    forms = [
        days.dt.tz_localize("Asia/Tokyo"),
        days.dt.date,
        days.dt.to_period("D"),
        days.astype(str),
    ]
    forms.append([datetime.timedelta(day) for day in (0, 1, 3, 10)])
    tables = [pd.DataFrame({"day": pd.Series(form, dtype=object), "x": 1.5}) for form in forms]
    for table in (*tables, gw.io.read(tmp_path / "t.csv", mixed=True)):
        assert gw.pairwise_distances(table, metric="gower")[0] == pytest.approx(
            [0, 0.05, 0.15, 0.5]
        )
    with pytest.warns(gw.InputWarning, match="2024-12-31"):
        gw.pairwise_distances(pd.DataFrame({"day": ["1/2/2020", "3/2/2020"]}), metric="gower")


def test_a_missing_label_drops_no_incomplete_row(run):
    FRAME.assign(a=FRAME.a.where(FRAME.index > 20), g=["", *GROUP[1:]]).to_csv("t.csv", index=False)
    assert "--drop-unlabelled" in run("t.csv --group g --metric gower", 2).said
    assert sum(run("t.csv --group g --metric gower --drop-unlabelled").result["sizes"]) == N - 1


def test_a_column_that_one_sample_lacks():
    with pytest.warns(gw.InputWarning, match="'y' has no value at all in column 'b'"):
        gw.two_sample_test(FRAME[:16], FRAME[16:].assign(b=np.nan), metric="gower")


def test_missing_ratings_do_not_chain_values_together(rng):
    x, y = (rng.binomial(4, share, (1500, 3)) + 1.0 for share in (0.4, 0.6))
    whole = gw.discrete_test(x, y, metric="gower", n_resamples=0)
    for sample in (x, y):
        sample[np.arange(75), rng.integers(3, size=75)] = np.nan
    found = gw.discrete_test(x, y, metric="gower", n_resamples=0)
    assert found.graph.n_nodes > whole.graph.n_nodes
    assert found.statistic > 0.8 * whole.statistic > 20


def test_bray_curtis_on_negative_values():
    with pytest.warns(gw.InputWarning, match="negative"):
        gw.build_graph(DATA, metric="braycurtis")


@pytest.mark.parametrize(
    "line", ["t.csv t.csv --key k", "x.npy x.npy --key k", "x.npy x.npy --id i"]
)
def test_a_flag_without_effect_is_named(run, line):
    FRAME.to_csv("t.csv", index=False)
    np.save("x.npy", DATA)
    assert f"{line.split()[2]} ({line.split()[2][2:]}=) has no use" in run(line).said


# Designs


def test_runs_of_one_participant_in_folders(run):
    people = np.arange(N) // 2
    for at, row in enumerate(DATA):
        save_scan(f"{'patients' if at < 16 else 'controls'}/sub-{people[at]}_run-{at % 2}.nii", row)
    assert "several scans" in run("patients controls", 2).said
    found = run("patients controls --subjects participant_id")
    assert is_true(found, labels=np.arange(N) < 16, subjects=people)


def test_donors_under_every_condition_are_told_of_libraries():
    with pytest.raises(ValueError, match="--strata donor --subjects library"):
        gw.k_sample_test(DATA, GROUP, subjects=np.arange(N) // 8)


def test_equalizing_leaves_no_group_to_itself(rng):
    donors = np.repeat(np.arange(12), [10] * 4 + [100] * 8)
    data = rng.normal(size=(len(donors), 3)) + 50 * (donors < 4)[:, None]
    assert (
        gw.k_sample_test(data, donors // 4, subjects=donors, equalize=True, **QUICK).pvalue < 0.05
    )
    with pytest.warns(gw.DesignWarning, match="No stratum holds 0 together"):
        gw.k_sample_test(data, donors // 4, strata=donors < 4, **QUICK)


@pytest.mark.parametrize(
    ("design", "least"),
    [
        ({"subjects": np.repeat(np.arange(6), 4)}, "0.1"),
        ({"strata": np.tile(np.arange(5), 2)}, "0.0625"),
        ({"subjects": np.repeat(np.arange(8), [20, 20, 60, 60] * 2), "equalize": True}, "0.0556"),
    ],
)
def test_a_design_that_cannot_reach_the_level(design, least, rng):
    x, y = rng.normal(size=(2, len(next(iter(design.values()))) // 2, 2))
    with pytest.warns(gw.DesignWarning, match=f"can be below {least},"):
        assert gw.two_sample_test(x + 9, y, k=1, **design).pvalue >= float(least) - 1e-3


def test_too_few_rows_are_not_called_alike(tmp_path, capsys):
    for name, rows in {"x": DATA[:3], "y": DATA[3:6] + 9}.items():
        np.save(tmp_path / name, rows)
    assert main(["test", str(tmp_path / "x.npy"), str(tmp_path / "y.npy")]) == 0
    assert "This test cannot tell" in capsys.readouterr().out


def test_pairs_on_a_given_graph_are_noted():
    found = gw.k_sample_test(gw.build_graph(DATA), np.arange(N) % 3, compare="all")
    assert "less power" in found.notes[-1]


# Words


def test_long_names_stay_distinct():
    names = [f"{start} with a very long and equal ending" for start in ("first", "second", "third")]
    lines = str(gw.k_sample_test(DATA, np.take(names, np.arange(N) % 3))).splitlines()
    assert {line[:4] for line in lines if "…" in line} >= {"firs", "seco", "thir"}


def test_a_note_counts_columns_as_drop_does(run):
    pd.DataFrame({"g": GROUP, "a": DATA[:, 0], "b": 1e4 * DATA[:, 1]}).to_csv(
        "t.csv", index=False, header=False
    )
    assert "One feature, column 3, " in run("t.csv --group 1").result["notes"][0]
    assert "column 2 (counting from 1)" in gw.k_sample_test(DATA * [1, 1e4, 1, 1], GROUP).notes[0]


@pytest.mark.parametrize("options", [{"standardize": True}, {"metric": "cosine"}])
def test_the_graph_is_drawn_in_the_space_that_was_tested(options, rng):
    x, y = rng.normal(size=(2, 40, 3)) * 0.05 + np.array([[1, 0, 0], [0, 1, 0]])[:, None]
    if "standardize" in options:
        x, y = (np.c_[a, 1e3 * rng.normal(size=(40, 2))] for a in (x, y))
    else:
        x, y = (a * rng.lognormal(0, 3, (40, 1)) for a in (x, y))
    dots = gw.plot.graph(gw.two_sample_test(x, y, **options), (x, y)).collections[-1]
    is_first = (dots.get_facecolors() == dots.get_facecolors()[0]).all(axis=1)
    assert abs(np.corrcoef(dots.get_offsets()[:, 0], is_first)[0, 1]) > 0.95


# Refusals


@pytest.mark.parametrize(
    "source", ["parts", "'parts/*'", "parts/p0.parquet parts/p1.parquet", "hive"]
)
def test_parquet_parts_are_one_table(run, source):
    table = FRAME.assign(g=GROUP)
    table.to_parquet("hive", partition_cols=["g"], index=False)
    Path("parts").mkdir()
    Path("parts/_SUCCESS").touch()
    table[:9].to_parquet("parts/p0.parquet", index=False)
    table[9:][list("gdcba")].to_parquet("parts/p1.parquet", index=False)
    assert is_true(run(f"{source} --group g"))


def test_awkward_columns_of_vectors(run):
    ragged = [[1] * (at % 3) for at in range(N)]
    pd.DataFrame({"e": [None, *DATA[1:]], "tokens": ragged, "g": GROUP}).to_parquet("t.parquet")
    assert is_true(run("t.parquet --group g --key e --drop-incomplete"), DATA[1:], GROUP[1:])
    pd.DataFrame({"e": DATA.tolist(), "g": GROUP}).to_csv("t.csv", index=False)
    structs = [{"type": 1, "size": None, "indices": None, "values": row} for row in DATA.tolist()]
    pd.DataFrame({"e": structs, "g": GROUP}).to_parquet("s.parquet")
    for name in ("t.csv", "s.parquet"):
        said = run(f"{name} --group g", 2).said
        assert "holds vectors that are written as" in said
        assert "gower" not in said


def test_codes_that_are_mostly_digits_are_categories(tmp_path):
    FRAME.assign(code=["428", "250", "414", "V57"] * 8).to_csv(tmp_path / "t.csv", index=False)
    assert gw.io.read(tmp_path / "t.csv", mixed=True).categories == {
        "code": ("428", "250", "414", "V57")
    }


@pytest.mark.parametrize("end", ["\n", "\tx\n# a remark\n", '\t"two\n\tlines\t"\n'])
def test_odd_qiime_metadata(run, end):
    FRAME.set_axis([f"s{i}" for i in range(N)]).to_csv("t.csv")
    rows = "".join(f"s{i}\t{GROUP[i]}{end}" for i in SHUFFLE)
    Path("m.tsv").write_text(f"sample-id\tg\tremark\n{rows}")
    assert is_true(run("t.csv --labels m.tsv --group g"))


@pytest.mark.filterwarnings("ignore:::anndata")
def test_a_lazy_anndata(tmp_path):
    anndata, obs = need("anndata"), pd.DataFrame({"g": GROUP}, [f"c{i}" for i in range(N)])
    anndata.AnnData(sparse.csr_matrix(DATA), obs).write_h5ad(tmp_path / "c.h5ad")
    found = gw.k_sample_test(anndata.experimental.read_lazy(tmp_path / "c.h5ad"), "g", **QUICK)
    assert found.tests == gw.k_sample_test(DATA, GROUP, **QUICK).tests


def test_surface_values_in_nifti_keep_no_affine(tmp_path):
    for at, row in enumerate(DATA[:3]):
        image = nibabel.Nifti1Image(row.reshape(4, 1, 1), np.diag([at + 1.0, 1, 1, 1]))
        nibabel.save(image, tmp_path / f"lh.s{at}.nii")
    assert np.array_equal(gw.io.read(tmp_path).values.reshape(3, 4), DATA[:3])


def test_the_limit_on_unpacking_counts_what_is_read(tmp_path):
    nibabel.save(nibabel.Nifti1Image(np.zeros((50, 50, 50, 2)), np.eye(4)), tmp_path / "s.nii.gz")
    with pytest.raises(ValueError, match="--max-unpacked"):
        gw.io.read(tmp_path / "s.nii.gz", max_unpacked="1MB")
    cells = need("anndata").AnnData(np.zeros((N, 9000)), obsm={"X_pca": DATA})
    cells.write_h5ad(tmp_path / "c.h5ad", compression="gzip")
    assert len(gw.io.read(tmp_path / "c.h5ad", key="X_pca", max_unpacked="1MB")) == N
    with pytest.raises(ValueError, match="--max-unpacked"):
        gw.io.read(tmp_path / "c.h5ad", max_unpacked="1MB")


@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("t.biom", "biom convert"),
        ("t.qza", "qiime tools"),
        ("a+tlrc.BRIK.gz", "3dAFNItoNIFTI"),
        ("a.mnc", "mnc2nii"),
        ("c.zarr", "read_zarr"),
    ],
)
def test_a_format_that_is_not_read_names_its_export(tmp_path, name, way):
    (tmp_path / name).mkdir() if name.endswith("zarr") else (tmp_path / name).touch()
    with pytest.raises(ValueError, match=way):
        gw.io.read(tmp_path / name)

"""Columns of embeddings, and mixed columns under Gower's distance."""

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._core.arrays import to_host
from tests.conftest import need
from tests.io.test_brains import expected, run

RNG = np.random.default_rng(0)
GROUPS = np.repeat(["a", "b"], 15)
NUMBERS = np.where(RNG.random((30, 2)) < 0.2, np.nan, RNG.normal([50, 0], [9, 1], (30, 2)).round(2))
COLOURS, ZONES = (
    RNG.choice(["red", "none", "blue", None], 30).tolist(),
    RNG.choice([1, 2, 9], 30).tolist(),
)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gower(numbers, *categories):
    """The definition: the mean over the columns that both rows have."""
    ranges = np.nanmax(numbers, axis=0) - np.nanmin(numbers, axis=0)
    terms = [np.abs(numbers[:, None] - numbers) / ranges]
    for cells in categories:
        terms.append([[[np.nan if None in (a, b) else a != b] for b in cells] for a in cells])
    return np.nanmean(np.concatenate(terms, axis=2), axis=2)


MATRIX = gower(NUMBERS, COLOURS, ZONES)


def frame():
    pd = need("pandas")
    columns = {"age": NUMBERS[:, 0], "colour": COLOURS, "score": NUMBERS[:, 1]}
    return pd.DataFrame(columns | {"zone": pd.Categorical(ZONES)})


def test_frames_of_each_library_give_gowers_distance():
    table = frame()
    texts = table.astype({"zone": str})
    arrow = need("pyarrow").Table.from_pandas(table)
    polars = need("polars").DataFrame(texts.to_dict("list") | {"colour": COLOURS})
    for each in (
        table,
        texts.convert_dtypes(),
        arrow,
        polars,
        texts.to_dict("records"),
        texts.to_numpy().tolist(),
    ):
        np.testing.assert_allclose(gw.pairwise_distances(each, metric="gower"), MATRIX, atol=1e-15)


def test_ranges_and_categories_come_from_the_pooled_sample():
    table = frame()
    x, y = table[:9], table[9:].iloc[:, ::-1]
    found = gw.pairwise_distances(x, y, metric="gower")
    np.testing.assert_allclose(found, MATRIX[:9, 9:], atol=1e-15)
    assert "as categories: 'colour', 'zone'" in gw.two_sample_test(x, y, metric="gower").notes[0]
    with pytest.raises(ValueError, match="'zone' holds numbers in y"):
        gw.two_sample_test(x, y.astype({"zone": int}), metric="gower")


@pytest.mark.parametrize("d", [5, 70])
def test_missing_values_give_the_same_bits_everywhere(place, d, rng):
    data = rng.normal(size=(40, d))
    data[:, 1:][rng.random((40, d - 1)) < 0.3] = np.nan
    found = to_host(place.distances(data, metric="gower"))
    np.testing.assert_allclose(found, gower(data), atol=1e-15)
    assert np.array_equal(found, gw.pairwise_distances(data, metric="gower", backend="numpy"))
    assert place.graph(data, metric="gower", rng=0) == gw.build_graph(data, metric="gower", rng=0)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
@pytest.mark.slow
def test_files_give_the_frames_result(name, capsys):
    need("openpyxl")
    table = frame().assign(group=GROUPS, zone=lambda t: t.zone.cat.rename_categories("z{}".format))
    getattr(table, {"t.xlsx": "to_excel"}.get(name, f"to_{name[2:]}"))(name, index=False)
    assert "--metric gower" in run(capsys, f"{name} --group group", 2)[1]
    right = gw.two_sample_test(frame()[:15], frame()[15:], metric="gower", rng=1)
    found = run(capsys, f"{name} --group group --metric gower --plot page.png")[0]
    assert found == right.to_dict()["tests"]
    with pytest.raises(ValueError, match="need metric='gower'"):
        gw.build_graph(gw.io.read(name, mixed=True))


def test_two_files_share_their_categories(capsys):
    table = frame().astype({"zone": str}).assign(zone=lambda t: "z" + t.zone)
    table[:15].to_csv("x.csv", index=False)
    table[15:].iloc[:, ::-1].to_csv("y.csv", index=False)
    right = gw.two_sample_test(table[:15], table[15:], metric="gower", rng=1)
    assert run(capsys, "x.csv y.csv --metric gower")[0] == right.to_dict()["tests"]


def test_what_gowers_distance_cannot_take_is_named(capsys):
    data = np.ones((30, 2)) * np.arange(30)[:, None]
    data[3, 0] = data[21, 1] = np.nan
    with pytest.raises(
        ValueError, match=r"between row (3|21) of data and row (3|21) of data: no column"
    ):
        gw.build_graph(data, metric="gower")
    with pytest.raises(TypeError, match="metric='gower'"):
        gw.build_graph(frame()[["colour"]].fillna("grey"))
    table = frame().astype({"age": object}).assign(group=GROUPS)
    table.loc[4, "age"] = "4o"
    with pytest.raises(ValueError, match="'age' of data holds both numbers and '4o'"):
        gw.build_graph(table, metric="gower")
    table.to_csv("t.csv", index=False)
    assert "'4o' in line 6" in run(capsys, "t.csv --group group --metric gower", 2)[1]


def test_a_column_of_embeddings_beside_labels_and_text(capsys):
    pa, parquet = need("pyarrow"), need("pyarrow.parquet")
    vectors = RNG.normal(size=(30, 8)).astype(np.float32)
    columns = {"id": [f"d{i}" for i in range(30)], "text": ["some words"] * 30, "label": GROUPS}
    columns |= {"label_number": np.arange(30) // 15, "embedding": list(vectors)}
    parquet.write_table(pa.table(columns), "t.parquet")
    found, said = run(capsys, "t.parquet --group label")
    assert found == expected(vectors, GROUPS)
    assert "left out 'id', 'text', 'label_number'" in said
    assert gw.io.read("t.parquet").names[:2] == ("d0", "d1")
    parquet.write_table(pa.table(columns | {"other": list(vectors[::-1])}), "t.parquet")
    assert "--key" in run(capsys, "t.parquet --group label", 2)[1]
    assert run(capsys, "t.parquet --group label --key other")[0] == expected(vectors[::-1], GROUPS)
    parquet.write_table(
        pa.table(columns | {"embedding": [*vectors[:-1], vectors[0, :5]]}), "t.parquet"
    )
    assert (
        "t.parquet: column 'embedding' differ in shape"
        in run(capsys, "t.parquet --group label", 2)[1]
    )

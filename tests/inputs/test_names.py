"""Labels, strata and subjects find their rows by name wherever both sides have names."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuwedge as gw
from gpuwedge._cli import main
from tests.conftest import need

pd = need("pandas")

N = 48
RNG = np.random.default_rng(0)
IDS = np.array([f"s{i}" for i in range(N)])
SUBJECT = np.array([f"p{i // 2}" for i in range(N)])
GROUP = np.array(["ill", "ill", "well", "well"] * (N // 4))
SITE = np.repeat(["north", "south"], N // 2)
DATA = (RNG.normal(size=(N, 4)) + 0.8 * (GROUP == "ill")[:, None]).round(4)
SHUFFLE = RNG.permutation(N)
FRAME = pd.DataFrame(DATA, IDS, list("abcd"))
QUICK = {"n_resamples": 199, "rng": 1}


def by_position(**design):
    return gw.edge_count_test(gw.build_graph(DATA, rng=1), GROUP, **design, **QUICK)


@given(st.permutations(range(N)), st.permutations(range(N)), st.permutations(range(N)))
def test_shuffling_a_named_input_changes_nothing(a, b, c):
    labels, strata, subjects = (
        pd.Series(values, IDS).iloc[order]
        for values, order in [(GROUP, a), (SITE, b), (SUBJECT, c)]
    )
    graph = gw.build_graph(FRAME, rng=1)
    found = gw.edge_count_test(graph, labels, strata=strata, subjects=subjects, **QUICK)
    assert found == by_position(strata=SITE, subjects=SUBJECT)
    assert dict(found.matched) == {"labels": "name", "strata": "name", "subjects": "name"}


def named_containers():
    xr, pa, pl = need("xarray"), need("pyarrow"), need("polars")
    ids, values = IDS[SHUFFLE], GROUP[SHUFFLE]
    return [
        pd.Series(values, ids),
        pd.DataFrame({"group": values}, ids),
        dict(zip(ids, values, strict=True)),
        xr.DataArray(values, {"id": ids}, "id"),
        pl.DataFrame({"id": ids, "group": values}),
        pa.table({"id": ids, "group": values}),
    ]


def test_every_container_of_names_is_joined_to_every_other():
    xr, pa = need("xarray"), need("pyarrow")
    distances = pd.DataFrame(gw.pairwise_distances(DATA), IDS, IDS).iloc[:, SHUFFLE]
    graphs = [
        gw.build_graph(FRAME, rng=1),
        gw.build_graph(pa.Table.from_pandas(FRAME), rng=1),
        gw.build_graph(xr.DataArray(DATA, {"id": IDS}, ("id", "feature")), rng=1),
        gw.build_graph([row for _, row in FRAME.iterrows()], rng=1),
        gw.build_graph(distances, metric="precomputed", rng=1),
    ]
    adjacency = pd.DataFrame(graphs[0].to_sparse().toarray(), IDS, IDS).iloc[:, SHUFFLE]
    for graph in [*graphs, gw.Graph.from_adjacency(adjacency)]:
        assert graph.row_names == tuple(IDS)
        for labels in named_containers():
            found = gw.edge_count_test(graph, labels, **QUICK)
            assert found.tests == by_position().tests
            assert "labels by name" in " ".join(str(found).split())


def test_without_names_the_result_says_that_it_went_by_order():
    assert "labels by order, strata by order" in " ".join(str(by_position(strata=SITE)).split())


def site_effect(index):
    site = np.repeat([0, 1], 50)
    ill = (np.arange(100) % 5 > 0) ^ (site == 1) | (np.arange(100) % 25 == 0)
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(100, 5)) + 3 * site[:, None], index)
    right = gw.two_sample_test(
        frame[ill].to_numpy(), frame[~ill].to_numpy(), strata=[*site[ill], *site[~ill]], **QUICK
    )
    return frame[ill], frame[~ill], pd.Series(site, frame.index), right


def test_strata_of_a_whole_frame_follow_its_subsets():
    x, y, site, right = site_effect([f"r{i}" for i in range(100)])
    assert gw.two_sample_test(x, y, strata=site, **QUICK) == right
    assert right.pvalue > 0.05


def test_a_default_index_keeps_the_order_and_names_both_fixes():
    x, y, site, right = site_effect(None)
    with pytest.warns(UserWarning, match=r"strata\.loc\[index\].*strata\.to_numpy\(\)"):
        found = gw.two_sample_test(x, y, strata=site, **QUICK)
    assert found == gw.two_sample_test(x, y, strata=site.to_numpy(), **QUICK)
    assert gw.two_sample_test(x, y, strata=site.loc[x.index.append(y.index)], **QUICK) == right


def test_names_that_do_not_match_are_shown_from_both_sides():
    graph = gw.build_graph(FRAME, rng=1)
    with pytest.raises(ValueError, match=r"'s0', 's1'.*'t0', 't1'"):
        gw.edge_count_test(graph, pd.Series(GROUP, [f"t{i}" for i in range(N)]))
    with pytest.raises(ValueError, match=r"no row for 's47'.*'other'"):
        gw.edge_count_test(graph, pd.Series(GROUP, [*IDS[:-1], "other"]))
    with pytest.raises(ValueError, match="'s0' more than once"):
        gw.edge_count_test(graph, pd.Series([*GROUP, "well"], [*IDS, "s0"]))


def test_xarray_goes_by_its_dimensions_and_coordinates():
    xr = need("xarray")
    cube = xr.DataArray(RNG.normal(size=(30, 3, 3)), {"v": [1, 2, 3]}, ("id", "u", "v"))
    x, y = cube[:15], cube[15:]
    right = gw.two_sample_test(x.values, y.values, **QUICK)
    for other in (y.transpose("id", "v", "u"), y.transpose("v", "id", "u"), y.isel(v=[2, 0, 1])):
        assert gw.two_sample_test(x, other, **QUICK) == right


def test_lists_of_named_rows_go_by_feature_name():
    rows = FRAME.to_dict("records")
    turned = [dict(reversed(row.items())) for row in rows[24:]]
    right = gw.two_sample_test(DATA[:24], DATA[24:], **QUICK)
    assert gw.two_sample_test(rows[:24], turned, **QUICK) == right


def test_a_stratum_of_one_row_is_named():
    with pytest.warns(UserWarning, match="only one row in 'north.'"):
        by_position(strata=["north.", *SITE[1:]])


@pytest.fixture
def run(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    for name, values in {"labels": GROUP, "strata": SITE, "subjects": SUBJECT}.items():
        table = pd.DataFrame({"subject": IDS, "value": values}).iloc[RNG.permutation(N)]
        table.to_csv(f"{name}.csv", index=False)

    def run(line, status=0):
        done = cli(f"test {line} --seed 1 --resamples 199 --json", status)
        return done.err if status else done.result

    return run


def agrees(found, **design):
    return found["tests"] == by_position(**design).to_dict()["tests"]


@pytest.mark.parametrize("source", ["scans", "t.csv", "t.parquet", "--distances d.csv"])
def test_side_files_in_another_order_give_the_librarys_answer(run, source):
    nibabel = need("nibabel")
    Path("scans").mkdir()
    for name, row in zip(IDS, DATA, strict=True):
        nibabel.save(nibabel.Nifti1Image(row.reshape(2, 2, 1), np.eye(4)), f"scans/{name}.nii.gz")
    FRAME.assign(subject=IDS)[["a", "b", "subject", "c", "d"]].to_csv("t.csv", index=False)
    FRAME.rename_axis("subject").to_parquet("t.parquet")
    pd.DataFrame(gw.pairwise_distances(DATA), IDS, IDS).to_csv("d.csv")
    found = run(f"{source} --labels labels.csv --strata strata.csv --subjects subjects.csv")
    assert agrees(found, strata=SITE, subjects=SUBJECT)
    assert found["matched"] == {"labels": "name", "strata": "name", "subjects": "name"}


@pytest.mark.parametrize("flag", ["", "--drop subject", "--id subject"])
@pytest.mark.parametrize("ids", [IDS, SHUFFLE + 1, 1000 + 7 * SHUFFLE], ids=["text", "1..n", "any"])
def test_the_id_column_is_found_beside_row_numbers(run, flag, ids):
    table = FRAME.assign(subject=ids).set_axis(np.arange(1, N + 1))
    table.to_csv("t.csv")
    for order in (np.arange(N), SHUFFLE):
        pd.DataFrame({"subject": ids, "g": GROUP}).iloc[order].to_csv("lab.csv", index=False)
        assert agrees(run(f"t.csv {flag} --labels lab.csv"))


def test_files_of_one_name_in_two_folders_go_by_path(run):
    paths = [f"{'AB'[i // 24]}/s{i % 24}.npy" for i in range(N)]
    for path, row in zip(paths, DATA, strict=True):
        Path(path).parent.mkdir(exist_ok=True)
        np.save(path, row)
    pd.DataFrame({"file": paths, "s": GROUP}).iloc[SHUFFLE].to_csv("s.csv", index=False)
    right = gw.two_sample_test(DATA[:24], DATA[24:], strata=GROUP, **QUICK)
    assert run("A B --strata s.csv")["tests"] == right.to_dict()["tests"]


def test_a_column_a_sheet_or_an_array_can_be_chosen(run):
    np.save("x.npy", DATA)
    meta = pd.DataFrame({"g": GROUP, "site": SITE, "age": RNG.random(N)})
    meta.to_csv("m.csv", index=False)
    meta.to_parquet("m.parquet")
    np.savez("m.npz", g=GROUP, site=SITE)
    with pd.ExcelWriter("m.xlsx") as book:
        meta[["age"]].to_excel(book, sheet_name="other", index=False)
        meta.to_excel(book, sheet_name="meta", index=False)
    for file in ("m.csv", "m.parquet", "m.npz", "m.xlsx:meta"):
        assert agrees(run(f"x.npy --labels {file}:g --strata {file}:site"), strata=SITE)
    assert "--strata m.csv:COLUMN" in run("x.npy --labels m.csv:g --strata m.csv", 2)


def test_qiime_metadata_is_read(run):
    FRAME.to_csv("t.csv")
    rows = "".join(f"{IDS[i]}\t{GROUP[i]}\t{SITE[i]}\n" for i in SHUFFLE)
    head = "# made by hand\n#SampleID\tg\tsite\n#q2:types\tcategorical\tcategorical\n# a remark\n"
    Path("m.tsv").write_text(head + rows)
    assert agrees(run("t.csv --labels m.tsv --group g --strata site"), strata=SITE)


def test_a_group_called_na_can_be_kept(run):
    FRAME.assign(g=np.where(GROUP == "ill", "NA", "EU")).to_csv("t.csv")
    assert "'NA' was read as missing; --keep-na" in run("t.csv --group g", 2)
    assert agrees(run("t.csv --group g --keep-na"))


def test_a_label_file_with_other_names_is_refused(run):
    FRAME.rename(lambda name: f"x{name}").rename_axis("subject").to_csv("t.csv")
    message = run("t.csv --drop subject --labels labels.csv", 2)
    assert "'xs0'" in message
    assert "It has 's" in message


@pytest.mark.parametrize("fault", ["mistyped", "twice"])
def test_a_fault_in_the_ids_never_hands_the_join_to_a_column_that_counts(run, fault):
    FRAME.set_axis([f"sub-{at + 1:02}" for at in range(N)]).rename_axis("who").to_csv("t.csv")
    labels = pd.DataFrame({"code": [f"sub-{at + 1:02}" for at in SHUFFLE], "g": GROUP[SHUFFLE]})
    if fault == "mistyped":
        labels.loc[5, "code"] = "sub-777"
    else:
        labels = pd.concat([labels, labels[5:6]])
    labels.insert(0, "line", range(1, len(labels) + 1))
    labels.to_csv("l.csv", index=False)
    if fault == "mistyped":
        assert "'sub-777'" in run("t.csv --labels l.csv --group g", 2)
    else:
        assert agrees(run("t.csv --labels l.csv --group g"))


@pytest.mark.parametrize("repeated", [[], [3]], ids=["once", "a line twice"])
@pytest.mark.parametrize("donors", [SUBJECT, 101 + np.arange(N) // 2], ids=["text", "numbers"])
def test_a_dropped_column_finds_labels_with_a_line_for_each_donor(run, donors, repeated):
    FRAME.assign(donor=donors).to_csv("t.csv", index=False)
    labels = pd.DataFrame({"who": donors, "g": GROUP}).iloc[SHUFFLE].drop_duplicates()
    pd.concat([labels, labels.iloc[repeated]]).to_csv("l.csv", index=False)
    assert agrees(run("t.csv --drop donor --labels l.csv --group g"))


def test_ages_among_the_ids_of_a_longer_file_are_no_proof(run, capsys):
    FRAME.assign(age=20 + np.arange(N) // 2).to_csv("t.csv", index=False)
    pd.DataFrame({"who": range(1, 97), "g": np.tile(GROUP, 2)}).to_csv("l.csv", index=False)
    with warnings.catch_warnings(action="default"):
        main(shlex.split("test t.csv --drop age --labels l.csv --group g --resamples 0"))
    assert "may be among the others by chance" in capsys.readouterr().err


def test_two_levels_of_names_find_their_rows_when_an_entry_stands_twice():
    levels = [SUBJECT, ["pre", "post"] * (N // 2)]
    rows = FRAME.set_axis(pd.MultiIndex.from_arrays(levels, names=["who", "session"]))
    labels = pd.Series(SITE[SHUFFLE], rows.index.rename(["code", "session"]))
    found = gw.edge_count_test(gw.build_graph(rows, rng=1), labels.iloc[[*SHUFFLE, 3]], **QUICK)
    right = gw.edge_count_test(gw.build_graph(DATA, rng=1), SITE[SHUFFLE], **QUICK)
    assert found.statistic == right.statistic

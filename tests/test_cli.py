import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpuwedge as gw
from tests.conftest import need

DATA = np.random.default_rng(0).normal(size=(36, 3)).round(3)
GROUPS = np.array(["ill", "well", "other"] * 12)
SITES = np.arange(36) // 9
TWO = GROUPS != "other"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", DATA[:12])
    np.save("b.npy", DATA[12:])
    rows = (f"c{i},{GROUPS[i]},s{SITES[i]},{','.join(map(str, DATA[i]))}\n" for i in range(36))
    Path("cells.csv").write_text("cell_id,condition,site,a,b,c\n" + "".join(rows))
    lines = (
        f"c{i}," + ",".join(map(str, row)) for i, row in enumerate(gw.pairwise_distances(DATA))
    )
    Path("d.csv").write_text("\n".join([",".join(["", *(f"c{i}" for i in range(36))]), *lines]))
    Path("labels.txt").write_text("".join(f"c{i} {GROUPS[i]}\n" for i in reversed(range(36))))
    Path("sites.txt").write_text("\n".join(map(str, np.arange(36) % 2)))


def test_json_is_the_librarys_result_and_nothing_else(cli):
    flags = (
        "--resamples 1e3 --seed 1 -k 3 --graph knn --metric cosine --statistic maxtype --kappa 1.14"
    )
    found = json.loads(
        cli(f"test a.npy b.npy {flags} --standardize --strata sites.txt --backend numpy --json").out
    )
    options = {"k": 3, "graph": "knn", "metric": "cosine", "statistic": "maxtype", "kappa": 1.14}
    options.update(standardize=True, strata=np.arange(36) % 2, backend="numpy")
    expected = gw.two_sample_test(DATA[:12], DATA[12:], n_resamples=1000, rng=1, **options)
    assert found == expected.to_dict() | {"names": ["a.npy", "b.npy"]}


def test_a_table_with_groups_and_strata(cli):
    line = (
        "test cells.csv --group Condition --drop cell_id --strata site --compare ILL well --seed 2"
    )
    expected = gw.edge_count_test(gw.build_graph(DATA[TWO]), GROUPS[TWO], strata=SITES[TWO], rng=2)
    assert json.loads(cli(f"{line} --json").out)["tests"] == expected.to_dict()["tests"]
    text = " ".join(cli(line).out.split())
    for phrase in (
        "36 rows of 3 features",
        "Left out 'cell_id'",
        "12 rows of other groups",
        "(weighted)",
        "Back end: n",
        "No difference shows",
    ):
        assert phrase in text


def test_distances_are_matched_to_labels_by_name(cli):
    found = json.loads(
        cli("test --distances d.csv --labels labels.txt --compare ill well --seed 2 --json").out
    )
    expected = gw.edge_count_test(gw.build_graph(DATA[TWO]), GROUPS[TWO], rng=2)
    assert found["tests"] == expected.to_dict()["tests"]


def test_weights_and_repeats(cli):
    for flags, expected in {
        "--weights rank": gw.two_sample_test(DATA[:12], DATA[12:], weights="rank", rng=1),
        "--discrete union": gw.discrete_test(DATA[:12], DATA[12:], method="union", rng=1),
    }.items():
        found = json.loads(cli(f"test a.npy b.npy {flags} --seed 1 --json").out)
        assert found["tests"] == expected.to_dict()["tests"]


def test_more_than_two_groups_or_inputs(cli):
    line = "test cells.csv --group condition --drop cell_id --strata site --pairs well --seed 2"
    found = json.loads(cli(f"{line} --json").out)
    expected = gw.k_sample_test(DATA, GROUPS, strata=SITES, compare=["well"], rng=2).to_dict()
    assert (found["tests"], found["pairs"]) == (expected["tests"], expected["pairs"])
    np.save("c.npy", DATA[:10] + 1)
    found = json.loads(cli("test a.npy b.npy c.npy --statistic all --seed 2 --json").out)
    labels = np.repeat([0, 1, 2], [12, 24, 10])
    expected = gw.k_sample_test(np.vstack([DATA, DATA[:10] + 1]), labels, statistic="all", rng=2)
    assert (found["test"], found["pvalue"]) == ("all", expected.pvalue)


def test_a_saved_graph_gives_the_same_result(cli):
    first = json.loads(cli("test a.npy b.npy --seed 3 --json --save-graph g.npz").out)
    Path("ab.txt").write_text("a\n" * 12 + "b\n" * 24)
    for source in ("a.npy b.npy", "--labels ab.txt"):
        assert (
            json.loads(cli(f"test {source} --seed 3 --json --load-graph g.npz").out)["tests"]
            == first["tests"]
        )
    sweep = json.loads(cli("test a.npy b.npy --seed 3 --json --load-graph g.npz --sweep").out)
    assert sweep["results"]["5"]["tests"] == first["tests"]
    assert "36 nodes, not 24" in cli("test a.npy a.npy --load-graph g.npz", 2).err


@pytest.mark.parametrize(
    "source",
    [
        "a.npy b.npy --resamples 0",
        "a.npy b.npy --discrete",
        "a.npy b.npy --weights degree_max",
        "--distances d.csv --labels labels.txt --pairs",
        "--distances d.csv --labels labels.txt --compare ill well --sweep",
    ],
)
@pytest.mark.slow
def test_plot_writes_a_page(cli, source):
    image = need("matplotlib.image")
    cli(f"test {source} --plot page.png")
    assert image.imread("page.png").std() > 0.05


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.npy", "--group"),
        ("a.npy missing.npy", "missing.npy does not exist"),
        ("a.npy b.npy --group g", "Two inputs"),
        ("a.npy b.npy -k 99", "k must be less"),
        ("a.npy b.npy --metric nope", "metric must be one of"),
        ("a.npy b.npy --plot no/where.png", "folder does not exist"),
        ("a.npy b.npy --save-graph b.npy", "would overwrite"),
        ("a.npy b.npy --load-graph a.npy", "no graph"),
        ("a.npy b.npy --strata typo.txt", "typo.txt"),
        ("cells.csv --group condition", "--drop 'cell_id'"),
        ("cells.csv --group kind", "no column 'kind'; it has 'cell_id', 'condition'"),
        (
            "cells.csv --group condition --drop cell_id site --sweep",
            "'ill' (12), 'well' (12), 'other' (12). Choose two with --compare A B",
        ),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, line, message):
    done = cli(f"test {line} --json", 2)
    out, err = done.out, done.err
    assert not out
    assert message in err.splitlines()[-1]


def test_a_missing_extra_names_its_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in cli("test a.npy b.npy --plot p.png", 2).err


def test_warnings_and_advice_name_the_column(cli):
    rows = (f"{GROUPS[i]},{1000 * i},{DATA[i, 0]}\n" for i in np.flatnonzero(TWO))
    Path("t.csv").write_text("g,serial,x\n" + "".join(rows))
    done = cli("test t.csv --group g")
    out, err = done.out, done.err
    assert "warning: t.csv: column 'serial' looks like a running number" in err
    assert "column 'serial'" in out
    assert "--standardize" in out


def test_python_dash_m():
    done = subprocess.run(
        [sys.executable, "-m", "gpuwedge", "info"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "numpy      works" in done.stdout

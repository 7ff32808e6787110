"""Results that an earlier release pickled still open, and still compute what is on demand."""

import pickle
import pickletools
import sys
from pathlib import Path

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._formulas.statistics import all_statistics
from tests.conftest import need

# Each pickle holds `results()`, with their `to_dict()` and null distributions at that time. From
# version 2 on, their local scores and their text follow.
DATA = Path(__file__).parents[1] / "data"


def results():
    node = np.arange(30)
    graph = gw.build_graph(np.column_stack([node**2 % 31, node**3 % 37]), k=2, rng=0)
    cycle = gw.Graph([(i, (i + 1) % 30) for i in node], 30)
    matching = gw.build_graph(node**2 % 31 + node / 40, "mdp", k=1, rng=0)
    labels, options = node % 5 < 2, {"n_resamples": 19, "rng": 1, "kappa": 1.14, "backend": "numpy"}
    return {
        "plain": gw.edge_count_test(graph, labels, **options),
        "strata": gw.edge_count_test(graph, labels, strata=node % 4, **options),
        "regular": gw.edge_count_test(cycle, labels, **options),
        "sweep": gw.sweep_k(graph, labels, **options),
        "subjects": gw.edge_count_test(
            graph, labels, subjects=node % 15, strata=node % 3, **options
        ),
        "asymptotic": gw.edge_count_test(graph, labels, **options | {"n_resamples": 0}),
        "matching": gw.edge_count_test(matching, labels, **options),
    }


def newer_results():
    """The kinds of result that version 3 added. Its pickle holds these, with their local scores."""
    node = np.arange(30)
    data, names = np.column_stack([node**2 % 31, node**3 % 37]), [f"row{i}" for i in node]
    rows, groups = need("pandas").DataFrame(data, names), node % 3
    x, y, options = data[:12], data[12:], {"n_resamples": 19, "rng": 1, "backend": "numpy"}
    subjects = np.repeat(range(12), [2] * 6 + [3] * 6)
    graph = gw.build_graph(rows, "knn", k=3, weights="rank", approximate=True, rng=0)
    return {
        "weights": gw.two_sample_test(x, y, weights="degree_max", **options),
        "equalized": gw.two_sample_test(x, y, subjects=subjects, equalize=True, **options),
        "discrete": gw.discrete_test(x % 3, y % 3, k=1, **options),
        "multiscale": gw.multiscale_test(x + 20, y, **options),
        "groups": gw.k_sample_test(graph, groups, compare="all", **options | {"n_resamples": 99}),
        "sweep": gw.sweep_k(graph, groups == 0, **options),
    }


def newest_results():
    """What version 4 added or changed. Its pickle holds these, with their `to_dict()` and text."""
    node = np.arange(48)
    images = (node[:, None, None] ** 2 * np.arange(1, 7).reshape(2, 3) + node[:, None, None]) % 53
    images[node % 3 == 0, 1, 2] += 60
    options = {"n_resamples": 199, "rng": 1, "backend": "numpy"}
    design = {"pairs": 0, "by": node // 24, "covariates": {"age": node % 5 * 10.0}}
    return {
        "compare": gw.compare(images, node % 3, **design, **options),
        "multiscale": gw.multiscale_test(images[::3], images[1::3], standardize=True, **options),
    }


def nearly(value):
    """Tails come from the system's and SciPy's functions, whose last digits may differ."""
    if isinstance(value, dict):
        return {key: nearly(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(nearly, value))
    return pytest.approx(value, rel=1e-9, abs=0) if isinstance(value, float) else value


def known_keys(found, stored):
    """Later releases may add entries."""
    if isinstance(stored, dict):
        return {key: known_keys(found[key], part) for key, part in stored.items()}
    if isinstance(stored, list) and len(found) == len(stored):
        return list(map(known_keys, found, stored))
    return found


def stored_cases(version):
    return pickle.loads((DATA / f"results-v{version}.pickle").read_bytes())


@pytest.mark.parametrize("version", [1, 2])
def test_old_pickles_open_whole(version):
    cases, fresh = stored_cases(version), results()
    cases.pop("parts", None)
    assert len(cases) >= 4
    for case, (stored, plain, nulls, *more) in cases.items():
        assert stored.pvalue == pytest.approx(fresh[case].pvalue, rel=1e-12)
        if sys.platform == "linux":  # elsewhere, the C library's erfc has other last bits
            assert stored == fresh[case]
        for result in (stored, pickle.loads(pickle.dumps(stored))):
            assert type(result) is type(fresh[case])
            assert known_keys(result.to_dict(), plain) == nearly(plain)
            for name, null in nulls.items():
                assert result.tests[name].null_distribution.tolist() == null
            if more:
                assert str(result) == more[1]
                assert case == "sweep" or result.local_scores.tolist() == more[0]


def test_pickles_of_version_3_open_whole():
    cases, fresh = stored_cases(3), newer_results()
    assert cases.keys() == fresh.keys()
    for case, (stored, plain, scores) in cases.items():
        assert type(stored) is type(fresh[case])
        assert known_keys(stored.to_dict(), plain) == nearly(plain)
        # A later release may have more advice.
        assert known_keys(fresh[case].to_dict() | {"notes": plain.get("notes")}, plain) == nearly(
            plain
        )
        assert scores is None or stored.local_scores.tolist() == nearly(scores)


def without_words(value):
    """A conclusion is worded when it is read, and later releases claim less."""
    if isinstance(value, dict):
        return {name: without_words(a) for name, a in value.items() if name != "conclusion"}
    return list(map(without_words, value)) if isinstance(value, list) else value


def test_pickles_of_version_4_open_whole():
    cases, fresh = stored_cases(4), newest_results()
    for case, (stored, plain, text) in cases.items():
        assert (type(stored), stored.version) == (type(fresh[case]), "0.2.0")
        plain = without_words(plain)
        assert known_keys(stored.to_dict(), plain) == nearly(plain)
        assert stored.pvalue == fresh[case].pvalue
        assert str(stored).partition(".")[0] == text.partition(".")[0]
    stored = cases["compare"][0]  # today's maps differ, since so small a study gets smaller strata
    image = stored.subsets[1].pairs[1, 0].features.to_image("pvalue_adjusted")
    assert image.tolist() == [[0.05, 0.965, 0.64], [0.57, 0.965, 0.01]]
    assert stored.observations.pvalue_adjusted[:4].tolist() == [0.91, 0.735, 0.58, 0.02]


def results_of_version_5():
    """Its pickle holds these, with their `to_dict()`."""
    node, options = np.arange(36), {"n_resamples": 99, "rng": 1, "backend": "numpy"}
    images = (node[:, None, None] ** 2 * np.arange(1, 13).reshape(4, 3) + node[:, None, None]) % 53
    images[::2, :2, :2] += 60
    table = {"g": list("ab" * 18), "age": node**2 % 37}
    return {
        "clusters": gw.compare(images, table["g"], reference="a", cluster_threshold=2, **options),
        "one sample": gw.compare(images, against=26, **options),
        "associate": gw.associate(images, table["age"], **options),
        "anova": gw.anova(images, "g * age", table, **options),
    }


def test_pickles_of_version_5_open_whole():
    need("formulaic")
    cases, fresh = stored_cases(5), results_of_version_5()
    for case, (stored, plain) in cases.items():
        assert (type(stored), stored.version) == (type(fresh[case]), "0.3.0")
        assert known_keys(stored.to_dict(), without_words(plain)) == nearly(without_words(plain))
    stored, new = (a.features.clusters() for a in (cases["clusters"][0], fresh["clusters"]))
    assert len(stored)
    need("pandas").testing.assert_frame_equal(stored, new)


def test_terms_of_version_5_say_what_they_lack():
    terms = stored_cases(5)["anova"][0]
    assert [result.adjust for result in terms.values()] == ["matching", "matching", None]
    assert terms.to_frame()["pvalue_permanova"].isna().all()
    assert "sign flips" in terms.methods
    assert "Run it again" in " ".join(str(terms).split())
    with pytest.raises(ValueError, match="kept no totals"):
        terms.to_frame(totals=True)


def results_of_version_6():
    """Its pickle holds these, with their `to_dict()`."""
    node, options = np.arange(36), {"n_resamples": 99, "rng": 1, "backend": "numpy"}
    data = (node[:, None] ** 2 * np.arange(1, 7) + node[:, None]) % 53
    table = {"g": list("ab" * 18), "age": node**2 % 37}
    return {
        "one side": gw.compare(data, table["g"], alternative="less", **options),
        "one sample": gw.compare(data, against=26, covariates=table["age"], **options),
        "anova": gw.anova(data, "g * age", table, sequential=True, **options),
        "clusters": gw.compare(data.reshape(36, 2, 3), table["g"], cluster_p=0.2, **options),
        "screen": gw.screen(data, node % 3, control=0, **options),
        "sample": gw.Reference(data[:24], rng=1).test(data[24:], n_resamples=99),
        "tail": gw.two_sample_test(data[:18], data[18:] + 30, **options).tail(),
    }


def test_pickles_of_version_6_open_whole():
    need("formulaic")
    cases, fresh = stored_cases(6), results_of_version_6()
    for case, (stored, plain) in cases.items():
        assert known_keys(stored.to_dict(), without_words(plain)) == nearly(without_words(plain))
        assert str(stored) == str(fresh[case])
    assert cases["anova"][0].to_frame(totals=True)["df"].tolist() == [1, 1, 1, 3, 32, 35]


def test_a_graph_file_of_format_3_opens_whole():
    stored = gw.Graph.load(DATA / "graph-v3.npz")
    assert stored == newest_results()["multiscale"].graph
    assert (stored._origin.standardized, stored._origin.release) == (True, "0.2.0")


def test_a_graph_file_of_format_2_opens_whole():
    stored, fresh = gw.Graph.load(DATA / "graph-v2.npz"), newer_results()["groups"].graph
    assert stored == fresh
    assert stored.approximate
    assert list(stored.row_names) == [f"row{i}" for i in range(30)]
    assert np.array_equal(stored.up_to(2).weights, fresh.up_to(2).weights)


def test_parts_of_a_result_open_on_their_own():
    fresh = results()["plain"]
    test = fresh.tests["weighted"]
    parts = test, fresh.counts["Rw"], fresh.graph, fresh.graph.diagnostics()
    for stored in (stored_cases(2)["parts"], pickle.loads(pickle.dumps(parts))):
        assert stored == parts
        assert stored[0].pvalue_corrected == test.pvalue_corrected
        assert np.array_equal(stored[0].null_distribution, test.null_distribution)


def test_a_pickle_names_one_function_of_the_package():
    texts = {
        text for _, text, _ in pickletools.genops(pickle.dumps(results())) if isinstance(text, str)
    }
    assert {text for text in texts if text.startswith("gpuwedge.")} == {"gpuwedge._results.stored"}


def test_a_newer_pickle_is_refused():
    restore, (kind, version, state) = results()["plain"].__reduce__()
    with pytest.raises(ValueError, match="newer gpuwedge"):
        restore(kind, version + 1, state)


@pytest.mark.parametrize("version", [2, 3])
def test_a_new_statistic_breaks_no_old_pickle(version, monkeypatch):
    def with_a_sixth(*arguments):
        forms = all_statistics(*arguments)
        return forms | {"sixth": forms["weighted"]}

    monkeypatch.setattr("gpuwedge._results.edge_count.all_statistics", with_a_sixth)
    stored = stored_cases(version)["plain" if version == 2 else "weights"][0]
    assert len(stored.to_dict()["tests"]) == 5
    assert stored.version is None


def test_a_result_that_release_0_2_0_made_on_a_cluster_opens_whole_and_warns():
    with pytest.warns(gw.InputWarning, match="0.2.0 computed it on a cluster") as caught:
        stored = pickle.loads((DATA / "results-0.2.0-cluster.pickle").read_bytes())
    assert len(caught) == 1  # not the local result, nor the comparison of a few rows
    assert (stored["cluster"].pvalue, stored["cluster"].backend) == (0.21, "dask")
    assert "p = 0.21" in str(stored["cluster"])


def test_a_wrong_graph_of_release_0_2_0_opens_whole_and_warns(tmp_path):
    path = DATA / "graph-0.2.0-cluster.npz"
    with pytest.warns(gw.InputWarning, match="This graph is wrong"):
        graph = gw.Graph.load(path)
    with np.load(path) as archive:
        assert np.array_equal(graph.edges, archive["edges"])
    graph.save(tmp_path / "again.npz")
    with pytest.warns(gw.InputWarning, match="This graph is wrong"):
        gw.Graph.load(tmp_path / "again.npz")

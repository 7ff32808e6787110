import dataclasses
import json
import pickle

import numpy as np
import pytest

import gpuwedge as gw


@pytest.fixture
def samples(rng):
    return rng.normal(size=(30, 4)), rng.normal(0.3, size=(50, 4))


def test_the_public_names():
    assert set(gw.__all__) == {
        *("two_sample_test", "build_graph", "edge_count_test", "pairwise_distances", "sweep_k"),
        *("Graph", "EdgeCountResult", "SweepResult", "show_config", "__version__"),
        *("discrete_test", "k_sample_test", "KSampleResult", "multiscale_test", "MultiscaleResult"),
        *("associate", "anova", "Terms", "compare", "Comparison", "FeatureMap", "ObservationMap"),
        *("screen", "Reference", "ScreenResult", "SampleResult", "TailEstimate"),
        *("InputWarning", "DesignWarning", "PerformanceWarning"),
    }
    assert set(gw.io.__all__) == {"Dataset", "read", "read_pair", "read_distances", "read_labels"}
    assert set(gw.plot.__all__) == {
        *("graph", "null_distribution", "parts", "plane", "pvalues_by_k", "report", "z_table"),
        *("features", "observations", "pairs", "subsets", "hits", "time_course"),
    }


def test_the_whole_test_is_its_two_halves(samples):
    x, y = (sample.round() for sample in samples)
    graph = gw.build_graph(np.vstack([x, y]), rng=5)
    assert gw.two_sample_test(x, y, rng=5) == gw.edge_count_test(
        graph, ["x"] * 30 + ["y"] * 50, rng=5
    )
    assert graph != gw.build_graph(np.vstack([x, y]), rng=6)


@pytest.mark.parametrize("given", [None, np.random.default_rng(1)])
def test_the_seed_reproduces_the_result(samples, given):
    x, y = (sample.round() for sample in samples)
    first, second = (gw.two_sample_test(x, y, rng=given) for _ in range(2))
    assert gw.two_sample_test(x, y, rng=first.seed) == first != second


def test_sample_1_is_the_label_that_appears_first():
    result = gw.edge_count_test(gw.build_graph(range(7)), ["z", "z", 1, 1, 1, 1, 1])
    assert (result.names, result.sizes, result.counts["R1"].value) == (("z", 1), (2, 5), 1)


def test_results_are_immutable_picklable_and_plain(samples):
    result = gw.two_sample_test(*samples, statistic="maxtype", rng=0)
    null = result.tests["weighted"].null_distribution
    copy = pickle.loads(pickle.dumps(result))
    assert copy == result
    assert np.array_equal(copy.tests["weighted"].null_distribution, null)
    assert not copy.tests["weighted"].null_distribution.flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 0
    with pytest.raises(TypeError):
        result.tests["weighted"] = None
    plain = result.to_dict()
    assert json.loads(json.dumps(plain, allow_nan=False)) == plain
    assert plain["pvalue"] == plain["tests"]["maxtype"]["pvalue_permutation"] == result.pvalue
    assert {type(result.pvalue), type(result.statistic), type(result.counts["R"].z)} == {float}


def test_without_resamples_the_pvalue_is_asymptotic(samples):
    result = gw.two_sample_test(*samples, n_resamples=0)
    test = result.tests["weighted"]
    assert (test.pvalue_permutation, test.null_distribution) == (None, None)
    assert result.pvalue == test.pvalue_asymptotic
    assert "asymptotic." in str(result)


def test_the_text_gives_the_interval_the_floor_and_bounds(samples, rng):
    assert "95% Monte Carlo interval" in str(gw.two_sample_test(*samples, rng=0))
    far = gw.two_sample_test(
        rng.normal(size=(900, 2)), rng.normal(50, size=(900, 2)), n_resamples=99
    )
    text = " ".join(str(far).split())
    assert "interval is 0 to 0.0366. It sits at its floor of 1/100" in text
    assert ("tail()" in text, "pvalue_corrected" in text) == (True, False)
    assert far.tests["weighted"].pvalue_asymptotic == 0
    assert "0.01 < 1e-300" in text


def test_labels_stay_text_in_html():
    labels = ["<script>alert(1)</script>"] * 3 + ["$a$ & b"] * 3
    graph = gw.build_graph(range(6))
    for result in (gw.edge_count_test(graph, labels), gw.sweep_k(graph, labels)):
        page = result._repr_html_()
        assert "<script>" not in page
        assert "&lt;script&gt;" in page
        assert "$a$" not in page


def test_a_restricted_design_shows_no_unrestricted_pvalue(samples):
    by_site = gw.two_sample_test(*samples, strata=np.arange(80) % 2, rng=0)
    assert [name for name, test in by_site.tests.items() if test.pvalue_asymptotic is None] == [
        "maxtype"
    ]
    by_subject = gw.two_sample_test(*samples, subjects=np.arange(80) // 2, rng=0)
    assert {test.pvalue_asymptotic for test in by_subject.tests.values()} == {None}
    for result in (by_site, by_subject):
        assert {test.pvalue_corrected for test in result.tests.values()} == {None}
    assert (by_site.n_strata, by_subject.n_subjects) == (2, 40)
    assert "40 subjects" in str(by_subject)


def test_too_few_permutations_get_a_warning(samples):
    with pytest.warns(UserWarning, match="only 10 permutations"):
        result = gw.two_sample_test(*samples, subjects=np.repeat(range(5), [15, 15, 20, 20, 10]))
    assert result.pvalue >= 0.1


def test_an_untrustworthy_asymptotic_pvalue_gets_a_warning(samples):
    x, y = samples
    with pytest.warns(UserWarning, match="only 6 observations"):
        gw.two_sample_test(x[:6], y, n_resamples=0)
    star = gw.Graph([(0, i) for i in range(1, 80)] + [(1, 2), (40, 41), (50, 7)], 80)
    with pytest.warns(UserWarning, match="hubs"):
        gw.edge_count_test(star, np.arange(80) < 40, n_resamples=0)
    gw.edge_count_test(star, np.arange(80) < 40)  # any warning here is an error

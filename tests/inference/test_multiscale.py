import json
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gpuwedge as gw
from gpuwedge._cli import main
from gpuwedge._distances.landmarks import Embedding
from gpuwedge._inference.measure import geometry
from tests.inference.designs import (
    KINDS,
    all_permutations,
    assert_level,
    assert_valid,
    small_design,
    tiny_designs,
)


@pytest.fixture(params=["dense", "landmarks"])
def form(request, monkeypatch):
    """Each form of the wide scale, at any size."""
    if request.param == "landmarks":
        monkeypatch.setattr(geometry, "MOST_DENSE", 0)
        monkeypatch.setattr(geometry, "MOST_LANDMARKS", 24)
    return request.param


def on_distances(data, labels, **options):
    return gw.multiscale_test(cdist(data, data), labels, metric="precomputed", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_parts_are_z_scores_under_enumeration(kind, form, rng):
    for _ in range(3):
        labels, design = small_design(kind, 2, rng)
        with tiny_designs():
            result = on_distances(rng.normal(size=(len(labels), 3)), labels, **design, rng=1)
        assert result.exact
        np.testing.assert_allclose(result._kept.mean(axis=1), 0, atol=1e-6)
        np.testing.assert_allclose(result._kept.std(axis=1), 1, atol=2e-3)
        for name, null in zip(result.parts, result._kept, strict=True):
            part = result.parts[name]
            assert np.isclose(null, part.statistic, atol=1e-9).any()
            assert result.pvalue <= part.pvalue_adjusted >= part.pvalue
            if name.endswith("location"):
                assert part.pvalue == np.mean(null >= part.statistic - 1e-7)


def test_the_wide_location_is_the_energy_statistic(form, rng):
    data, labels = rng.normal(size=(20, 4)), np.arange(20) < 7  # every row is a landmark
    distances, z, energy = cdist(data, data), [], []
    for _ in range(8):
        a = rng.permutation(labels)
        between, first, second = (distances[i][:, j].sum() for i, j in [(a, ~a), (a, a), (~a, ~a)])
        energy.append(2 * between / (7 * 13) - first / (7 * 6) - second / (13 * 12))
        z.append(on_distances(data, a, n_resamples=1, rng=0).parts["wide_location"].statistic)
    slope = np.dot(z, energy) / np.dot(energy, energy)
    assert slope > 0
    np.testing.assert_allclose(z, slope * np.array(energy), atol=0.02)


def test_the_near_parts_are_those_of_the_ranked_graph(rng):
    x, y = rng.normal(size=(30, 5)), rng.normal(size=(50, 5))
    result = gw.multiscale_test(x, y, n_resamples=999, rng=3)
    near = gw.two_sample_test(x, y, graph="knn", k=10, weights="rank", n_resamples=999, rng=3)
    part, test = result.parts["near_location"], near.tests["weighted_minvar"]
    assert (result.graph, result.effect_size) == (near.graph, near.effect_size)
    assert (part.statistic, part.pvalue) == (pytest.approx(test.statistic), test.pvalue)
    squares = part.statistic**2 + result.parts["near_spread"].statistic ** 2
    assert squares == pytest.approx(near.tests["generalized"].statistic)


def test_all_back_ends_agree(place, form, rng):
    x, y = rng.integers(3, size=(25, 4)), rng.integers(3, size=(40, 4))
    options = {"strata": np.arange(65) % 2, "n_resamples": 600, "rng": 5}
    expected = gw.multiscale_test(x, y, backend="numpy", workers=1, working_memory=2**16, **options)
    found = gw.multiscale_test(place.put(x), place.put(y), backend=place.backend, **options)
    assert found == expected
    assert np.array_equal(found._kept, expected._kept)


def test_a_device_without_float64(rng):
    import array_api_strict as xp

    x, y = rng.normal(size=(2, 20, 3)).astype(np.float32)
    there = (xp.asarray(each, device=xp.Device("no_float64")) for each in (x, y))
    assert gw.multiscale_test(*there, backend="array_api", rng=1) == gw.multiscale_test(x, y, rng=1)


def test_every_kind_of_metric_gives_one_answer(form, rng):
    data, calls = rng.integers(9, size=(40, 3)), []

    def cityblock(a, b):
        calls.append(1)
        return float(np.abs(a - b).sum())

    results = [
        gw.multiscale_test(*samples, metric=metric, n_resamples=99, rng=2)
        for samples, metric in [
            (np.split(data, [15]), "cityblock"),
            (np.split(data, [15]), cityblock),
            ((cdist(data, data, "cityblock"), np.arange(40) >= 15), "precomputed"),
        ]
    ]
    assert results[0].parts == results[1].parts == results[2].parts
    assert form == "landmarks" or len(calls) <= 40 * 39 // 2 + 32


@given(st.integers(0, 2**32))
def test_row_order_changes_no_dense_statistic(seed):
    rng = np.random.default_rng(seed)
    data, labels, order = rng.standard_t(2, size=(24, 2)), np.arange(24) % 3 > 0, np.arange(24)
    rng.shuffle(order[1:])
    a, b = (on_distances(data[at], labels[at], n_resamples=1) for at in (np.arange(24), order))
    for name, part in a.parts.items():
        assert part.statistic == pytest.approx(b.parts[name].statistic, abs=1e-6)


@pytest.mark.parametrize("case", ["ties", "heavy", "unequal", "strata", "subjects"])
@pytest.mark.slow
@pytest.mark.long
def test_the_level_holds(case, form, rng):
    pvalues = []
    for seed in range(120):
        data, m, design = rng.standard_cauchy((60, 1 + seed % 2)), 24, {}
        if case == "ties":
            data = rng.integers(2, size=(60, 2))
        elif case == "unequal":
            m = 4
        elif case == "strata":
            design = {"strata": np.arange(60) % 3 * (np.arange(60) > 12)}
            data = data + 9 * design["strata"][:, None]
        elif case == "subjects":
            design = {"subjects": np.repeat(np.arange(24), [4] * 6 + [2] * 18), "equalize": True}
            data = data + rng.normal(size=(24, 1))[design["subjects"]]
        result = gw.multiscale_test(data[:m], data[m:], **design, n_resamples=39, rng=seed)
        assert result.pvalue == min(part.pvalue_adjusted for part in result.parts.values())
        pvalues.append(result.pvalue)
    assert_level(pvalues, exact=False)


@pytest.mark.parametrize(
    ("change", "best", "words"),
    [
        (lambda x: x + 0.12, "wide_location", "a difference at the scale of the whole sample"),
        (lambda x: x * 0.9, "wide_spread", "one sample lying further from the centre"),
    ],
)
def test_a_large_sample_says_what_differs(change, best, words, rng):
    x, y = rng.normal(size=(1000, 20)), rng.normal(size=(2100, 20))
    y[0] *= 1e6  # an outlier hides neither
    result = gw.multiscale_test(change(x), y, n_resamples=199, rng=0)
    assert (result.best, result.pvalue, result.landmarks) == (best, 0.005, 512)
    assert words in " ".join(str(result).split())
    assert result.local_scores.shape == (3100,)
    assert "multiscale_test" in gw.two_sample_test(x, y, n_resamples=0).notes[0]


def test_wide_local_scores_point_to_the_rows_that_moved(form, rng):
    x, y = rng.normal(size=(2, 300, 10))
    x[:100, 0] += 1.5
    result = gw.multiscale_test(x, y, n_resamples=99, rng=0)
    assert result.best == "wide_location"
    assert result.local_scores[:100].mean() > result.local_scores[100:300].mean() + 1


def test_landmarks_recover_euclidean_distances(rng):
    data = rng.normal(size=(200, 5)) + 100 * rng.integers(2, size=(200, 1))
    lengths = cdist(data, data[:20])
    points = Embedding.fit(lengths[:20], squared=True)(lengths) * lengths[:20].max()
    assert points.shape == (200, 5)
    np.testing.assert_allclose(cdist(points, points), cdist(data, data), rtol=0.02)


def test_identical_rows_are_no_evidence(form):
    result = gw.multiscale_test(np.zeros((9, 2)), np.zeros((9, 2)), rng=0)
    for name in ("wide_location", "wide_spread"):
        assert (result.parts[name].statistic, result.parts[name].pvalue_adjusted) == (0, 1)


def test_the_result_prints_pickles_and_draws(tmp_path, capsys, rng):
    x, y = rng.normal(size=(2, 40, 3))
    result = gw.multiscale_test(x + 1, y, rng=4)
    again = pickle.loads(pickle.dumps(result))
    assert again == result
    assert np.array_equal(again.local_scores, result.local_scores)
    assert "wide_spread" in result._repr_html_()
    assert gw.plot.report(result, (x + 1, y)).axes[2].get_title() == "Which kind of difference?"

    paths = [str(tmp_path / name) for name in ("x.npy", "y.npy", "report.png")]
    np.save(paths[0], x + 1)
    np.save(paths[1], y)
    command = ["test", *paths[:2], "--multiscale", "--seed", "4"]
    assert main([*command, "--json", "--plot", paths[2]]) == 0
    assert json.loads(capsys.readouterr().out)["parts"] == result.to_dict()["parts"]
    assert main([*command, "--sweep"]) == main([*command, "--resamples", "0"]) == 2


@pytest.mark.parametrize("kind", ["plain", "strata", "subjects"])
@pytest.mark.slow
def test_the_level_is_exact_over_all_permutations(kind, form, rng):
    labels, design = small_design(kind, 2, rng)
    data = rng.standard_cauchy((len(labels), 2))
    with tiny_designs():
        pvalues = [
            on_distances(data, a, **design, rng=1).pvalue for a in all_permutations(labels, design)
        ]
    assert_valid(pvalues)
    assert min(pvalues) <= 2 / len(pvalues)


def test_landmarks_know_nothing_of_the_rows_order(monkeypatch, rng):
    monkeypatch.setattr(geometry, "MOST_DENSE", 0)
    monkeypatch.setattr(geometry, "MOST_LANDMARKS", 60)
    samples = rng.normal(size=(8, 2, 100, 300))
    z = [
        gw.multiscale_test(x, y, n_resamples=1, rng=0).parts["wide_location"].statistic
        for x, y in samples
    ]
    assert abs(np.mean(z)) < 4 / 8**0.5


@pytest.mark.parametrize("factor", [0.8, 1.25])
def test_either_sample_may_be_the_wider(factor, rng):
    x, y = rng.normal(size=(2, 100, 30))
    result = gw.multiscale_test(factor * x, y, n_resamples=199, rng=0)
    assert result.parts["wide_spread"].pvalue == result.parts["near_spread"].pvalue == 0.005
    assert ("'x' is tighter than 'y'" in " ".join(str(result).split())) == (factor < 1)


def test_the_pilot_gives_a_skewed_part_no_more_than_its_share(rng):
    """In one dimension the energy statistic is nearly a χ² variable, with z above 3 at p = 0.02."""
    x, y = rng.normal(size=(2, 150))
    parts = gw.multiscale_test(x + 0.42, y, n_resamples=19999, rng=0).parts["wide_location"]
    assert 0.001 < parts.pvalue < 0.05
    assert parts.pvalue_adjusted > 2.5 * parts.pvalue


def test_wide_local_scores_are_positive_in_both_samples(form, rng):
    x, y = rng.normal(size=(2, 300, 40))
    result = gw.multiscale_test(x + 0.15, y, n_resamples=99, rng=0)
    assert result.best == "wide_location"
    assert min(result.local_scores[:300].mean(), result.local_scores[300:].mean()) > 0.25


def test_a_subject_stands_for_the_mean_of_its_rows(form, rng):
    data, copies = rng.normal(size=(12, 3)), np.array([1, 2, 3] * 4)
    rows = np.repeat(np.arange(12), copies)[:24]  # every row is a landmark
    with tiny_designs():
        repeated = on_distances(data[rows], rows < 6, subjects=rows, rng=0)
    alone = on_distances(data, np.arange(12) < 6, rng=0)
    z = [each.parts["wide_location"].statistic for each in (repeated, alone)]
    assert z[0] == pytest.approx(z[1], abs=0.02)


def test_large_strata_have_their_own_variances(monkeypatch, rng):
    monkeypatch.setattr(geometry, "MOST_DENSE", 0)
    monkeypatch.setattr(geometry, "MOST_LANDMARKS", 4)
    strata = np.repeat([0, 1], 7)
    data = rng.normal(size=(14, 2)) * (1 + 5 * strata[:, None])
    result = on_distances(data, np.arange(14) % 7 < 3, strata=strata, rng=0)
    np.testing.assert_allclose(result._kept[2].std(), 1, atol=2e-3)


def test_gower_with_gaps_keeps_its_power_on_landmarks(rng):
    x, y = rng.normal(size=(2, 1501, 20))
    x, y = (np.where(rng.random(a.shape) < 0.02, np.nan, a) for a in (x + 0.06, y))
    dense, sampled = (
        gw.multiscale_test(x[at:], y[at:], metric="gower", n_resamples=1, rng=0) for at in (1, 0)
    )
    assert (dense.landmarks, sampled.landmarks) == (None, 512)
    assert (
        sampled.parts["wide_location"].statistic > 0.7 * dense.parts["wide_location"].statistic > 3
    )


@pytest.mark.parametrize("codes", [[9999, 9999], [1e36], [1e36, 1e36, -1e30]])
@pytest.mark.parametrize("landmarks", [None, 300, 100])
def test_a_few_far_rows_cost_no_power_and_are_named(codes, landmarks, monkeypatch, rng):
    if landmarks:
        monkeypatch.setattr(geometry, "MOST_DENSE", 0)
        monkeypatch.setattr(geometry, "MOST_LANDMARKS", landmarks)
    x, y = rng.normal(size=(2, 150, 50))
    x += 0.17
    clean = gw.multiscale_test(x, y, n_resamples=1, rng=0).parts["wide_location"].statistic
    y[5 : 5 + len(codes), 0] = codes
    result = gw.multiscale_test(x, y, n_resamples=1, rng=0)
    assert result.parts["wide_location"].statistic > 0.75 * clean > 4
    assert "Far from all other rows: row 5 of y" in " ".join(result.notes)


def test_words_claim_only_what_was_measured(rng):
    x, y = rng.normal(1.5, 0.5, 50), rng.normal(size=250)
    assert "'x' is tighter than 'y'" in " ".join(str(gw.multiscale_test(x, y, rng=0)).split())
    assert "shift" not in str(gw.multiscale_test(2 * y[:125], y[125:], rng=0))
    shifted = gw.multiscale_test(y[:100] + 4, y[100:], rng=0)
    assert shifted.best == "wide_location"
    assert "tighter" not in str(shifted)
    weak = gw.multiscale_test(y[:100] + 0.2, y[100:], rng=0)
    assert gw.plot.null_distribution(weak).get_title().endswith(f"p = {weak.pvalue:.4g}")


def test_the_dense_form_holds_one_matrix(rng):
    x, y = rng.normal(size=(2, 1500, 5))
    gw.multiscale_test(x[:20], y[:20], backend="numpy")
    tracemalloc.start()
    gw.multiscale_test(x, y, n_resamples=9, working_memory="16MB", backend="numpy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The lengths and their 16-bit weights, 1 kB a row for the graph, and the budget.
    assert peak < (8 + 2) * 3000**2 + 1000 * 3000 + 16e6

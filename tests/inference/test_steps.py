"""The steps of an analysis, each against something that shares no code with it."""

import warnings
from dataclasses import replace
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import cdist, pdist
from scipy.special import ndtri
from scipy.stats import false_discovery_control, rankdata, zscore

import gpuwedge as gw
from gpuwedge._engine import engine_for
from gpuwedge._formulas.weights import weighted_edges
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.covariates import nuisance_columns
from gpuwedge._inference.describe.groups import pseudo_values
from gpuwedge._inference.forms.form import Coded
from gpuwedge._inference.forms.max_t import MapValues
from gpuwedge._inference.forms.quadratic import QuadraticForm
from gpuwedge._inference.forms.regressors import Indicators
from gpuwedge._inference.forms.run import FormsRun, Resampled, Resampling, resample
from gpuwedge._inference.forms.unranked import z_of_pvalue
from gpuwedge._inference.lengths import Lengths
from gpuwedge._inference.measure.blocks import Blocks
from gpuwedge._inference.measure.geometry import measure
from gpuwedge._inference.nulls.groups import permute_groups
from gpuwedge._inference.nulls.outcome import permute_outcome
from gpuwedge._inference.nulls.redraws import Covariance, Redraws
from gpuwedge._inference.parts import kernels, permuted
from gpuwedge._inference.parts.evidence import Part, Parts, weigh
from gpuwedge._inference.pvalues import combine, holm
from gpuwedge._inference.question import Question
from gpuwedge._inputs.options import check_run
from gpuwedge._study import Measure, Study
from tests.inference.test_compare import u_centred

RUN = check_run("numpy", 1, None, False, None, 5)
CHOICES = Choices(n_resamples=1300)


def null_of(data, groups):
    study = Study.of_samples({"data": data}, {"labels": groups}, Measure(), RUN, many=True)
    question = Question.of_groups(study, {})
    null = permute_groups(question, CHOICES)
    return null, permuted.choose_parts(question, null, CHOICES)


def test_one_geometry_serves_any_labels_and_stays_as_it_was():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(60, 5))
    data[0] += 100  # a far row, whose lengths are limited
    engine = engine_for(RUN, None, 0)
    first = null_of(data, np.arange(60) % 2)[0]
    geometry = measure(first.rows, RUN, engine, score=first.score)

    for groups in (np.arange(60) % 2, np.arange(60) // 20, data[:, 1] > 0.5):
        null, parts = null_of(data, groups)
        forms = permuted.forms_of(geometry, null, parts, None, engine)[0]
        combined = weigh(parts, [resample(forms, null.resampling(), engine)]).combined
        afresh = gw.compare(data, groups, n_resamples=1300, rng=5)
        assert combined.pvalue == afresh.pvalue
        assert [z for z, _, _ in combined.parts] == [a.statistic for a in afresh.parts.values()]
    np.testing.assert_allclose(
        geometry.lengths.report(geometry.lengths.matrix), gw.pairwise_distances(data)
    )


@pytest.mark.parametrize("n_groups", [2, 3])
def test_a_continued_run_equals_one_that_never_stopped(n_groups):
    data = np.random.default_rng(1).normal(size=(45, 4))
    null, parts = null_of(data, np.arange(45) % n_groups)
    engine = engine_for(RUN, None, 0)
    geometry = measure(null.rows, RUN, engine, score=null.score)

    def forms():
        return permuted.forms_of(geometry, null, parts, None, engine)[0]

    run = FormsRun(forms(), null.resampling(), engine)
    for stop, size in (100, 512), (600, 1024), (None, 1300):
        shorter = replace(null, study=replace(null.study, n_resamples=size))
        whole = resample(forms(), shorter.resampling(), engine)
        so_far = run.advance(stop)
        assert so_far.scheme.size == size
        np.testing.assert_equal(so_far.null, whole.null)
        np.testing.assert_equal(so_far.maps, whole.maps)


QUICK = {"n_resamples": 199, "rng": 1}


def test_the_parts_are_combined_by_their_weights(rng):
    null = rng.normal(size=(3, 400))
    observed, weights = np.array([1.9, 0.1, -0.3]), np.array([0.2, 1, 1])
    values = np.column_stack([observed, null])
    evidence = 1 / (values[:, None, :] >= values[:, :, None]).mean(axis=2)
    runner_up, winner = np.sort(values, axis=1)[:, -2:].T
    evidence[range(3), values.argmax(axis=1)] *= np.exp((winner - runner_up) / values.std(axis=1))
    total = weights @ evidence
    assert combine(observed, null, weights, exact=False).pvalue == np.mean(total >= total[0])


def test_a_rare_noisy_group_needs_the_larger_p_value_of_two_moves():
    """Shuffles alone would take its variance for a shift."""
    rejected = 0
    for seed in range(30):
        rng, is_rare = np.random.default_rng(seed), np.arange(40) < 6
        data = (rng.random((40, 2)) < 0.85) * 1.0
        options = {"covariates": rng.normal(size=40), "adjust": "regression"}
        result = gw.compare(data, is_rare, parts=["feature_location"], **options, **QUICK)
        assert result.pvalue == result.parts["feature_location"].pvalue
        rejected += result.pvalue <= 0.05
    assert rejected <= 5  # 1.5 are expected, with a standard deviation of 1.2


def test_a_form_is_the_u_centred_sum_exactly(rng):
    weights = rng.integers(1, 9, size=(12, 12)) * (rng.random((12, 12)) < 0.4)
    weights = np.triu(weights, 1)
    graph = gw.Graph(np.argwhere(weights), 12, weights[weights > 0])
    labels = np.arange(12) < 4
    study = Study.of_graph(graph, {"labels": labels}, RUN).resampled(9999)
    groups = Indicators.of(Blocks(study.design, RUN), study.scheme)
    forms = {"near": Coded(QuadraticForm.of_graph(weighted_edges(graph), groups))}
    resampling = Resampling.of_labels(study.design, study.scheme)
    null = resample(forms, resampling, engine_for(RUN, None, 0)).null["near"]

    centred = u_centred(weights + weights.T)
    plain = np.array([centred[np.ix_(a, a)].sum() for a in combinations(range(12), 4)])
    assert np.sort(zscore(null)) == pytest.approx(np.sort(zscore(plain)), abs=1e-3)


def test_a_far_row_does_not_blind_the_wide_part_and_stays_in_permanova(rng):
    groups = np.arange(40) % 2
    data = rng.normal(size=(40, 10)) + groups[:, None]
    data[0] = 1e9
    assert gw.compare(data, groups, parts=["wide_location"], **QUICK).pvalue == 0.005

    data = np.column_stack([[30, 0.1, 0.3, 0.2, 0.0, 1.1, 1.3, 1.0, 1.2, 1.4]])
    between = [abs(data[list(a)].mean() - data.mean()) for a in combinations(range(10), 5)]
    result = gw.compare(data, np.arange(10) // 5, parts=["permanova"], rng=1)
    assert result.pvalue == pytest.approx(np.mean(np.array(between) >= between[0] - 1e-9), abs=0.02)


def test_a_subject_counts_by_the_mean_of_its_rows(rng):
    subjects = np.repeat(np.arange(12), [2, 9, 30] * 4)
    values = rng.normal(size=len(subjects)) + subjects / 4
    options = {"subjects": subjects, "equalize": False, "rng": 1}
    result = gw.compare(values, subjects < 6, **options)
    scores = ndtri((rankdata(values) - 0.5) / len(values))
    means = np.bincount(subjects, scores) / np.bincount(subjects)
    z = (means[:6] - means.mean()).sum() / (means.std(ddof=1) * np.sqrt(3))
    assert result.features.statistic[0] == pytest.approx(z, abs=0.03)


def test_an_outcomes_variance_is_evened_out(rng):
    age = rng.normal(size=300)
    outcome = rng.normal(size=300) * np.exp(age)
    roles = {"outcome": outcome, "covariate age": age}
    study = Study.without_groups({"data": rng.normal(size=(300, 2))}, roles, Measure(), RUN)
    null = permute_outcome(Question.of_outcome(study, nuisance_columns(study)), CHOICES)
    levels = null.views[0].regressors.recoding.table[null.study.design.samples.codes, 0]
    assert levels[age > 0.5].std() < 1.5 * levels[age < -0.5].std()


def test_follow_ups_have_scipys_q_values_and_their_own_rows(rng):
    subjects = np.repeat(np.arange(24), [3, 3, 3, 6] * 6)
    groups, half = subjects % 3, subjects // 12
    data = rng.normal(size=(len(subjects), 3)) + 0.5 * groups[:, None]
    options = {"subjects": subjects, "equalize": True, **QUICK}
    with warnings.catch_warnings(action="ignore", category=gw.DesignWarning):
        result = gw.compare(data, groups, pairs="all", by=half, **options)
    pairs = result.pairs.values()
    assert [a.qvalue for a in pairs] == pytest.approx(
        false_discovery_control([a.pvalue for a in pairs])
    )
    ordered = sorted(pairs, key=lambda pair: pair.pvalue)
    by_holm = np.maximum.accumulate([a.pvalue * (3 - at) for at, a in enumerate(ordered)])
    assert [a.pvalue_adjusted for a in ordered] == pytest.approx(by_holm.clip(max=1))
    for value, subset in result.subsets.items():
        for names, pair in subset.pairs.items():
            assert set(half[pair.rows]) == {value}
            assert set(groups[pair.rows]) == set(names)


def test_a_subjects_own_number_is_a_covariate_like_any_other(rng):
    subjects = np.arange(120) % 40
    options = {"subjects": subjects, **QUICK}
    data = rng.normal(size=(120, 3))
    age = rng.normal(size=40)[subjects]
    assert gw.compare(data, subjects % 2, covariates=age, **options).adjust == "matching"
    with pytest.raises(ValueError, match="tells the groups apart by itself"):
        gw.compare(data, subjects % 2, covariates=np.array(list("abcd"))[subjects % 4], **options)


@pytest.mark.parametrize("sizes", [[4] * 40, [3, 4, 5, 4] * 10])
def test_groups_of_one_size_may_share_their_slopes(place, sizes, monkeypatch, rng):
    groups = np.repeat(np.arange(40), sizes).astype(str)
    data = rng.normal(size=(160, 3))
    options = {"backend": place.backend, "n_resamples": 64, "rng": 1}
    plain = gw.compare(data, groups, **options)
    monkeypatch.setattr("gpuwedge._inference.forms.regressors._LARGE_TABLE", 0)
    assert gw.compare(data, groups, **options) == plain


def test_an_association_thins_subjects_whose_sizes_follow_the_outcome(rng):
    subjects = np.repeat(np.arange(24), np.repeat([2, 8], 12))
    result = gw.associate(rng.normal(size=(120, 3)), subjects * 1.0, subjects=subjects, **QUICK)
    assert len(result.rows) < 120
    assert "Equalized" in " ".join(result.notes)


def test_the_graph_of_a_regression_does_not_see_the_nuisance(rng):
    data, site = rng.normal(size=(45, 4)), np.arange(45) % 3
    options = {"covariates": np.array(list("abc"))[site], "adjust": "regression", **QUICK}
    plain, shifted = (
        gw.compare(data + shift * site[:, None], np.arange(45) % 2, **options) for shift in (0, 20)
    )
    assert np.array_equal(plain.graph.edges, shifted.graph.edges)


def test_five_units_cannot_be_flipped_to_a_two_sided_five_percent(rng):
    """Of their 32 sign patterns, the true one and its opposite always tie."""
    options = {"against": 0, "covariates": [1.0, 2, 4, 5, 7], **QUICK}
    data = rng.normal(size=(5, 3)) + 9
    with pytest.warns(gw.DesignWarning) as caught:
        gw.compare(data, **options)
    assert any("only 5 independent units to flip" in str(a.message) for a in caught)


def redraws_of(strata, unit_of, variances, rng):
    """Return those of a random regressor, with no nuisance but the strata."""
    rows = np.arange(len(unit_of))
    regressor = rng.normal(size=(1, len(rows)))
    first_pairs = np.unique(unit_of, return_index=True)[1]
    covariance = Covariance(rows, rows, variances)
    return Redraws(regressor, np.zeros((0, len(rows))), strata, unit_of, covariance, first_pairs)


def test_a_redraw_is_centred_in_its_strata_and_scaled_by_its_pairs_of_units(rng):
    strata, variances = np.arange(24) // 6, rng.exponential(size=24)
    batch = redraws_of(strata, np.arange(24), variances, rng).drawn("flip", np.uint64(1), 0, 20)
    for z, factor in zip(batch.labels[:, 0].T * 1.0, batch.form_factors, strict=True):
        assert np.abs(np.bincount(strata, z)).max() <= 3  # six roundings
        of_pairs = sum(2 * a * b for a, b in combinations(z * z * variances, 2))
        assert factor == pytest.approx(of_pairs**-0.5)


def test_a_flip_turns_all_rows_of_a_unit(rng):
    redraws = redraws_of(None, np.arange(24) // 3, np.ones(24), rng)
    drawn = redraws.drawn("flip", np.uint64(1), 0, 20).labels[:, 0]
    signs = np.sign(drawn * redraws.regressor.T).reshape(8, 3, 20)
    assert not ((signs > 0).any(axis=1) & (signs < 0).any(axis=1)).any()
    assert set(signs.ravel()) >= {-1, 1}


def test_one_side_of_five_signs_reaches_five_percent(rng):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = gw.compare(rng.random(5) + 9, against=0, alternative="greater", rng=1)
    assert result.pvalue == 1 / 32
    assert not [a for a in caught if "0.05" in str(a.message)]


def test_an_outcome_counts_by_its_ranks(rng):
    data, outcome = rng.normal(size=(40, 3)), rng.normal(size=40)
    plain, skewed = (gw.associate(data, a, **QUICK) for a in (outcome, np.exp(3 * outcome)))
    assert np.array_equal(plain.features.statistic, skewed.features.statistic)


def test_of_two_moves_each_map_and_each_null_keeps_the_weaker_evidence():
    def run(null, pvalues):
        values = MapValues(np.ones(2), *[np.array(pvalues)] * 3)
        nulls = {"part": np.array(null, float)}
        return Resampled({"part": 2.5}, nulls, {"map": values}, SimpleNamespace(exact=False))

    runs = run([1, 2, 0, 9], [0.1, 0.7]), run([3, 0, 4, 1], [0.4, 0.2])
    merged = weigh(Parts({"part": Part("part", 1, "")}, ()), runs).resampled
    assert merged.maps["map"].pvalue_adjusted.tolist() == [0.4, 0.7]
    for level in range(10):
        reaching = max((a.null["part"] >= level).sum() for a in runs)
        assert (merged.null["part"] >= level).sum() == reaching


def test_with_only_an_intercept_a_kernel_is_u_centred(rng):
    centring = np.eye(12) - 1 / 12
    model = SimpleNamespace(
        own_pairs=lambda: np.diag_indices(12), residuals_of_kernel=lambda a: centring @ a @ centring
    )
    weights = np.triu(rng.normal(size=(12, 12)), 1)
    weights += weights.T
    found = kernels.u_centred(centring @ weights @ centring, model)
    assert not found.diagonal().any()
    assert found == pytest.approx(u_centred(weights), abs=0.01)


@pytest.mark.parametrize(("side", "tails"), [(0, 2), (1, 1)])
def test_the_threshold_of_a_p_value_is_that_of_students_t(side, tails):
    t = stats.t.isf(0.001 / tails, 18)
    r_squared = t**2 / (t**2 + 18)
    assert z_of_pvalue(0.001, 1, 19, side) == pytest.approx(np.sqrt(19 * r_squared))


def test_sparse_zeros_rank_above_the_negative_values(rng):
    data = rng.normal(size=(40, 5)) * (rng.random((40, 5)) < 0.5)
    dense, stored = (
        gw.compare(a, np.arange(40) % 2, **QUICK) for a in (data, sparse.csr_array(data))
    )
    assert stored.features.statistic == pytest.approx(dense.features.statistic, abs=1e-5)


def test_holms_rule():
    assert holm(np.array([0.04, 0.01, 0.03, 0.6])) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_a_pseudo_value_is_the_jackknifes(rng):
    data, groups = rng.normal(size=(11, 3)), np.arange(11) // 6
    design = Study.of_samples({"data": data}, {"labels": groups}, Measure(), RUN, many=True).design
    found = pseudo_values(Lengths(11, cdist(data, data), np.asarray), design, np.uint64(0)).values
    first = data[:6]
    plain = [6 * pdist(first).mean() - 5 * pdist(np.delete(first, a, 0)).mean() for a in range(6)]
    assert found[:6] == pytest.approx(plain)

"""Covariates where the strata are few or small."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist, squareform

import gpuwedge as gw
from gpuwedge._inference.nulls import adjusting
from tests.inference.designs import all_permutations, assert_level

pytestmark = pytest.mark.filterwarnings("ignore::gpuwedge.DesignWarning")
QUICK = {"n_resamples": 99, "backend": "numpy", "workers": 1}


def noisier_with_age(rng, n, k=2):
    groups = np.arange(n) % k
    age = rng.normal(size=n) + 1.5 * groups / (k - 1)
    return rng.normal(size=(n, 30)) * np.exp(0.4 * age)[:, None], groups, age


@pytest.mark.parametrize(("n", "k", "size"), [(60, 2, 2), (60, 2, 10), (72, 3, 9)])
def test_a_covariate_of_the_variance_is_allowed_for_in_small_strata(n, k, size, rng):
    pvalues = []
    for seed in range(40):
        data, groups, age = noisier_with_age(rng, n, k)
        design = {"covariates": age, "strata": np.arange(n) // size}
        pvalues.append(gw.compare(data, groups, **design, rng=seed, **QUICK).pvalue)
    assert_level(pvalues, exact=False)


def test_a_shift_still_shows_in_confounded_pairs(rng):
    data, groups, age = noisier_with_age(rng, 120)
    design = {"covariates": age, "strata": np.arange(120) // 2}
    result = gw.compare(data + groups[:, None], groups, **design, rng=1, **QUICK)
    assert result.pvalue == 0.01
    assert 20 < result.mixed_rows < 120


@pytest.mark.slow
@pytest.mark.long
def test_a_covariate_of_the_variance_is_no_dispersion(rng):
    pvalues = []
    for seed in range(250):
        data, groups, age = noisier_with_age(rng, 26)
        result = gw.compare(data, groups, covariates=age, rng=seed, **QUICK)
        pvalues.append([result.pvalue, result.dispersion_pvalue])
    assert_level(pvalues)


@pytest.mark.slow
def test_an_outcome_and_rows_whose_variances_share_a_cause_are_not_associated(rng):
    pvalues = []
    for seed in range(60):
        data, _, age = noisier_with_age(rng, 240)
        outcome = rng.normal(size=240) * np.exp(0.4 * age)
        design = {"covariates": age, "strata": np.arange(240) // 12}
        pvalues.append(gw.associate(data, outcome, **design, rng=seed, **QUICK).pvalue)
    assert_level(pvalues, exact=False)


def test_a_small_study_takes_no_covariate_of_the_variance_for_spread(rng):
    z_scores = []
    for seed in range(100):
        data, groups, age = noisier_with_age(rng, 20)
        options = {"covariates": age, "parts": "wide_spread"}
        with contextlib.suppress(ValueError):  # the groups may not overlap
            z_scores.append(gw.compare(data, groups, **options, rng=seed, **QUICK).statistic)
    assert len(z_scores) > 90
    assert np.mean(z_scores) < 4 / len(z_scores) ** 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_feature_that_only_the_strata_move_is_no_test(seed):
    data, groups, age = noisier_with_age(np.random.default_rng(seed), 28)
    data[:, 0] = site = np.arange(28) // 14
    design = {"covariates": age, "strata": site}
    features = gw.compare(data, groups, **design, rng=1, **QUICK).features
    assert (features.statistic[0], features.pvalue[0]) == (0, 1)


@given(st.integers(0, 2**16), st.sampled_from([2, 4, 6, 12]))
def test_labels_never_leave_a_given_stratum(seed, size):
    data, groups, age = noisier_with_age(np.random.default_rng(seed), 96)
    strata = np.arange(96) // size
    design = gw.compare(data, groups, covariates=age, strata=strata, rng=1, **QUICK)._design
    runs = design.stratum_of[design.unit_of]
    assert len(set(zip(runs, strata, strict=True))) == len(set(runs))


@pytest.mark.parametrize("seed", range(4))
def test_a_projected_part_is_its_formula(seed, monkeypatch):
    monkeypatch.setattr(adjusting, "adjust", lambda plain, *_: plain)
    rng, groups = np.random.default_rng(seed), np.arange(16) % 2
    age = rng.normal(size=16) + groups / 2
    data = rng.normal(size=(16, 5)) + age[:, None] + groups[:, None] / 2
    result = gw.compare(data, groups, covariates=age, parts="wide_location", rng=1)
    runs = result._design.stratum_of[result._design.unit_of]

    terms = np.column_stack([np.eye(2)[runs], age, age**2])
    r, weights = np.eye(16) - terms @ np.linalg.pinv(terms), -squareform(pdist(data))
    weights -= np.diag(np.linalg.solve(r * r, np.diag(r @ weights @ r)))
    z = np.array([groups, *all_permutations(groups, {"strata": runs, "subjects": None})]) @ r
    statistics = (z @ weights * z).sum(axis=1) / (z * z).sum(axis=1)
    null = statistics[1:]
    assert result.exact
    assert result.statistic == pytest.approx((statistics[0] - null.mean()) / null.std(), abs=0.02)
    assert result.pvalue == pytest.approx(np.mean(null >= statistics[0] - 1e-9), abs=0.005)

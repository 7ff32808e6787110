"""``adjust="regression"``, one-sided tests and PERMANOVA, against plain NumPy and SciPy."""

import itertools
import json

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import orth
from scipy.spatial.distance import pdist, squareform

import gpuwedge as gw
from tests.conftest import need

QUICK = {"n_resamples": 199, "rng": 1}
RNG = np.random.default_rng(4)
N = 40
ROW = np.arange(N)
GROUP = np.array(["a", "b"])[ROW % 2]
FIRST = 1.0 * (GROUP == "a")
AGE = RNG.normal(size=N) + FIRST
NOISE = RNG.normal(size=(N, 6))
DATA = NOISE + np.outer(AGE, [2, -2, 1, 0, 0, 0]) + np.outer(FIRST, [0, 0, 0, 0.9, -0.6, 0])
ONES = np.ones(N)
SITE = np.array(list("uvw"))[ROW % 3]
TABLE = {"group": GROUP, "age": AGE, "site": SITE}


@pytest.fixture(autouse=True)
def _with_formulas():
    need("formulaic")


def monte_carlo(pvalue, *resamples):
    """Four standard errors of the gap between two estimates of a p-value."""
    return 4 * np.sqrt(max(pvalue * (1 - pvalue), 1e-3) * sum(1 / size for size in resamples))


def plain_test(data, term, nuisance, n_resamples=4000):
    """Return the features' z-scores, and the p-values of the largest and of the linear kernel."""
    rng = np.random.default_rng(0)
    free = np.eye(len(data)) - nuisance @ np.linalg.pinv(nuisance)
    residuals = free @ data
    unit_length = residuals / np.linalg.norm(residuals, axis=0)
    variances = np.square(unit_length).mean(axis=1) / free.diagonal()
    kernel = residuals @ residuals.T
    for _ in range(200):
        kernel -= free @ np.diag(kernel.diagonal()) @ free

    def statistics(regressor):
        v = free @ regressor
        shares = v * v * variances
        z = v @ unit_length / np.sqrt(shares.sum())
        return z, v @ kernel @ v / np.sqrt(shares.sum() ** 2 - np.square(shares).sum())

    def summary(regressor):
        z, form = statistics(regressor)
        return np.abs(z).max(), form

    regressor = free @ term
    flips = [summary(regressor * rng.choice([-1, 1], len(data))) for _ in range(n_resamples)]
    shuffles = [summary(rng.permutation(regressor)) for _ in range(n_resamples)]
    pvalues = [np.mean(np.array(null) >= summary(regressor), axis=0) for null in (flips, shuffles)]
    return statistics(regressor)[0], *np.max(pvalues, axis=0)


def test_an_interaction_is_its_plain_definition():
    term = (1 - FIRST) * AGE
    data = (DATA + np.outer(term, [0.7, 0, 0, 0, 0.4, 0.4])) * (1 + FIRST[:, None])
    data -= np.outer(FIRST * AGE, [2, -2, 1, 0, 0, 0])
    z, of_largest, of_kernel = plain_test(data, term, np.column_stack([ONES, FIRST, AGE]))
    result = gw.anova(data, "group * age", TABLE, test="group:age", rng=1)["group:age"]
    assert result.features.statistic == pytest.approx(z, abs=0.12)  # the regressor is rounded
    assert 0.02 < of_largest < 0.9
    for part, pvalue in ("feature_location", of_largest), ("wide_location", of_kernel):
        assert result.parts[part].pvalue == pytest.approx(pvalue, abs=monte_carlo(pvalue, 4e3, 1e4))


def test_many_rows_need_no_matrix(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    table = {"a": list("xy" * 150), "age": rng.normal(size=300)}
    data = rng.normal(size=(300, 20)) + 0.05 * (table["age"] * np.tile([1, -1], 150))[:, None]
    whole = gw.anova(data, "a * age", table, test="a:age", n_resamples=1999, rng=1)["a:age"]
    monkeypatch.setattr("gpuwedge._inference.measure.geometry.MOST_DENSE", 100)
    terms = gw.anova(data, "a * age", table, n_resamples=1999, rng=1)
    assert [result.adjust for result in terms.values()] == ["matching", "matching", "regression"]
    assert terms["a:age"].pvalue == pytest.approx(whole.pvalue, abs=monte_carlo(whole.pvalue, 1e3))
    assert terms["a:age"].pseudo_f == pytest.approx(whole.pseudo_f)
    assert terms.to_frame()["pvalue_permanova"].isna().all()


def test_the_defaults_and_what_ran():
    assert gw.compare(DATA, GROUP, covariates=AGE, **QUICK).adjust == "matching"
    assert gw.associate(DATA, AGE, covariates=FIRST, **QUICK).adjust == "matching"
    plain = gw.compare(DATA, GROUP, strata=SITE, **QUICK)
    assert plain.adjust is None
    assert gw.compare(DATA, GROUP, strata=SITE, adjust="regression", **QUICK) == plain
    assert gw.anova(DATA, "group", TABLE, strata="site", **QUICK)["group"].parts == plain.parts


@pytest.mark.parametrize("adjust", ["matching", "regression"])
def test_anova_gives_compare_and_associate(adjust):
    options = {"adjust": adjust, **QUICK}
    terms = gw.anova(DATA, "group + age", TABLE, **options)
    assert terms["group"].parts == gw.compare(DATA, GROUP, covariates=AGE, **options).parts
    assert terms["age"].parts == gw.associate(DATA, AGE, covariates=GROUP, **options).parts
    assert {result.adjust for result in terms.values()} == {adjust}


def test_matching_names_regression_where_most_rows_cannot_move():
    rng = np.random.default_rng(0)
    groups, data = np.arange(200) < 10, rng.normal(size=(200, 3))
    result = gw.compare(data, groups, covariates=rng.normal(size=200), **QUICK)
    assert result.mixed_rows < 100
    assert "adjust='regression'" in str(result)
    assert "adjust='regression'" not in str(gw.compare(DATA, GROUP, covariates=AGE, **QUICK))


def test_a_curved_confounder_gets_a_spline():
    rng = np.random.default_rng(0)
    age = rng.normal(size=120)
    dose, data = age**2 + rng.normal(size=120), rng.normal(size=(120, 5)) + 2 * age[:, None] ** 2
    assert gw.associate(data, dose, covariates=age, adjust="regression", **QUICK).pvalue > 0.05


def test_regression_finds_a_change_that_leaves_the_means():
    data = np.column_stack([NOISE[:, 0], NOISE[:, 0] * (2 * FIRST - 1)]) + AGE[:, None] / 4
    assert gw.compare(data, GROUP, covariates=AGE, adjust="regression", **QUICK).pvalue <= 0.02


def test_one_sample_is_tested_at_the_covariates_means():
    data = NOISE + 0.6 + np.outer(AGE - AGE.mean(), np.full(6, 5))
    result = gw.compare(data, against=0, covariates=AGE + 50, **QUICK)
    fits = [stats.linregress(AGE - AGE.mean(), column) for column in data.T]
    assert result.features.t == pytest.approx([a.intercept / a.intercept_stderr for a in fits])
    assert (result.adjust, result.pvalue) == ("regression", 0.005)
    assert gw.compare(data, against=0, **QUICK).pvalue > 0.05
    with pytest.raises(ValueError, match="regression"):
        gw.compare(data, against=0, covariates=AGE, adjust="matching")


def test_an_interaction_has_clusters_and_tfce():
    need("tfce")
    images = np.random.default_rng(0).normal(size=(N, 8, 8))
    images[:, 2:5, 2:5] += 2 * (FIRST * AGE)[:, None, None]
    options = {"test": "group:age", "tfce": True, "cluster_threshold": 2.3, **QUICK}
    mapped = gw.anova(images, "group * age", TABLE, **options)["group:age"].features
    assert mapped.clusters()["size"].tolist() in ([8], [9], [10])
    assert (mapped.tfce.to_image("pvalue_adjusted")[2:5, 2:5] <= 0.05).mean() > 0.8


ONE_SIDED = {
    "groups": lambda **options: gw.compare(DATA[:, 3:], GROUP, **options),
    "turned": lambda **options: gw.compare(-DATA[:, 3:], GROUP, reference="a", **options),
    "regression": lambda **options: gw.compare(
        -DATA[:, 3:], GROUP, reference="a", covariates=AGE, adjust="regression", **options
    ),
    "outcome": lambda **options: gw.associate(DATA[:, 3:], FIRST, **options),
    "one sample": lambda **options: gw.compare(NOISE[:, :2] + [0.8, -0.8], against=0, **options),
}


@pytest.mark.parametrize("call", ONE_SIDED.values(), ids=ONE_SIDED)
def test_one_side_finds_only_its_own_direction(call):
    both, greater, less = (call(alternative=a, **QUICK) for a in ("two-sided", "greater", "less"))
    assert both.features.difference[0] > 0 > both.features.difference[1]
    assert greater.features.statistic == pytest.approx(both.features.statistic, abs=1e-4)
    assert greater.features.pvalue[0] <= both.features.pvalue[0] < 0.5 < less.features.pvalue[0]
    assert less.features.pvalue[1] <= both.features.pvalue[1] < 0.5 < greater.features.pvalue[1]
    assert (greater.alternative, list(greater.parts)) == ("greater", ["feature_location"])
    assert "one-sided (less)" in less.methods


def test_one_side_is_the_exact_rank_test():
    x, y = np.array([3.0, 5, 8, 9, 12]), np.array([0.0, 1, 2, 4, 7])
    scores = stats.norm.ppf(stats.rankdata([*x, *y]) / 11)
    exact = stats.permutation_test(
        (scores[:5], scores[5:]), lambda a, b: a.sum() - b.sum(), alternative="greater"
    )
    result = gw.compare({"x": x, "y": y}, alternative="greater", scores="ranks", rng=1)
    assert result.pvalue == pytest.approx(exact.pvalue, abs=1.01 / 252)  # scores are rounded


def test_one_side_needs_a_direction():
    with pytest.raises(ValueError, match="2 degrees of freedom"):
        gw.compare(DATA, SITE, alternative="less")
    with pytest.raises(ValueError, match="the term 'site'"):
        gw.anova(DATA, "site + age", TABLE, alternative="less")
    with pytest.raises(ValueError, match="needs data with features"):
        gw.compare(pdist(DATA), GROUP, metric="precomputed", alternative="less")


def gower(data, metric):
    centring = np.eye(len(data)) - 1 / len(data)
    return centring @ squareform(pdist(data, metric)) ** 2 @ centring / -2


def explained(gram, *columns):
    basis = orth(np.column_stack([np.ones(len(gram)), *columns]))
    return np.vdot(basis, gram @ basis)


def test_permanova_alone_is_the_enumerated_pseudo_f():
    counts, groups = np.abs(DATA[:9]), np.arange(9) < 4
    gram = gower(counts, "braycurtis")
    splits = itertools.combinations(range(9), 4)
    sums = np.array([explained(gram, np.isin(range(9), rows)) for rows in splits])
    result = gw.compare(counts, groups, metric="braycurtis", parts=["permanova"], rng=1)
    assert result.pvalue == pytest.approx(np.mean(sums >= sums[0] - 1e-12))
    assert "permanova" not in gw.compare(counts, groups, rng=1).parts


def test_permanova_with_covariates_is_freedman_and_lanes():
    counts, rng = np.exp(DATA[:, 2:] / 3), np.random.default_rng(0)
    nuisance = np.column_stack([ONES, AGE])
    free = np.eye(N) - nuisance @ np.linalg.pinv(nuisance)
    residuals = free @ gower(counts, "braycurtis") @ free

    def ratio(order):
        gram = residuals[order][:, order]
        whole = explained(gram, AGE, FIRST)
        return (whole - explained(gram, AGE)) / (gram.trace() - whole)

    expected = np.mean([ratio(rng.permutation(N)) >= ratio(ROW) for _ in range(2000)])
    options = {"covariates": AGE, "metric": "braycurtis", "parts": "permanova", "rng": 1}
    result = gw.compare(counts, GROUP, **options)
    assert result.pvalue == pytest.approx(expected, abs=monte_carlo(expected, 2e3, 1e4))
    assert "Freedman and Lane" in result.methods


@pytest.mark.parametrize("sequential", [False, True])
def test_the_table_is_that_of_adonis(sequential):
    counts, rng = np.exp(NOISE / 3 + DATA[:, 3:4] / 9), np.random.default_rng(0)
    gram = gower(counts, "braycurtis")
    sites = SITE[:, None] == ["u", "v"]

    def sums(order):
        moved = gram[order][:, order]
        whole = explained(moved, FIRST, sites)
        of_group = explained(moved, FIRST) if sequential else whole - explained(moved, sites)
        return np.array([of_group, whole - explained(moved, FIRST), whole, gram.trace() - whole])

    def ratios(order):
        *of_terms, residual = sums(order) / [1, 2, 3, N - 4]
        return np.array(of_terms) / residual

    expected = np.mean([ratios(rng.permutation(N)) >= ratios(ROW) for _ in range(1000)], axis=0)
    options = {"metric": "braycurtis", "sequential": sequential, "n_resamples": 1999, "rng": 1}
    table = gw.anova(counts, "group + site", TABLE, **options).to_frame(totals=True)
    assert table["term"].tolist() == ["group", "site", "model", "residual", "total"]
    assert table["df"].tolist() == [1, 2, 3, N - 4, N - 1]
    assert table["sum_of_squares"].tolist() == pytest.approx([*sums(ROW), gram.trace()])
    assert table["pseudo_f"][:3].tolist() == pytest.approx(ratios(ROW))
    for actual, pvalue in zip(table["pvalue_permanova"][:3], expected, strict=True):
        assert actual == pytest.approx(pvalue, abs=monte_carlo(pvalue, 1e3, 2e3))


def test_a_sequential_term_ignores_those_after_it():
    table = {"group": GROUP, "age": AGE + 2 * FIRST}
    data = NOISE + 3 * table["age"][:, None]
    marginal, sequential = (
        gw.anova(data, "group + age", table, sequential=flag, test="group", **QUICK)["group"]
        for flag in (False, True)
    )
    assert sequential.pvalue <= 0.05 < marginal.pvalue


def test_the_flags_give_the_same(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    table = dict(zip("pqrstu", DATA.T, strict=True)) | {"group": GROUP, "age": AGE}
    need("pandas").DataFrame(table).to_csv("t.csv", index=False)
    run = "--alternative less --resamples 199 --seed 1 --json"
    options = {"alternative": "less", **QUICK}
    given = cli(f"compare t.csv --group group --covariates age --adjust regression {run}").result
    expected = gw.compare(DATA, GROUP, covariates=AGE, adjust="regression", **options)
    assert (given["parts"], given["adjust"]) == (expected.to_dict()["parts"], "regression")
    given = cli(f"anova t.csv --formula 'group + age' --sequential {run}").result
    expected = gw.anova(DATA, "group + age", TABLE, sequential=True, **options).to_dict()
    assert given["terms"]["group"]["parts"] == expected["terms"]["group"]["parts"]
    assert json.loads(json.dumps(expected, allow_nan=False))["totals"] == given["totals"]

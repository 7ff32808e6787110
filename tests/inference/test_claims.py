"""What a comparison says is true.

Each sentence is shown where its cause is present, and must be absent under the nearest wrong cause.
"""

import warnings

import numpy as np
import pytest
from scipy import sparse, stats

import gpuwedge as gw
from gpuwedge._output.page import Drawn
from tests.conftest import need
from tests.inference.test_linear_models import AGE, DATA, ILL, SITE, SITES, adonis, least_squares

QUICK = {"n_resamples": 499, "rng": 1}
HALF = np.arange(80) % 2
SECOND = HALF[:, None]


def noise(n=80, d=10):
    return np.random.default_rng(4).normal(size=(n, d))


def counts(depths, d=40):
    rng = np.random.default_rng(4)
    return rng.poisson(np.outer(depths, rng.dirichlet(np.ones(d))))


def said(data, groups=HALF, **options):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        result = gw.compare(data, groups, **QUICK | options)
    return " ".join(" ".join([str(result), *(str(a.message) for a in given)]).split())


def gaps(shares):
    data = noise()
    data[np.random.default_rng(1).random(80) < shares, 0] = np.nan
    return data


SMALL = (np.arange(80) < 16)[:, None]
SITED = np.repeat([0, 1, 0, 1], [32, 8, 8, 32]), np.arange(80) // 40
FIRST = np.arange(10) == 0
RUNS = np.arange(80) // 40

# A sentence, its true cause, and the nearest wrong one.
CLAIMS = {
    "The groups differ": (
        lambda: said(noise() + SITED[1][:, None], SITED[0]),
        lambda: said(noise() + SITED[1][:, None], SITED[0], strata=SITED[1]),
    ),
    "cannot tell": (lambda: said(noise(6), HALF[:6]), lambda: said(noise(10), HALF[:10])),
    "is tighter than": (
        lambda: said(noise() * (1 + SECOND)),
        lambda: said(noise() + 5 * SMALL, SMALL[:, 0]),
    ),
    "is tighter than '1', within strata": (
        lambda: said(noise() * (1 + SITED[0][:, None]), SITED[0], strata=SITED[1]),
        lambda: said(noise() * (1 + 3 * SITED[1][:, None]), SITED[0], strata=SITED[1]),
    ),
    "differ in spread": (
        lambda: said(noise() * (1 + 4 * SECOND * FIRST)),
        lambda: said(noise() + 5 * SMALL * FIRST, SMALL[:, 0]),
    ),
    "further from the centre": (
        lambda: said(noise() * (1 + SECOND), parts="wide_spread"),
        lambda: said(noise() + 5 * SMALL, SMALL[:, 0], parts="wide_spread"),
    ),
    "the more frequent neighbour": (
        lambda: said(noise() * (1 + SECOND), parts="near_spread"),
        lambda: said(noise() + 1.5 * SMALL, SMALL[:, 0], parts="near_spread"),
    ),
    "more extreme values": (
        lambda: said(noise() * (1 + 4 * SECOND * FIRST), parts="feature_spread"),
        lambda: said(noise() + 5 * SMALL * FIRST, SMALL[:, 0], parts="feature_spread"),
    ),
    "stands alone": (
        lambda: said(noise() + 20 * SECOND * FIRST),
        lambda: said(noise() + 20 * SECOND * (np.arange(10) < 2)),
    ),
    "more common than chance": (
        lambda: said(noise() + 2 * SITED[1][:, None], SITED[0]),
        lambda: said(noise() + 2 * SITED[1][:, None], SITED[0], strata=SITED[1]),
    ),
    "varies more": (
        lambda: said(noise() * (1 + 2 * SMALL) + 4 * SMALL, SMALL[:, 0]),
        lambda: said(noise() * (3 - 2 * SMALL) + 4 * SMALL, SMALL[:, 0]),
    ),
    "share of missing values": (
        lambda: said(gaps(0.7 * HALF), metric="gower"),
        lambda: said(gaps(0.35), metric="gower"),
    ),
    "time series": (
        lambda: said(noise().cumsum(axis=0), RUNS),
        lambda: said(noise() + 3 * RUNS[:, None], RUNS),
    ),
    "rarefy=": (
        lambda: said(counts(200 + 400 * HALF) / 2, transform="hellinger"),
        lambda: said(counts(200 + 400 * (np.arange(80) // 2 % 2)) / 2, transform="hellinger"),
    ),
    "Far from all other rows": (
        lambda: said(np.vstack([np.full(10, 9999), noise(79)])),
        lambda: said(noise() + 9999 * SECOND),
    ),
    "adjusted p-value could be below": (
        lambda: said(noise(12, 3000), HALF[:12], scores="ranks"),
        lambda: said(noise(12, 3000), HALF[:12]),
    ),
    "differ between the groups. Equalized": (
        lambda: said(
            noise(120), np.arange(120) < 24, subjects=np.repeat(np.arange(24), [2] * 12 + [8] * 12)
        ),
        lambda: said(
            noise(120), np.arange(120) < 60, subjects=np.repeat(np.arange(24), [2, 8] * 12)
        ),
    ),
    "beyond the strata": (lambda: said(noise(), strata=RUNS), lambda: said(noise())),
}


@pytest.mark.parametrize("sentence", CLAIMS)
def test_a_sentence_has_its_own_cause(sentence):
    right, wrong = CLAIMS[sentence]
    assert sentence in right()
    assert sentence not in wrong()


def test_a_lesion_shows_in_8_against_8():
    data = noise(16, 5000) + 5 * SECOND[:16] * (np.arange(5000) < 100)
    result = gw.compare(data, HALF[:16], rng=1)
    assert (result.scores, result.pvalue <= 0.05) == ("values", True)
    assert (result.features.pvalue_adjusted[:100] <= 0.05).mean() > 0.85


def test_effects_are_those_of_scipy():
    ill, well = DATA[ILL == "ill"], DATA[ILL == "well"]
    for reference, expected in (
        ("well", stats.ttest_ind(ill, well)),
        ("ill", stats.ttest_ind(well, ill)),
    ):
        result = gw.compare(DATA, ILL, reference=reference, **QUICK)
        mapped = result.features
        assert mapped.t == pytest.approx(expected.statistic)
        assert np.array([mapped.low, mapped.high]) == pytest.approx(
            np.array(expected.confidence_interval())
        )
        assert mapped.cohens_d == pytest.approx(mapped.t * np.sqrt(1 / len(ill) + 1 / len(well)))
        assert mapped.means["ill"] == pytest.approx(ill.mean(axis=0))
        assert np.corrcoef(mapped.statistic, mapped.t)[0, 1] > 0.9
    three = gw.compare(DATA, SITE, **QUICK).features
    assert three.t == pytest.approx(stats.f_oneway(*(DATA[a == SITE] for a in range(3))).statistic)
    assert three.highest.tolist() == (SITES.T @ DATA).argmax(axis=0).tolist()


@pytest.mark.parametrize("metric", ["euclidean", "braycurtis"])
def test_effects_at_equal_covariates(metric):
    data, nuisance = np.abs(DATA), np.column_stack([AGE, SITES])
    result = gw.compare(
        data, ILL, metric=metric, strata=SITE, covariates=AGE, reference="well", **QUICK
    )
    difference, t, _ = least_squares(ILL == "ill", nuisance, data)
    assert np.array([result.features.difference, result.features.t]) == pytest.approx(
        np.array([difference, t])
    )
    share, ratio = adonis(ILL == "ill", nuisance, data, metric)
    assert (result.partial_r_squared, result.pseudo_f) == pytest.approx((share, ratio))
    assert f"{share:.2%} of the squared distances" in " ".join(str(result).split())


def test_the_higher_group_is_that_within_strata():
    """Simpson's paradox: the plain means point the other way."""
    groups, sites = SITED
    text = said(
        noise(80, 1) + (2 * groups - 9 * sites)[:, None], np.array(["a", "b"])[groups], strata=sites
    )
    assert "A difference is 'a' less 'b'" in text
    assert text.split("higher")[1].split()[6] == "b"


def test_rarefying_removes_depth_and_lists_the_shallow_rows():
    table = counts(np.where(np.arange(80) == 3, 20, 200 + 400 * HALF))
    assert gw.compare(table, HALF, metric="jaccard", **QUICK).pvalue < 0.01
    with pytest.warns(gw.DesignWarning, match="1 row with too few counts: .*row 3"):
        dense, stored = (
            gw.compare(a, HALF, metric="jaccard", rarefy=100, **QUICK)
            for a in (table, sparse.csr_array(table))
        )
    assert dense.pvalue == stored.pvalue > 0.05
    assert 3 not in dense.rows


def test_a_covariate_does_not_break_the_ties_of_rare_counts():
    rng = np.random.default_rng(0)
    rare = rng.poisson(0.02, (80, 400)) + (np.arange(400) == 0)
    result = gw.compare(rare, HALF, covariates=rng.normal(size=80) + HALF, **QUICK)
    assert result.features.qvalue.min() > 0.05


def test_constant_features_are_no_tests():
    data = noise() + 0.8 * SECOND * FIRST
    padded = np.hstack([data, np.zeros((80, 500))])
    plain, more = (gw.compare(a, HALF, **QUICK).features.qvalue for a in (data, padded))
    assert more[:10] == pytest.approx(plain)


def test_markers_in_one_call(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuwedge._output.files.figures", lambda *_: Drawn({}, {}, [], []))
    types = np.array(["T", "B", "NK/1"])[SITE]
    result = gw.compare(
        noise(60, 3) + 4 * SITES, types, pairs="rest", by=np.arange(60) // 30, **QUICK
    )
    assert [a.features.statistic.argmax() for a in result.pairs.values()] == [0, 1, 2]
    result.save(tmp_path)
    read = need("pandas").read_csv
    assert read(tmp_path / "pair3_NK_1_rest_features.csv")["t"].idxmax() == 2
    assert read(tmp_path / "subset_pairs.csv")["subset"].tolist() == [0, 0, 0, 1, 1, 1]
    assert (read(tmp_path / "pairs.csv")["partial_r_squared"] > 0.3).all()


def test_large_sparse_data_has_the_effects_of_dense_data(monkeypatch):
    table, design = counts(np.full(60, 20)), {"covariates": AGE, "strata": SITE, **QUICK}
    dense = gw.compare(table, ILL, **design).features
    monkeypatch.setattr("gpuwedge._inference.describe.features._MOST_DENSIFIED", 0)
    stored = gw.compare(sparse.csr_array(table), ILL, **design).features
    for name in "difference", "t", "low", "cohens_d":
        assert getattr(stored, name) == pytest.approx(getattr(dense, name), nan_ok=True)

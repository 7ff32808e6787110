"""`associate`, one sample and `anova`: exact where they say so, and equal to least squares."""

import itertools
import json
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist, squareform

import gpuwedge as gw
from tests.conftest import need

QUICK = {"n_resamples": 199, "rng": 1}
RNG = np.random.default_rng(0)
AGE, SITE = RNG.normal(50, 10, 60), np.arange(60) % 3
ILL = np.where(RNG.random(60) < 0.5, "ill", "well")
SCORE = RNG.normal(size=60) + AGE / 20
DATA = RNG.normal(size=(60, 5)) + np.outer(SCORE, [1, -1, 0, 0, 0]) + SITE[:, None]
TABLE = {"age": AGE, "site": SITE, "dx": ILL, "score": SCORE}
SITES = np.eye(3)[SITE]


def least_squares(tested, nuisance, data=DATA):
    """Return the tested column's coefficients, their t and the residual degrees of freedom."""
    model = np.column_stack([tested, nuisance])
    coefficients, squares = np.linalg.lstsq(model, data)[:2]
    df = len(data) - model.shape[1]
    errors = np.sqrt(squares / df * np.linalg.inv(model.T @ model)[0, 0])
    return coefficients[0], coefficients[0] / errors, df


def adonis(tested, nuisance, data=DATA, metric="euclidean"):
    """Return the marginal R² and pseudo-F of McArdle and Anderson."""
    centring = np.eye(len(data)) - 1 / len(data)
    gower = centring @ squareform(pdist(data, metric)) ** 2 @ centring / -2
    models = np.column_stack([tested, nuisance]), nuisance
    full, reduced = (np.trace(model @ np.linalg.pinv(model) @ gower) for model in models)
    rank, reduced_rank = map(np.linalg.matrix_rank, models)
    residual = (np.trace(gower) - full) / (len(data) - rank)
    return (full - reduced) / np.trace(gower), (full - reduced) / (rank - reduced_rank) / residual


def assert_uniform(pvalues):
    """Over all arrangements, an exact p-value is at most a level in at most that share."""
    pvalues = np.array(pvalues)
    assert len(set(pvalues)) > 3
    assert all((pvalues <= level).mean() <= level + 1e-9 for level in pvalues)


@pytest.mark.filterwarnings("ignore::gpuwedge.DesignWarning")
@pytest.mark.parametrize("subjects", [None, np.arange(12) // 2])
def test_associate_is_exact(subjects):
    data = np.random.default_rng(1).standard_cauchy((6 if subjects is None else 12, 3)).round()
    each, pvalues = len(data) // 6, []
    for first, second in itertools.product(
        set(itertools.permutations([1, 1, 4])), itertools.permutations([2, 3, 9])
    ):
        outcome, strata = (np.repeat(a, each) for a in ([*first, *second], np.arange(6) // 3))
        result = gw.associate(data, outcome, strata=strata, subjects=subjects, rng=1)
        assert result.exact
        pvalues.append(result.pvalue)
    assert_uniform(pvalues)


@pytest.mark.filterwarnings("ignore::gpuwedge.DesignWarning")
@pytest.mark.parametrize("subjects", [np.arange(5), np.arange(10) // 2])
def test_one_sample_is_exact(subjects):
    data = np.random.default_rng(1).standard_cauchy((len(subjects), 3)).round(1)
    flipped = (data * np.array(a)[subjects, None] for a in itertools.product((1, -1), repeat=5))
    results = [gw.compare(a, against=0, subjects=subjects, rng=1) for a in flipped]
    assert all(result.exact for result in results)
    assert_uniform([result.pvalue for result in results])


def test_slopes_are_those_of_least_squares():
    result = gw.associate(DATA, SCORE, covariates=AGE, strata=SITE, **QUICK)
    nuisance = np.column_stack([AGE, SITES])
    slopes, t, df = least_squares(SCORE, nuisance)
    mapped = result.features
    assert mapped.difference == pytest.approx(slopes)
    assert mapped.t == pytest.approx(t)
    assert mapped.high == pytest.approx(slopes + stats.t.isf(0.025, df) * slopes / t)
    assert (result.partial_r_squared, result.pseudo_f) == pytest.approx(adonis(SCORE, nuisance))
    assert result.r_squared == pytest.approx(adonis(SCORE, np.ones((60, 1)))[0])
    assert np.sign(mapped.statistic[:2]).tolist() == [1, -1]
    assert "approximate" in str(result)


def test_one_sample_has_the_t_of_scipy():
    result = gw.compare(DATA, against=1, **QUICK)
    assert result.features.t == pytest.approx(stats.ttest_1samp(DATA, 1).statistic)
    assert result.features.difference == pytest.approx(DATA.mean(axis=0) - 1)
    assert "The null hypothesis is symmetry" in str(result)


@pytest.mark.filterwarnings("ignore:Under metric")
@pytest.mark.parametrize("metric", ["euclidean", "braycurtis"])
def test_terms_are_those_of_adonis(metric):
    need("formulaic")
    data, ill = np.abs(DATA), 1.0 * (ILL == "ill")
    terms = gw.anova(data, "dx * age + C(site)", TABLE, metric=metric, **QUICK)
    models = {
        "dx": (ill, [AGE, SITES]),
        "age": (AGE, [ill, SITES]),
        "C(site)": (SITES, [ill, AGE, ill * AGE, np.ones(60)]),
        "dx:age": (ill * AGE, [ill, AGE, SITES]),
    }
    assert terms.to_frame().set_index("term")["df"].to_dict() == dict.fromkeys(models, 1) | {
        "C(site)": 2
    }
    for name, (tested, others) in models.items():
        expected = adonis(tested, np.column_stack(others), data, metric)
        assert (terms[name].partial_r_squared, terms[name].pseudo_f) == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(terms)).to_dict() == terms.to_dict()


@pytest.mark.slow
def test_the_map_agrees_with_nilearn():
    data = np.random.default_rng(3).normal(size=(60, 300)) + np.outer(SCORE, np.arange(300) < 20)
    theirs = need("nilearn.mass_univariate").permuted_ols(
        SCORE, data, AGE[:, None], n_perm=999, random_state=0, verbose=0
    )
    ours = gw.associate(data, SCORE, covariates=AGE, rng=1).features
    assert ours.t == pytest.approx(theirs["t"][0])
    assert ((ours.pvalue_adjusted <= 0.05) != (theirs["logp_max_t"][0] > 1.3)).sum() <= 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: gw.associate({"a": AGE}.get("a"), np.ones(60)),
            "outcome.*(constant|one value|same)",
        ),
        (lambda: gw.associate(DATA, ILL), "outcome.*'(ill|well)'"),
        (lambda: gw.associate(DATA, np.where(SITE, AGE, np.nan)), "outcome"),
        (lambda: gw.anova(DATA, "age + weight", TABLE), "'weight'"),
        (lambda: gw.anova(DATA, "age + I(2 * age)", TABLE), "'age' is determined by"),
        (lambda: gw.compare(abs(DATA), against=0, metric="braycurtis"), "no negative"),
        (lambda: gw.compare(DATA, against=[0, 1]), "5 features"),
    ],
)
def test_bad_input(call, message):
    need("formulaic")
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_too_few_rows_get_a_warning():
    with pytest.warns(gw.DesignWarning, match="p-value"):
        assert "cannot tell" in str(gw.compare(DATA[:4], against=0))


def test_names_and_values_from_a_table_stay_text(tmp_path):
    need("formulaic")
    evil = f"open({str(tmp_path / 'ran')!r}, 'w')"
    gw.anova(DATA, "dx", {"dx": np.where(SITE, evil, "b"), evil: AGE}, **QUICK)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "call"),
    [
        (
            "associate --outcome score --covariates age --drop dx site",
            lambda: gw.associate(DATA, SCORE, covariates=AGE, **QUICK),
        ),
        (
            "compare --against 1 --drop dx site age score",
            lambda: gw.compare(DATA, against=1, **QUICK),
        ),
        (
            "anova --formula 'dx * age' --drop site score",
            lambda: gw.anova(DATA, "dx * age", TABLE, **QUICK),
        ),
    ],
)
def test_the_commands_give_the_same(tmp_path, monkeypatch, cli, words, call):
    monkeypatch.chdir(tmp_path)
    need("formulaic")
    need("pandas").DataFrame(dict(zip("abcde", DATA.T, strict=True)) | TABLE).to_csv(
        tmp_path / "t.csv", index=False
    )
    command, flags = words.split(" ", 1)
    cli(f"{command} t.csv {flags} --resamples 199 --seed 1 --out out")
    saved, expected = json.loads((tmp_path / "out" / "result.json").read_text()), call().to_dict()
    for ours, theirs in zip(
        *(a.get("terms", {"": a}).values() for a in (saved, expected)), strict=True
    ):
        assert ours["parts"] == theirs["parts"]
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert f"gpuwedge {command} t.csv" in page
    assert page.count("<img") == 3 * len(saved.get("terms", [0]))

"""Covariates, subsets and transforms."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax

import gpuwedge as gw
from tests.conftest import need
from tests.inference.designs import assert_level

QUICK = {"n_resamples": 199, "rng": 1}
RNG = np.random.default_rng(0)
GROUP = np.arange(120) % 2 == 0
AGE, SEX = 50 + 10 * (RNG.normal(size=120) + GROUP), RNG.choice(["f", "m"], 120)
DATA = RNG.normal(size=(120, 8)) + AGE[:, None] / 10
COUNTS = RNG.poisson(np.outer(1 + 2 * GROUP, np.geomspace(0.05, 9, 30)))


def confounded(rng, acts="linearly", number=3, log_odds=1.5, shape=(120, 100), design=None):
    """Return data, groups and options. The groups differ only through normal covariates."""
    n, d = shape
    units = np.arange(n) // 3 if design == "subjects" else np.arange(n)
    covariates = rng.normal(size=(units[-1] + 1, number))
    acting = covariates**2 - 1 if acts == "in a U shape" else covariates
    score = acting.sum(axis=1) / np.sqrt(number)
    slopes = [1, 0, 0.5] if design == "three groups" else [1, 0]
    chances = softmax(np.outer(log_odds * score, slopes), axis=1).cumsum(axis=1)
    groups = (rng.random((len(score), 1)) > chances).sum(axis=1)

    data = rng.standard_normal((n, d), np.float32)
    options = {"covariates": covariates[units]}
    if design == "subjects":
        data += 0.5 * rng.normal(size=(len(score), d))[units]
        options["subjects"] = units
    loadings = 0.5 * rng.normal(size=(number, d)) / np.sqrt(number)
    if acts == "on the variance":
        data *= np.exp(0.2 * score[units, None])
    elif acts != "not at all":
        data += (acting @ loadings)[units]
    return data, groups[units], options


@pytest.mark.filterwarnings("ignore::gpuwedge.DesignWarning")
@pytest.mark.parametrize(
    "case",
    [
        {"acts": "on the variance"},
        {"acts": "in a U shape"},
        {"design": "three groups"},
        {"design": "subjects", "log_odds": 0.75},
        {"acts": "not at all", "number": 6, "shape": (60, 3000), "log_odds": 0.75},
    ],
    ids=str,
)
@pytest.mark.slow
@pytest.mark.long
def test_the_level_holds_under_confounding(case, rng):
    pvalues = []
    for seed in range(60):
        data, groups, options = confounded(rng, **case)
        result = gw.compare(data, groups, **options, n_resamples=39, rng=seed)
        pvalues.append([result.pvalue, result.features.pvalue_adjusted.min()])
    assert_level(pvalues, exact=False)


def test_age_no_longer_passes_for_the_groups_and_a_true_change_still_shows():
    assert gw.compare(DATA, GROUP, **QUICK).pvalue == 0.005
    result = gw.compare(DATA, GROUP, covariates={"age": AGE, "sex": SEX}, **QUICK)
    assert result.pvalue > 0.05
    assert result.imbalance["age"][0] > 0.7 > 0.1 > result.imbalance["age"][1]
    assert 60 < result.mixed_rows <= 120
    assert "the test is approximate" in str(result)
    changed = gw.compare(
        DATA + 1.5 * np.outer(GROUP, np.arange(8) == 3), GROUP, covariates=AGE, **QUICK
    )
    assert np.flatnonzero(changed.features.pvalue_adjusted <= 0.05).tolist() == [3]
    assert changed.features.difference[3] == pytest.approx(1.5, abs=0.6)


def test_every_way_to_give_covariates_agrees(tmp_path):
    pd, ids = need("pandas"), [f"s{at}" for at in range(120)]
    frame, about = (
        pd.DataFrame(DATA, ids).add_prefix("f"),
        pd.DataFrame({"age": AGE, "sex": SEX}, ids),
    )
    expected = gw.compare(DATA, GROUP, covariates=[AGE, SEX], **QUICK).parts
    shuffled = about.sample(frac=1, random_state=0)
    frame.join(about).to_csv(tmp_path / "t.csv", index=False)
    np.save(tmp_path / "x.npy", DATA)
    for data, covariates in [
        (frame.join(about), ["age", "sex"]),
        (frame, shuffled),
        (frame, shuffled.rename_axis("id").reset_index()),
        (frame, {"age": shuffled.age, "sex": shuffled.sex}),
        (gw.io.read(tmp_path / "t.csv", keep=["sex"]), ["age", "sex"]),
        (np.load(tmp_path / "x.npy", "r"), about.to_numpy()),
        (sparse.csr_array(DATA), about.to_numpy().tolist()),
    ]:
        found = gw.compare(data, GROUP, covariates=covariates, **QUICK).parts
        assert [a.pvalue for a in found.values()] == [a.pvalue for a in expected.values()]


def test_collinear_covariates_do_no_harm():
    result = gw.compare(DATA, GROUP, covariates=np.c_[AGE, 12 * AGE, AGE - 50], **QUICK)
    assert result.pvalue > 0.05
    assert result.mixed_rows > 60


def test_data_that_cannot_be_adjusted_says_so(monkeypatch):
    monkeypatch.setattr("gpuwedge._inference.measure.geometry.MOST_DENSE", 100)
    result = gw.compare(
        gw.pairwise_distances(DATA), GROUP, metric="precomputed", covariates=AGE, **QUICK
    )
    assert result.pvalue > 0.05
    assert "Only strata allow for the covariates" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("covariate", "message"),
    [
        (
            np.where(np.arange(120) == 4, np.nan, AGE),
            "covariate age has a missing value at position 4",
        ),
        (np.where(GROUP, "ill", "well"), "'age' tells the groups apart by itself"),
        (GROUP * 1, "'age' tells the groups apart by itself"),
        (AGE + 100 * GROUP, "do not overlap in the covariates 'age'"),
        (["old", *AGE[1:].astype(str)], "has numbers, and also 'old'"),
    ],
)
def test_a_bad_covariate_is_named(covariate, message):
    with pytest.raises(ValueError, match=message):
        gw.compare(DATA, GROUP, covariates={"age": covariate})


def test_a_doubtful_covariate_gets_a_warning():
    with pytest.warns(gw.DesignWarning, match="'one' is constant"):
        assert gw.compare(DATA, GROUP, covariates={"one": np.ones(120)}, **QUICK).pvalue == 0.005
    with pytest.warns(gw.DesignWarning, match="hardly overlap"):
        gw.compare(DATA, GROUP, covariates=AGE + 14 * GROUP, **QUICK)


def test_subsets_are_compared_apart_and_none_stops_the_rest(rng):
    types = np.array(
        ["T"] * 50 + ["B"] * 60 + ["rare", "rare", "lone"] + ["ill only", "B"] * 3 + ["B"]
    )
    labels = np.where(types == "ill only", True, GROUP)
    data = rng.normal(size=(120, 3)) + 2 * (labels & (types == "T"))[:, None]
    with pytest.warns(
        gw.DesignWarning, match="3 subsets could not be tested: 'rare', 'lone', 'ill only'"
    ):
        result = gw.compare(data, labels, by=types, **QUICK)
    assert list(result.subsets) == ["T", "B"]
    own = result.subsets["T"]
    assert (own.pvalue_adjusted, own.qvalue, own.rows.tolist()) == (0.01, 0.01, list(range(50)))
    assert own.parts == gw.compare(data[:50], labels[:50], **QUICK).parts
    assert result.subsets["B"].pvalue > 0.05
    assert result.subsets.to_frame()["subset"].tolist() == ["T", "B"]
    assert sum("was not tested" in note for note in result.notes) == 3


def test_a_group_of_one_row_is_listed_and_left_out():
    labels = np.array(["odd", *np.where(GROUP, "ill", "well")[1:]])
    with pytest.warns(gw.DesignWarning, match="Left out 'odd', with only one observation"):
        result = gw.compare(DATA, labels, pairs=[("ill", "odd"), ("ill", "well")], **QUICK)
    assert result.parts == gw.compare(DATA[1:], labels[1:], **QUICK).parts
    assert (result.rows[0], result.observations.names[0], list(result.pairs)) == (
        1,
        1,
        [("ill", "well")],
    )


SUMS = COUNTS.sum(axis=1, keepdims=True)
BY_HAND = {
    "relative": COUNTS / SUMS,
    "hellinger": np.sqrt(COUNTS / SUMS),
    "clr": np.log(COUNTS + 1) - np.log(COUNTS + 1).mean(axis=1, keepdims=True),
    "log_normalize": np.log1p(COUNTS / SUMS * np.median(SUMS)),
}


@pytest.mark.parametrize("name", BY_HAND)
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_each_transform_is_its_formula(name, kind):
    found, expected = (
        gw.compare(kind(COUNTS), GROUP, transform=name, **QUICK),
        gw.compare(BY_HAND[name], GROUP, **QUICK),
    )
    assert found.graph == expected.graph
    np.testing.assert_allclose(found.features.difference, expected.features.difference, atol=1e-12)
    assert not any("raw counts" in note for note in found.notes)


def test_sparse_counts_stay_sparse():
    from gpuwedge._distances.data import Data

    for name in BY_HAND:
        assert Data({"x": sparse.csr_array(COUNTS)}, "euclidean", False, name).rows.is_sparse == (
            name != "clr"
        )


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_what_is_no_count_is_refused(kind):
    for row, message in [
        (-COUNTS[9], "row 9 of data holds -"),
        (0 * COUNTS[9], "row 9 of data, which is empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            gw.compare(kind(np.vstack([COUNTS[:9], row, COUNTS[10:]])), GROUP, transform="relative")


@pytest.mark.parametrize(
    "options", [{}, {"metric": "cosine"}, {"metric": "jaccard"}, {"transform": "clr"}]
)
@pytest.mark.parametrize("scale", [1, 0.73], ids=["whole", "fractional"])
def test_groups_that_differ_in_depth_are_told_to_rarefy(options, scale):
    counts = scale * COUNTS
    assert "rarefy=True" in " ".join(gw.compare(counts, GROUP, **options, **QUICK).notes)
    for groups, rarefy in (np.arange(120) < 60, False), (GROUP, True):
        result = gw.compare(counts, groups, rarefy=rarefy, **options, **QUICK)
        assert "rarefy=True" not in " ".join(result.notes)

"""`compare` against plain definitions, on every back end, and under every design."""

import json
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import false_discovery_control, rankdata

import gpuwedge as gw
from gpuwedge._inference.measure import geometry
from gpuwedge._inference.measure.geometry import closeness_weights
from gpuwedge._inference.parts.table import PARTS
from gpuwedge._inference.pvalues import benjamini_hochberg
from tests.conftest import need
from tests.inference.designs import (
    KINDS,
    all_permutations,
    assert_level,
    assert_valid,
    small_design,
)

QUICK = {"n_resamples": 199, "rng": 1}
quiet = pytest.mark.filterwarnings("ignore::gpuwedge.DesignWarning")


@pytest.fixture(params=["dense", "landmarks"])
def form(request, monkeypatch):
    """Each form of the wider parts, at any size."""
    if request.param == "landmarks":
        monkeypatch.setattr(geometry, "MOST_DENSE", 0)
        monkeypatch.setattr(geometry, "MOST_LANDMARKS", 24)
    return request.param


def u_centred(weights):
    n, weights = len(weights), weights - np.diag(np.diag(weights))
    sums = weights.sum(axis=1)
    centred = weights - (sums[:, None] + sums) / (n - 2) + sums.sum() / ((n - 1) * (n - 2))
    return centred - np.diag(np.diag(centred))


def scores_of(values):
    return ndtri((rankdata(values, axis=0) - 0.5) / len(values))


def squared_z(columns, members):
    """Each column's χ² statistic under one permutation, which has a column for each group."""
    z = (columns - columns.mean(axis=0)) / columns.std(axis=0, ddof=1)
    return (np.square(members.T @ z) / members.sum(axis=0)[:, None]).sum(axis=0)


def plain_parts(data, graph):
    """Return each part as a function of the groups' indicators."""
    n, distances, scores = len(data), cdist(data, data), scores_of(data)
    near = graph.to_sparse().toarray()
    middle = np.maximum(int(n**0.6) + 2 - rankdata(distances, axis=1), 0)
    z = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    ridge = 0.2 * min(1, z.shape[1] / n) * np.sum(z * z) / min(z.shape)
    hat = z @ np.linalg.solve(z.T @ z + ridge * np.eye(z.shape[1]), z.T)

    def pairs(weights):
        return lambda x: ((u_centred(weights) @ x * x).sum(axis=0) / x.sum(axis=0)).sum()

    def largest(columns):
        return lambda x: squared_z(columns, x).max() ** 0.5

    return {
        "near_location": pairs(near),
        "near_spread": largest(near.sum(axis=1)[:, None]),
        "middle": pairs(middle + middle.T),
        "wide_location": pairs(-distances),
        "wide_spread": largest(scores_of(distances.sum(axis=1))[:, None]),
        "feature_location": largest(scores),
        "feature_spread": largest(scores**2),
        "whitened": pairs(hat),
    }


@pytest.mark.parametrize(("sizes", "d"), [((4, 7), 3), ((4, 7), 30), ((2, 3, 4), 4)])
def test_each_part_is_its_plain_definition(sizes, d, rng):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    data = rng.normal(size=(len(labels), d)) + (labels == 0)[:, None]
    result = gw.compare(data, labels, scores="ranks", rng=0)
    every = [
        a[:, None] == np.arange(len(sizes))
        for a in all_permutations(labels, {"strata": None, "subjects": None})
    ]
    assert result.exact
    assert list(result.parts) == [name for name in PARTS if name != "permanova"]
    for name, statistic in plain_parts(data, result.graph).items():
        null = np.array([statistic(1.0 * members) for members in every])
        z = (statistic(1.0 * (labels[:, None] == np.arange(len(sizes)))) - null.mean()) / null.std()
        assert result.parts[name].statistic == pytest.approx(z, abs=0.15), (
            name
        )  # scores are rounded


@quiet
@pytest.mark.parametrize(("kind", "groups"), [*((kind, 2) for kind in KINDS), ("strata", 3)])
@pytest.mark.slow
def test_the_level_is_exact_over_all_permutations(kind, groups, form, rng):
    labels, design = small_design(kind, groups, rng)
    if groups == 3:
        labels, design = np.arange(6) % 3, {"strata": np.arange(6) // 3, "subjects": None}
    data = rng.standard_cauchy((len(labels), 3)).round(1)
    results = [
        gw.compare(data, a, **design, equalize=False, rng=1)
        for a in all_permutations(labels, design)
    ]
    assert_valid([result.pvalue for result in results])
    assert_valid([result.features.pvalue_adjusted.min() for result in results])
    assert_valid([result.observations.pvalue_adjusted.min() for result in results])
    assert min(result.pvalue for result in results) == results[0]._design.least_pvalue(9999)


@pytest.mark.parametrize("sizes", [(5, 6), (5, 5), (3, 3, 2)])
def test_step_down_equals_a_plain_loop(sizes, rng):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    data = rng.normal(size=(len(labels), 40)) + np.linspace(0, 3, 40) * (labels == 0)[:, None]
    found = gw.compare(
        data, labels, scores="ranks", rng=0, working_memory="1MB"
    ).features  # in several blocks
    every = [
        1.0 * (a[:, None] == np.arange(len(sizes)))
        for a in all_permutations(labels, {"strata": None, "subjects": None})
    ]
    scores = scores_of(data)
    for own, columns in ((found, np.rint(24 * scores)), (found.spread, np.rint(8 * scores**2))):
        null = np.array([squared_z(columns, members) for members in every])
        observed = squared_z(columns, 1.0 * (labels[:, None] == np.arange(len(sizes))))
        np.testing.assert_allclose(own.statistic**2, observed, atol=1e-4)
        assert np.array_equal(own.pvalue, (null >= observed * (1 - 1e-5) - 1e-9).mean(axis=0))
        left, least = list(np.argsort(-observed)), 0
        while left:
            least = max(least, np.mean(null[:, left].max(axis=1) >= observed[left[0]] * (1 - 1e-5)))
            assert own.pvalue_adjusted[left.pop(0)] == pytest.approx(least)


@pytest.mark.parametrize("case", ["two", "groups", "subjects", "sparse", "covariates"])
def test_all_back_ends_and_budgets_agree(place, form, case, rng):
    data, labels = (
        rng.integers(4, size=(66, 7)) * 1.0,
        np.arange(66) % (3 if case == "groups" else 2),
    )
    options = {"n_resamples": 600, "rng": 5, "strata": np.arange(66) // 36}
    if case == "subjects":
        options["subjects"] = np.arange(66) % 6 + np.arange(66) // 12 * 6
    if case == "covariates":
        options["covariates"] = rng.normal(size=66)
    data = sparse.csr_array(data) if case == "sparse" else data
    expected = gw.compare(data, labels, backend="numpy", workers=1, working_memory="2MB", **options)
    there = data if case == "sparse" else place.put(data)
    assert gw.compare(there, labels, backend=place.backend, **options) == expected


def test_very_many_groups_take_the_sparse_product(monkeypatch, form, rng):
    data, labels = rng.normal(size=(80, 3)), np.arange(80) % 5
    expected = gw.compare(data, labels, **QUICK)
    monkeypatch.setattr("gpuwedge._backends.portable.products._MANY_GROUPS", 2)
    assert gw.compare(data, labels, **QUICK) == expected


METRICS = [
    "euclidean",
    "cosine",
    "correlation",
    "cityblock",
    "jaccard",
    "braycurtis",
    "hamming",
    "gower",
]


@quiet
@settings(max_examples=30)
@given(st.sampled_from(METRICS), st.sampled_from([2, 3]), st.sampled_from(KINDS), st.booleans())
@pytest.mark.slow
def test_everything_composes_and_sparse_data_agrees(metric, groups, kind, standardize):
    rng, labels = np.random.default_rng(0), np.arange(72) // 2 % groups
    data = (
        rng.poisson(0.3 + 3 * np.outer(labels == 0, np.arange(90) < 9))
        * (np.arange(90) % 3 != 1)
        * 1.0
    )
    options = {
        "metric": metric,
        "pairs": "all",
        "standardize": standardize and metric in METRICS[:4],
        **QUICK,
    }
    if kind in ("strata", "both"):
        options["strata"] = np.arange(72) // 36
    if kind in ("subjects", "both"):
        options["subjects"] = np.arange(72) // 2
    dense, stored = (gw.compare(rows, labels, **options) for rows in (data, sparse.csr_array(data)))
    assert dense.pvalue == stored.pvalue == dense.pairs[1, 0].pvalue == 0.005
    np.testing.assert_allclose(stored.features.statistic, dense.features.statistic, atol=1e-3)
    np.testing.assert_allclose(
        stored.features.spread.difference, dense.features.spread.difference, atol=1e-6
    )
    np.testing.assert_allclose(stored.features.difference, dense.features.difference, atol=1e-6)


def test_data_without_features_leaves_those_parts_out(form, rng):
    data, labels = rng.integers(9, size=(40, 3)), np.arange(40) < 15
    whole = gw.compare(data, labels, metric="cityblock", parts=list(PARTS)[:5], **QUICK)
    for rows, metric in [
        (cdist(data, data, "cityblock"), "precomputed"),
        (list(data), lambda a, b: abs(a - b).sum()),
    ]:
        result = gw.compare(rows, labels, metric=metric, **QUICK)
        assert (result.parts, result.features) == (whole.parts, None)
        assert "Left out the parts 'feature_location'" in result.notes[-1]
    with pytest.raises(ValueError, match="need features"):
        gw.compare(cdist(data, data), labels, metric="precomputed", parts=["whitened"])


def test_every_way_to_give_a_study_agrees(rng):
    pd, anndata = need("pandas"), need("anndata")
    data, labels, site = rng.normal(size=(60, 4)), np.repeat(["a", "b", "c"], 20), np.arange(60) % 2
    expected = gw.compare(data, labels, strata=site, pairs="a", **QUICK)
    frame = pd.DataFrame(data).assign(g=labels, site=site)
    cells = anndata.AnnData(0 * data, frame[["g", "site"]].rename(str), obsm={"X_pca": data})
    vectors = frame[["g", "site"]].assign(e=list(data), other="text")
    samples = dict(zip("abc", np.split(data, 3), strict=True))
    for rows, groups, options in [
        (frame, "g", {"strata": "site"}),
        (cells, "g", {"strata": "site", "key": "X_pca"}),
        (vectors, "g", {"strata": "site", "key": "e"}),
        (samples, None, {"strata": site, "approximate": True}),
    ]:
        found = gw.compare(rows, groups, pairs=[("b", "a"), ("c", "a")], **options, **QUICK)
        assert (found.parts, found.pairs["a", "c"].parts) == (
            expected.parts,
            expected.pairs["c", "a"].parts,
        )
    alone = gw.compare({"c": samples["c"], "a": samples["a"]}, strata=site[:40], **QUICK)
    assert alone.parts == expected.pairs["c", "a"].parts
    assert expected.pairs["c", "a"].rows.tolist() == [*range(40, 60), *range(20)]
    assert list(expected.pairs.to_frame().columns[:2]) == ["a", "b"]


def test_the_descriptions_are_those_of_their_definitions(rng):
    data, labels = rng.normal(size=(70, 4)), np.arange(70) < 30
    data[labels] = 0.5 * data[labels] + 1
    result, distances = gw.compare(data, labels, **QUICK), cdist(data, data)
    x, y = data[labels], data[~labels]
    assert result.effect_size == pytest.approx(gw.multiscale_test(x, y, **QUICK).effect_size)
    assert result.dispersion[True] == pytest.approx(distances[:30, :30].sum() / (30 * 29))
    within = sum(np.square(a - a.mean(axis=0)).sum() for a in (x, y))
    assert result.r_squared == pytest.approx(1 - within / np.square(data - data.mean(axis=0)).sum())
    np.testing.assert_allclose(result.features.difference, x.mean(axis=0) - y.mean(axis=0))
    np.testing.assert_allclose(
        result.features.spread.difference, x.std(0, ddof=1) - y.std(0, ddof=1)
    )
    assert "'True' is tighter than 'False'" in " ".join(str(result).split())
    site = np.arange(70) % 30 < 10
    moved = gw.compare(np.c_[labels + 9.0 * site, data], labels, strata=site, **QUICK)
    assert moved.features.difference[0] == pytest.approx(1)


def test_the_large_form_describes_the_groups_too(rng):
    data, labels = rng.normal(size=(3300, 4)), np.arange(3300) < 1100
    data[labels] += 0.5
    result = gw.compare(data, labels, n_resamples=99, rng=0)
    between = 1100 * 2200 / 3300 * np.square(result.features.difference).sum()
    assert result.r_squared == pytest.approx(between / (3300 * data.var(axis=0).sum()))
    assert gw.compare(
        data, labels, metric="minkowski", n_resamples=99, rng=0
    ).r_squared == pytest.approx(result.r_squared, rel=0.25)
    assert (result.landmarks, result.pvalue) == (512, 0.01)


CHANGES = {
    "feature_location": lambda x: x + 0.9 * (np.arange(100) == 0),
    "feature_spread": lambda x: x * (1 + (np.arange(100) == 0)),
    "wide_spread": lambda x: x * 1.07,
}


@pytest.mark.parametrize("name", CHANGES)
def test_one_overwhelming_part_reaches_the_floor(name, form, rng):
    x, y = rng.normal(size=(2, 150, 100))
    result = gw.compare({"x": CHANGES[name](x), "y": y}, **QUICK)
    assert result.pvalue == result.parts[name].pvalue_adjusted == 0.005
    assert result.best == name or name == "wide_spread"


@pytest.mark.parametrize("leading", [False, True])
def test_whitening_finds_a_quiet_direction(leading, form, monkeypatch, rng):
    if leading:
        monkeypatch.setattr("gpuwedge._inference.parts.whitened._MOST_FEATURES", 5)
        monkeypatch.setattr("gpuwedge._inference.parts.whitened._COMPONENTS", 12)
    data, labels = (
        np.tile(rng.normal(size=(200, 1)), 12) + 0.1 * rng.normal(size=(200, 12)),
        np.arange(200) < 80,
    )
    data[labels, :6] += 0.08
    result = gw.compare(data, labels, **QUICK)
    assert (result.best, result.pvalue) == ("whitened", 0.005)
    assert result.parts["feature_location"].pvalue > 0.05


def test_rows_that_differ_only_in_length_do_not_differ_under_cosine(rng):
    rows = 1.0 + rng.poisson(1, (150, 6))
    found = gw.compare({"x": rows, "y": 7.1 * rows}, metric="cosine", **QUICK).features
    assert not found.statistic.any()


def test_subjects_of_unequal_size_are_thinned_unasked(rng):
    subjects, pvalues = np.repeat(np.arange(20), [8] * 10 + [2] * 10), []
    for seed in range(80):
        data = rng.normal(size=(100, 4)) + 0.5 * rng.normal(size=(20, 4))[subjects]
        result = gw.compare(data, subjects < 10, subjects=subjects, n_resamples=39, rng=seed)
        pvalues.append(result.pvalue)
    assert_level(pvalues, exact=False)
    assert len(result.rows) == len(result.observations) == 40
    assert "Equalized: used 40 of 100 rows" in result.notes[0]
    with pytest.warns(gw.DesignWarning, match="equalize=True"):
        assert (
            len(gw.compare(data, subjects < 10, subjects=subjects, equalize=False, **QUICK).rows)
            == 100
        )


@pytest.mark.parametrize("kind", ["correlated", "skewed", "sparse"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The smaller group")
def test_the_error_rates_hold_while_other_features_differ(kind, rng):
    trials, labels, any_false, false_shares = 100, np.arange(60) < 20, [], []
    for seed in range(trials):
        data = rng.normal(size=(60, 150)) + (kind == "correlated") * 2 * rng.normal(size=(60, 1))
        data[labels, :5] += 4
        if kind != "correlated":
            data = np.exp(data) if kind == "skewed" else sparse.csr_array(np.maximum(data - 1.3, 0))
        found = gw.compare(
            data, labels, parts="feature_location", n_resamples=99, rng=seed
        ).features
        assert (
            np.median(found.qvalue[:5]) <= 0.1
        )  # which needs the pooled null: 150 / 5 / 100 is 0.3
        any_false.append(found.pvalue_adjusted[5:].min())
        false_shares.append((found.qvalue[5:] <= 0.1).sum() / max((found.qvalue <= 0.1).sum(), 1))
    assert_level(any_false, exact=False)
    assert np.mean(false_shares) <= 0.1 + 4 * np.std(false_shares) / trials**0.5


def test_a_column_that_leaks_the_groups_is_named(rng):
    table = need("pandas").DataFrame(
        {"age": rng.normal(size=200), "sex": rng.choice(["f", "m"], 200)}
    )
    table["income"] = [
        a + "." * (at < 100) for at, a in enumerate(rng.choice(["low", "high"], 200))
    ]
    table.loc[::7, "age"] = np.nan
    result = gw.compare(table, np.arange(200) < 100, metric="gower", **QUICK)
    assert "sex = f" in result.features.names
    assert "One feature stands alone: 'income = " in " ".join(str(result).split())
    assert "stands alone" not in str(
        gw.compare(
            rng.normal(size=(200, 4)) + (np.arange(200) < 100)[:, None],
            np.arange(200) < 100,
            **QUICK,
        )
    )


@pytest.mark.parametrize("n", [1500, 30_000])
def test_a_small_cluster_is_found_and_the_rest_is_not(n, rng):
    data, labels = rng.normal(size=(n, 3)), np.arange(n) % 2
    cluster = np.arange(0, 160, 2)
    data[cluster] = 8 + 0.3 * data[cluster]
    found = gw.compare(data, labels, **QUICK).observations
    flagged = found.pvalue_adjusted <= 0.05
    assert flagged[cluster].mean() > 0.8
    assert (found.score[cluster] > 0).all()
    assert flagged.sum() - flagged[cluster].sum() <= 0.01 * n


@given(st.integers(0, 99), st.integers(1, 9))
def test_tied_neighbours_share_their_weights(seed, k):
    lengths = np.random.default_rng(seed).integers(4, size=(5, 9))
    orders = (np.random.default_rng(at).permutation(9) for at in range(3))
    plain = [
        np.maximum(k - np.argsort(np.argsort(row, kind="stable")), 0) * 127 / k for row in lengths
    ]
    shared = [
        [own[row == value].mean() for value in row] for own, row in zip(plain, lengths, strict=True)
    ]
    for order in orders:
        np.testing.assert_allclose(
            closeness_weights(lengths[:, order], k), np.array(shared)[:, order], atol=0.501
        )


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30))
def test_q_values_are_scipys(pvalues):
    np.testing.assert_allclose(
        benjamini_hochberg(np.array(pvalues)), false_discovery_control(pvalues)
    )


def test_designs_that_cannot_reach_the_level_say_so(rng):
    data, donors = rng.normal(size=(60, 300)), np.arange(60) // 5
    with pytest.warns(gw.DesignWarning, match="below 0.1"):
        result = gw.compare(data[:30], donors[:30] < 3, subjects=donors[:30])
    assert str(result).startswith("This study cannot tell")
    assert "No feature's adjusted p-value could be below 0.1" in " ".join(result.notes)
    with pytest.warns(gw.DesignWarning, match="With 3 pairs, no adjusted p-value"):
        gw.compare(data, donors % 3, subjects=donors, pairs="all", **QUICK)
    with pytest.warns(gw.DesignWarning, match="With 9 resamples"):
        gw.compare(data, donors % 3, n_resamples=9)


ROWS, HALVES = np.random.default_rng(0).normal(size=(40, 3)), np.arange(40) < 20


def with_value(value):
    return np.where(ROWS[7, 2] == ROWS, value, ROWS)


@pytest.mark.parametrize(
    ("data", "groups", "options", "message"),
    [
        (ROWS, 20 + np.arange(40) // 2 * 2.5, {}, "look like a measurement, such as ages"),
        (with_value(np.nan), HALVES, {}, "NaN in row 7 of data, column 2"),
        (with_value(np.inf), HALVES, {}, "inf in row 7"),
        (np.ma.masked_invalid(with_value(np.nan)), HALVES, {}, "masked value at row 7"),
        (ROWS * (np.arange(40) != 5)[:, None], HALVES, {"metric": "cosine"}, "row 5 of data"),
        (ROWS, np.arange(40) < 1, {}, "True, with only one observation"),
        (ROWS, ["a"] * 40, {}, "there is only 'a'"),
        (ROWS, [None, *HALVES[1:]], {}, "missing value at position 0"),
        (ROWS, HALVES[1:], {}, "one value for each of the 40"),
        (ROWS, None, {}, "a dict of samples"),
        ({"x": ROWS}, None, {}, "two or more"),
        ({"x": ROWS, "y": ROWS[:, 1:]}, None, {}, "x has 3 features and y has 2"),
        (ROWS * 1j, HALVES, {}, "complex"),
        (ROWS.astype(str), HALVES, {}, "holds text"),
        (
            cdist(ROWS, ROWS) + np.eye(40, k=3) / 2,
            HALVES,
            {"metric": "precomputed"},
            "row 0, column 3",
        ),
        (ROWS, HALVES, {"parts": ["near"]}, "parts must be one of"),
        (ROWS, HALVES, {"pairs": "control"}, "pairs must be 'all'"),
        (ROWS, HALVES, {"key": "X_pca"}, "key is for an AnnData"),
        (ROWS, HALVES, {"equalize": True}, "needs subjects="),
        (ROWS, HALVES, {"tfce": True}, "needs features on a grid"),
        (ROWS, HALVES, {"n_resamples": 10**13}, "Use fewer"),
    ],
)
def test_bad_input_names_its_cause(data, groups, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gw.compare(data, groups, **options)


def test_awkward_values_get_their_right_answers(form, rng):
    expected = gw.compare(ROWS, HALVES, **QUICK)
    for factor in (2.0**-40, 2.0**600):
        assert gw.compare(ROWS * factor, HALVES, **QUICK).parts == expected.parts
    assert gw.compare(ROWS + 50 * HALVES[:, None], HALVES, n_resamples=99, rng=0).pvalue == 0.01
    bytes_ = rng.integers(256, size=(40, 3))
    assert (
        gw.compare(bytes_.astype(np.uint8), HALVES, **QUICK).parts
        == gw.compare(bytes_ * 1.0, HALVES, **QUICK).parts
    )
    with warnings.catch_warnings(action="error"):
        alike = [
            gw.compare(np.zeros((40, 3)), HALVES, n_resamples=39, rng=seed).pvalue
            for seed in range(60)
        ]
    assert_level(alike, exact=False)


@quiet
def test_the_result_is_immutable_and_travels(rng):
    result = gw.compare(
        ROWS, np.arange(40) % 3, pairs="all", by=HALVES, covariates=rng.random(40), **QUICK
    )
    again = pickle.loads(pickle.dumps(result))
    assert again == result
    assert str(again) == str(result)
    assert json.loads(json.dumps(again.to_dict(), allow_nan=False)) == result.to_dict()
    assert "whitened" in result._repr_html_()
    assert gw.compare(ROWS, HALVES, rng=result.seed) != result
    with pytest.raises(ValueError, match="read-only"):
        again.features.statistic[0] = 1
    with pytest.raises(AttributeError):
        result.pvalue = 0

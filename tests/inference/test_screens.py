"""`screen` and `Reference`, against plain definitions."""

import pickle
from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.spatial.distance import cdist

import gpuwedge as gw
from gpuwedge._backends import subsets, whole
from gpuwedge._backends.choose import choose
from gpuwedge._core.order import pair_hash
from gpuwedge._inference.screens import analysis, stages
from gpuwedge._inference.screens.meeting import Meeting, Sample
from gpuwedge._inputs.options import check_run
from gpuwedge._study import Measure, pooled_data
from tests.conftest import need

RNG = np.random.default_rng(7)
NAMES = np.array(["NT", "a", "b", "c"])
GUIDES = np.repeat(NAMES, [480, 24, 30, 18])
PLATES = np.arange(len(GUIDES)) % 3
CELLS = RNG.normal(size=(len(GUIDES), 6)) + (GUIDES == "b")[:, None]
QUICK = {"control": "NT", "n_resamples": 799, "rng": 1}


def row_of(result, name):
    return next(row for row in result.to_dict()["groups"] if row["group"] == name)


def plain_energy(x, y, metric="euclidean"):
    within = [cdist(a, a, metric).sum() / (len(a) * (len(a) - 1)) for a in (x, y)]
    return 2 * cdist(x, y, metric).mean() - sum(within)


def meeting_of(controls, strata, sample, own_strata, backend="numpy"):
    run = check_run(backend, 1, None, False, None, 2)
    data = pooled_data({"data": controls}, Measure(), run)
    engine = analysis.engine_of(run, len(controls), 0)
    control = analysis.prepared(data, np.arange(len(controls)), strata, run, engine)
    return control, Meeting(
        control, Sample(sample, own_strata), control.coordinates, choose(run, None, 1)
    )


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("kind", ["normal", "tied", "constant"])
def test_the_updated_lists_are_those_of_the_pooled_rows(kind, backend, rng):
    rows = {"normal": rng.normal(size=(540, 4)), "tied": rng.integers(2, size=(540, 3))}
    rows = rows.get(kind, np.ones((540, 2)))
    strata, own_strata = np.repeat([0, 1, 2], [300, 195, 5]), np.repeat([0, 2], [37, 3])
    control, meeting = meeting_of(rows[:500], strata, rows[500:], own_strata, backend)

    n = len(control.strengths)
    own = control.encoder(rows[500:], own_strata).coordinates.values
    points = np.vstack([control.coordinates.values[:n], own])
    tested = [np.full(a.tested.stop - a.tested.start, code) for code, a in control.strata.items()]
    stratum = np.concatenate([*tested, own_strata])
    ids = np.append(np.arange(n), 2**30 + int(meeting.pool.key) % 2**29 + np.arange(40))
    lengths = np.where(
        stratum[:, None] == stratum,
        np.rint(np.sqrt(cdist(points, points, "sqeuclidean").astype("f4"))),
        np.inf,
    )
    np.fill_diagonal(lengths, np.inf)
    order = np.lexsort((pair_hash(control.key, ids[:, None], ids), lengths))[:, :10]
    expected = np.where(np.take_along_axis(lengths, order, 1) < np.inf, order, len(ids))
    np.testing.assert_array_equal(meeting.pool.near[:, :10], expected)
    strengths = np.bincount(expected.ravel(), np.tile(np.arange(10, 0, -1), len(ids)))
    np.testing.assert_array_equal(meeting.pool.near[:, 10], strengths[: len(ids)])


def test_every_subset_within_the_strata_is_equally_likely():
    strata = np.array([[0, 3, 0], [0, 3, 0], [5, 2, 2]], np.int32)
    pool = subsets.Pool(None, strata, np.empty((10, 11)), None, None, np.uint64(4))
    drawn = Counter(map(frozenset, subsets.draw(pool, 0, 30_000).tolist()))
    every = {frozenset([*a, b]) for a in combinations([0, 1, 2, 7, 8], 2) for b in (5, 6, 9)}
    assert drawn.keys() == every
    assert stats.chisquare(list(drawn.values())).pvalue > 1e-3


@pytest.mark.parametrize("size", [2, 300])  # the second passes the partial sums of int16
def test_the_kernels_give_the_plain_sums(place, size, rng):
    rows = rng.normal(size=(500 + size, 5))
    rows[500:] += 9
    own_strata = np.arange(size) * 2 // size
    control, meeting = meeting_of(rows[:500], np.arange(500) % 2, rows[500:], own_strata)
    pools = [meeting.pool, meeting.pool._replace(key=np.uint64(2**63 + 1))]
    backend = choose(check_run(place.backend, 1, None, False), None, 1)
    with backend.session():
        sums = backend.subset_sums(control.table, pools)([1, 0], 5, 12)

    columns = np.vstack([control.table.columns, meeting.pool.own.columns]).astype(int)
    blocks = np.split(np.arange(columns.shape[1]), control.table.block_starts[1:-1])
    for of_pool, pool in zip(sums, pools[::-1], strict=True):
        for found, subset in zip(of_pool.T, subsets.draw(pool, 5, 12), strict=True):
            gaps = columns[subset].sum(axis=0) - pool.means
            values = np.vstack([control.table.values, pool.own.values])[subset].sum(axis=0)
            assert found.tolist() == [
                (np.isin(pool.near[subset, :10], subset) * np.arange(10, 0, -1)).sum(),
                pool.near[subset, 10].sum(),
                *values,
                *(max(abs(gaps[a]) * pool.weights[a]) for a in blocks),
                *(sum(gaps[a] ** 2) for a in blocks),
            ]


@pytest.mark.parametrize(
    "metric", ["euclidean", "sqeuclidean", "cosine", "correlation", "cityblock"]
)
def test_the_distance_is_the_energy_distance_within_strata(metric):
    cells = 1e3 * (CELLS + 5 * PLATES[:, None])
    result = gw.screen(cells, GUIDES, strata=PLATES, metric=metric, **QUICK)
    for name in "ab":
        pairs = [[cells[(a == GUIDES) & (b == PLATES)] for a in (name, "NT")] for b in range(3)]
        expected = np.mean([plain_energy(*pair, metric) for pair in pairs])
        usual = cdist(*pairs[0], metric).mean()
        assert row_of(result, name)["distance"] == pytest.approx(expected, abs=1e-5 * usual)


def test_the_interval_is_the_jackknifes():
    x, y = CELLS[GUIDES == "b"], CELLS[GUIDES == "NT"]
    found = row_of(gw.screen({"NT": y[:60], "b": x}, **QUICK), "b")
    of_x = [plain_energy(np.delete(x, at, 0), y[:60]) for at in range(len(x))]
    of_y = [plain_energy(x, np.delete(y[:60], at, 0)) for at in range(60)]
    variances = np.array([np.var(a) * (len(a) - 1) for a in (of_x, of_y)])
    df = variances.sum() ** 2 / (variances**2 / [29, 59]).sum()
    half_width = stats.t.ppf(0.975, df) * np.sqrt(variances.sum())
    assert found["high"] - found["distance"] == pytest.approx(half_width)


@pytest.mark.parametrize("n_controls", [8, 20])  # by each road
def test_one_row_on_each_plate_has_a_distance_too(n_controls, rng):
    plates = np.repeat(np.arange(40), n_controls + 1)
    is_treated = np.arange(len(plates)) % (n_controls + 1) == 0
    cells = rng.normal(size=(len(plates), 3)) + 2 * is_treated[:, None]
    metric = "euclidean" if n_controls == 20 else "minkowski"
    found = row_of(
        gw.screen(cells, is_treated, control=False, strata=plates, metric=metric, rng=1), True
    )
    truth = plain_energy(rng.normal(size=(2000, 3)) + 2, rng.normal(size=(2000, 3)))
    assert found["low"] < truth < found["high"] < 1.5 * truth


def test_the_table_is_ranked_and_has_benjamini_and_hochbergs_rule():
    table = need("pandas").DataFrame(gw.screen(CELLS, GUIDES, fdr=0.1, **QUICK).to_frame())
    columns = "group size pvalue qvalue discovery n_resamples distance low high best"
    assert " ".join(table) == columns
    assert (table.group[0], table["size"][0], table.discovery.sum()) == ("b", 30, 1)
    assert table.pvalue.is_monotonic_increasing
    assert table.qvalue.tolist() == pytest.approx(stats.false_discovery_control(table.pvalue))
    assert table.n_resamples.tolist()[1:] == [200, 200]


def test_a_lone_hit_passes_by_default_and_a_low_limit_is_named(rng):
    groups = np.repeat(np.arange(121), [400, *[4] * 120])
    cells = rng.normal(size=(len(groups), 2)) + 9 * (groups == 5)[:, None]
    result = gw.screen(cells, groups, control=0, fdr=0.01, rng=1)
    assert (result.discoveries, result.n_resamples) == ((5,), 59_999)
    with pytest.warns(gw.DesignWarning, match="a lone hit among 120 groups cannot"):
        assert not gw.screen(cells, groups, control=0, n_resamples=199, rng=1).discoveries


def staged(pvalue_at, stopping):
    verdict = None
    for size in stopping.sizes(200):
        verdict = stopping.judge(pvalue_at(size), size, "", verdict)
        if stopping.is_done(verdict):
            return verdict
    raise AssertionError("The last stage is final.")


def test_a_stopped_p_value_is_valid(rng):
    def one(share):
        counts = {0: 0}

        def pvalue_at(size):
            counts[size] = counts[max(counts)] + rng.binomial(size - max(counts), share)
            return (counts[size] + 1) / (size + 1)

        return staged(pvalue_at, stages.Stopping(20_000)).pvalue

    pvalues = np.array([one(share) for share in (np.arange(20_000) + 0.5) / 20_000])
    for level in 0.3, 0.05, 0.011, 0.002:
        rejected = np.count_nonzero(pvalues <= level)
        assert 0.6 * level < rejected / 20_000 < level + 3 * np.sqrt(level / 4 / 20_000)


@given(st.lists(st.floats(-5, 0), min_size=1, max_size=30), st.sampled_from([0.01, 0.05, 0.2]))
def test_stopping_makes_the_discoveries_of_running_to_the_end(logs, fdr):
    def run(names, enough):
        stopping = stages.Stopping(50_000, enough)
        return {at: staged(lambda _, at=at: 10 ** logs[at], stopping) for at in names}

    def found(verdicts):
        pvalues = np.array([verdict.pvalue for verdict in verdicts.values()])
        return (pvalues <= stages.cut_of(pvalues, fdr)).tolist()

    names = range(len(logs))
    assert found(stages.decide(run(names, fdr), fdr, run)) == found(run(names, 0))


def test_a_close_call_goes_on_from_its_last_permutation(monkeypatch):
    drawn = []
    draw = subsets.draw
    monkeypatch.setattr(subsets, "draw", lambda *a: drawn.append(a[2] - a[1]) or draw(*a))

    def table():
        drawn.clear()
        found = gw.screen(CELLS, GUIDES, control="NT", rng=1, backend="numpy", workers=1)
        return found.to_dict()["groups"]

    continued = table()
    assert continued[0]["n_resamples"] == 1600  # the first round ends at 400
    assert sum(drawn) == sum(row["n_resamples"] for row in continued)

    monkeypatch.setattr(analysis, "_SHARE_FOR_NULLS", 0)
    assert table() == continued
    assert sum(drawn) == sum(row["n_resamples"] for row in continued) + 400


@pytest.mark.parametrize("is_squared", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 131, 3), (8, 128, 50), (3, 263, 7)])
def test_the_kernel_gives_the_plain_distances(shape, is_squared, rng):
    need("numba")
    from gpuwedge._backends.cpu import whole as tuned

    *sizes, d = shape
    values = [np.rint(rng.uniform(-1, 1, (size, d)) * 2**24 / d**0.5) for size in sizes]
    sides = [whole.Coordinates(a, (a * a).sum(axis=1)) for a in values]
    plain = whole.tile(*sides, is_squared)
    for found, expected in zip(tuned.tile(*sides, is_squared), plain, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_reference_gives_a_screens_row_whatever_else_was_tested():
    is_control = GUIDES == "NT"
    reference = gw.Reference(CELLS[is_control], strata=PLATES[is_control], rng=1)

    def test(name):
        return reference.test(CELLS[name == GUIDES], PLATES[name == GUIDES], n_resamples=799)

    first = test("a")
    assert (test("b").pvalue, test("a")) == (1 / 800, first)
    row = row_of(gw.screen(CELLS, GUIDES, strata=PLATES, **QUICK), "a")
    assert {a: first.to_dict()[a] for a in first._row()} == {a: row[a] for a in first._row()}
    assert pickle.loads(pickle.dumps(first)) == first


def test_a_reference_matches_columns_by_name_and_keeps_its_own_transform(rng):
    pandas = need("pandas")
    counts = pandas.DataFrame(rng.poisson(20, (530, 4)), columns=list("wxyz")).assign(day="mon")
    options = {"transform": "log_normalize", "strata": "day", "rng": 1}
    reference = gw.Reference(counts[:500], **options)
    window = counts[500:]
    result = reference.test(window, "day")
    assert reference.test(window[["day", *"zyxw"]], "day") == result
    deeper = window.assign(**{name: 8 * window[name] for name in "wxyz"})
    assert reference.test(deeper, "day") == result
    with pytest.raises(ValueError, match="strata must be given for both"):
        reference.test(window[list("wxyz")])
    with pytest.raises(ValueError, match="no control in its strata"):
        reference.test(window.assign(day="tue"), "day")


@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"standardize": True}])
def test_sparse_rows_give_the_table_of_dense_ones(options, rng):
    counts = rng.poisson(0.1, (len(GUIDES), 90)) * (np.arange(90) < 40) + (np.arange(90) == 3)
    counts[GUIDES == "c", 70] = 4  # which no control has
    dense = gw.screen(counts, GUIDES, **options, **QUICK)
    assert dense.discoveries == ("c",)
    assert (
        gw.screen(sparse.csr_array(counts), GUIDES, **options, **QUICK).to_dict() == dense.to_dict()
    )


def test_sparse_anndata_names_its_columns():
    anndata, pandas = need("anndata"), need("pandas")
    obs = pandas.DataFrame({"guide": GUIDES, "plate": PLATES}, index=map(str, range(len(GUIDES))))
    counts = CELLS.round().clip(0)
    cells = anndata.AnnData(sparse.csr_matrix(counts), obs)
    expected = gw.screen(counts, GUIDES, strata=PLATES, **QUICK).to_dict()["groups"]
    assert gw.screen(cells, "guide", strata="plate", **QUICK).to_dict()["groups"] == expected


def test_subjects_and_large_groups_get_the_p_value_of_compare():
    subjects, is_used = np.arange(len(GUIDES)) // 6, np.isin(GUIDES, ["NT", "a"])
    rows = np.flatnonzero(is_used)[np.argsort(GUIDES[is_used] == "NT", kind="stable")]
    options = {"n_resamples": 512, "rng": 1}
    found = gw.screen(CELLS, GUIDES, control="NT", subjects=subjects, **options)
    compared = gw.compare(CELLS[rows], GUIDES[rows], subjects=subjects[rows], **options)
    assert row_of(found, "a")["pvalue"] == compared.pvalue

    x, y = np.random.default_rng(0).normal(size=(2, 400, 2))
    found = gw.screen({"NT": y, "a": x}, control="NT", **options)
    assert row_of(found, "a")["pvalue"] == gw.compare({"a": x, "NT": y}, **options).pvalue


def test_a_group_gives_its_comparison_on_demand():
    result = gw.screen(CELLS, GUIDES, **QUICK)
    rows = np.append(np.flatnonzero(GUIDES == "b"), np.flatnonzero(GUIDES == "NT"))
    assert result["b"].features == gw.compare(CELLS[rows], GUIDES[rows], rng=1).features
    with pytest.raises(KeyError):
        result["NT"]
    again = pickle.loads(pickle.dumps(result))
    assert again.to_dict() == result.to_dict()
    with pytest.raises(ValueError, match="does not hold its data"):
        again["b"]


def test_groups_that_cannot_be_tested_are_listed():
    guides, plates = GUIDES.astype(object), PLATES.copy()
    guides[-1] = "lone"
    plates[guides == "a"] = 7
    plates[np.flatnonzero(guides == "b")[:2]] = 8
    with pytest.warns(gw.DesignWarning) as caught:
        result = gw.screen(CELLS, guides, strata=plates, **QUICK)
    assert [str(warning.message) for warning in caught] == [
        "Did not test 1 group with no control in its strata: 'a'.",
        "Did not test 1 group with only one row: 'lone'.",
        "Left out 2 rows of 'b', in strata that have no control.",
    ]
    assert list(result) == ["b", "c", "a", "lone"]
    assert (row_of(result, "a")["pvalue"], row_of(result, "b")["size"]) == (None, 28)


def test_a_far_row_is_named_and_hides_nothing():
    cells = CELLS.copy()
    cells[[3, -1], 0] = 1e200
    with pytest.warns(gw.DesignWarning, match="2 rows lay over 512 times"):
        assert gw.screen(cells, GUIDES, **QUICK).discoveries == ("b",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "nt"}, "control must be one of the groups 'NT', 'a', 'b', 'c'; got 'nt'"),
        ({"control": ["NT", "a"]}, "control must be one of"),
        ({"fdr": 5}, "fdr must be a number between 0 and 1"),
        ({"strata": GUIDES}, "No group can be tested: .* no control in its strata"),
        ({"subjects": PLATES}, "pass them as strata"),
        ({"data": np.where(CELLS[-1, 2] == CELLS, np.nan, CELLS)}, "row 551"),
        ({"data": CELLS * (np.arange(552) < 551)[:, None], "metric": "cosine"}, "all zeros"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gw.screen(**{"data": CELLS, "groups": GUIDES, **QUICK, **options})


def test_the_command_writes_the_table_and_a_report(cli, tmp_path):
    pandas = need("pandas")
    pandas.DataFrame(CELLS).add_prefix("x").assign(guide=GUIDES, plate=PLATES).to_csv(
        tmp_path / "c.csv", index=False
    )
    words = "--group guide --control NT --strata plate --resamples 799 --seed 1 --json"
    outputs = "--out", tmp_path / "hits", "--plot", tmp_path / "a.png"
    printed = cli(["screen", tmp_path / "c.csv", *words.split(), *outputs])
    expected = gw.screen(CELLS, GUIDES, strata=PLATES, **QUICK)
    assert printed.result["groups"] == expected.to_dict()["groups"]
    pandas.testing.assert_frame_equal(
        pandas.read_csv(tmp_path / "hits/groups.csv"), expected.to_frame()
    )
    assert '<img alt="Distance and evidence"' in (tmp_path / "hits/report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plates", "ties"])
def test_the_level_holds(kind):
    from bench.screen_levels import null_pvalues

    pvalues = np.concatenate([null_pvalues(seed, kind, 25) for seed in range(16)])
    assert 0.015 < np.mean(pvalues <= 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(pvalues))

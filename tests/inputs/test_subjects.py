"""Subjects with unequal numbers of rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuwedge as gw
from gpuwedge._cli import main


def study(rng, first, second, effect=0.5):
    subjects = np.repeat(np.arange(len(first) + len(second)), [*first, *second])
    data = effect * rng.normal(size=(subjects[-1] + 1, 5))[subjects]
    data += rng.normal(size=data.shape)
    return data[: sum(first)], data[sum(first) :], subjects


def test_unequal_sizes_get_a_warning_and_a_note(rng):
    x, y, subjects = study(rng, [6] * 10, [4] * 10)
    with pytest.warns(UserWarning, match="4 in 'y', and 6 in 'x'.*equalize=True"):
        assert "equalize" in gw.two_sample_test(x, y, subjects=subjects).notes[0]
    graph = gw.build_graph(np.vstack([x, y]))
    with pytest.warns(UserWarning, match="must be rebuilt"):
        gw.edge_count_test(graph, subjects < 10, subjects=subjects)


def test_equal_sizes_get_no_warning_and_no_thinning(rng):
    x, y, subjects = study(rng, [5] * 8, [5] * 12)
    plain = gw.two_sample_test(x, y, subjects=subjects, rng=1)
    assert not plain.notes
    assert gw.two_sample_test(x, y, subjects=subjects, rng=1, equalize=True) == plain


def test_one_tiny_subject_does_not_thin_the_others(rng):
    x, y, subjects = study(rng, [1, *[30] * 7], [30, 32, 34] * 3)
    result = gw.two_sample_test(x, y, subjects=subjects, equalize=True, rng=1)
    assert np.bincount(subjects[result.rows])[1:].min() >= 30
    assert f"used {len(result.rows)} of {len(subjects)} rows" in " ".join(str(result).split())


SIZES = st.lists(st.integers(2, 9), min_size=5, max_size=9)


@pytest.mark.filterwarnings("ignore:This design has only|The graph says nothing")
@given(SIZES, SIZES, st.integers(0, 99))
def test_equalizing_is_the_stratified_test_on_the_rows_kept(first, second, seed):
    x, y, subjects = study(np.random.default_rng(seed), first, second)
    result = gw.two_sample_test(x, y, subjects=subjects, equalize=True, rng=seed, n_resamples=99)
    kept = subjects[result.rows]
    assert set(kept) == set(subjects)
    for block in np.unique(result.strata):
        assert len(set(np.unique(kept[result.strata == block], return_counts=True)[1])) == 1
    assert result.graph == gw.build_graph(np.vstack([x, y])[result.rows], rng=seed)


@pytest.mark.slow
def test_equalizing_holds_the_level_where_the_default_does_not():
    trials, rng = 200, np.random.default_rng(0)
    rejected = []
    for seed in range(trials):
        x, y, subjects = study(rng, [8] * 10, [2] * 10)
        result = gw.two_sample_test(
            x, y, subjects=subjects, equalize=True, rng=seed, n_resamples=99
        )
        rejected.append([test.pvalue <= 0.05 for test in result.tests.values()])
    assert np.mean(rejected, axis=0).max() <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials)
    with pytest.warns(UserWarning, match="equalize"):
        assert gw.two_sample_test(x, y, subjects=subjects, statistic="maxtype").pvalue < 0.01


def test_every_back_end_thins_alike(place, rng):
    x, y, subjects = study(rng, [6] * 8, [4] * 8)
    options = {"subjects": subjects, "equalize": True, "rng": 1, "n_resamples": 99}
    assert place.two_sample(x, y, **options) == gw.two_sample_test(x, y, **options)


def test_the_flag_equalizes(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, values in zip("xys", study(rng, [6] * 8, [4] * 8), strict=True):
        np.save(f"{name}.npy", values)
    assert main(["test", "x.npy", "y.npy", "--subjects", "s.npy", "--equalize"]) == 0
    assert "used 64 of 80 rows" in " ".join(capsys.readouterr().out.split())
    assert main(["test", "x.npy", "y.npy", "--equalize"]) == 2
    assert "needs subjects=" in capsys.readouterr().err


def test_thinning_keeps_random_rows(rng):
    x, y, subjects = study(rng, [40] * 8, [10] * 8)
    rows = gw.two_sample_test(x, y, subjects=subjects, equalize=True, rng=1, n_resamples=19).rows
    places = rows[rows < 320] % 40
    assert abs(places.mean() - 19.5) < 4 * 11.5 / len(places) ** 0.5


def test_equalizing_keeps_labels_within_their_strata(rng):
    x, y, subjects = study(rng, [6] * 8, [4] * 8)
    options = {"subjects": subjects, "strata": subjects % 2, "equalize": True, "rng": 1}
    result = gw.two_sample_test(x, y, **options)
    assert len(set(zip(result.strata, subjects[result.rows] % 2, strict=True))) == 2
    assert len(set(result.strata)) == 2


def test_each_pair_of_groups_is_equalized(rng):
    x, y, subjects = study(rng, [6] * 8, [4] * 16)
    options = {"equalize": True, "rng": 1, "n_resamples": 199}
    groups = gw.k_sample_test(
        np.vstack([x, y]), subjects // 8, subjects=subjects, compare="all", **options
    )
    pair = gw.two_sample_test(x, y[:32], subjects=subjects[:80], **options)
    assert (groups.pairs[0, 1].statistic, groups.pairs[0, 1].pvalue) == (
        pair.statistic,
        pair.pvalue,
    )

"""`tail()`, against the exact runs test and against plain permutations."""

import json
import math
import pickle

import numpy as np
import pytest

import gpuwedge as gw
from bench.screens import log10_of_runs, runs_test
from gpuwedge._formulas import splitting

RNG = np.random.default_rng(3)
ROW = np.arange(60)
DATA = RNG.normal(size=(60, 3)) * (1 + 0.4 * (ROW % 2))[:, None] + 0.55 * (ROW % 2)[:, None]


@pytest.mark.parametrize("n_runs", [61, pytest.param(7, marks=pytest.mark.slow)])
def test_it_is_near_the_exact_runs_test(n_runs):
    tail = runs_test(100, 100, n_runs).tail()
    assert tail.log10_pvalue == pytest.approx(log10_of_runs(100, 100, n_runs), abs=0.5)
    assert 0 < tail.standard_error < 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "original"},
        {"statistic": "generalized"},
        {"statistic": "maxtype", "kappa": 1.3},
        {"weights": "rank", "strata": np.minimum(ROW // 6, 7) + 9 * (ROW == 0) + 9 * (ROW == 2)},
        {"subjects": ROW % 40},
    ],
)
def test_it_agrees_with_plain_permutations(options):
    options = dict(options)
    graph = gw.build_graph(DATA, k=3, weights=options.pop("weights", None), rng=0)
    result = gw.edge_count_test(graph, ROW % 2, n_resamples=10**6, rng=1, **options)
    assert 2e-5 < result.pvalue < 0.1
    # Four standard errors: of 3,200 walkers in each round, and of the permutations.
    error = math.sqrt(-math.log2(result.pvalue) / 3200 + 1e-6 / result.pvalue) / math.log(10)
    assert result.tail().log10_pvalue == pytest.approx(math.log10(result.pvalue), abs=4 * error)


def test_the_kernel_takes_the_plain_steps(monkeypatch):
    monkeypatch.setattr(splitting, "_MOST_STEPS", 30)
    graph = gw.build_graph(DATA, k=2, weights="rank", rng=0)
    for statistic in "generalized", "maxtype":
        options = {"subjects": ROW % 40, "strata": ROW % 40 // 10, "statistic": statistic}
        result = gw.edge_count_test(graph, ROW % 2, n_resamples=99, rng=1, **options)
        plain = result.tail(backend="numpy", workers=1)
        assert plain == result.tail(backend="numba", workers=2)
        assert plain.log10_pvalue < -0.6  # so there were rounds


def test_what_it_cannot_reach_is_a_bound(monkeypatch):
    monkeypatch.setattr(splitting, "_LOWEST", -3)
    tail = runs_test(100, 100, 61).tail()
    assert (tail.is_bound, round(tail.log10_pvalue)) == (True, -3)
    assert "is below about -3" in str(tail)


def test_an_enumeration_needs_no_estimate_and_values_have_none():
    result = gw.two_sample_test(range(5), range(5, 10), k=1)
    assert (result.tail().log10_pvalue, result.tail().standard_error) == (math.log10(2 / 252), 0)
    with pytest.raises(ValueError, match="discrete_test"):
        gw.discrete_test([0, 1, 2] * 9, [1, 2, 3] * 9, k=1).tail()


def test_a_result_names_it_and_the_command_gives_it(cli, tmp_path):
    x, y = DATA[::2], DATA[1::2] + 1
    result = gw.two_sample_test(x, y, rng=1)
    assert "tail() (--tail) estimates" in " ".join(str(result).split())
    tail = pickle.loads(pickle.dumps(result)).tail()
    tail.save(tmp_path / "tail")
    for name, sample in ("x", x), ("y", y):
        np.save(tmp_path / name, sample)
    printed = cli(
        ["test", tmp_path / "x.npy", tmp_path / "y.npy", "--tail", "--seed", "1", "--json"]
    )
    saved = json.loads((tmp_path / "tail/result.json").read_text())
    assert printed.result["tail"] == pickle.loads(pickle.dumps(tail)).to_dict() == saved


def test_a_far_too_small_asymptotic_p_value_gets_a_warning():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 50)), rng.normal(size=(3000, 50))
    with pytest.warns(gw.DesignWarning, match="asymptotic p-value is far too small"):
        gw.two_sample_test(x + 0.38, y, n_resamples=0, rng=1)


def test_what_many_groups_cannot_do_is_said(rng):
    data, groups = rng.normal(size=(25, 3)), np.repeat(list("abcde"), 5)
    with pytest.warns(gw.DesignWarning) as caught:
        gw.k_sample_test(data, groups, compare="all", rng=1)
    assert "With 10 pairs, no adjusted p-value can reach 0.05" in str(caught[-1].message)
    with pytest.warns(gw.DesignWarning, match=r"use pairs='a' \(--pairs\), or screen"):
        gw.compare(data, groups, reference="a", n_resamples=99, rng=1)

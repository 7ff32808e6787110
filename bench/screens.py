"""The speed, power and memory of `screen`, and the error and time of `tail`."""

import math
from functools import partial

import numpy as np
from scipy.stats import false_discovery_control

import gpuwedge as gw
from bench.checks import PLAIN, Checked, require
from bench.common import Row, in_new_process, installed, ratio, seconds
from bench.real import components

_TIMED_PAIRS = 10
_FOR_POWER = 1999  # resamples, which resolve the cut of a screen with a tenth of its groups true


def library(n_controls, n_groups, clustered=False):
    """Return cells and their groups, of which 0 is the control and the next tenth are true.

    The effects are of five kinds, and weak enough that some are missed.
    """
    rng = np.random.default_rng(0)
    sizes = rng.integers(20, 201, n_groups)
    groups = np.repeat(np.arange(n_groups + 1), [n_controls, *sizes])
    cells = components(len(groups)) if clustered else rng.standard_normal((len(groups), 50), "f4")
    sds = cells[:n_controls].std(axis=0)
    for group in range(1, n_groups // 10 + 1):
        start = np.searchsorted(groups, group)
        rows = cells[start : start + sizes[group - 1]]
        strength = rng.uniform(0.7, 1.6) / math.sqrt(len(rows))
        if group % 5 == 0:
            rows += 0.85 * strength * sds * rng.normal(size=50)
        elif group % 5 == 1:
            rows[:, rng.integers(50)] += 4.4 * strength * sds.mean()
        elif group % 5 == 2:
            rows *= 1 + 0.35 * strength
        elif group % 5 == 3:
            rows[:, rng.integers(50)] *= 1 + 3.5 * strength
        else:  # only some of the cells respond
            rows[: len(rows) // 5] += 4 * strength * sds * rng.normal(size=50)
    return cells, groups


def screening(cells, groups, **options):
    def run(rows, **more):
        defaults = {"control": 0, "rng": 0, "progress": False}
        return gw.screen(cells[rows], groups[rows], **defaults | options | more)

    def check(result):
        few = np.flatnonzero(groups <= 5)[-4000:]
        tuned, plain = (run(few, **a).to_dict() for a in ({"backend": result.backend}, PLAIN))
        require(tuned["groups"] == plain["groups"], "the table of a few groups")

    return Checked(partial(run, slice(None)), check)


def _compare(cells, groups, group, **options):
    rows = np.flatnonzero((groups == 0) | (groups == group))
    return gw.compare(cells[rows], groups[rows], rng=0, progress=False, **options).pvalue


def _against_compare(name, cells, groups):
    """`compare` runs on every true group. Its null groups count as what they are, uniform."""
    n_groups = groups.max()
    true = range(1, n_groups // 10 + 1)
    job = screening(cells, groups)
    found = job()
    ours = min(seconds(job) for _ in range(2))
    _compare(cells, groups, 1)
    timed = np.linspace(1, n_groups, _TIMED_PAIRS).astype(int)
    each = np.mean([seconds(partial(_compare, cells, groups, group)) for group in timed])
    yield ratio(name, "compare on each pair / time", each * n_groups, ours, ">= 85, goal 100")

    pvalues = [_compare(cells, groups, group, n_resamples=_FOR_POWER) for group in true]
    nulls = (np.arange(n_groups - len(true)) + 0.5) / (n_groups - len(true))
    theirs = np.count_nonzero(false_discovery_control([*pvalues, *nulls])[: len(true)] <= 0.05)
    hits = len(set(found.discoveries) & set(true))
    yield Row(name, "true discoveries / those of compare", hits / theirs, ">= 0.9", (hits, theirs))
    return ours


def _copairs(cells, groups):
    """Mean average precision against the control, as its documentation has it."""
    import pandas
    from copairs import map as precision

    own_number = np.where(groups, -1, range(len(groups)))  # so that controls form no pairs
    table = pandas.DataFrame({"guide": groups, "control": own_number})
    both = ["guide", "control"]
    pairs = {"pos_sameby": both, "pos_diffby": [], "neg_sameby": [], "neg_diffby": both}
    scores = precision.average_precision(table, cells, **pairs, progress_bar=False)
    scores = scores[scores.guide > 0]
    precision.mean_average_precision(scores, ["guide"], 9999, 0.05, seed=0, progress_bar=False)


def screens(quick):
    n_controls, n_groups = (2000, 50) if quick else (10_000, 500)
    name = f"screen, {n_controls:,} controls x 50, {n_groups} groups"
    cells, groups = library(n_controls, n_groups)
    ours = yield from _against_compare(name, cells, groups)
    if installed("copairs"):
        few = groups <= 10
        theirs = seconds(partial(_copairs, cells[few], groups[few])) * n_groups / 10
        yield ratio(name, "copairs, from 10 groups / time", theirs, ours)
    yield from _against_compare(f"{name}, in clusters", *library(n_controls, n_groups, True))


def large_screens(quick):
    n_controls, n_groups = (10_000, 200) if quick else (100_000, 5000)
    code = "from bench.screens import *; found = seconds(screening(*library({}, {})))"
    (few, _), (many, peak) = (
        in_new_process(code.format(n_controls, size)) for size in (n_groups // 10, n_groups)
    )
    name = f"screen, {n_controls:,} controls x 50, {n_groups:,} groups"
    yield Row(name, "peak GB", peak / 1e9, "<= 2", (many,))
    yield ratio(name, "time / a tenth of the groups", many, few, "<= 12")


def runs_test(m, n, n_runs):
    """Return the original edge-count test on a path, whose labels come in so many runs."""
    firsts = np.array_split(np.zeros(m, int), (n_runs + 1) // 2)
    seconds = np.array_split(np.ones(n, int), n_runs // 2)
    labels = np.concatenate([(firsts, seconds)[at % 2][at // 2] for at in range(n_runs)])
    path = gw.Graph(np.column_stack([np.arange(m + n - 1), np.arange(1, m + n)]), m + n)
    return gw.edge_count_test(path, labels, statistic="original", n_resamples=99, rng=0)


def log10_of_runs(m, n, n_runs):
    """Return that of the exact chance of at most so many runs (Wald and Wolfowitz, 1940)."""

    def ways(of_first, of_second):
        return math.comb(m - 1, of_first - 1) * math.comb(n - 1, of_second - 1)

    halves = [((runs + 1) // 2, runs // 2) for runs in range(2, n_runs + 1)]
    return math.log10(sum(ways(a, b) + ways(b, a) for a, b in halves) / math.comb(m + n, m))


def splitting(quick):
    runs_test(20, 20, 10).tail()
    for sizes in [(100, 100, 61), (100, 100, 7), (500, 500, 270)][: 1 if quick else 3]:
        exact = log10_of_runs(*sizes)
        errors = []
        job = Checked(
            runs_test(*sizes).tail, lambda a, to=errors, b=exact: to.append(a.log10_pvalue - b)
        )
        time = seconds(job)
        name = "tail, {} and {} rows in {} runs, log10 p = {:.1f}".format(*sizes, exact)
        yield Row(name, "error in log10 p", abs(errors[0]), "<= 0.5")
        yield Row(name, "seconds", time, "<= 5")

    x, y = np.random.default_rng(0).normal(size=(2, 100, 10))
    result = gw.two_sample_test(
        x + 0.46, y, n_resamples=10**6 if quick else 10**8, rng=0, progress=False
    )
    plain = math.log10(result.pvalue)
    name = f"tail, against {result.n_resamples:,} permutations, log10 p = {plain:.1f}"
    yield Row(name, "error in log10 p", abs(result.tail().log10_pvalue - plain), "<= 0.15")

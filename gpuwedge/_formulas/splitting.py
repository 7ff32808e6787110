"""Very small permutation p-values, by adaptive multilevel splitting (Cérou and Guyader, 2007).

Some random labellings, the *walkers*, are halved again and again. The more extreme half is copied,
and then stirred by swaps that keep each walker above the *level* of that cut. Each round is a
factor of 1/2, so the cost grows only with log(1 / p).

Where the swaps mix badly, one run's own error is too small. So the error comes from several runs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends import swaps
from gpuwedge._backends.choose import choose, run_on, with_fallback
from gpuwedge._backends.protocol import Backend
from gpuwedge._backends.swaps import Landscape, Walkers
from gpuwedge._core.arrays import Host, sum_at
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.order import Keys, shuffles_within, word
from gpuwedge._core.run import Run
from gpuwedge._core.threads import checkpoint, run_tasks
from gpuwedge._formulas.statistics import Generalized, Linear, MaxType, Statistic
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inputs.design import Design

RUNS = 8
_WALKERS = 400
_MOST_STEPS = 1200  # of a walker in a round, unless more units than that can move
_SWAPS_FOR_A_UNIT = 0.25
_FEWEST_SWAPS = 20
_LOWEST = -100  # the log10 of the p-value below which only a bound is given
_STUCK = 30  # rounds at one value of the statistic
_SECONDS_FOR_A_ROUND = 0.1  # on the NumPy back end
_TIE = 1e-10


class Estimate(NamedTuple):
    log10_pvalue: float
    standard_error: float
    is_bound: bool
    """The walkers did not reach the observed statistic, so the p-value is smaller still."""


def _line(form: Linear, within: tuple[int, int], factor: float = 1.0) -> list[float]:
    """Write a R1 + b R2 as (a + b) R1 - b (R1 - R2), in z-scores."""
    slope = factor / form.sd if form.sd else 0.0
    return [(form.a + form.b) * slope, -form.b * slope, factor * form.sign * form.values(*within)]


def _lines(statistic: Statistic, within: tuple[int, int]) -> list[list[float]]:
    if isinstance(statistic, Linear):
        return [_line(statistic, within)]
    if isinstance(statistic, MaxType):
        lines = [_line(statistic.weighted, within, statistic.kappa)]
        if statistic.difference.informative:
            lines += [_line(statistic.difference, within, side) for side in (1, -1)]
        return lines

    # The second z-score is of what the difference leaves unexplained of R1.
    assert isinstance(statistic, Generalized)
    ellipse = statistic.ellipse
    first = statistic.first.values(*within) * statistic.first.sd
    difference = statistic.difference.values(*within) * statistic.difference.sd
    residual = np.array([1, -ellipse.slope, first - ellipse.slope * difference])
    return [_line(statistic.difference, within), [*residual * math.sqrt(ellipse.residual_weight)]]


class _Problem:
    """One test's graph, statistic and design, as the swaps need them."""

    def __init__(self, graph: WeightedEdges, statistic: Statistic, design: Design) -> None:
        from scipy import sparse

        size = design.n_units
        weights = np.ones(len(graph.edges), np.int64) if graph.weights is None else graph.weights
        u, v = graph.between_units(design.unit_of)
        upper = sparse.csr_array((np.where(u == v, 0, weights), (u, v)), (size, size), np.int64)
        self._between = (upper + upper.T).tocsr()
        loops = sum_at(u, np.where(u == v, weights, 0), size)

        # After a shuffle within strata, the first places of each stratum are those of sample 1.
        self._strata = design.stratum_of
        place = np.arange(size) - (np.cumsum(design.sizes) - design.sizes)[self._strata]
        self._is_first = place < design.firsts[self._strata]
        can_move = (design.counts.min(axis=1) > 0)[self._strata]
        self._inside = np.flatnonzero(self._is_first & can_move)
        self._outside = np.flatnonzero(~self._is_first & can_move)
        n_outside = np.bincount(self._strata[self._outside], minlength=len(design.sizes))
        partners = np.column_stack([np.cumsum(n_outside) - n_outside, n_outside])

        first, second = graph.within(design.samples.in_first)
        self._observed_sums = np.array([first, first - second + graph.total])
        self.landscape = Landscape(
            self._between.indptr.astype(np.int64),
            self._between.indices.astype(np.int32),
            self._between.data,
            loops,
            self._between.sum(axis=1) + 2 * loops,
            partners[self._strata[self._inside]],
            np.array(_lines(statistic, (first, second)), np.float64),
            isinstance(statistic, Generalized),
        )
        observed = float(swaps.scores(self.landscape, np.zeros((1, 2), np.int64))[0])
        self.target = observed - _TIE * (1 + abs(observed))
        self._wanted_swaps = max(_FEWEST_SWAPS, _SWAPS_FOR_A_UNIT * design.movable)
        self._most_steps = max(_MOST_STEPS, design.movable)

    def n_steps(self, share_swapping: float) -> int:
        """Return a walker's steps in a round. The higher the level, the fewer of them swap."""
        return math.ceil(min(self._most_steps, self._wanted_swaps / max(share_swapping, 1e-9)))

    def random_walkers(self, keys: Keys) -> Walkers:
        each = np.arange(_WALKERS)
        orders = shuffles_within(word(keys.draw, each), self._strata)
        in_first = np.zeros(orders.shape, np.uint8)
        in_first[each[:, None], orders[:, self._is_first]] = 1

        def sums_of(labels: Host) -> tuple[int, int]:
            first = labels @ (self._between @ labels) // 2 + labels @ self.landscape.loops
            return int(first), int(labels @ self.landscape.strengths)

        sums = np.array([sums_of(labels.astype(np.int64)) for labels in in_first])
        inside = np.ascontiguousarray(orders[:, self._inside], np.int32)
        outside = np.ascontiguousarray(orders[:, self._outside], np.int32)
        return Walkers(in_first, inside, outside, sums - self._observed_sums, np.zeros(_WALKERS))


def _one_run(problem: _Problem, keys: Keys, stir: Callable[..., Any]) -> tuple[float, bool]:
    """Return the log10 of a chance, and whether it is that of the observed statistic."""
    walkers = problem.random_walkers(keys)
    each = np.arange(_WALKERS)
    level = -math.inf, 0.0
    n_rounds = 0
    last_rise = 0
    share_swapping = 0.5
    while True:
        checkpoint()
        scores = swaps.scores(problem.landscape, walkers.sums)

        # A new fraction breaks each tie, and keeps its walker above the level.
        least = np.where(scores == level[0], level[1], 0)
        uniform = word(word(keys.ties, np.array([n_rounds])), each) / 2.0**64
        walkers.fractions[:] = least + (1 - least) * uniform
        ranking = np.lexsort((walkers.fractions, scores))[::-1]
        cut = ranking[_WALKERS // 2]
        if scores[cut] >= problem.target:
            return math.log10(np.mean(scores >= problem.target)) - n_rounds * math.log10(2), True

        if scores[cut] > level[0]:
            last_rise = n_rounds
        if n_rounds - last_rise > _STUCK or -last_rise * math.log10(2) < _LOWEST:
            return -last_rise * math.log10(2), False

        level = float(scores[cut]), float(walkers.fractions[cut])
        n_rounds += 1
        parents = np.tile(ranking[: _WALKERS // 2], 2)
        walkers = Walkers(*(array[parents] for array in walkers))
        streams = word(word(keys.repair, np.array([n_rounds])), each)
        n_steps = problem.n_steps(share_swapping)
        n_swaps = stir(problem.landscape, walkers, level, streams, n_steps)
        share_swapping = n_swaps / (n_steps * _WALKERS)


def _merged(runs: list[tuple[float, bool]]) -> Estimate:
    """Each run's p-value is about unbiased, so those are averaged. One that fell short has 0."""
    reached = np.array([log10 for log10, has_reached in runs if has_reached])
    if 2 * len(reached) < len(runs):
        return Estimate(max(log10 for log10, _ in runs), math.nan, True)
    top = reached.max()
    log10_mean = top + math.log10((10 ** (reached - top)).sum() / len(runs))
    return Estimate(float(log10_mean), float(reached.std(ddof=1) / math.sqrt(len(reached))), False)


def estimate_tail(graph: WeightedEdges, statistic: Statistic, design: Design, run: Run) -> Estimate:
    """Estimate the chance that a permutation is as extreme as the design's own labels."""
    problem = _Problem(graph, statistic, design)
    keys = word(Keys.from_key(run.keys.pilot).pilot, np.arange(RUNS))

    def all_runs(backend: Backend) -> list[tuple[float, bool]]:
        stir = swaps.stir if backend.shortcuts is None else backend.shortcuts.stir
        runs = []
        with progress_bar(run.progress, "runs", RUNS) as advance:
            for done in run_tasks(
                lambda key: _one_run(problem, Keys.from_key(key), stir), keys, run.workers
            ):
                runs.append(done)
                advance(1)
        return sorted(runs)

    def attempt() -> list[tuple[float, bool]]:
        backend = choose(run, None, 10 * RUNS * _SECONDS_FOR_A_ROUND).host
        return run_on(backend, lambda: all_runs(backend))

    return _merged(with_fallback(attempt, lambda: None))

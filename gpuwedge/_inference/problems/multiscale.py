"""Location and spread, at a near and a wide scale, under one p-value.

Each of the four *parts* is a z-score. They cannot be compared as they are, because some have far
heavier tails than others. So a *pilot* run of other labellings measures each one's skewness, which
turns a z-score into a rough p-value. The test's statistic is the least of those. The pilot never
sees the observed labels, so the permutation p-value is exact however rough it is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.multiscale import MultiscaleJob
from gpuwedge._core.arrays import Array, Host, namespace
from gpuwedge._core.splitmix import Keys
from gpuwedge._core.threads import serial_blas
from gpuwedge._formulas.moments import Moments
from gpuwedge._formulas.statistics import Linear
from gpuwedge._formulas.weights import count_job, weighted_edges
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.cautions import caution
from gpuwedge._inference.null import Null
from gpuwedge._inference.problems.two_samples import Choice, five_tests, moments_of
from gpuwedge._inference.pvalues.permutation import Plan, Tally
from gpuwedge._inference.pvalues.tails import ScoreTails, lowered
from gpuwedge._inference.run import Resampled, Settings
from gpuwedge._inference.wide import WideScale
from gpuwedge._results.multiscale import PARTS, MultiscaleResult

_PILOT = 1024
_KEPT = 100_000
_TIE = 1e-8  # z-scores this close count as equal


@dataclass(frozen=True)
class _Scorer:
    """The z-scores in the order of `PARTS`, and then their negatives."""

    near: tuple[Linear, Linear]
    wide_means: tuple[float, float]
    wide_sds: tuple[float, float]

    def values(self, sums: Array) -> Array:
        near = [form.values(sums[0, :], sums[1, :]) for form in self.near]
        wide = [
            (sums[2 + at, :] - mean) * (1 / sd if sd else 0.0) + 0.0  # adding 0 turns -0 into 0
            for at, (mean, sd) in enumerate(zip(self.wide_means, self.wide_sds, strict=True))
        ]
        return namespace(sums).stack([*near, *wide])

    def scores(self, values: Array) -> list[Array]:
        return [values[at, :] * sign for sign in (1.0, -1.0) for at in range(len(PARTS))]

    @property
    def varying(self) -> list[int]:
        """The parts that are not the same under every labelling."""
        return np.flatnonzero([*(form.sd for form in self.near), *self.wide_sds]).tolist()


class _Tail(NamedTuple):
    """One tail of one part, as a gamma curve in the approximation of Wilson and Hilferty (1931)."""

    part: int
    score: int
    skewness: float
    sides: int

    def log_pvalue(self, z: float) -> float:
        from scipy.special import log_ndtr

        skewness = self.skewness
        normal = 6 / skewness * (math.cbrt(1 + skewness * z / 2) - 1) + skewness / 6
        return float(log_ndtr(-normal)) + math.log(self.sides)

    def z(self, log_pvalue: float) -> float:
        from scipy.special import ndtri_exp

        skewness = self.skewness
        normal = -float(ndtri_exp(min(log_pvalue - math.log(self.sides), -1e-300)))
        return 2 / skewness * ((1 + skewness * (normal - skewness / 6) / 6) ** 3 - 1)


def _tails(parts: list[int], pilot: Host) -> list[_Tail]:
    """A spread part has two tails. A light tail is taken as normal, since its curve would end."""
    tails = []
    for part in parts:
        centred = pilot[part] - pilot[part].mean()
        squares = centred * centred
        skewness = float((squares * centred).mean() / (squares.mean() ** 1.5 + 1e-30))
        sides = 2 if PARTS[part].endswith("spread") else 1
        for side, sign in enumerate((1, -1)[:sides]):
            own = min(max(sign * skewness, 0.01), 4.0)
            tails.append(_Tail(part, part + side * len(PARTS), own, sides))
    return tails


class _Observed(NamedTuple):
    scorer: _Scorer
    scores: list[float]
    tails: list[_Tail]
    effect_size: float

    def log_pvalue(self, part: int) -> float:
        own = (tail for tail in self.tails if tail.part == part)
        return min((tail.log_pvalue(self.scores[tail.score]) for tail in own), default=math.inf)

    def event(self, part: int, adjusted: bool) -> tuple[tuple[int, float], ...]:
        """This part, or if adjusted any part, is as extreme as this part was."""
        level = self.log_pvalue(part)
        if level == math.inf:
            return ((0, -math.inf),)
        event = []
        for tail in self.tails:
            observed = self.scores[tail.score]
            least = observed if tail.log_pvalue(observed) == level else tail.z(level)
            if adjusted or tail.part == part:
                event.append((tail.score, lowered(least, _TIE)))
        return tuple(event)


class Multiscale:
    """``graph`` is the near scale."""

    def __init__(self, graph: Graph, wide: WideScale, dispersions: Any, settings: Settings) -> None:
        self._dispersions = dispersions
        self.settings, self._graph, self._wide = settings, graph, wide
        self._edges = weighted_edges(graph)
        self._near: Any = None

    def moments(self) -> Moments:
        return moments_of(self._edges, self.settings.design)

    def statistics(
        self, moments: Moments, null: Null, resample: Callable[[Plan], Tally]
    ) -> _Observed:
        design, wide = self.settings.design, self._wide
        near = five_tests(self._edges, moments, design, Choice("weighted", 1.0))
        m, n = design.unit_counts
        forms = Linear.of(moments, n - 1, m - 1), Linear.of(moments, 1, -1)
        scorer = _Scorer(forms, wide.means, wide.sds)
        caution(design, "multiscale", bool(scorer.varying))

        sums = np.array([*near.within, *wide.observed], float)
        scores = [float(score[0]) for score in scorer.scores(scorer.values(sums[:, None]))]
        pilot = Null.of(design, _PILOT, self.settings.seed)
        pilot = replace(pilot, keys=Keys.from_key(null.keys.pilot))
        kept = resample(Plan(self.job(pilot), ScoreTails.of(scorer, [0.0]), pilot)).kept
        assert kept is not None
        return _Observed(scorer, scores, _tails(scorer.varying, kept), near.effect_size())

    def tails(self, statistics: _Observed) -> ScoreTails:
        parts = range(len(PARTS))
        events = (statistics.event(part, adjusted) for part in parts for adjusted in (False, True))
        return ScoreTails(statistics.scorer, tuple(events), _KEPT)

    def job(self, null: Null) -> MultiscaleJob:
        if self._near is None:  # the pilot and the test share its sorted edges
            self._near = count_job([self._edges], self.settings.design.unit_of, null.labelling())
        return MultiscaleJob(replace(self._near, labelling=null.labelling()), self._wide.sums)

    def result(
        self, statistics: _Observed, resampled: Resampled, about: dict[str, Any]
    ) -> MultiscaleResult:
        assert resampled.pvalues is not None
        parts = {
            name: (statistics.scores[at], *resampled.pvalues[2 * at : 2 * at + 2])
            for at, name in enumerate(PARTS)
        }
        best = PARTS[min(range(len(PARTS)), key=statistics.log_pvalue)]
        # Beyond all relabellings, the fitted tails are guesses. The z-scores decide there.
        least = self.settings.design.least_pvalue(self.settings.n_resamples)
        if at_floor := [name for name in PARTS if parts[name][2] == parts[best][2] <= least]:
            best = max(at_floor, key=lambda name: abs(parts[name][0]))
        with serial_blas():
            wide_scores = self._wide.local_scores() if best.startswith("wide") else None
        return MultiscaleResult(
            statistic=parts[best][0],
            pvalue=parts[best][2],
            best=best,
            effect_size=statistics.effect_size,
            landmarks=self._wide.landmarks,
            graph=self._graph,
            _parts=parts,
            _kept=resampled.kept,
            _wide_scores=wide_scores,
            _dispersions=self._dispersions,
            **about,
        )

"""Location and spread, at a near and a wide scale, under one p-value.

Each of the four *parts* is a z-score. They cannot be compared as they are, because some have far
heavier tails than others. So a *pilot* run of other permutations measures each one's skewness,
which turns a z-score into a rough p-value. The test's statistic is the least of those. The pilot
never sees the observed labels, so the permutation p-value is exact however rough it is.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.batches import Batch, BatchJob
from gpuwedge._backends.jobs import CountJob
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, cast, namespace
from gpuwedge._core.order import Keys
from gpuwedge._core.threads import serial_blas
from gpuwedge._distances.search import Search, matrix_search
from gpuwedge._engine import graph_engine, origin_of
from gpuwedge._formulas.statistics import Linear
from gpuwedge._formulas.weights import count_job, weighted_edges
from gpuwedge._graphs.build import GraphOptions, build, near_graph_options
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.checks import check_test, far_note
from gpuwedge._inference.describe.groups import rows_for_summary, summarise_groups
from gpuwedge._inference.edge_tests.two_samples import Choice, five_tests
from gpuwedge._inference.lengths import Lengths
from gpuwedge._inference.measure.geometry import has_all_lengths
from gpuwedge._inference.multiscale.wide import WideScale, WideSums, dense_scale, landmark_scale
from gpuwedge._permutation import (
    Engine,
    NullStatistics,
    ScoreTails,
    TailCounter,
    lowered,
    permutation_test,
)
from gpuwedge._results.multiscale import PARTS, MultiscaleResult
from gpuwedge._study import Study

_COST = 8  # of a permutation on the NumPy back end, against one of an unweighted graph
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
        """The parts that are not the same under every permutation."""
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
            limited = min(max(sign * skewness, 0.01), 4.0)
            tails.append(_Tail(part, part + side * len(PARTS), limited, sides))
    return tails


class _Observed(NamedTuple):
    scorer: _Scorer
    scores: list[float]
    tails: list[_Tail]

    def log_pvalue(self, part: int) -> float:
        of_part = (tail for tail in self.tails if tail.part == part)
        return min((tail.log_pvalue(self.scores[tail.score]) for tail in of_part), default=math.inf)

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


@dataclass(frozen=True)
class _BothScales:
    """The `Tails` of a batch's four sums: R1, R2, and the wide scale's location and spread."""

    near: CountJob
    wide: WideSums
    events: ScoreTails

    @property
    def n_events(self) -> int:
        return self.events.n_events

    @property
    def n_kept(self) -> int:
        return self.events.n_kept

    def counter(self, backend: Backend) -> TailCounter:
        near = backend.counter(self.near)
        wide = self.wide.bind(backend)
        count_events = self.events.counter(backend)

        def count(batch: Batch, size: int, n_kept: int) -> tuple[Host, Host | None]:
            within = cast(backend.put(near.given(batch.labels, size)[0, :, :size]), "float64")
            sums = namespace(within).stack([within[0, :], within[1, :], *wide(batch)])
            return count_events(sums, size, n_kept)

        return count


def _both_scales(
    study: Study, options: GraphOptions, engine: Engine
) -> tuple[Graph, WideScale, Any]:
    """Return the near graph, the wide scale, and the samples' dispersions."""
    data = study.data
    design = study.design
    run = study.run
    origin = origin_of(data, options, run.seed)

    def measure(search: Search, backend: Backend) -> tuple[Graph, WideScale, Any]:
        codes = design.samples.codes
        sets = None if has_all_lengths(data.n) else [rows_for_summary(codes, run.keys.pilot)]
        measured = Lengths.of(search, sets, run.host_memory)
        lengths = measured.matrix
        near = search
        if lengths is not None and search.costly:
            near = matrix_search(lengths, search.key, backend, search.report)
        graph = build(near, options, origin, backend, run)
        dispersions = summarise_groups(measured, codes, run.keys.pilot).dispersions
        if lengths is None:
            return graph, landmark_scale(search, design, run.keys.landmarks), dispersions
        return graph, dense_scale(lengths, design, run.host_memory), dispersions

    return engine.searching(data, run.keys.ties, measure)


def run_multiscale(
    study: Study, k: object, approximate: object, n_resamples: object
) -> MultiscaleResult:
    """Do `multiscale_test`."""
    study = study.resampled(n_resamples, least=1)
    data = study.data
    design = study.design
    run = study.run
    options = near_graph_options(data.n, approximate, k)
    engine = graph_engine(run, data, options, study.n_resamples, _COST)
    graph, wide, dispersions = _both_scales(study, options, engine)

    edges = weighted_edges(run.kept(graph))
    m, n = design.unit_counts
    near = five_tests(edges, design, Choice("weighted", 1.0))
    forms = Linear.of(near.moments, n - 1, m - 1), Linear.of(near.moments, 1, -1)
    scorer = _Scorer(forms, wide.means, wide.sds)
    check_test(design, "multiscale", bool(scorer.varying))
    sums = np.array([*near.within, *wide.observed], float)
    scores = [float(score[0]) for score in scorer.scores(scorer.values(sums[:, None]))]
    near_job = count_job([edges], design.unit_of, study.scheme.bit_sampling())

    def permute(events: ScoreTails, scheme: PermutationScheme) -> NullStatistics:
        job = BatchJob(scheme, near_job.steps + wide.sums.entries)
        return permutation_test(job, _BothScales(near_job, wide.sums, events), scheme, engine)

    pilot_scheme = PermutationScheme.of(design, _PILOT, run.seed)
    pilot_scheme = replace(pilot_scheme, keys=Keys.from_key(run.keys.pilot))
    pilot = permute(ScoreTails.of(scorer, [0.0]), pilot_scheme).kept
    assert pilot is not None
    observed = _Observed(scorer, scores, _tails(scorer.varying, pilot))
    events = (
        observed.event(at, adjusted) for at in range(len(PARTS)) for adjusted in (False, True)
    )
    null = permute(ScoreTails(scorer, tuple(events), _KEPT), study.scheme)

    pvalues = null.pvalues.reshape(-1, 2).tolist()
    parts = {name: (scores[at], *pvalues[at]) for at, name in enumerate(PARTS)}
    best = PARTS[min(range(len(PARTS)), key=observed.log_pvalue)]
    # Beyond all permutations, the fitted tails are guesses. The z-scores decide there.
    least = design.least_pvalue(study.n_resamples)
    at_floor = [name for name in PARTS if parts[name][2] == parts[best][2] <= least]
    if at_floor:
        best = max(at_floor, key=lambda name: abs(parts[name][0]))
    with serial_blas():
        wide_scores = wide.local_scores() if best.startswith("wide") else None
    return MultiscaleResult(
        statistic=parts[best][0],
        pvalue=parts[best][2],
        best=best,
        effect_size=near.effect_size(),
        landmarks=wide.landmarks,
        graph=graph,
        _parts=parts,
        _kept=null.kept,
        _wide_scores=wide_scores,
        _dispersions=() if design.n_strata else dispersions,  # strata may reverse their order
        **study.noting(*far_note(data, wide.far)).result_fields(engine),
    )

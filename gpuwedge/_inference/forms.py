"""The statistics of the parts. Each is built on the host, and then bound to a back end.

A *quadratic form* sums some pairs' weights within each group, over that group's size. Its linear,
or Hájek, projection is taken out, so that it does not depend on which units are central. That is
the U-centring of Székely and Rizzo (2014) within every stratum. A *low-rank form* is the same, for
weights that are inner products.

*Max-T* is the largest score of many columns. A column's *score* is the squared z-score of its sum.
With K groups it is the sum of theirs, each over its group's size, scaled to have mean K - 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuwedge._backends.batches import (
    LARGEST_ENTRY,
    LARGEST_OWN_VALUE,
    Batch,
    BatchJob,
    PairWeights,
    RankedColumns,
    Recoding,
    scores_of,
)
from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    is_foreign,
    is_sparse,
    spans,
    to_host,
)
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.run import Run
from gpuwedge._core.threads import map_tasks
from gpuwedge._engine import engine_for, permutation_work
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inference.blocks import ENTRIES, Blocks
from gpuwedge._inference.combine import benjamini_hochberg
from gpuwedge._inputs.design import Design
from gpuwedge._permutation import Engine, Job, TailCounter, permutation_test

_COORDINATES = 256  # that are summed at a time, in a fixed order
SCORE_TIE = 1e-5  # scores this close count as equal: float32 rounds each a few times
_MARGIN = 20  # z-scores, by which a one-sided score starts below the lowest observed one
_POOLED = 500  # the strongest column in so many is compared with the pooled null

Bound = Callable[[Batch], tuple[Array, Array | None]]
"""Gives the statistic under each permutation of a batch, and for a map its exceedances."""


class Form(Protocol):
    """A statistic that can be computed for a batch of permutations."""

    @property
    def entries(self) -> int:
        """The products that one permutation takes, for each regressor."""

    def bind(self, backend: Backend) -> Bound: ...


@dataclass(frozen=True)
class _Projection:
    """A form's linear projection: ``step`` times a whole number, for each unit in each group."""

    table: Host
    step: float
    weights: Host
    """What each group's sum of pairs counts for."""

    @classmethod
    def of(cls, slopes: Host, blocks: Blocks) -> "_Projection":
        weights = blocks.weights if len(blocks.weights) > 1 else np.ones(1)
        values = slopes * weights
        largest = min(LARGEST_OWN_VALUE, 2**52 // (len(values) * blocks.largest**2))
        step = 2.0 ** int(np.frexp(np.abs(values).max() / largest)[1])
        return cls(np.rint(values / step), step, weights)

    def bind(self, backend: Backend, pair_sums: Callable[[Batch], Array]) -> Bound:
        """Return the statistic, given the function for each group's sum of pairs."""
        own_sums = backend.own_sums(self.table) if self.table.any() else lambda _: 0.0
        weights = backend.put(self.weights[:, None])

        def statistic(batch: Batch) -> tuple[Array, None]:
            return ordered_sum(pair_sums(batch) * weights) - own_sums(batch) * self.step, None

        return statistic


def _largest(values: Host) -> float:
    return float(max(values.max(), -values.min()))


@dataclass(frozen=True)
class QuadraticForm:
    """Pairs of units have weights, which are small whole numbers."""

    pairs: PairWeights
    projection: _Projection
    entries: int

    @classmethod
    def of_graph(cls, graph: WeightedEdges, blocks: Blocks) -> "QuadraticForm":
        pairs, slopes = blocks.graph_weights(graph)
        return cls(pairs, _Projection.of(slopes, blocks), len(graph.edges))

    @classmethod
    def of_matrix(cls, weights: Host, blocks: Blocks, is_whole: bool = False) -> "QuadraticForm":
        """Round a symmetric matrix of the units, which is changed.

        Its diagonal is ignored, unless ``is_whole``. Then the form is that of the whole centred
        matrix, whose linear projection stays in it, as it does in an analysis of variance.
        """
        if not is_whole:
            np.fill_diagonal(weights, 0)
        scale, stretches = _largest(weights), list(spans(blocks.size, ENTRIES // blocks.size))
        for matrix in (weights, weights.T):  # centring first leaves the digits to what matters
            for span in stretches:
                matrix[:, span] = blocks.centred(matrix[:, span])
        np.fill_diagonal(weights, 0)
        largest = _largest(weights)
        weights *= LARGEST_ENTRY / largest if largest > 1e-9 * scale else 0
        lower = roomy_empty(weights.shape, np.int16, blocks.budget)
        for span in stretches:
            lower[span] = np.tril(np.rint(weights[span]).astype(np.int16), span.start)
        slopes_of = blocks.slopes_of_diagonal if is_whole else blocks.slopes
        slopes = [slopes_of(lower[span] + lower[:, span].T, span) for span in stretches]
        return cls(lower, _Projection.of(np.concatenate(slopes), blocks), lower.size // 2)

    def bind(self, backend: Backend) -> Bound:
        return self.projection.bind(backend, backend.quadratic_form(self.pairs))


@dataclass(frozen=True)
class LowRankForm:
    """A pair's weight is the inner product of two units' coordinates, which are some columns.

    The sum over a group's pairs is half the squared length of its centred total, less each unit's
    product with itself. The columns may be on a GPU.
    """

    columns: Array
    means: Host
    weights: Host
    projection: _Projection

    @classmethod
    def of(cls, columns: Array, weights: Host, blocks: Blocks) -> "LowRankForm":
        """``weights`` has what each column's squares count for."""
        put, lengths = partial(asarray_like, like=columns), 0.0
        stratum = put(blocks.stratum) if len(blocks.share) > 1 else slice(None)
        on_host = isinstance(columns, np.ndarray)

        def squares(span: slice) -> Array:
            gaps = columns[span].astype(np.float64)
            gaps -= put(blocks.totals(gaps) / blocks.design.sizes)[:, stratum]
            gaps *= gaps
            gaps *= put(weights[span, None])
            return ordered_sum(gaps)

        stretches = list(spans(len(columns), ENTRIES // blocks.size))
        threads = blocks.threads if on_host else 1
        for some in spans(len(stretches), threads):
            lengths = sum(map_tasks(squares, stretches[some], threads), lengths)
        slopes = np.reshape(to_host(lengths), (-1, 1)) * (1 - 2 * blocks.inward)[blocks.stratum]
        means = blocks.moments(columns)[0]
        columns = np.asfortranarray(columns) if on_host else columns
        return cls(columns, means, weights, _Projection.of(slopes, blocks))

    @property
    def entries(self) -> int:
        return self.columns.size

    def bind(self, backend: Backend) -> Bound:
        column_sums, means = backend.column_sums(self.columns), backend.put(self.means[:, :, None])
        weights = backend.put(self.weights[:, None, None])

        def pair_sums(batch: Batch) -> Array:
            total = backend.put(np.zeros((1, batch.size))) if not len(self.columns) else 0.0
            for span in spans(len(self.columns), _COORDINATES):
                terms = column_sums(batch, span) - means[span, ...]
                terms *= terms
                terms *= weights[span, ...]
                total = ordered_sum(terms) + total
            return total

        return self.projection.bind(backend, pair_sums)


class MapValues(NamedTuple):
    """Arrays in the columns' own order. A statistic is signed where there are two groups."""

    statistic: Host
    pvalue: Host
    pvalue_adjusted: Host
    qvalue: Host


@dataclass(frozen=True)
class StepDown:
    """P-values for many columns, which allow for their number (Westfall and Young, 1993).

    Columns are taken from the weakest observed score to the strongest. A column's familywise count
    is that of the permutations in which it, or any weaker one, reaches its observed score.

    A column's own p-value cannot fall below 1 / (B + 1), which is too coarse for q-values over many
    columns. Where it sits at that floor, the q-value uses the null pooled over all columns instead.
    """

    order: Host
    thresholds: Host
    """The observed scores in that order, less what rounding may take off a tie."""
    statistics: Host
    """What users see, in the columns' own order."""
    n_tests: int
    """The columns that vary. The others are no tests, and come first."""

    @classmethod
    def of(cls, scores: Host, statistics: Host, varies: Host) -> "StepDown":
        order = np.argsort(np.where(varies, scores, -1), kind="stable")
        thresholds = (scores[order] * (1 - SCORE_TIE)).astype(scores.dtype)
        return cls(order, thresholds, statistics.astype(np.float64) + 0.0, int(varies.sum()))

    @property
    def first_pooled(self) -> int:
        n_pooled = min(self.n_tests, self.n_tests // _POOLED + 20)
        return len(self.order) - max(1, n_pooled)

    def values(self, exceedances: Host, scheme: PermutationScheme) -> MapValues:
        """Turn the exceedances of all permutations into p-values. See `RankedColumns`."""
        (individual, familywise, pooled), size = exceedances.reshape(3, -1), len(self.order)
        pvalues = scheme.pvalue(individual)
        adjusted = np.maximum.accumulate(scheme.pvalue(familywise)[::-1])[::-1]

        extra = 0 if scheme.exact else 1  # an enumeration holds the observed permutation already
        reaching = size - np.searchsorted(self.thresholds, self.thresholds * (1 - 2 * SCORE_TIE))
        of_pool = (np.cumsum(pooled[::-1])[::-1] + extra * reaching) / (
            max(self.n_tests, 1) * (scheme.size + extra)
        )
        at_floor = (individual + extra <= 1 + scheme.exact) & (np.arange(size) >= self.first_pooled)
        at_floor &= self.thresholds[self.first_pooled] > 0
        qvalues, tests = np.ones(size), slice(size - self.n_tests, size)
        finer = np.where(at_floor, np.minimum(pvalues, of_pool), pvalues)
        qvalues[tests] = benjamini_hochberg(finer[tests])
        back = np.argsort(self.order)
        return MapValues(self.statistics, pvalues[back], adjusted[back], qvalues[back])


@dataclass(frozen=True)
class MaxT:
    """The root of the largest score. Call `ranked` before it is bound."""

    columns: Any
    means: Host
    scales: Host
    weights: Host
    steps: StepDown | None = None
    side: int = 0
    """1 where only high sums count, and -1 where only low ones do. That needs one regressor."""

    @classmethod
    def of(cls, columns: Any, blocks: Blocks) -> "MaxT":
        means, variances = blocks.moments(columns)
        scales = np.divide(
            blocks.mean_score, variances, out=np.zeros(len(means)), where=variances > 0
        )
        return cls(columns, means, scales, blocks.weights)

    @property
    def entries(self) -> int:
        return self.columns.size + 20 * self.columns.shape[0]

    def sums(self, backend: Backend) -> Callable[[Batch], Host]:
        """Return the function that brings all columns' sums to the host, for a few permutations."""
        column_sums, n_columns = backend.column_sums(self.columns), self.columns.shape[0]

        def sums(batch: Batch) -> Host:
            step = ENTRIES // max(batch.size * batch.n_regressors, min(batch.n_units, 1024))
            parts = (to_host(column_sums(batch, span)) for span in spans(n_columns, step))
            joined = np.concatenate([part.astype(batch.score_dtype) for part in parts])
            return joined if batch.factors is None else joined * batch.factors

        return sums

    def scores(self, sums: Host, root: bool = False) -> Host:
        """Score all columns. ``root``: give their z-scores instead."""
        scales = np.sqrt(self.scales) if root and len(self.weights) == 1 else self.scales
        means, scales, weights = (a.astype(sums.dtype) for a in (self.means, scales, self.weights))
        return scores_of(sums.copy(), means, scales, weights, root)

    def ranked(self, observed: Batch, backend: Backend) -> "MaxT":
        """Put the columns in the order of their scores under the true labels."""
        sums = self.sums(backend)(observed)
        z = self.scores(sums, root=True)[:, 0]
        form = self._one_sided(z) if self.side else self
        steps = StepDown.of(form.scores(sums)[:, 0], z, self.scales > 0)
        columns, order = _in_order(self.columns, steps.order), steps.order
        return MaxT(columns, form.means[order], self.scales[order], self.weights, steps)

    def _one_sided(self, z: Host) -> "MaxT":
        """Move each mean far to the other side. A squared gap then rises with the signed z."""
        sds = np.divide(1, np.sqrt(self.scales), out=0 * self.scales, where=self.scales > 0)
        distance = float(np.abs(z).max()) + _MARGIN
        return replace(self, means=self.means - self.side * distance * sds[:, None])

    def bind(self, backend: Backend) -> Bound:
        steps = self.steps
        assert steps is not None
        dtype = steps.thresholds.dtype
        means, scales, weights = (a.astype(dtype) for a in (self.means, self.scales, self.weights))
        ranked = RankedColumns(
            self.columns, means, scales, weights, steps.thresholds, steps.first_pooled
        )
        max_t = backend.max_t(ranked)

        def statistic(batch: Batch) -> tuple[Array, Array]:
            maxima, exceedances = max_t(batch)
            return backend.roots(cast(maxima, "float64")), exceedances

        return statistic


def _in_order(columns: Any, order: Host) -> Any:
    """Copy columns in a new order. Dense ones become column-major, and may go to a file."""
    if is_sparse(columns):
        return columns[order]
    ordered = roomy_empty(columns.shape[::-1], columns.dtype).T
    for span in spans(len(order), max(64, ENTRIES // columns.shape[1])):
        ordered[span] = columns[order[span]]
    return ordered


class Coded(NamedTuple):
    """A form, and the recoding that gives its regressors. None stands for the groups as drawn."""

    form: Any
    recoding: Recoding | None = None

    def batch(self, drawn: Batch, backend: Backend) -> Batch:
        """Return the regressors. Forms with one recoding share them."""
        if self.recoding is None:
            return drawn
        put = backend.put if backend.is_gpu else np.asarray
        return drawn.cached(f"recoding {id(self.recoding)}", partial(self.recoding, drawn, put))


@dataclass(frozen=True)
class _AllForms:
    """The `Tails` of some forms. All statistics are kept, and the maps' exceedances are summed."""

    forms: tuple[Coded, ...]
    n_kept: int
    n_events: int

    def counter(self, backend: Backend) -> TailCounter:
        bound = [(coded, coded.form.bind(backend)) for coded in self.forms]

        def count(batch: Batch, *_: int) -> tuple[Host, Host]:
            outcomes = (statistic(coded.batch(batch, backend)) for coded, statistic in bound)
            statistics, of_maps = zip(*outcomes, strict=True)
            exceedances = [counts.ravel() for counts in of_maps if counts is not None]
            kept = _gathered(statistics, backend).reshape(len(bound), -1)
            return _gathered(exceedances, backend) if exceedances else np.zeros(0, np.int64), kept

        return count


def _gathered(arrays: Sequence[Array], backend: Backend) -> Host:
    """Join some vectors on the host. From a GPU, that takes one transfer."""
    if backend.is_gpu:
        return to_host(np.concatenate(list(map(backend.put, arrays))))
    return np.concatenate(list(map(to_host, arrays)))


class Permuted(NamedTuple):
    """For each form by its name: the observed statistic, those of the permutations, and any map."""

    observed: dict[str, float]
    null: dict[str, Host]
    maps: dict[str, MapValues]


def permute_forms(
    forms: dict[str, Coded], design: Design, scheme: PermutationScheme, engine: Engine
) -> Permuted:
    """Compute each form under the true labels and under the scheme's.

    A map's form is replaced in ``forms`` by its ranked copy, so that not both are held.
    """
    observed = observe_forms(forms, Batch.observed(design.group_of_unit, scheme.n_groups), engine)
    is_recoded = any(recoding for _, recoding in forms.values())
    job = BatchJob(scheme, sum(form.entries for form, _ in forms.values()), is_recoded)
    return Permuted(observed, *resample_forms(forms, job, scheme, engine))


def observe_forms(forms: dict[str, Coded], labels: Batch, engine: Engine) -> dict[str, float]:
    """Return each form's statistic under the true labels, and rank the maps in ``forms``."""

    def observe(backend: Backend) -> dict[str, float]:
        statistics = {}
        for name, coded in forms.items():
            # All back ends give the same bits, and one permutation is not worth an upload.
            on_gpu = is_foreign(getattr(coded.form, "columns", None))
            place = backend if on_gpu else backend.host
            batch = replace(labels, labels=backend.put(labels.labels)) if on_gpu else labels
            batch = coded.batch(batch, place)
            if getattr(coded.form, "steps", False) is None:
                forms[name] = coded = coded._replace(form=coded.form.ranked(batch, place))
            statistics[name] = float(coded.form.bind(place)(batch)[0][0])
        return statistics

    return engine.on_backend(observe)


def resample_forms(
    forms: dict[str, Coded], job: Job, scheme: PermutationScheme, engine: Engine
) -> tuple[dict[str, Host], dict[str, MapValues]]:
    """Return each form's statistics under a job's batches, and the maps."""
    steps = {name: form.steps for name, (form, _) in forms.items() if hasattr(form, "steps")}
    sizes = [3 * len(step_down.order) for step_down in steps.values()]
    tails = _AllForms(tuple(forms.values()), scheme.size, sum(sizes))
    null = permutation_test(job, tails, scheme, engine)
    assert null.kept is not None
    of_maps = zip(steps.items(), np.split(null.exceedances, np.cumsum(sizes))[:-1], strict=True)
    maps = {name: step_down.values(counts, scheme) for (name, step_down), counts in of_maps}
    return dict(zip(forms, null.kept, strict=True)), maps


def map_of_columns(columns: Any, blocks: Blocks, run: Run) -> MapValues:
    """Test a few more columns on the host, as a follow-up."""
    backend = run.backend if run.backend in ("numpy", "numba") else "auto"
    work = min(1.0, permutation_work(blocks.size, 20 * columns.size, blocks.scheme.size))
    engine = engine_for(replace(run.quiet(), backend=backend, client=None), None, work)
    forms = {"map": Coded(MaxT.of(columns, blocks))}
    return permute_forms(forms, blocks.design, blocks.scheme, engine).maps["map"]

"""Users' observations together with their metric, checked and ready for any back end."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from gpuwedge._backends.ordered import LANES
from gpuwedge._backends.protocol import Backend, Term
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    count,
    has_float64,
    namespace,
    spans,
    to_host,
)
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.messages import InputWarning, counted, listing, warn
from gpuwedge._core.run import Run, require_memory
from gpuwedge._distances.bounds import AbsoluteBounds, has_absolute_bounds
from gpuwedge._distances.counts import CountTiles, are_counts
from gpuwedge._distances.host import HostTiles, callable_tile, scipy_tile
from gpuwedge._distances.metrics import METRICS, SET_METRICS
from gpuwedge._distances.points import Points, held, report
from gpuwedge._distances.preprocess import (
    Fold,
    Scaling,
    dominant_feature,
    drop_empty_features,
    fold_rows,
    gower_scaling,
    preprocess,
)
from gpuwedge._distances.search import LocalSearch
from gpuwedge._distances.sparse import points_of
from gpuwedge._distances.tiles import fill
from gpuwedge._inputs.columns import from_annotations
from gpuwedge._inputs.containers import Observations, unpack
from gpuwedge._inputs.labels import Samples
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.matrix import DistanceMatrix
from gpuwedge._inputs.mixed import as_mixed
from gpuwedge._inputs.rows import Rows, as_objects, as_rows, distinct_objects, distinct_rows
from gpuwedge._inputs.transforms import Fitted, count_depths, rarefied, transformed

_MOST_LABELS = 4
_PROBED, _PROBED_NODES = 8, 256  # for whether the observations are symmetric matrices
_BLOCK = 2**20  # entries read at a time


def check_embeddings(samples: Mapping[str, Observations]) -> None:
    """Warn where each sample brings an embedding of its own, whose axes need not be the others'."""
    bases = [sample.basis for sample in samples.values() if sample.basis]
    if len(bases) > 1 and (len(set(bases)) > 1 or bases[0][1] is None):
        fault = (
            "have different loadings" if all(b[1] for b in bases) else "may differ in their axes"
        )
        warn(
            f"Each of {listing(samples)} has its own {bases[0][0]!r}, and those {fault}. "
            "Embeddings that were fitted apart differ even where the cells do not. Join the "
            "samples first, and compute one embedding of all the cells.",
            InputWarning,
        )


def check_second_sample(rows: Rows) -> None:
    """Warn where y looks like the labels of x, and not like a second sample."""
    if rows.d != 1 or len(rows.parts) != 2 or 2 * rows.starts[1] != rows.n:
        return
    x, y = (np.unique(rows.read(half)) for half in spans(rows.n, rows.n // 2))
    if 2 <= len(y) <= _MOST_LABELS and (y == np.round(y)).all() and len(x) >= 3 * len(y):
        warn(
            f"{rows.names[1]} looks like labels: it has one value for each row of {rows.names[0]}, "
            f"and only {listing(y.tolist())}. It was taken as the second sample. To compare "
            "labelled rows, use compare(values, labels).",
            InputWarning,
        )


def check_presence(rows: Rows, samples: Samples) -> None:
    """Warn of a column that one sample lacks wholly, which Gower's distance allows."""
    present = np.zeros((len(samples.names), rows.d), bool)
    for span in spans(rows.n, _BLOCK // rows.d):
        if present.all():
            return
        values = rows.read(span)
        np.logical_or.at(present, samples.codes[span], values == values)
    for group, column in np.argwhere(~present & present.any(axis=0))[:1].tolist():
        warn(
            f"Sample {samples.names[group]!r} has no value at all in {rows.name_column(column)}. "
            "Its distances are then means over other columns than the other samples' are, which "
            "can hide a difference, or fake one. Leave that column out.",
            InputWarning,
        )


_DOMINANT_SHARE = 0.8
_ENTRIES = 2**20


class Rarefying(NamedTuple):
    depth: int | None
    key: np.uint64


def check_square(rows: Rows | None) -> None:
    """Warn if the features look like the distances between the rows."""
    if rows is None or rows.n != rows.d or rows.n < 4 or rows.is_sparse:
        return
    edge = slice(0, min(rows.n, 50))
    corner = to_host(rows.take(edge, edge))
    if not corner.diagonal().any() and corner.any() and np.array_equal(corner, corner.T):
        warn(
            "The data is square and symmetric, with zeros on its diagonal. It was taken as "
            "features. If it holds distances, use metric='precomputed' (--distances).",
            InputWarning,
        )


def _check_measuring(metric: str, standardize: bool, of_counts: str | None) -> None:
    """Refuse an option that has no meaning under a metric."""
    if standardize and metric in ("callable", "precomputed"):
        raise ValueError(f"standardize=True needs features, which a {metric} metric hides.")
    if standardize and metric in SET_METRICS:
        raise ValueError(
            f"metric={metric!r} asks only which features are not zero, and after "
            "standardize=True hardly any is zero. Leave standardize out."
        )
    if standardize and metric == "gower":
        raise ValueError("metric='gower' scales each column by its range. Leave standardize out.")
    if of_counts and metric in ("callable", "precomputed", "gower"):
        raise ValueError(
            f"{of_counts} is for rows of counts, and has no use with a {metric} metric."
        )


class Data:
    """The pooled samples. ``rows`` is None for objects and for precomputed distances.

    ``names`` holds the columns that may name the observations.
    """

    def __init__(
        self,
        samples: Mapping[str, Any],
        metric: str | Callable[..., float],
        standardize: bool,
        transform: str | None = None,
        rarefying: Rarefying | None = None,
        fitted: Fitted | None = None,
    ) -> None:
        self.metric, self.standardize = metric, standardize
        self.name = metric if isinstance(metric, str) else "callable"
        self.builtin = METRICS.get(self.name)
        self.rows: Rows | None = None
        self.d, self.like, self.transform = 1, None, transform
        self.layout: Layout | None = None
        self.categories: dict[int, list[Any]] = {}
        """Under Gower's distance, what the codes of each categorical column stand for."""
        self._annotations: list[Mapping[Any, Any]] = []
        self.notes: tuple[str, ...] = ()
        self._pooled: Rows | None = None  # where these are the distinct values of more rows
        self.is_rarefied, self.too_shallow = rarefying is not None, np.zeros(0, bool)
        """After rarefying, the rows that had too few counts."""
        self.depth: int | None = None
        """To which the rows were rarefied."""
        self.fitted = fitted
        """What the transform took from these rows, or from those of a reference."""
        self._depths: Host | None = None  # before any transform
        _check_measuring(self.name, standardize, transform and "transform")
        _check_measuring(self.name, False, rarefying and "rarefy")
        if callable(metric):
            objects, self.names = as_objects(samples)
            self.sizes = list(map(len, objects))
            self._objects = [
                (item, row, name)
                for name, sample in zip(samples, objects, strict=True)
                for row, item in enumerate(sample)
            ]
        elif metric == "precomputed":
            self._matrix = DistanceMatrix(*samples.values())
            self.sizes, self.names = [self._matrix.n], self._matrix.names
        else:
            self._take_features(samples, rarefying)
        self.n = sum(self.sizes)

    def _take_features(self, samples: Mapping[str, Any], rarefying: Rarefying | None) -> None:
        """Stack the samples' features as `rows`, with what their containers say of them."""
        if self.name == "gower":
            unpacked, self.categories = as_mixed(samples)
        else:
            unpacked = _numeric(samples)
        check_embeddings(unpacked)
        self._annotations = [sample.annotations for sample in unpacked.values()]
        self.notes = tuple(dict.fromkeys(a for sample in unpacked.values() for a in sample.notes))
        rows, self.names = as_rows(unpacked)
        self.sizes, self.d = np.diff(rows.starts).tolist(), rows.d
        self.like, self.layout = rows.foreign, _layout(next(iter(unpacked.values())), rows)
        if rarefying is not None:
            values, self.too_shallow, self.depth, note = rarefied(rows, *rarefying)
            rows, self.notes = rows.with_values(values), (*self.notes, note)
        if self.transform:
            if any(sample.is_logged for sample in unpacked.values()):
                warn(
                    f"The AnnData's X has been logged already (uns['log1p']), and transform="
                    f"{self.transform!r} is for counts. Leave it out, or choose the counts with "
                    f"key=.",
                    InputWarning,
                )
            self._depths = count_depths(rows, transformed=True)
            values, self.fitted, notes = transformed(self.transform, rows, self.fitted)
            rows, self.notes = rows.with_values(values), self.notes + notes
        # A feature that is 0 in every row adds nothing, unless rows are centred or ranges count.
        if self.builtin and not self.builtin.centred_rows and self.name != "gower":
            rows = drop_empty_features(rows, LANES)
        self.rows = rows

    def annotation(self, name: str, given: Any) -> Any:
        """Look up an argument that names a column beside the features, as those of ``obs`` are."""
        return from_annotations(name, given, self._annotations)

    def depths(self) -> Host | None:
        """Return the sums of the rows' counts before any transform, if they are counts."""
        if self.transform or self.rows is None or self.layout or self.name in ("gower", "hamming"):
            return self._depths
        return count_depths(self.rows, transformed=False)

    def full_rows(self, chosen: Host) -> Any:
        """Return some rows on the host, with every feature in its place. Sparse ones stay so."""
        assert self.rows is not None
        rows = self.rows
        if not rows.is_sparse:
            return rows.visit(lambda there: to_host(there.take(chosen)))
        stored = rows.subset(chosen).sparse()
        if rows.places is None:
            return stored
        arrays = stored.data, rows.places[stored.indices], stored.indptr
        return type(stored)(arrays, shape=(len(chosen), self.d)).sorted_indices()

    def with_values(self, values: Host, standardize: bool) -> "Data":
        """Return the same observations with other values, which are dense and have all features."""
        assert self.rows is not None
        changed = copy(self)
        changed.rows, changed.standardize = self.rows.with_values(values), standardize
        return changed

    def mirrored(self, centre: Host) -> tuple["Data", "Data"]:
        """Return the rows less a centre; and those followed by their negatives."""
        assert self.rows is not None
        rows, doubled = self.rows.on_host(), copy(self)
        values = roomy_empty((2 * self.n, self.d), np.float64)
        varies = np.zeros(self.d, bool)
        for span in spans(self.n, _ENTRIES // self.d):
            if rows.places is None:
                values[span] = rows.take(span)
            else:  # of the columns in one place, the first is the feature and the others padding
                values[span] = 0
                values[span, rows.places[::-1]] = rows.take(span)[:, ::-1]
            values[span] -= centre
            varies |= (values[span] != values[0]).any(axis=0)

        # A feature with one value is a background, and no sample. All its signs would agree.
        is_background = ~varies & (values[0] != 0) & varies.any()
        for span in spans(self.n, _ENTRIES // self.d):
            values[span, is_background] = 0
            np.negative(values[span], out=values[self.n :][span])
        doubled.rows, doubled.like = Rows([values], ["data"], rows.columns), None
        doubled.n, doubled.sizes, doubled.names = 2 * self.n, [2 * self.n], []
        centred = self.with_values(values[: self.n], self.standardize)
        if is_background.any():
            centred.notes = doubled.notes = (
                *self.notes,
                f"Did not test {counted(int(is_background.sum()), 'feature')} with one value in "
                "all rows, as a background has.",
            )
        return centred, doubled

    def with_distances(self, distances: Host) -> "Data":
        """Return the same observations with other distances, under the same metric's name."""
        changed = copy(self)
        changed.metric, changed.builtin, changed.rows, changed.like = (
            "precomputed",
            None,
            None,
            None,
        )
        changed._matrix = DistanceMatrix(distances)
        return changed

    def describe_row(self, row: int) -> str:
        """Name an observation for a note."""
        if self.names and not self.names[0].counting:
            return repr(self.names[0].shown[row])
        return f"row {row}" if self.rows is None else self.rows.describe_row(row)

    def subset(self, rows: Host) -> "Data":
        """Return some of the observations as one sample, in the given order."""
        part = copy(self)
        part.n, part.sizes = len(rows), [len(rows)]
        part.names = [names.take(rows) for names in self.names]
        part._depths = None if self._depths is None else self._depths[rows]
        if self.rows is not None:
            part.rows = self.rows.subset(rows)
        elif callable(self.metric):
            part._objects = [self._objects[row] for row in rows.tolist()]
        else:
            part._matrix = self._matrix.subset(rows)
        return part

    def number_values(self) -> Host:
        """Return a number for each observation, which equal observations share."""
        if self.rows is not None:
            return distinct_rows(self.rows)
        if callable(self.metric):
            return distinct_objects([item for item, _, _ in self._objects])
        return np.arange(self.n)

    def representatives(self, rows: Host) -> "Data":
        """Return some rows, to be measured on the scales that all the rows give."""
        part = self.subset(rows)
        if self.standardize or self.name in ("seuclidean", "mahalanobis"):
            part._pooled = self.rows and self.rows.on_host()
        return part

    def scaling(self, fold: Fold) -> Scaling:
        """Check the rows, and find how to scale them."""
        n = self.n
        if self._pooled is not None:
            fold, n = partial(fold_rows, self._pooled, Run()), self._pooled.n
        if self.name == "gower":
            return gower_scaling(fold, np.isin(np.arange(self.d), list(self.categories)))
        rescale = self.builtin is not None and self.builtin.term != Term.UNEQUAL
        scaling = preprocess(fold, n, self.standardize, rescale)
        if self.name in SET_METRICS:
            scaling = Scaling(scale=1.0, extent=1.0, whole=True, least=0.0)
        return replace(scaling, n_features=self.d)

    def reporter(self, scaling: Scaling) -> Callable[[Array], Array]:
        """Return the conversion of lengths to the metric's units."""
        assert self.builtin is not None
        return partial(report, metric=self.builtin, scaling=scaling)

    def search(
        self, key: np.uint64, backend: Backend, run: Run, pooled: bool = True
    ) -> LocalSearch:
        """Prepare distances on a back end, or on its host. ``pooled``: they are for a graph."""
        host = backend.host
        on_host = partial(
            LocalSearch, n=self.n, report=_unchanged, key=key, backend=host, progress=run.progress
        )
        if callable(self.metric):
            tile = callable_tile(self.metric, self._objects, pooled)
            return on_host(HostTiles(tile, 1), costly=True)
        if self.rows is None:
            return on_host(HostTiles(self._matrix.tile, host.threads))
        if self.builtin:
            rows = self.rows if self.rows.is_sparse else held(self.rows, backend)
            budget = run if rows.foreign is None else replace(run, working_memory=backend.memory)
            scaling = self.scaling(partial(fold_rows, rows, budget))
            return self._search_points(rows, scaling, key, backend, run.progress)
        scaling = self.scaling(partial(fold_rows, self.rows, run))
        if self.name == "braycurtis" and scaling.least < 0:
            warn(
                "metric='braycurtis' is for counts and shares, but some values are negative"
                f"{' after standardizing' if self.standardize else ''}. Its distances can then "
                "pass 1, and mean little. Use 'cityblock', or values from 0 up.",
                InputWarning,
            )
        if self.name == "braycurtis" and are_counts(scaling, self.d):
            search = self._search_counts(scaling, key, backend, run.progress)
            if search is not None:
                return search
        holder = host if self.like is None else backend  # another library's array keeps its thread
        points = everyone = Points(self.rows, METRICS["cityblock"], scaling, holder)
        if self._pooled is not None:
            everyone = Points(self._pooled, points.metric, scaling, holder)
        tile = scipy_tile(self.name, points, everyone, self.rows.describe_row)
        tiles = HostTiles(tile, holder.threads, self.d)
        if self.name == "braycurtis" and has_absolute_bounds(points):
            return on_host(tiles, bounds=[AbsoluteBounds(points, bray_curtis=True)])
        return on_host(tiles, costly=True)

    def _search_counts(
        self, scaling: Scaling, key: np.uint64, backend: Backend, progress: bool | None
    ) -> LocalSearch | None:
        """Return None where a row is empty, or the back end's sums are slower than SciPy's."""
        assert self.rows is not None
        if not (backend.is_gpu or backend.shortcuts):
            return None
        rows = self.rows if self.rows.is_sparse else held(self.rows, backend)
        tiles = CountTiles(Points(rows, METRICS["cityblock"], scaling, backend))
        if not tiles.totals.all():  # SciPy's 0 / 0 must come to light
            return None
        search = LocalSearch(tiles, self.n, _unchanged, key, backend, progress)
        if backend.is_gpu:
            quiet = Run(workers=backend.host.threads)
            search.on_host = cache(partial(self.search, key, backend.host, quiet))
        return search

    def _search_points(
        self, rows: Rows, scaling: Scaling, key: np.uint64, backend: Backend, progress: bool | None
    ) -> LocalSearch:
        assert self.rows is not None
        assert self.builtin is not None
        points = points_of(rows, self.builtin, scaling, backend)
        search = LocalSearch(points, self.n, self.reporter(scaling), key, points.backend, progress)
        if points.backend.is_gpu:
            twin = partial(self._search_points, self.rows, scaling, key, backend.host, progress)
            search.on_host = cache(twin)
        return search

    def advice(self) -> tuple[str, ...]:
        """Return what a result should say about this data."""
        return self.notes + self._dominance()

    def _dominance(self) -> tuple[str, ...]:
        """Say so if one feature makes up most of a typical distance."""
        rows = self.rows
        if rows is None or self.standardize or not (self.builtin and self.builtin.degree):
            return ()
        column, share = rows.visit(dominant_feature)
        if share < _DOMINANT_SHARE:
            return ()
        return (
            f"One feature, {rows.name_column(column)}, makes up "
            f"{share:.0%} of a typical squared distance. If the features have different "
            "units, use standardize=True (--standardize).",
        )


def _are_symmetric(rows: Rows, layout: Layout) -> bool:
    """Judge square observations by the first few. A diagonal matrix tells nothing."""
    is_telling, step = False, -(-layout.shape[0] // _PROBED_NODES)
    for row in range(min(rows.n, _PROBED)):
        matrix = layout.unfolded(to_host(rows.take(slice(row, row + 1)))[0], 0)[::step, ::step]
        if not np.allclose(matrix, matrix.T, 1e-5, 0, equal_nan=True):
            return False
        is_telling |= bool(np.triu(matrix, 1).any())
    return is_telling


def _layout(sample: Observations, rows: Rows) -> Layout | None:
    shape = tuple(sample.values.shape[1:])
    if (layout := sample.layout or (Layout(shape) if len(shape) > 1 else None)) is None:
        return None
    if len(layout.shape) == 2 and layout.shape[0] == layout.shape[1] and not rows.is_sparse:
        layout = layout._replace(symmetric=_are_symmetric(rows, layout))
    return layout._replace(axes=tuple(axis.names for axis in sample.axes[1:]))


def _numeric(samples: Mapping[str, Any]) -> dict[str, Observations]:
    unpacked = {name: unpack(name, value) for name, value in samples.items()}
    for name, sample in unpacked.items():
        if sample.categories:
            raise ValueError(f"{name} has categorical columns, which need metric='gower'.")
    return unpacked


def _unchanged(lengths: Array) -> Array:
    return lengths


def matrix_sides(data: Data) -> tuple[slice, slice]:
    """Return the pooled rows of the first sample and of the last."""
    return slice(0, data.sizes[0]), slice(data.n - data.sizes[-1], data.n)


def require_matrix(data: Data) -> None:
    """Refuse a matrix that the host cannot hold."""
    m, n = data.sizes[0], data.sizes[-1]
    require_memory(8 * m * n, f"A {m:,} by {n:,} distance matrix", "build_graph works without one.")


def deliver(matrix: Host, like: Array | None) -> Array:
    """Move a host matrix beside ``like``, if there is one."""
    if like is None:
        return matrix
    return asarray_like(matrix if has_float64(like) else matrix.astype(np.float32), like)


def distance_matrix(data: Data, like: Array | None, backend: Backend, run: Run) -> Array:
    """Return the distances from the first sample to the last, beside ``like`` if there is one."""
    rows, columns = matrix_sides(data)
    shape = count(rows), count(columns)
    search = data.search(np.uint64(0), backend, run, pooled=len(data.sizes) == 1)
    backend = search.backend
    in_place = (
        like is not None
        and has_float64(like)
        and backend.holds(like)
        and array_api_compat.is_writeable_array(like)
    )
    if in_place:
        xp = namespace(like)
        out = xp.empty(shape, dtype=xp.float64, device=array_api_compat.device(like))
        target = backend.put(out)
    else:
        require_matrix(data)
        out = target = np.empty(shape)

    def write(a: slice, b: slice, tile: Array) -> None:
        target[a, b] = search.report(tile if in_place else to_host(tile))

    fill(write, search.exact, rows, columns, backend, run.progress)
    return out if in_place else deliver(out, like)

"""The pooled geometry: the near graph, the distances and the neighbourhoods. None has seen a label.

Up to `MOST_DENSE` rows, all distances are held. Beyond, each row's distances to some random rows,
the *landmarks*, are boiled down to a few hundred bytes as they are computed.

Nothing changes a `Geometry` once it is made, so one serves any number of tests of the same rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends import launch
from gpuwedge._backends.choose import Outcome
from gpuwedge._backends.ordered import row_sums
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, asarray_like, is_foreign, take_columns, to_host
from gpuwedge._core.files import empty_beside
from gpuwedge._core.order import Keys, pair_hash, shuffled
from gpuwedge._core.run import Run
from gpuwedge._distances.data import Data
from gpuwedge._distances.landmarks import (
    MOST_LANDMARKS,
    Embedding,
    Plane,
    cap,
    far_rows,
    from_centre,
)
from gpuwedge._distances.search import Search, matrix_search
from gpuwedge._engine import origin_of
from gpuwedge._formulas.weights import WeightedEdges, weighted_edges
from gpuwedge._graphs.build import build, near_graph_options
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.lengths import Lengths, in_stretches
from gpuwedge._inference.measure.scores import Scores, tie_spans
from gpuwedge._inputs.design import Design
from gpuwedge._permutation import Engine

MOST_DENSE = 3000
_FEWEST_LANDMARKS = 256
_LANDMARK_ENTRIES = 2**23  # rows times landmarks, where that allows more than the fewest
_ROWS_FOR_A_SUM = 512  # with fewer in each stratum or subject, the sums outweigh the rows
_BYTES_FOR_A_PAIR = 64  # on a GPU: its length, and the scratch of a step over the whole matrix
_FAR = 10  # times the typical distance from the centre, beyond which a row's weight is limited
_NAMED = 100  # likewise, beyond which it is named
_STEPS = 127
_PLANE_LANDMARKS = 200
_LARGEST_BYTE = 127
_SMALLEST_CELL = 50  # rows, on average: fewer could not stand out among thousands of cells


def has_all_lengths(n: int) -> bool:
    """Tell whether the rows are few enough for a matrix of all lengths."""
    return n <= MOST_DENSE


def coordinates_stay_on_gpu(design: Design) -> bool:
    """Tell whether less comes back from a GPU if the rows' coordinates stay there."""
    sums = design.n_units if design.has_subjects else len(design.sizes)
    return len(design.unit_of) >= _ROWS_FOR_A_SUM * sums


def geometry_stays_on_gpu(design: Design) -> bool:
    """Tell whether a geometry is better left on a GPU. A matrix of all lengths always is."""
    return has_all_lengths(len(design.unit_of)) or coordinates_stay_on_gpu(design)


def choose_landmarks(search: Search, key: np.uint64, factor: float) -> tuple[Host, Embedding]:
    """Pick random rows, less any that are ``factor`` times as remote as the others."""
    number = min(max(_FEWEST_LANDMARKS, _LANDMARK_ENTRIES // search.n), MOST_LANDMARKS)
    landmarks = shuffled(key, search.n)[:number]
    lengths = search.among(landmarks)
    kept = np.delete(np.arange(len(landmarks)), far_rows(from_centre(lengths), factor))
    return landmarks[kept], Embedding.fit(lengths[kept][:, kept], squared=False, faithful=True)


def closeness_weights(lengths: Array, k: int) -> Array:
    """Weigh each row's k nearest columns from 127 down to nearly 0, as bytes.

    Tied columns share their weights equally, so the order of the rows decides nothing.
    """
    k = min(k, lengths.shape[1])
    below = np.append(0, np.cumsum(np.arange(k, 0, -1))) * (_LARGEST_BYTE / k)
    if is_foreign(lengths):
        starts, stops = launch.tie_spans(lengths)
        below = asarray_like(below, lengths)
        of_ties = below[np.minimum(stops, k)] - below[np.minimum(starts, k)]
        return np.rint(of_ties / (stops - starts)).astype(np.int8)

    # On the host, only the k nearest are sorted.
    nearest = np.argpartition(lengths, k - 1, axis=1)[:, :k]
    order = np.take_along_axis(lengths, nearest, 1).argsort(axis=1)
    nearest = np.take_along_axis(nearest, order, 1)
    values = np.take_along_axis(lengths, nearest, 1)
    starts, stops = tie_spans(values)
    is_last = lengths == values[:, -1:]
    beyond = starts[:, -1:] + np.count_nonzero(is_last, axis=1, keepdims=True)
    sizes = np.where(stops == k, beyond, stops) - starts
    shared_weights = np.rint((below[stops] - below[starts]) / sizes).astype(np.int8)
    weights = is_last * shared_weights[:, -1:]
    np.put_along_axis(weights, nearest, shared_weights, 1)
    return weights


def cells_of(graph: Graph, key: np.uint64) -> tuple[Any, Host]:
    """Cut many rows into cells. Return who is in each, as (rows, cells), and each row's cell.

    A row joins the random row that the graph leads to soonest. A cluster that no edge leaves is a
    cell of its own, or several, so a small one is found among millions of rows.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components, dijkstra

    n = graph.n_nodes
    cell_size = max(_SMALLEST_CELL, round(n ** (1 / 3)))
    seeds = shuffled(key, n)[: max(1, n // cell_size)]
    first, second = graph.edges.T.astype(np.int32)
    steps = graph.levels + pair_hash(key, first, second) / 2.0**64  # ties would follow the labels
    links = sparse.csr_array((steps, (first, second)), shape=(n, n))
    owner = dijkstra(links, False, seeds, return_predecessors=True, min_only=True)[2]
    lost = np.flatnonzero(owner < 0)
    if lost.size:
        owner[lost] = n + connected_components(links[lost][:, lost], directed=False)[1]
    cell = np.unique(owner, return_inverse=True)[1]
    return sparse.csr_array((np.ones(n, np.float32), (np.arange(n), cell))), cell


def middle_size(n: int) -> int:
    """Return the rows in a neighbourhood of the middle scale."""
    return int(n**0.6)


class Distances(NamedTuple):
    """What the distances give. Each array has a row for each row of the data."""

    lengths: Array | None
    """All of them, if they are held, with those of far rows limited."""
    longest: float
    coordinates: Array | None
    """Otherwise, bytes whose squared distances stand for the lengths, given ``step_sizes``."""
    step_sizes: Host | None
    closeness: Array
    """Rank weights on the nearest rows, itself included; or else on the nearest landmarks."""
    mean_distances: Host
    places: Host
    shares: Host
    """Two coordinates for a picture, and each one's share of the variance."""
    far: Host

    @property
    def landmarks(self) -> int | None:
        return None if self.lengths is not None else self.closeness.shape[1]


def all_distances(lengths: Array, key: np.uint64, run: Run) -> Distances:
    """Take the whole matrix. What is as large as that stays beside it."""
    n = len(lengths)
    closeness = empty_beside(lengths, (n, n), np.int8, run.host_memory)

    def weigh_neighbours(span: slice) -> None:
        closeness[span] = closeness_weights(lengths[span], middle_size(n) + 1)

    in_stretches(weigh_neighbours, lengths, run.workers)

    # One very far row would otherwise be all that the wide parts see.
    remoteness = from_centre(lengths)
    far = far_rows(remoteness, _FAR)
    if far.size:
        capped = to_host(lengths).copy()
        cap(capped, far)
        lengths = asarray_like(capped, lengths)
    longest = float(lengths.max()) or 1.0

    chosen = shuffled(key, n)[:_PLANE_LANDMARKS]
    to_chosen = to_host(take_columns(lengths, chosen)) / longest
    plane = Plane.fit(to_chosen[chosen])
    places = plane(to_chosen)

    # Sums of whole numbers do not depend on the rows' order, so equal rows stay tied.
    def sum_rows(span: slice) -> Host:
        return to_host(np.rint(lengths[span] / longest * 2.0**38).sum(axis=1))

    sums = np.concatenate(in_stretches(sum_rows, lengths, run.workers))
    named = far_rows(remoteness, _NAMED)
    return Distances(
        lengths, longest, None, None, closeness, sums, places, plane.shares(places), named
    )


@dataclass(frozen=True)
class _Digest:
    """Turns lengths to the landmarks into the arrays of `Distances`."""

    embedding: Embedding
    plane: Plane
    nearest: int
    step_sizes: Host

    def __call__(self, lengths: Array) -> tuple[Array, ...]:
        unit = self.embedding.unit
        mean_distances = row_sums(lengths / unit)
        capped = np.minimum(lengths, _FAR * unit)
        steps = np.rint(self.embedding(capped) / self.step_sizes).clip(-_STEPS, _STEPS)
        closeness = closeness_weights(lengths, self.nearest)
        return steps.astype(np.int8), closeness, mean_distances, self.plane(capped)


def landmark_distances(search: Search, key: np.uint64, stay: bool) -> Distances:
    """Measure each row's distances to the landmarks. ``stay``: the bytes may stay on a GPU."""
    landmarks, embedding = choose_landmarks(search, key, _FAR)
    nearest = max(3, len(landmarks) * middle_size(search.n) // search.n)
    plane = Plane.fit(search.among(landmarks))
    digest = _Digest(embedding, plane, nearest, 1.5 * embedding.extents / _STEPS)
    coordinates, closeness, *small = search.to_landmarks(landmarks, digest, stay)
    mean_distances, places = map(to_host, small)
    far = far_rows(mean_distances, _NAMED)
    steps = digest.step_sizes
    shares = plane.shares(places)
    return Distances(None, 1.0, coordinates, steps, closeness, mean_distances, places, shares, far)


class Outline(NamedTuple):
    """The little that a result needs of a geometry."""

    graph: Graph
    key: np.uint64
    landmarks: int | None = None
    places: Host | None = None
    shares: Host | None = None
    far: Host = np.zeros(0, np.int64)
    neighbourhood_of: Host | None = None
    """For each row, where rows share neighbourhoods."""
    regressor: Host | None = None
    """What a figure colours the rows by, where no neighbourhood is tested."""


@dataclass(frozen=True)
class Geometry:
    """What the parts are made from."""

    graph: Graph
    distances: Distances
    lengths: Lengths
    key: np.uint64
    """Chooses cells, and the rows that a figure shows."""
    scores: Scores | None = None
    """Only data with features has them."""

    @cached_property
    def edges(self) -> WeightedEdges:
        return weighted_edges(self.graph)

    def run_on(self, engine: Engine, job: Callable[["Geometry"], Outcome]) -> Outcome:
        """Give it to a job, on the GPU that holds it. If that is full, it comes to the host."""
        return engine.on_backend(lambda backend: job(self if backend.is_gpu else self._on_host()))

    def _on_host(self) -> "Geometry":
        """Return it with nothing left on a GPU."""

        def fetched(holder: Any) -> Any:
            return holder and type(holder)(*(to_host(a) if is_foreign(a) else a for a in holder))

        lengths = self.lengths
        if is_foreign(lengths.matrix):
            lengths = replace(lengths, matrix=to_host(lengths.matrix))
        distances = fetched(self.distances)
        return replace(self, distances=distances, lengths=lengths, scores=fetched(self.scores))

    def outline(self) -> Outline:
        distances = self.distances
        picture = distances.places, distances.shares
        return Outline(self.graph, self.key, distances.landmarks, *picture, distances.far)


def _key_of(run: Run) -> np.uint64:
    return Keys.from_key(run.keys.landmarks).blocks


def measure(
    data: Data,
    run: Run,
    engine: Engine,
    approximate: object = False,
    sets: Sequence[Host] = (),
    score: Callable[[Run, Backend], Scores | None] = lambda *_: None,
    may_stay_on_gpu: bool = False,
) -> Geometry:
    """Measure some rows.

    Where they are too many for a matrix, the lengths within ``sets`` of them are kept instead.
    ``score`` gives the features' scores, which may stay on a GPU in any case.
    """
    options = near_graph_options(data.n, approximate)
    origin = origin_of(data, options, run.seed)
    key = run.keys.landmarks

    def of_search(search: Search, backend: Backend) -> Geometry:
        if not has_all_lengths(data.n):
            graph = build(search, options, origin, backend, run)
            lengths = Lengths.of(search, sets)
            distances = landmark_distances(search, key, may_stay_on_gpu)
            return Geometry(graph, distances, lengths, _key_of(run))
        stay = may_stay_on_gpu and backend.reserve(_BYTES_FOR_A_PAIR * data.n**2)
        matrix = search.matrix(run.host_memory, stay)
        matrix = backend.put(matrix) if stay else matrix  # the host may have measured it
        in_matrix = matrix_search(matrix, search.key, backend, search.report)
        graph = build(in_matrix, options, origin, backend, run)
        distances = all_distances(matrix, key, run)
        return Geometry(graph, distances, Lengths(data.n, matrix, search.report), _key_of(run))

    geometry = engine.searching(data, run.keys.ties, of_search)
    run.kept(geometry.graph)
    return replace(geometry, scores=engine.on_backend(partial(score, run)))


def measure_matrix(
    data: Data, lengths: Lengths, run: Run, engine: Engine, approximate: object
) -> Geometry:
    """Make the geometry of all lengths between the rows of ``data``, which are known."""
    matrix = lengths.matrix
    assert matrix is not None
    options = near_graph_options(data.n, approximate)
    origin = origin_of(data, options, run.seed)

    def build_graph(backend: Backend) -> Graph:
        search = matrix_search(matrix, run.keys.ties, backend, lengths.report)
        return build(search, options, origin, backend, run)

    graph = run.kept(engine.on_backend(build_graph))
    distances = all_distances(matrix, run.keys.landmarks, run)
    return Geometry(graph, distances, lengths, _key_of(run))


def unmeasured(data: Data, run: Run) -> Outline:
    """Return the outline of rows whose distances are not needed. Its graph has no edges."""
    origin = origin_of(data, near_graph_options(data.n, False), run.seed)
    origin = replace(origin, kind="given", k=1, weights=None, approximate=False)
    edges = np.empty((0, 2), np.int64)
    return Outline(Graph._from_parts(edges, data.n, None, edges[:, 0], origin), _key_of(run))

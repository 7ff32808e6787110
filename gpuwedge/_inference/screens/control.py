"""The control, prepared once: its coordinates, its neighbours within strata, and its columns."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._backends.subsets import NEIGHBOURS, RowTable
from gpuwedge._backends.whole import Coordinates
from gpuwedge._core.arrays import Host, count, densified, groups_of, is_sparse, narrow, spans
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.order import shuffled
from gpuwedge._core.run import Run
from gpuwedge._core.threads import map_tasks, run_tasks
from gpuwedge._distances.data import Data
from gpuwedge._inference.screens.columns import Columns
from gpuwedge._inference.screens.space import METRICS, Space
from gpuwedge._inference.screens.sweep import (
    Lists,
    Sweep,
    in_order,
    lists_of,
    no_lists,
    on_device,
    side_of,
)

_SHARE_ASIDE = 0.15
_MOST_ASIDE = 2000
_FEWEST_ASIDE = 60
_SMALLEST_SPARING = 4  # rows in a stratum that can spare one
_FITTED_ENTRIES = 2**24  # of the rows that are set aside, which are made dense
_ENTRIES = 2**21  # of rows that are read at a time
_WIDEST_ROW = 512  # the lengths to the landmarks take as much room as so many features


class Encoded(NamedTuple):
    """Some rows as a test needs them."""

    coordinates: Coordinates
    table: RowTable
    n_far: int


@dataclass(frozen=True)
class Encoder:
    """All that is fitted to the rows that are set aside."""

    space: Space
    columns: Columns

    def __call__(self, rows: Any, strata: Host, threads: int = 1) -> Encoded:
        from scipy import sparse

        def encode(span: slice) -> Encoded:
            values = self.space.values(rows[span], strata[span])
            coordinates, n_far = self.space.coordinates(values)
            return Encoded(coordinates, self.columns(values, coordinates), n_far)

        stretches = spans(len(strata), _ENTRIES // max(rows.shape[1], _WIDEST_ROW))
        pieces = map_tasks(encode, stretches, threads)
        if len(pieces) == 1:
            return pieces[0]
        values = [piece.coordinates.values for piece in pieces]
        coordinates = Coordinates(
            sparse.vstack(values, "csr") if is_sparse(values[0]) else np.vstack(values),
            np.concatenate([piece.coordinates.squares for piece in pieces]),
        )
        table = pieces[0].table._replace(
            columns=np.vstack([piece.table.columns for piece in pieces]),
            values=np.vstack([piece.table.values for piece in pieces]),
        )
        return Encoded(coordinates, table, sum(piece.n_far for piece in pieces))


class Stratum(NamedTuple):
    """Where one stratum's rows lie in the control."""

    tested: slice
    aside: slice

    @property
    def size(self) -> int:
        return sum(span.stop - span.start for span in self)


class Totals(NamedTuple):
    """The sums of a `RowTable`'s columns, of their squares, and of its values."""

    columns: Host
    squares: Host
    values: Host

    @classmethod
    def of(cls, table: RowTable, rows: slice) -> "Totals":
        columns = table.columns[rows]
        squares = np.einsum("ij,ij->j", columns, columns, dtype=np.int64)
        return cls(columns.sum(axis=0, dtype=np.int64), squares, table.values[rows].sum(axis=0))


@dataclass(frozen=True)
class Control:
    """Its tested rows come first, stratum by stratum. Then come those that are set aside."""

    encoder: Encoder
    strata: dict[int, Stratum]
    coordinates: Coordinates
    distance_sums: Host
    """Each row's summed distances to the others of its stratum."""
    n_far: int
    key: np.uint64

    # These are of the tested rows alone.
    table: RowTable
    totals: dict[int, Totals]
    lists: Lists
    strengths: Host
    """The summed weights that each row has in the others' lists."""


def set_aside(data: Data, strata: Host, run: Run) -> Host | None:
    """Choose among the controls, whose strata these are. Return None if none can be prepared."""
    if data.name not in METRICS:
        return None
    share = min(_SHARE_ASIDE, _MOST_ASIDE / len(strata))
    order = shuffled(run.keys.thinning, len(strata))
    is_aside = np.zeros(len(strata), bool)
    for _, places in groups_of(strata[order]):
        if len(places) >= _SMALLEST_SPARING:
            is_aside[order[places[: math.ceil(share * len(places))]]] = True
    return is_aside if is_aside.sum() >= _FEWEST_ASIDE else None


def weights_in(lists: Host, size: int) -> Host:
    """Return each of so many rows' summed weights in some lists, whose nearest come last."""
    weights = np.broadcast_to(np.arange(1.0, NEIGHBOURS + 1), lists.shape)
    return np.bincount(lists.ravel() + 1, weights.ravel(), size + 1)[1:].astype(np.int32)


def held(coordinates: Coordinates, backend: Backend) -> Coordinates:
    """Keep some rows on a GPU, if they leave it room."""
    fits = 8 * coordinates.values.size <= backend.memory // 4
    return on_device(coordinates, backend) if backend.is_gpu and fits else coordinates


def _fit(data: Data, rows: Host, strata: Host, n_strata: int, n_controls: int, run: Run) -> Encoder:
    """Fit all that needs it to some rows, which are set aside."""
    most = max(2 * _FEWEST_ASIDE, _FITTED_ENTRIES // data.d)
    chosen = shuffled(run.keys.landmarks, len(rows))[:most]
    fitted = densified(data.full_rows(rows[chosen])).astype(np.float64)
    space = Space.fit(data, fitted, strata[chosen], n_strata)
    values = space.values(fitted, strata[chosen])
    return Encoder(space, Columns(values, space.coordinates(values)[0], n_controls))


def _neighbours(
    coordinates: Coordinates, strata: list[Stratum], space: Space, run: Run, backend: Backend
) -> tuple[Lists, Host]:
    """Return the tested rows' lists, and all rows' summed distances, within their strata."""
    n_rows = len(coordinates.squares)
    ids = np.arange(n_rows, dtype=np.int32)
    lists = no_lists(n_rows)
    sweep = Sweep(space.is_squared, run.keys.ties, backend)
    coordinates = held(coordinates, backend)
    sums = np.empty(n_rows)

    def measure(task: tuple[Stratum, slice]) -> int:
        (tested, aside), rows = task
        some = coordinates.take(rows)
        own = side_of(ids[rows], backend, lists.take(rows))
        sums[rows] = sweep(some, coordinates.take(tested), (own, side_of(ids[tested], backend)))[0]
        sums[rows] += sweep(some, coordinates.take(aside))[0]
        lists.lengths[rows], lists.ids[rows] = in_order(lists_of(own), ids[rows], run.keys.ties)
        return count(rows)

    tasks = [
        (stratum, narrow(rows, span))
        for stratum in strata
        for rows in stratum
        for span in spans(count(rows), backend.tile_edge)
    ]
    with progress_bar(run.progress, "controls", n_rows) as advance:
        for done in run_tasks(measure, tasks, backend.threads):
            advance(done)
    n_tested = strata[-1].tested.stop
    return lists.take(slice(0, n_tested)), sums


def prepare(
    data: Data, rows: Host, strata: Host, is_aside: Host, run: Run, backend: Backend
) -> Control:
    """Prepare some ``rows`` of the data. Each has a stratum, and may be set aside."""
    n_strata = int(strata.max()) + 1
    encoder = _fit(data, rows[is_aside], strata[is_aside], n_strata, len(rows), run)
    order = np.lexsort((strata, is_aside))
    encoded = encoder(data.full_rows(rows[order]), strata[order], run.workers)

    sizes = np.bincount(strata + n_strata * is_aside, minlength=2 * n_strata)
    stops = np.cumsum(sizes).tolist()
    stretches = list(map(slice, [0, *stops], stops))
    by_code = {at: Stratum(*stretches[at::n_strata]) for at in np.unique(strata).tolist()}
    lists, sums = _neighbours(encoded.coordinates, [*by_code.values()], encoder.space, run, backend)

    n_tested = len(lists.ids)
    table = encoded.table
    table = table._replace(columns=table.columns[:n_tested], values=table.values[:n_tested])
    return Control(
        encoder,
        by_code,
        encoded.coordinates,
        sums,
        encoded.n_far,
        run.keys.ties,
        table,
        {code: Totals.of(table, stratum.tested) for code, stratum in by_code.items()},
        lists,
        weights_in(lists.ids, n_tested),
    )

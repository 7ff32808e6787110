"""What a back end supplies."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuwedge._backends.batches import Batch, Draw, PairWeights, RankedColumns
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.regions import Membership, Regions
from gpuwedge._backends.subsets import Pool, RowTable, SubsetSums
from gpuwedge._backends.whole import Coordinates, Tile
from gpuwedge._core.arrays import Array, Host

ABSOLUTE_CHUNK = 256
"""`Shortcuts.absolute_bounds` sums this many features in float32 at a time."""


class KernelError(Exception):
    """A tuned kernel did not compile. Its arguments are the kernel's file and the cause."""


failed_kernels: dict[str, str] = {}
"""The cause for each such file. Slower code takes its place for the rest of the process."""


class Term(IntEnum):
    """What one feature's difference adds to a distance."""

    SQUARE = 0
    ABSOLUTE = 1
    LARGEST = 2  # the absolute difference, combined by maximum
    UNEQUAL = 3
    CAPPED = 4  # the absolute difference up to 1, and 0 where a value is NaN
    PRESENT = 5  # 1 where neither value is NaN


class Side(NamedTuple):
    """The rows, or the columns, of a tile.

    ``values`` and ``neighbours`` hold each one's least entries so far under (value, pair hash), in
    an order that is the back end's own, padded with (inf, -1). They are None for a side that keeps
    no lists. Pairs within a group are never listed.
    """

    ids: Array
    groups: Array
    values: Array | None
    neighbours: Array | None


class Counter(Protocol):
    """The sums of a job under many permutations, which lie along the last axis.

    The sums stay on the back end's device. The permutations asked for are followed by others, up to
    some multiple of 32.
    """

    batch: int
    """The permutations that one call should take: a multiple of 512, or for a table of 32."""

    threads: int
    """The calls that may run at once."""

    def drawn(self, start: int, stop: int) -> Array:
        """Sum under the random permutations with these numbers. ``start`` is such a multiple."""

    def given(self, labels: Array, size: int) -> Array:
        """Sum under the first so many of these permutations, which are laid out as in a `Batch`."""


TreeQuery = Callable[[Host, int, Host, bool | None], tuple[Host, Host, Host]]
"""(rows, width, groups, progress) -> (rows, lengths, ids) of the nearest in other groups."""


class SparseRows(NamedTuple):
    """Rows in CSR form, with sorted indices, whose other coordinates follow from a formula.

    Where row i stores nothing, feature f is ``(zeros[f] - shifts[i]) / divisors[i]``. ``zeros`` is
    empty where it would hold only 0.
    """

    indptr: Host
    indices: Host
    values: Host
    zeros: Host
    shifts: Host
    divisors: Host
    d: int


TILE = 96
"""The screen takes rows in tiles of this many."""


class Rounded(NamedTuple):
    """Some rows in int16, in the order in which the screen visits them. See `cpu.screen`."""

    size: int
    pairs: Host
    panels: Host
    halves: Host
    """Half each squared length, rounded down."""
    centres: Host
    """Each tile's mean, as pairs."""
    places: Host
    """Each row's place among the float32 rows."""
    shrunk: Host
    ids: Host
    groups: Host
    tile_groups: Host
    """The group of all rows of a tile, or -1."""


class Least(NamedTuple):
    """The screen's lists, each in falling order of its keys, and the bars of their last entries."""

    keys: Host
    ids: Host
    bars: Host


class Rule(NamedTuple):
    """How the screen turns its integers into lengths."""

    scale: float
    """The integer units in a length of 1."""
    unit: float
    """1 over the square of that."""
    error: float
    """The most by which rounding changes a length, in integer units."""
    trusted: float
    """From this half of a squared length on, that error is too small to matter."""
    kept: float
    """The share of a float32 sum that rounding cannot explain."""


class Bounds(NamedTuple):
    """For each of some rows, a place in the order of edges."""

    lengths: Host
    hashes: Host


class Shortcuts(Protocol):
    """Faster ways to results that the other operations give too. They take host arrays."""

    def sift(
        self, candidates: Any, now: Bounds, before: Bounds, key: np.uint64
    ) -> tuple[Host, Host, Host]:
        """Do `_graphs.known.sift`."""

    def whole_tile(self, left: Coordinates, right: Coordinates, is_squared: bool) -> Tile:
        """Do `whole.tile` of dense rows."""

    def stir(self, *arguments: Any) -> int:
        """Do `swaps.stir`."""

    def sparse_sums(self, rows: SparseRows, i: Host, j: Host, term: Term) -> Host:
        """Return the exact sum for each pair of rows i and j, with the bits of the dense sum."""

    def add_product(self, left: Any, right: Any, out: Host) -> None:
        """Add the product of two float64 CSR arrays to a dense one."""

    def absolute_bounds(self, left: Host, right: Host, term: Term, exact: bool) -> Host:
        """Return a tile of lower bounds on the sums of an ABSOLUTE or a LARGEST term.

        ``exact``: float32 rounds nothing of these rows, so the bounds need no margin.
        """

    @property
    def screen(self) -> Any:
        """The module `cpu.screen`, or None on a CPU where a float32 product is faster."""


class Backend(Protocol):
    """The operations whose speed matters. All give the same bits, `product` aside."""

    name: str
    is_gpu: bool
    """It has a memory of its own, runs beside the host, and its arrays take NumPy's functions."""
    threads: int
    """The tasks to run at once."""
    memory: int
    """The budget for scratch arrays, in bytes."""
    tile_edge: int
    """The best side of a tile where memory allows it."""

    @property
    def host(self) -> "Backend":
        """The back end for the steps that stay on the CPU. It may be this one."""

    @property
    def shortcuts(self) -> Shortcuts | None:
        """What only the tuned CPU kernels offer."""

    @property
    def product_error(self) -> float:
        """The relative error with which `product` may read a float32 operand. TF32 has 2**-10."""

    def session(self) -> AbstractContextManager[object]:
        """Hold what a call needs, such as a thread limit, and give it back."""

    def holds(self, array: Array) -> bool:
        """Tell whether `put` would share this array's memory rather than copy it."""

    def put(self, array: Array) -> Array:
        """Return an array in this back end's namespace and on its device."""

    def reserve(self, size: int) -> bool:
        """Take so many bytes out of the budget, for arrays that stay on a GPU. Tell if they fit."""

    def product(self, left: Array, right: Array) -> Array:
        """Return ``left @ right.T``, summed in any order. See `product_error`.

        The thread's next product may overwrite it.
        """

    def whole_product(self, left: Array, right: Array) -> Array:
        """Return ``left @ right`` in float32, of whole numbers up to 2**11 in any dtype.

        The thread's next product may overwrite it.
        """

    def tile_sums(self, left: Array, right: Array, term: Term) -> Array:
        """Return the exact sum for each row of ``left`` with each row of ``right``."""

    def roots(self, sums: Array) -> Array:
        """Return correctly rounded square roots."""

    def pair_sums(self, left: Array, right: Array, i: Host, j: Host, term: Term) -> Host:
        """Return the exact sum for each pair ``left[i]``, ``right[j]``.

        On a GPU, ``i`` and ``j`` may be there too.
        """

    def new_lists(self, shape: tuple[int, int], dtype: str) -> tuple[Array, Array]:
        """Return empty values and neighbours for `select`."""

    def select(self, tile: Array, rows: Side, columns: Side, key: np.uint64) -> None:
        """Offer a tile's entries, negative ones as zero, to the lists of both sides."""

    def forests(self, pairs: Host, n: int, k: int) -> Host:
        """Return which of k successive spanning forests takes each sorted edge, or 0."""

    def tree(
        self, points: Callable[[], Host], term: Term, rooted: bool, key: np.uint64
    ) -> TreeQuery | None:
        """Index few-dimensional points, or return None. ``rooted``: a length is a sum's root."""

    def counter(self, job: CountJob) -> Counter:
        """Prepare to sum a graph's edges within two samples."""

    def table_counter(self, job: TableJob) -> Counter:
        """Prepare to sum a graph's edges for each pair of groups."""

    def permutations(self, scheme: PermutationScheme) -> Draw:
        """Prepare to draw a scheme's random permutations."""

    def batch_size(self, scheme: PermutationScheme) -> int:
        """Return the permutations that the next three calls should take at a time."""

    def column_sums(self, columns: Array) -> Callable[[Batch, slice], Array]:
        """Prepare to sum a span of the columns against each regressor.

        The sums are whole float64 numbers, of shape (columns, regressors, permutations).
        """

    def quadratic_form(self, weights: PairWeights) -> Callable[[Batch], Array]:
        """Prepare to take z'Wz of each regressor z, as float64 of (regressors, permutations)."""

    def max_t(self, ranked: RankedColumns) -> Callable[[Batch], tuple[Array, Array]]:
        """Prepare to find each permutation's largest score, and the columns' exceedances."""

    def own_sums(self, table: Host) -> Callable[[Batch], Array]:
        """Prepare to sum ``table[u, r]`` z_ur² over units and regressors: a diagonal's form."""

    def subset_sums(self, control: RowTable, pools: Sequence[Pool]) -> SubsetSums:
        """Prepare to sum over random subsets of some pools. The sums come to the host."""

    def compare(self, sums: Array, size: int, regions: Regions) -> Membership:
        """Find which of the first ``size`` permutations of a counter's output lie in regions."""

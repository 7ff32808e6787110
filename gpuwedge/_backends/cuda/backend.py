"""The CUDA back end, and the memory that it may take."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from gpuwedge._backends.batches import Batch, Draw, PairWeights, RankedColumns
from gpuwedge._backends.cuda import maps, tensor_cores
from gpuwedge._backends.cuda.counts import BitSampler, CudaCounter, CudaTableCounter, Shuffler
from gpuwedge._backends.cuda.subsets import CudaSubsets
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.launch import DTYPES, WARP, launch
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.portable import counts, products
from gpuwedge._backends.portable.neighbours import Product
from gpuwedge._backends.protocol import Backend, Counter, Side, Term, TreeQuery
from gpuwedge._backends.regions import Membership, Regions
from gpuwedge._backends.subsets import Pool, RowTable, SubsetSums
from gpuwedge._core.arrays import Array, Host, device_kind, spans, to_host
from gpuwedge._core.run import Run, is_out_of_memory


def _unused(cupy: Any) -> int:
    """Return the bytes that nothing holds. A full device cannot even tell."""
    try:
        return cupy.cuda.Device().mem_info[0]
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if not is_out_of_memory(error):
            raise
        return 0


def _release_pytorchs_cache(device: int, unused: int) -> None:
    """CuPy cannot take the blocks that PyTorch keeps for later, until PyTorch gives them back."""
    torch = sys.modules.get("torch")
    if torch is not None and torch.cuda.is_initialized():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        if cached > unused:
            torch.cuda.empty_cache()


def _largest_block(cupy: Any, most: int, least: int) -> int:
    """Try an allocator for its room, in halves. RMM's pool does not say how much it has left."""
    while most > least:
        with suppress(MemoryError):
            cupy.empty((most,), dtype=np.uint8)
            return most
        most //= 2
    return least


def available(cupy: Any, device: int) -> int:
    """Return the bytes that CuPy could allocate on a device."""
    with cupy.cuda.Device(device):
        _release_pytorchs_cache(device, _unused(cupy))
        unused, pool = _unused(cupy), cupy.get_default_memory_pool()
        if cupy.cuda.get_allocator() != pool.malloc:
            total = cupy.cuda.runtime.getDeviceProperties(device)["totalGlobalMem"]
            return _largest_block(cupy, total // 2, unused)
        room = unused + pool.free_bytes()
        return min(room, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else room


_SHARE_OF_FREE = 0.7
_SPARE = 0.15  # of the free memory: data may take it, since it leaves no gaps as scratch arrays do
_LAUNCH_TERMS = 2**32  # float64 terms in one launch: a fraction of a second on a slow GPU
_QUEUED_TILES = 16  # more would run on for too long after Ctrl-C


class _StreamOf(NamedTuple):
    """PyTorch's stream under the CUDA stream protocol, which only its recent versions speak."""

    stream: Any

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.stream.cuda_stream


class CudaBackend:
    """``host`` does what stays on the CPU. ``like`` is the input, if it is on this GPU.

    One thread feeds the device. The host's own steps use the threads of ``host``.
    """

    name = "cupy"
    is_gpu = True
    threads = 1
    tile_edge = 16_384
    shortcuts = None

    def __init__(self, cupy: Any, run: Run, device: int, host: Backend, like: Array | None) -> None:
        self._cupy, self._device, self.host, self._like = cupy, device, host, like
        self._product = Product(self.put)
        self._queued = 0
        free = available(cupy, device)
        self.memory = int(min(_SHARE_OF_FREE * free, run.working_memory or free))
        self._spare = 0 if run.working_memory else int(_SPARE * free)

    @property
    def product_error(self) -> float:
        return self._product.error

    @contextmanager
    def session(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(self._cupy.cuda.Device(self._device))
            if array_api_compat.is_torch_array(self._like):
                # PyTorch exports a tensor only from its own current device. It reuses a freed one
                # as soon as its own stream allows, so our kernels must be on that stream.
                theirs = sys.modules["torch"].cuda
                stack.enter_context(theirs.device(self._device))
                stream = _StreamOf(theirs.current_stream(self._device))
                stack.enter_context(self._cupy.cuda.Stream.from_external(stream))
            stack.enter_context(self.host.session())
            yield
            self._wait()  # the caller may read a result on another stream

    def _wait(self) -> None:
        if self._queued:
            self._cupy.cuda.get_current_stream().synchronize()
        self._queued = 0

    def _queue_tile(self) -> None:
        if self._queued >= _QUEUED_TILES:
            self._wait()
        self._queued += 1

    def holds(self, array: Array) -> bool:
        return device_kind(array) == "cuda" and array.__dlpack_device__()[1] == self._device

    def put(self, array: Array) -> Array:
        if not self.holds(array):
            return self._cupy.asarray(np.ascontiguousarray(to_host(array)))
        return array if isinstance(array, self._cupy.ndarray) else self._cupy.from_dlpack(array)

    def reserve(self, size: int) -> bool:
        left = self.memory + self._spare - size
        if left < size // 10:  # too little for scratch arrays
            return False
        self.memory, self._spare = min(self.memory, left), 0
        return True

    def product(self, left: Array, right: Array) -> Array:
        return self._product(left, right)

    def whole_product(self, left: Array, right: Array) -> Array:
        return tensor_cores.whole_product(self._cupy, left, right)

    def _operand(self, block: Array) -> tuple[Array, np.int32]:
        if block.dtype.name not in DTYPES:
            block = block.astype(np.float64)
        return self._cupy.ascontiguousarray(block), np.int32(DTYPES.index(block.dtype.name))

    def tile_sums(self, left: Array, right: Array, term: Term) -> Array:
        (left, left_dtype), other = self._operand(left), self._operand(right)
        columns, d = right.shape
        out = self._cupy.empty((left.shape[0], columns), dtype=np.float64)
        for span in spans(left.shape[0], max(16, _LAUNCH_TERMS // (columns * d))):
            rows = span.stop - span.start
            sizes = np.int64(rows), np.int64(columns), np.int64(d), np.int32(term)
            blocks = -(-rows // 16) * -(-columns // 16)
            self._queue_tile()
            arguments = left[span], left_dtype, *other, *sizes, out[span]
            launch(self._cupy, "sums.tile_sums", 256 * blocks, arguments)
        return out

    def roots(self, sums: Array) -> Array:
        return self._cupy.sqrt(sums)

    def pair_sums(self, left: Array, right: Array, i: Host, j: Host, term: Term) -> Host:
        out = self._cupy.empty((len(i),), dtype=np.float64)
        ends = (self.put(end.astype(np.int32, copy=False)) for end in (i, j))
        sizes = np.int64(len(i)), np.int64(left.shape[1]), np.int32(term)
        arguments = *self._operand(left), *self._operand(right), *ends, *sizes, out
        launch(self._cupy, "sums.pair_sums", WARP * len(i), arguments)
        return out.get()

    def new_lists(self, shape: tuple[int, int], dtype: str) -> tuple[Array, Array]:
        return self._cupy.full(shape, np.inf, dtype), self._cupy.full(shape, -1, np.int32)

    def select(self, tile: Array, rows: Side, columns: Side, key: np.uint64) -> None:
        self._queue_tile()
        tile = self._cupy.ascontiguousarray(tile)
        for name, side, other, block in (
            ("rows", rows, columns, 256),
            ("columns", columns, rows, 1024),
        ):
            if side.values is not None:
                size, width = side.values.shape
                arguments = (
                    tile,
                    *map(np.int64, tile.shape),
                    *side,
                    np.int32(width),
                    *other[:2],
                    key,
                )
                launch(
                    self._cupy, f"select.select_{name}_{tile.dtype}", WARP * size, arguments, block
                )

    def forests(self, pairs: Host, n: int, k: int) -> Host:
        return self.host.forests(pairs, n, k)

    def tree(
        self, points: Callable[[], Host], term: Term, rooted: bool, key: np.uint64
    ) -> TreeQuery | None:
        return self.host.tree(points, term, rooted, key)

    def counter(self, job: CountJob) -> Counter:
        return CudaCounter(self._cupy, job, self.memory)

    def table_counter(self, job: TableJob) -> Counter:
        return CudaTableCounter(self._cupy, job, self.memory)

    def permutations(self, scheme: PermutationScheme) -> Draw:
        if scheme.n_groups == 2:
            return BitSampler(self._cupy, scheme.bit_sampling())
        return Shuffler(self._cupy, scheme.shuffling(), self.memory)

    def batch_size(self, scheme: PermutationScheme) -> int:
        return products.batch_size(self, scheme)

    def column_sums(self, columns: Array) -> Callable[[Batch, slice], Array]:
        return products.column_sums(self, columns)

    def quadratic_form(self, weights: PairWeights) -> Callable[[Batch], Array]:
        return products.quadratic_form(self, weights)

    def max_t(self, ranked: RankedColumns) -> Callable[[Batch], tuple[Array, Array]]:
        """cuBLAS takes the sums, and three kernels all that follows."""
        columns_of = products.on_device(ranked.columns, self)
        scoring = list(map(self.put, (ranked.means, ranked.scales, ranked.weights)))
        thresholds = self.put(ranked.thresholds)

        def counts(batch: Batch) -> tuple[Array, Array]:
            written = products.WrittenBatch.of(batch, self)
            blocks = (
                (span, written.scaled_sums(columns_of(span), thresholds.dtype.name))
                for span in spans(len(thresholds), written.block)
            )
            return maps.step_down(blocks, batch.size, thresholds, ranked.first_pooled, scoring)

        return counts

    def own_sums(self, table: Host) -> Callable[[Batch], Array]:
        return products.own_sums(self, table)

    def subset_sums(self, control: RowTable, pools: Sequence[Pool]) -> SubsetSums:
        return CudaSubsets(self._cupy, control, pools, self.memory)

    def compare(self, sums: Array, size: int, regions: Regions) -> Membership:
        return counts.compare(sums, size, regions)

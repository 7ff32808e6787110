"""What all rows have in common: their range, and the scale of each feature.

Both come from order-free sums of blocks, so no budget, thread count or cluster changes a bit.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    has_float64,
    is_sparse,
    namespace,
    spans,
    to_host,
)
from gpuwedge._core.run import Run
from gpuwedge._core.threads import run_tasks
from gpuwedge._inputs.matrix import name_value
from gpuwedge._inputs.rows import Rows

Summary = TypeVar("Summary")

_BLOCK = 2**18  # entries summarised at a time
_PROBED_PAIRS = 64
_BITS = 30  # a feature's moments come from values rounded to this many bits of its range
_SAFE_EXPONENT = 200  # squares of data within 2**200 of 1 neither overflow nor vanish


class Fold(Protocol):
    """Summarises every block of the data, and merges the summaries in any order."""

    def __call__(
        self,
        summarise: Callable[[Rows, slice], Summary],
        merge: Callable[[Summary, Summary], Summary],
    ) -> Summary: ...


def fold_rows(
    rows: Rows,
    run: Run,
    summarise: Callable[[Rows, slice], Summary],
    merge: Callable[[Summary, Summary], Summary],
) -> Summary:
    """The `Fold` of rows in this process."""
    threads, block = (run.workers, _BLOCK) if rows.foreign is None else (1, 64 * _BLOCK)
    step = min(block, run.host_memory // (64 * threads)) // rows.d
    return reduce(merge, run_tasks(partial(summarise, rows), spans(rows.n, step), threads))


@dataclass(frozen=True)
class Scaling:
    """How values become coordinates: times ``scale``, less ``shift``, over ``spread``."""

    scale: float
    extent: float
    """No two coordinates of a feature differ by more than this."""
    whole: bool
    """All coordinates are whole numbers."""
    shift: Host | None = None
    spread: Host | None = None


def _computable(block: Array) -> Array:
    return block if has_float64(block) else to_host(block)


def _range(rows: Rows, span: slice) -> tuple[float, float, bool]:
    block = _computable(rows.take(span))
    xp = namespace(block)
    low, high = float(xp.min(block)), float(xp.max(block))
    if not (math.isfinite(low) and math.isfinite(high)):
        row, column = np.argwhere(~np.isfinite(values := to_host(block)))[0].tolist()
        raise ValueError(
            f"Found {name_value(values[row, column])} in {rows.describe_row(span.start + row)}, "
            f"{rows.describe_column(column)}. All values must be finite: drop or fill it."
        )
    whole = xp.isdtype(block.dtype, "integral") or (
        low.is_integer() and high.is_integer() and bool(xp.all(block == xp.round(block)))
    )
    return low, high, whole


def _merge_ranges(a: tuple[float, float, bool], b: Any) -> tuple[float, float, bool]:
    return min(a[0], b[0]), max(a[1], b[1]), a[2] and b[2]


def _feature_ranges(scale: float, rows: Rows, span: slice) -> tuple[Host, Host]:
    block = cast(_computable(rows.take(span)), "float64")
    xp = namespace(block)
    return to_host(xp.min(block, axis=0)) * scale, to_host(xp.max(block, axis=0)) * scale


def _merge_feature_ranges(a: tuple[Host, Host], b: tuple[Host, Host]) -> tuple[Host, Host]:
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1])


def _feature_sums(scale: float, low: Host, width: Host, rows: Rows, span: slice) -> Host:
    block = cast(_computable(rows.take(span)), "float64") * scale
    xp = namespace(block)
    steps = cast(
        (block - asarray_like(low, block)) / asarray_like(width, block) * 2.0**_BITS, "int64"
    )
    squares = steps * steps
    limbs = steps, squares >> _BITS, squares & (2**_BITS - 1)
    return np.stack([to_host(xp.sum(limb, axis=0)) for limb in limbs])


def preprocess(fold: Fold, n: int, standardize: bool, rescale: bool) -> Scaling:
    """Check that all values are finite, and choose their coordinates."""
    least, most, whole = fold(_range, _merge_ranges)
    exponent = math.frexp(max(-least, most))[1]
    extreme = (rescale or standardize) and abs(exponent) > _SAFE_EXPONENT
    scale = 2.0 ** -max(exponent, -1000) if extreme else 1.0
    if not standardize:
        return Scaling(scale, most * scale - least * scale, whole and not extreme)
    low, high = fold(partial(_feature_ranges, scale), _merge_feature_ranges)
    width = np.where(high > low, high - low, 1.0)
    sums: Host = fold(partial(_feature_sums, scale, low, width), operator.add)
    total, upper, lower = sums.astype(object)
    scatter = n * (upper * 2**_BITS + lower) - total * total
    deviation = np.sqrt(scatter.astype(np.float64) / (n * max(n - 1, 1))) / 2**_BITS
    shift = low + width * (total.astype(np.float64) / n / 2**_BITS)
    spread = np.where(high > low, width * deviation, 1.0)
    return Scaling(scale, float((width / spread).max()), False, shift, spread)


def dominant_feature(rows: Rows) -> tuple[int, float]:
    """Return the feature with the largest mean share of some pairs' squared distances, and that."""
    pairs = min(_PROBED_PAIRS, rows.n // 2)
    if pairs < 8 or not 2 <= rows.d <= _BLOCK // _PROBED_PAIRS:
        return 0, 0.0
    chosen = np.linspace(0, rows.n - 2, pairs).astype(np.int64)
    first, second = (cast(_computable(rows.take(chosen + step)), "float64") for step in (0, 1))
    xp = namespace(first)
    with np.errstate(invalid="ignore", over="ignore"):  # `preprocess` names what is not finite
        gaps = xp.abs(first - second)
        gaps = gaps / (xp.max(gaps, axis=1)[:, None] + 1e-300)
        gaps = gaps * gaps
        shares = to_host(xp.sum(gaps / (xp.sum(gaps, axis=1)[:, None] + 1e-300), axis=0))
    apart = shares.sum()  # the pairs that differ at all
    return (int(shares.argmax()), float(shares.max() / apart)) if apart >= 8 else (0, 0.0)


def drop_empty_features(rows: Rows, lanes: int) -> Rows:
    """Narrow sparse rows to the features in use. Each keeps its lane, so sums keep their bits."""
    if not all(map(is_sparse, rows.parts)):
        return rows
    from scipy import sparse

    used = np.unique(np.concatenate([[0], *(part.indices for part in rows.parts)]))
    order = np.argsort(used % lanes, kind="stable")
    lane = used[order] % lanes
    place = np.empty_like(used)
    place[order] = lanes * (np.arange(len(used)) - np.searchsorted(lane, lane)) + lane
    width = int(place.max()) + 1
    parts = [
        sparse.csr_array(
            (part.data, place[np.searchsorted(used, part.indices)], part.indptr),
            shape=(part.shape[0], width),
            copy=True,
        )
        for part in rows.parts
    ]
    origin = np.zeros(width, np.int64)
    origin[place] = used
    features = [at if rows.columns is None else rows.columns[at] for at in origin.tolist()]
    return Rows(parts, rows.names, features)

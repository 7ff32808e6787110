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
    count,
    flushes_subnormals,
    has_float64,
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
    entries = min(block, run.host_memory // (64 * threads))
    step = entries // rows.d
    if (
        rows.is_sparse
    ):  # a summary may have an entry for each feature, so smaller blocks save nothing
        step = max(entries, rows.d) * rows.n // (rows.stored + rows.n)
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
    least: float = -math.inf
    """No coordinate is below this."""
    n_features: int = 0
    """The features that the data came with, the empty ones included."""
    missing: bool = False
    """Some values are NaN, which only Gower's distance allows."""


def _computable(block: Array) -> Array:
    if flushes_subnormals(block):
        return cast(block, "float64")
    return block if has_float64(block) else to_host(block)


def _not_finite(value: float, rows: Rows, row: int, column: int) -> ValueError:
    return ValueError(
        f"Found {name_value(value)} in {rows.describe_row(row)}, {rows.describe_column(column)}. "
        "All values must be finite: drop or fill it."
        + " metric='gower' allows missing values."
        * math.isnan(value)
    )


def _range(rows: Rows, span: slice) -> tuple[float, float, bool]:
    if rows.is_sparse:
        stored = rows.sparse(span)
        block = np.append(stored.data, np.zeros(int(stored.nnz < count(span) * rows.d)))
    else:
        block = _computable(rows.take(span))
    xp = namespace(block)
    low, high = float(xp.min(block)), float(xp.max(block))
    if not (math.isfinite(low) and math.isfinite(high)):
        values = to_host(block).ravel()
        at = int(np.isfinite(values).argmin())
        place = (
            (stored.tocoo().row[at], stored.indices[at]) if rows.is_sparse else divmod(at, rows.d)
        )
        raise _not_finite(values[at], rows, span.start + int(place[0]), int(place[1]))
    whole = xp.isdtype(block.dtype, "integral") or (
        low.is_integer() and high.is_integer() and bool(xp.all(block == xp.round(block)))
    )
    return low, high, whole


def _merge_ranges(a: tuple[float, float, bool], b: Any) -> tuple[float, float, bool]:
    return min(a[0], b[0]), max(a[1], b[1]), a[2] and b[2]


def _feature_ranges(scale: float, rows: Rows, span: slice) -> tuple[Host, Host]:
    if rows.is_sparse:
        stored = rows.sparse(span)
        full = np.bincount(stored.indices, minlength=rows.d) == count(span)
        low, high = np.where(full, np.inf, 0.0), np.where(full, -np.inf, 0.0)
        np.minimum.at(low, stored.indices, stored.data)
        np.maximum.at(high, stored.indices, stored.data)
        return low * scale, high * scale
    block = cast(_computable(rows.take(span)), "float64")
    xp = namespace(block)
    return to_host(xp.min(block, axis=0)) * scale, to_host(xp.max(block, axis=0)) * scale


def _merge_feature_ranges(a: tuple[Host, Host], b: tuple[Host, Host]) -> tuple[Host, Host]:
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1])


def _limbs(values: Array, low: Array, width: Array) -> tuple[Array, Array, Array]:
    """Round values to whole steps. Return those, and the two halves of their squares."""
    steps = cast((values - low) / width * 2.0**_BITS, "int64")
    squares = steps * steps
    return steps, squares >> _BITS, squares & (2**_BITS - 1)


def _feature_sums(scale: float, low: Host, width: Host, rows: Rows, span: slice) -> Host:
    if rows.is_sparse:
        stored = rows.sparse(span)
        at = stored.indices
        zeros = count(span) - np.bincount(at, minlength=rows.d)
        sums = np.stack(_limbs(np.where(zeros > 0, 0.0, low), low, width)) * zeros
        for total, limb in zip(sums, _limbs(stored.data * scale, low[at], width[at]), strict=True):
            np.add.at(total, at, limb)
        return sums
    block = cast(_computable(rows.take(span)), "float64") * scale
    limbs = _limbs(block, asarray_like(low, block), asarray_like(width, block))
    return np.stack([to_host(namespace(block).sum(limb, axis=0)) for limb in limbs])


def preprocess(fold: Fold, n: int, standardize: bool, rescale: bool) -> Scaling:
    """Check that all values are finite, and choose their coordinates."""
    least, most, whole = fold(_range, _merge_ranges)
    exponent = math.frexp(max(-least, most))[1]
    extreme = (rescale or standardize) and abs(exponent) > _SAFE_EXPONENT
    scale = 2.0 ** -max(exponent, -1000) if extreme else 1.0
    if not standardize:
        return Scaling(
            scale, most * scale - least * scale, whole and not extreme, least=least * scale
        )
    low, high = fold(partial(_feature_ranges, scale), _merge_feature_ranges)
    width = np.where(high > low, high - low, 1.0)
    sums: Host = fold(partial(_feature_sums, scale, low, width), operator.add)
    total, upper, lower = sums.astype(object)
    scatter = n * (upper * 2**_BITS + lower) - total * total
    deviation = np.sqrt(scatter.astype(np.float64) / (n * max(n - 1, 1))) / 2**_BITS
    shift = low + width * (total.astype(np.float64) / n / 2**_BITS)
    spread = np.where(high > low, width * deviation, 1.0)
    return Scaling(scale, float((width / spread).max()), False, shift, spread)


def _present_ranges(rows: Rows, span: slice) -> Host:
    """Return each feature's largest negated value, its largest, and whether one is missing."""
    block = to_host(rows.take(span)).astype(np.float64)
    if np.isinf(block).any():
        row, column = np.argwhere(np.isinf(block))[0].tolist()
        raise _not_finite(block[row, column], rows, span.start + row, column)
    return np.stack([np.fmax.reduce(-block), np.fmax.reduce(block), np.isnan(block).any(axis=0)])


def gower_scaling(fold: Fold, categorical: Host) -> Scaling:
    """Scale each numeric feature to a range of 1. Codes of categories stay at least 1 apart."""
    largest: Callable[[Host, Host], Host] = np.fmax
    negated, high, missing = fold(_present_ranges, largest)
    scale = 1.0 if np.fmax.reduce(np.fmax(negated, high), initial=0) < 2.0**1000 else 0.25
    low, width = np.nan_to_num(-negated) * scale, high * scale + negated * scale
    spread = np.where((width > 0) & ~categorical, width, scale)
    return Scaling(scale, math.inf, False, low, spread, missing=bool(missing.any()))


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
    if not rows.is_sparse:
        return rows
    from scipy import sparse

    indices = np.concatenate([[0], *(part.indices for part in rows.parts)])
    used = np.flatnonzero(np.bincount(indices)) if rows.d < len(indices) else np.unique(indices)
    if 2 * len(used) > rows.d:
        return rows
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
    for part in parts:
        part.sort_indices()
    origin = np.zeros(width, np.int64)
    origin[place] = used
    return Rows(parts, rows.names, rows.columns, places=origin)

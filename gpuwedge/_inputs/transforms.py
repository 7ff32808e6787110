"""Rows of counts: transforms, and their *depth*, which is the sum of a row's counts.

No transform removes depth, since zeros and noise depend on it. Drawing equal counts does.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, is_sparse, spans
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.messages import DesignWarning, warn
from gpuwedge._inputs.labels import Samples
from gpuwedge._inputs.matrix import name_value
from gpuwedge._inputs.rows import Rows

TRANSFORMS = ("relative", "hellinger", "clr", "log_normalize")
_ENTRIES = 2**20
_CLEARLY, _MUCH = 2, 1.2  # a z-score and a ratio, from which groups differ in depth


def _blocks(rows: Rows) -> Iterator[tuple[slice, Any, Host]]:
    """Yield stretches of rows in float64, each with its values as a flat array."""
    size = rows.stored // rows.n + 1 if rows.is_sparse else rows.d
    for span in spans(rows.n, _ENTRIES // size):
        if rows.is_sparse:
            yield span, (block := rows.sparse(span)), block.data
        else:
            block = rows.read(span).astype(np.float64, order="C")
            yield span, block, block.ravel()


def _depths(what: str, rows: Rows) -> tuple[Host, bool, float]:
    """Return each row's sum, whether all values are whole, and the least above 0."""
    depths, whole, least = np.empty(rows.n), True, np.inf
    for span, block, values in _blocks(rows):
        if (faults := np.flatnonzero(~((values >= 0) & (values < np.inf)))).size:
            at = int(faults[0])
            row, column = (
                (block.tocoo().row[at], block.indices[at]) if rows.is_sparse else divmod(at, rows.d)
            )
            raise ValueError(
                f"{what} is for counts and shares, but "
                f"{rows.describe_row(span.start + row)} holds {name_value(values[at])} in "
                f"{rows.describe_column(column)}."
            )
        depths[span], whole = block.sum(axis=1), whole and bool((values == np.round(values)).all())
        least = values.min(initial=least, where=values > 0)
    return depths, whole, float(least)


def _has_no_zeros(rows: Rows) -> bool:
    return all(
        np.count_nonzero(values) == block.shape[0] * rows.d for _, block, values in _blocks(rows)
    )


def _pseudocount(rows: Rows, depths: Host, whole: bool, least: float) -> float:
    """Return what "clr" adds before it takes logarithms: to shares, half the least of them."""
    if whole:
        return 1.0
    if _has_no_zeros(rows):
        return 0.0
    are_shares = np.ptp(depths) <= 0.05 * depths.max()
    return least / 2 if are_shares else 1.0


class Fitted(NamedTuple):
    """What a transform takes from all rows together."""

    pseudocount: float
    typical_depth: float


def transformed(
    name: str, rows: Rows, fitted: Fitted | None = None
) -> tuple[Any, Fitted, tuple[str, ...]]:
    """Return all rows, transformed, and notes. Sparse ones stay so, except under "clr"."""
    from scipy import sparse

    depths, whole, least = _depths(f"transform={name!r}", rows)
    if not depths.all():
        raise ValueError(
            f"transform={name!r} is undefined for {rows.describe_row(int(depths.argmin()))}, which "
            "is empty. Drop that observation."
        )
    added = _pseudocount(rows, depths, whole, least) if name == "clr" else 0.0
    if fitted is not None and added and not fitted.pseudocount and not _has_no_zeros(rows):
        raise ValueError(
            "transform='clr' cannot take this sample's zeros, since the reference had none. Add a "
            "pseudocount to both."
        )
    fitted = fitted or Fitted(added, float(np.median(depths)))
    added, typical = fitted
    note = f"Some values are 0, so transform='clr' added {added:.3g} to all of them."
    stays_sparse = rows.is_sparse and name != "clr"
    result: Any = [] if stays_sparse else roomy_empty((rows.n, rows.d), np.float64)
    for span, block, values in _blocks(rows):
        if name == "clr":
            block = np.log((block.toarray() if is_sparse(block) else block) + added)
            block -= block.mean(axis=1, keepdims=True)
        else:
            values /= np.repeat(depths[span], np.diff(block.indptr) if stays_sparse else rows.d)
            if name == "hellinger":
                np.sqrt(values, out=values)
            elif name == "log_normalize":
                np.log1p(values * typical, out=values)
        if stays_sparse:
            result.append(block)
        else:
            result[span] = block
    result = sparse.vstack(result, "csr") if stays_sparse else result
    return result, fitted, (note,) if added and not whole else ()


_ALL_ONE_SUM = 0.02  # the range of the sums of rounded percentages, as a share
_FAILED = 0.2  # of the lower quartile of the depths
_MOST_FOR_NUMPY = 10**9  # counts that it can draw from


def _advice_on_failed_rows(rows: Rows, depths: Host) -> str:
    """Name the rows that would take all others down to a far lower depth."""
    has_failed = depths < _FAILED * np.quantile(depths, 0.25)
    if not has_failed.any():
        return ""
    failed = np.flatnonzero(has_failed)
    names = ", ".join(map(rows.describe_row, failed[:5].tolist())) + ", ..." * (len(failed) > 5)
    depth = int(depths[~has_failed].min())
    return (
        f" That loses most of the data for the sake of {names}. All other rows have {depth:,} "
        f"counts or more: rarefy={depth} (--rarefy {depth}) keeps those alone."
    )


def _drawn(rng: np.random.Generator, counts: Host, size: int) -> Host:
    """Draw so many of some counts, without replacement.

    Of very many, keep each by chance. Given their number, those are such a draw. A second, far
    smaller draw then makes up the difference.
    """
    if counts.sum() < _MOST_FOR_NUMPY:
        return rng.multivariate_hypergeometric(counts, size)
    kept = rng.binomial(counts, size / counts.sum())
    surplus = int(kept.sum()) - size
    if surplus > 0:
        return kept - _drawn(rng, kept, surplus)
    return kept + _drawn(rng, counts - kept, -surplus) if surplus else kept


def rarefied(rows: Rows, depth: int | None, key: np.uint64) -> tuple[Any, Host, int, str]:
    """Draw so many counts from each row, without replacement; by default the least sum.

    Return the rows, those that have too few, the depth, and a note. Each row's draw depends only on
    its number and the key. A row with too few gets a placeholder, and must be left out.
    """
    from scipy import sparse

    sums, whole, _ = _depths("rarefy", rows)
    depths = np.concatenate(
        [
            block.rint().sum(axis=1) if rows.is_sparse else np.rint(block).sum(axis=1)
            for _, block, _ in _blocks(rows)
        ]
    )
    if not whole and np.median(depths) < 10:
        raise ValueError("rarefy draws counts, and these rows hold shares or logarithms.")
    if not whole and np.ptp(sums) <= _ALL_ONE_SUM * sums.max():
        raise ValueError(
            f"rarefy draws counts, and these rows hold shares: each sums to {sums.mean():,.0f}. "
            "Give the counts, or leave rarefy out."
        )
    advice = "" if depth else _advice_on_failed_rows(rows, depths)
    depth = depth or max(int(depths.min()), 1)
    shallow, pieces = depths < depth, []
    if shallow.all():
        raise ValueError(f"rarefy={depth} leaves no row: the largest sum is {depths.max():,.0f}.")
    for span, block, _ in _blocks(rows):
        block = sparse.csr_array(block).rint().astype(np.int64)
        block.eliminate_zeros()
        for row, stored in zip(
            range(span.start, span.stop), np.split(block.data, block.indptr[1:-1]), strict=True
        ):
            rng = np.random.default_rng([int(key), row])
            stored[:] = 0 if shallow[row] else _drawn(rng, stored, depth)
        empty = np.flatnonzero(shallow[span])
        block += sparse.csr_array((np.full(len(empty), depth), (empty, 0 * empty)), block.shape)
        pieces.append(block.astype(np.float64))
    values = sparse.vstack(pieces, "csr")
    note = (
        f"Rarefied each row to {depth:,} counts{'' if whole else ', after rounding them'}.{advice}"
    )
    if advice:
        warn(note, DesignWarning)
    return values if rows.is_sparse else values.toarray(), shallow, depth, note


def count_depths(rows: Rows, transformed: bool) -> Host | None:
    """Return the rows' depths, if they look like counts: whole, or else with many zeros."""
    depths, whole, zeros, largest = np.empty(rows.n), True, rows.n * rows.d, 0.0
    for span, block, values in _blocks(rows):
        if (rows.d < 10 and not transformed) or not (values >= 0).all():
            return None
        depths[span], whole = block.sum(axis=1), whole and bool((values == np.round(values)).all())
        zeros, largest = zeros - int(np.count_nonzero(values)), values.max(initial=largest)
    like_counts = largest > 1 and (whole or zeros > 0.05 * rows.n * rows.d)
    return depths if like_counts or transformed else None


def depth_note(depths: Host | None, samples: Samples) -> tuple[str, ...]:
    """Say so if the rows are counts, and the groups differ in depth."""
    if depths is None:
        return ()
    sizes, logs = np.array(samples.sizes), np.log1p(depths)
    means = np.bincount(samples.codes, logs) / sizes
    low, high = means.argmin(), means.argmax()
    error = (logs - means[samples.codes]).std() * np.sqrt(1 / sizes[low] + 1 / sizes[high])
    by_chance = (_CLEARLY + np.log(len(sizes) / 2)) * error  # more groups have a wider range
    if means[high] - means[low] <= max(np.log(_MUCH), by_chance):
        return ()
    return (
        f"The rows look like counts, and sum to about {np.expm1(means[high]):,.0f} in "
        f"{samples.names[high]!r} but to {np.expm1(means[low]):,.0f} in {samples.names[low]!r}. "
        "That alone can be a difference, under any transform or metric. To remove it, use "
        "rarefy=True (--rarefy).",
    )

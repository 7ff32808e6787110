"""Transforms of each row of counts, which take out its depth: the sum of its counts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, is_sparse, spans
from gpuwedge._core.files import roomy_empty
from gpuwedge._inputs.labels import Samples
from gpuwedge._inputs.matrix import name_value
from gpuwedge._inputs.rows import Rows

TRANSFORMS = ("relative", "hellinger", "clr", "log_normalize")
_ENTRIES = 2**20
_CLEARLY, _MUCH = 4, 1.2  # a z-score and a ratio, from which groups differ in depth


def _blocks(rows: Rows) -> Iterator[tuple[slice, Any, Host]]:
    """Yield stretches of rows in float64, each with its values as a flat array."""
    size = rows.stored // rows.n + 1 if rows.is_sparse else rows.d
    for span in spans(rows.n, _ENTRIES // size):
        if rows.is_sparse:
            yield span, (block := rows.sparse(span)), block.data
        else:
            block = rows.read(span).astype(np.float64, order="C")
            yield span, block, block.ravel()


def _depths(name: str, rows: Rows) -> tuple[Host, bool]:
    """Return each row's sum, and whether all values are whole. Refuse what is no count."""
    depths, whole = np.empty(rows.n), True
    for span, block, values in _blocks(rows):
        if (faults := np.flatnonzero(~((values >= 0) & (values < np.inf)))).size:
            at = int(faults[0])
            row, column = (
                (block.tocoo().row[at], block.indices[at]) if rows.is_sparse else divmod(at, rows.d)
            )
            raise ValueError(
                f"transform={name!r} is for counts and shares, but "
                f"{rows.describe_row(span.start + row)} holds {name_value(values[at])} in "
                f"{rows.describe_column(column)}."
            )
        depths[span], whole = block.sum(axis=1), whole and bool((values == np.round(values)).all())
    if not depths.all():
        raise ValueError(
            f"transform={name!r} is undefined for {rows.describe_row(int(depths.argmin()))}, which "
            "is empty. Drop that observation."
        )
    return depths, whole


def _centred_logs(rows: Rows, span: slice, block: Any, whole: bool) -> Host:
    block = (block.toarray() if is_sparse(block) else block) + whole
    if not block.all():
        row = span.start + int(block.all(axis=1).argmin())
        raise ValueError(
            f"transform='clr' adds 1 only to whole counts, and {rows.describe_row(row)} has a zero "
            "among shares. Pass the counts, or use 'hellinger'."
        )
    logs = np.log(block)
    return logs - logs.mean(axis=1, keepdims=True)


def transformed(name: str, rows: Rows) -> Any:
    """Return all rows, transformed. Sparse ones stay so, except under "clr"."""
    from scipy import sparse

    depths, whole = _depths(name, rows)
    stays_sparse, typical = rows.is_sparse and name != "clr", np.median(depths)
    result: Any = [] if stays_sparse else roomy_empty((rows.n, rows.d), np.float64)
    for span, block, values in _blocks(rows):
        if name == "clr":
            block = _centred_logs(rows, span, block, whole)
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
    return sparse.vstack(result, "csr") if stays_sparse else result


def depth_note(rows: Rows, samples: Samples) -> tuple[str, ...]:
    """Suggest a transform where the rows are raw counts, and the groups differ in depth."""
    depths = np.empty(rows.n)
    for span, block, values in _blocks(rows):
        if rows.d < 10 or not ((values >= 0) & (values == np.round(values))).all():
            return ()
        depths[span] = np.log1p(block.sum(axis=1))
    sizes = np.array(samples.sizes)
    means = np.bincount(samples.codes, depths) / sizes
    low, high = means.argmin(), means.argmax()
    error = (depths - means[samples.codes]).std() * np.sqrt(1 / sizes[low] + 1 / sizes[high])
    if means[high] - means[low] <= max(np.log(_MUCH), _CLEARLY * error):
        return ()
    return (
        f"The rows look like raw counts, and sum to about {np.expm1(means[high]):,.0f} in "
        f"{samples.names[high]!r} but to {np.expm1(means[low]):,.0f} in {samples.names[low]!r}. "
        "That alone is a difference. To ignore it, use transform='log_normalize' or another "
        "(--transform).",
    )

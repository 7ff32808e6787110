"""Finding the observations that are equal."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, is_sparse, spans, to_host
from gpuwedge._inputs.rows import Rows

_BLOCK = 2**21  # entries read at a time
_MOST_SORTED = 2**25


def _numbered(keys: Iterable[Hashable]) -> Host:
    seen: dict[Hashable, int] = {}
    return np.fromiter((seen.setdefault(key, len(seen)) for key in keys), np.int64)


def _row_keys(rows: Rows) -> Iterator[bytes]:
    if all(map(is_sparse, rows.parts)):
        for part in rows.parts:
            for start, stop in zip(part.indptr[:-1], part.indptr[1:], strict=True):
                entries = np.array([part.indices[start:stop], part.data[start:stop]], np.float64)
                yield entries[:, entries[1] != 0].tobytes()
        return
    for span in spans(rows.n, _BLOCK // rows.d):
        block = np.ascontiguousarray(rows.read(span), np.float64) + 0.0  # -0.0 is 0.0
        yield from block.view(f"V{8 * rows.d}").ravel().tolist()


def distinct_rows(rows: Rows) -> Host:
    """Return the number of each row's value. Values are sorted, unless they are very many."""
    value_of = _numbered(_row_keys(rows))
    first = np.unique(value_of, return_index=True)[1]
    if len(first) * rows.d > _MOST_SORTED:
        return value_of
    values = rows.visit(lambda rows: to_host(rows.take(first)))
    return np.argsort(np.lexsort(values.T[::-1]))[value_of]


def _object_key(item: Any, number: int) -> Any:
    if isinstance(item, np.ndarray):
        item = item.shape, *item.ravel().tolist()
    try:
        key = tuple(item) if isinstance(item, list) else item
        return type(item), hash(key), key
    except TypeError:  # a distance of zero will show whether it equals another
        return number


def distinct_objects(items: Sequence[Any]) -> Host:
    """Return the number of each object's value."""
    return _numbered(_object_key(item, number) for number, item in enumerate(items))

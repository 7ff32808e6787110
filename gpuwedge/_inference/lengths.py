"""The lengths between rows: all of them, or those within a few sets of rows.

A *length* is a distance in the units that a search works in.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from gpuwedge._core.arrays import Array, Host, is_foreign, spans
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.search import Search

Outcome = TypeVar("Outcome")

_IN_THE_CACHE = 2**18  # entries


def in_stretches(
    function: Callable[[slice], Outcome], matrix: Array, threads: int
) -> list[Outcome]:
    """Call a function on each stretch of a square matrix's rows, or of its columns.

    On the host, a stretch stays in the cache through all the function's steps. A GPU takes the
    whole matrix at once. So no outcome may depend on where the stretches end.
    """
    size = len(matrix)
    if is_foreign(matrix):
        return [function(slice(0, size))]
    return map_tasks(function, spans(size, max(2, _IN_THE_CACHE // size)), threads)


@dataclass(frozen=True)
class Lengths:
    """They outlive the search that measured them."""

    n: int
    matrix: Array | None
    """All of them, if they are held. They may be on a GPU."""
    report: Callable[[Host], Host]
    """Converts them to the metric's own units."""
    _of_sets: dict[bytes, Host] = field(default_factory=dict)

    @classmethod
    def of(cls, search: Search, sets: Iterable[Host] | None, budget: float = math.inf) -> "Lengths":
        """Measure within each of some sets of rows. Without any, measure between all rows."""
        if sets is None:
            return cls(search.n, search.matrix(budget), search.report)
        distinct = {rows.tobytes(): rows for rows in sets}
        within = {name: search.among(rows) for name, rows in distinct.items()}
        return cls(search.n, None, search.report, within)

    def among(self, rows: Host) -> Host:
        """Return those within one of the sets."""
        return self._of_sets[rows.tobytes()]

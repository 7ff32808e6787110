"""The lengths between rows: all of them, or those within a few sets of rows.

A *length* is a distance in the units that a search works in.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from gpuwedge._core.arrays import Host
from gpuwedge._distances.search import Search


@dataclass(frozen=True)
class Lengths:
    """They outlive the search that measured them."""

    n: int
    matrix: Host | None
    """All of them, if they are held."""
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

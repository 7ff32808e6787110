"""Several columns as strata. Two rows share a stratum where they agree in all of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuwedge._core.arrays import to_host
from gpuwedge._core.messages import listing
from gpuwedge._inputs.frames import Frame, as_frame
from gpuwedge._inputs.labels import Factor, factor_of
from gpuwedge._inputs.names import Names

STRATA = "strata"
_MOST_NAMED = 10  # columns: a longer list of different words is taken for the rows' own names


def is_of_strata(role: str) -> bool:
    """Tell the roles of those columns: "strata", "strata (2)" and so on."""
    return role == STRATA or role.startswith(f"{STRATA} (")


def strata_roles(columns: list[Any]) -> dict[str, Any]:
    """Give each of some columns its role."""
    return {f"{STRATA} ({at})" if at > 1 else STRATA: a for at, a in enumerate(columns, 1)}


def _tell_rows_apart(columns: list[Any]) -> bool:
    rows = list(zip(*(Names.of(column).text for column in columns), strict=True))
    return len(set(rows)) == len(rows)


def _columns_of_table(frame: Frame) -> list[Any]:
    """Take a table apart, unless all its columns but the last name the rows."""
    places = range(len(frame.columns))
    keys = [at for at in places[:-1] if _tell_rows_apart([frame.columns[at]])]
    others = [at for at in places if at not in keys]
    if len(others) < 2 or _tell_rows_apart([frame.columns[at] for at in others[:-1]]):
        return []
    return [frame.at([*keys, at]) for at in others]


def _columns(strata: Any) -> list[Any]:
    """Return the columns, where there are several."""
    if isinstance(strata, Factor | Frame | str | Mapping | None):
        return []
    if (frame := as_frame(strata)) is not None:
        return _columns_of_table(frame) if all(a.ndim == 1 for a in frame.columns) else []
    if isinstance(strata, list | tuple):
        # As values, different words would leave each row alone. So they are names of columns.
        are_names = all(isinstance(a, str) for a in strata) and len(set(strata)) == len(strata)
        are_columns = all(getattr(a, "ndim", 0) == 1 and len(a) > len(strata) for a in strata)
        return list(strata) if (are_names and len(strata) <= _MOST_NAMED) or are_columns else []
    is_wide = getattr(strata, "ndim", 1) == 2 and strata.shape[1] > 1
    return list(to_host(strata).T) if is_wide else []


def split_strata(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Give each column of the strata a role of its own, so that each is joined to the rows."""
    return {**given, **strata_roles(_columns(given.get(STRATA)))}


def crossed(columns: Mapping[str, Factor]) -> dict[str, Factor]:
    """Make one factor of the strata's columns."""
    parts = [column for role, column in columns.items() if is_of_strata(role)]
    if len(parts) < 2:
        return dict(columns)
    cells, codes = np.unique(np.column_stack([a.codes for a in parts]), axis=0, return_inverse=True)
    factor = factor_of(codes.ravel(), parts[0].matched)
    values = [
        " / ".join(str(part.values[code]) for part, code in zip(parts, cells[cell], strict=True))
        for cell in factor.values
    ]
    names = [part.name or str(at) for at, part in enumerate(parts, 1)]
    note = f"The {len(values):,} strata are the combinations of the columns {listing(names)}."
    notes = (*(note for part in parts for note in part.notes), note)
    strata = factor._replace(values=values, notes=notes, name=" by ".join(names))
    return {a: b for a, b in columns.items() if not is_of_strata(a)} | {STRATA: strata}

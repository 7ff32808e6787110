"""Dates and durations as numbers, so that Gower's distance can measure how far apart they are."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import InputWarning, warn

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_AMBIGUOUS = re.compile(r"\d{1,4}[/.]\d\d?[/.]\d{2,4}( .*)?")


def as_seconds(column: Host) -> Host:
    """Convert NumPy's dates or durations. A missing one becomes NaN."""
    return (column - np.zeros((), column.dtype)) / np.timedelta64(1, "s")


def _seconds(cell: Any) -> float:
    if isinstance(cell, str) and _ISO.fullmatch(cell):
        cell = datetime.fromisoformat(cell)
    cell = getattr(cell, "start_time", cell)  # of a period of pandas
    if isinstance(cell, datetime):
        return (cell if cell.tzinfo else cell.replace(tzinfo=UTC)).timestamp()
    if isinstance(cell, date):
        return datetime.combine(cell, time(), UTC).timestamp()
    if isinstance(cell, time):
        return datetime.combine(date(1970, 1, 1), cell, cell.tzinfo or UTC).timestamp()
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    raise ValueError(cell)


def dates_in(name: str, cells: Sequence[Any]) -> Host | None:
    """Return cells as seconds, if each is a date, a duration or None. Text must be in ISO form."""
    present = [cell for cell in cells if cell is not None]
    if present and all(isinstance(a, str) and _AMBIGUOUS.fullmatch(a) for a in present):
        warn(
            f"{name} seems to hold dates, such as {present[0]!r}, but was taken as categories: the "
            "order of day and month is unknown. Write them as 2024-12-31.",
            InputWarning,
        )
    try:
        return np.array([np.nan if a is None else _seconds(a) for a in cells]) if present else None
    except ValueError:
        return None

"""Samples with numeric and categorical columns and missing values, for Gower's distance.

Each category becomes a whole number, its *code*, and each missing value NaN.
Dates and durations become numbers, so that the distance can measure how far apart they are.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import InputWarning, listing, warn
from gpuwedge._inputs.containers import Observations, align, unpack
from gpuwedge._inputs.frames import Frame, as_frame, frame_values
from gpuwedge._inputs.names import as_text, fold
from gpuwedge._inputs.values import is_missing, unwrapped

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


def encode(cells: Sequence[Any]) -> tuple[Host, tuple[Any, ...]]:
    """Return the code of each cell, and the categories. None is missing."""
    codes: dict[Any, int] = {}
    column = [np.nan if cell is None else codes.setdefault(cell, len(codes)) for cell in cells]
    return np.array(column, np.float64), tuple(codes)


def _column(name: str, column: Host, categorical: bool) -> tuple[Host, tuple[Any, ...] | None]:
    """Return a column's numbers; or its codes, with their categories."""
    if column.dtype.kind in "mM" and not categorical:
        return as_seconds(column), None
    if column.ndim > 1 or (column.dtype.kind in "biufc" and not categorical):
        return column, None
    cells = column.tolist()
    if any(np.ndim(cell) for cell in cells[:99]):  # a vector in each cell
        return column, None
    cells = [
        None if is_missing(cell) or (isinstance(cell, str) and not cell) else cell for cell in cells
    ]
    if not categorical and (seconds := dates_in(name, cells)) is not None:
        return seconds, None
    numbers = [isinstance(cell, Real | Decimal | np.bool_) for cell in cells if cell is not None]
    if all(numbers) and not categorical:
        return np.array([np.nan if cell is None else cell for cell in cells], object), None
    if any(numbers) and not categorical:
        text = [cell for cell in cells if cell is not None][numbers.index(False)]
        raise ValueError(
            f"{name} holds both numbers and {text!r:.40}. Make it all numbers, with NaN for a "
            "missing one, or all text."
        )
    return encode(cells)


def _as_table(value: Any) -> Frame | None:
    """Return the columns of a data frame, or of rows that hold more than numbers."""
    if (frame := as_frame(value)) is not None:
        return frame
    if isinstance(value, list | tuple) and value and all(isinstance(row, Mapping) for row in value):
        titles = list(dict.fromkeys(title for row in value for title in row))
        columns = [np.fromiter((row.get(title) for row in value), object) for title in titles]
        return Frame(titles, columns, [])
    if isinstance(value, list | tuple) and not any(
        hasattr(row, "shape") or hasattr(row, "_fields") for row in value
    ):
        value = np.array(value, object)
    if (
        isinstance(value, np.ndarray)
        and value.dtype.kind in "OUS"
        and value.ndim in (1, 2)
        and value.size
    ):
        columns = list(value.reshape(len(value), -1).T)
        return Frame(list(range(len(columns))), columns, [])
    return None


def _unpack(name: str, value: Any) -> Observations:
    value = unwrapped(value)
    if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
        value = np.ma.filled(value.astype(np.float64), np.nan)
    if (frame := _as_table(value)) is None:
        return unpack(name, value)
    read = [
        _column(f"Column {title!r} of {name}", column, title in frame.categorical)
        for title, column in zip(frame.titles, frame.columns, strict=True)
    ]
    values, features = frame_values(name, frame._replace(columns=[column for column, _ in read]))
    categories = {
        title: words for title, (_, words) in zip(frame.titles, read, strict=True) if words
    }
    return replace(Observations.of_table(values, frame.rows, features), categories=categories)


def _by_place(sample: Observations, order: Sequence[Any] | None) -> dict[int, Sequence[Any]]:
    """Return the categories of each column, given the order of the features after aligning."""
    if order is None:
        return dict(sample.categories)
    exact = {as_text(name): at for at, name in enumerate(order)}
    loose = {fold(as_text(name)): at for at, name in enumerate(order)}
    return {
        exact.get(as_text(name), loose[fold(as_text(name))]): words
        for name, words in sample.categories.items()
    }


def as_mixed(samples: Mapping[str, Any]) -> tuple[dict[str, Observations], dict[int, list[Any]]]:
    """Return samples in which equal categories have equal codes, and the columns' categories."""
    unpacked = align({name: _unpack(name, value) for name, value in samples.items()})
    categories = {name: _by_place(sample, sample.features) for name, sample in unpacked.items()}
    places = sorted(
        {place for column_categories in categories.values() for place in column_categories}
    )
    if not places or len({sample.values.shape[1:] for sample in unpacked.values()}) > 1:
        return unpacked, {place: [] for place in places}
    features = next((sample.features for sample in unpacked.values() if sample.features), None)
    titles = [place if features is None else features[place] for place in places]
    if numbered := next(iter(unpacked.values())).titles:  # as in a file without a header
        titles = [numbered[place] for place in places]
    note = f"Took these columns as categories: {listing(titles, 12)}."
    pooled: dict[int, dict[Any, int]] = {place: {} for place in places}
    for name, sample in unpacked.items():
        values = np.array(sample.values, np.float64)
        for place, title in zip(places, titles, strict=True):
            present, codes = ~np.isnan(values[:, place]), pooled[place]
            if present.any() and place not in categories[name]:
                raise ValueError(
                    f"Column {title!r} holds numbers in {name}, and categories in another sample."
                )
            shared = [
                codes.setdefault(each, len(codes)) for each in categories[name].get(place, ())
            ]
            values[present, place] = np.take(shared, values[present, place].astype(np.int64))
        unpacked[name] = replace(sample, values=values, categories={}, notes=(*sample.notes, note))
    return unpacked, {place: list(codes) for place, codes in pooled.items()}

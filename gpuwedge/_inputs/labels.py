"""Labels, strata and subjects of any kind, joined to the rows and turned into codes."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, computed, is_foreign, is_lazy, to_host
from gpuwedge._core.messages import InputWarning, holding_warnings, listing, warn
from gpuwedge._inputs.frames import (
    Frame,
    arrow_column,
    as_frame,
    declared_order,
    library,
    pandas_names,
)
from gpuwedge._inputs.join import match_rows
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.values import is_missing

ABSENT = frozenset(["", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>", "NULL"])
"""Text that stands for no group. "none" may well be one."""


class Cells(list[str]):
    """A column of a file, as text. It keeps what the file said of its type."""

    def __init__(
        self, cells: Iterable[str] = (), name: str | None = None, categorical: bool = False
    ) -> None:
        super().__init__(cells)
        self.name, self.categorical = name, categorical

    def take(self, rows: Host) -> "Cells":
        return Cells((self[row] for row in rows), self.name, self.categorical)


class Factor(NamedTuple):
    """One value for each row, as codes that count from 0 in order of first appearance."""

    codes: Host
    values: list[Any]
    """The value that each code stands for."""
    matched: str | None = None
    """How the values found their rows: by "name", by "order", or as a "column" beside them."""
    notes: tuple[str, ...] = ()
    categorical: bool = False
    """The values are declared to be categories, even if they are numbers."""
    written: bool = False
    """The values are text from a file, and so may stand for numbers."""
    name: str | None = None
    """That of the column which they came from."""
    order: list[Any] | None = None
    """The values from the lowest, where they are categories with a declared order."""
    decimal: str | None = None
    """The decimal mark of written values, where the user named it."""

    def take(self, rows: Host, in_order: bool = False) -> "Factor":
        """Return the values of some rows. ``in_order``: the codes keep their order."""
        if in_order:
            present, codes = np.unique(self.codes[rows], return_inverse=True)
            return self._replace(codes=codes, values=[self.values[code] for code in present])
        kept = _encode("", self.codes[rows])
        return self._replace(codes=kept.codes, values=[self.values[code] for code in kept.values])


def is_categorical(values: Any) -> bool:
    """Tell a column that is declared to hold categories."""
    if isinstance(values, Cells):
        return values.categorical
    if (frame := _as_table(values)) is not None:
        return frame.titles[-1] in frame.categorical
    kind = str(getattr(values, "dtype", getattr(values, "type", "")))
    return kind.startswith(("category", "Categorical", "Enum", "dictionary"))


def _order_of(values: Any) -> list[Any] | None:
    frame = _as_table(values)
    return declared_order(values) if frame is None else frame.orders.get(frame.titles[-1])


def column_name(values: Any) -> str | None:
    """Return the name of the column that holds some values, if it has one."""
    frame = _as_table(values)
    name = getattr(values, "name", None) if frame is None else frame.titles[-1]
    return name if isinstance(name, str) else None


def _as_table(values: Any) -> Frame | None:
    """Return a table of names and then values as a frame, and None for all else."""
    frame = None if isinstance(values, np.ndarray | Factor | str) else as_frame(values)
    return frame if frame is not None and frame.columns else None


def pooled_column(what: str, parts: Sequence[Any], categorical: bool = False) -> Factor:
    """Return the factor of a column that stands beside the features, in each of some samples."""
    cells = parts[0] if len(parts) == 1 else [cell for part in parts for cell in list(part)]
    factor = as_factor(what, cells if isinstance(cells, np.ndarray) else list(cells), len(cells))
    categorical = categorical or any(map(is_categorical, parts))
    written = all(isinstance(part, Cells) for part in parts)
    order = _order_of(parts[0])
    return factor._replace(matched="column", categorical=categorical, written=written, order=order)


def factor_of(cells: Sequence[Any] | Host, matched: str | None = None) -> Factor:
    """Return the factor of values that are checked, and in the rows' order."""
    array = cells if isinstance(cells, np.ndarray) else _objects(cells)
    return _encode("", array)._replace(matched=matched)


def _scalar(item: Any) -> Any:
    """Unwrap one number of an array library. A tensor would be equal only to itself."""
    if isinstance(item, str | int | float):
        return item.item() if isinstance(item, np.generic) else item
    if item is np.ma.masked:
        return None
    if getattr(item, "shape", None) in ((), (1,)):
        return item.item() if hasattr(item, "item") else to_host(item).item()
    return item.as_py() if hasattr(item, "as_py") else item


def _objects(items: Any) -> Host:
    return np.fromiter(items, object, len(items))  # keeps 1 and "1" apart


def _named_entries(values: Any) -> tuple[Host, list[Names]] | None:
    """Return the values in a container that may name them, and each column of its names."""
    if isinstance(values, Mapping):
        return _objects(values.values()), [Names.of(list(values))]
    if (frame := _as_table(values)) is not None:
        *titled, (_, last) = zip(frame.titles, frame.columns, strict=True)
        if any(column.ndim > 1 for column in frame.columns):
            return None
        columns = [entry_names(column, str(title)) for title, column in titled]
        return last, [
            *columns,
            *(a for a in frame.rows if not (columns and a.title is None and not a.is_text)),
        ]
    package = library(values)
    if package == "xarray" and values.ndim == 1 and values.dims[0] in values.indexes:
        return values.to_numpy(), pandas_names(values.indexes[values.dims[0]])
    if package == "pandas" and hasattr(values, "index"):
        return np.asarray(values), pandas_names(values.index)
    return None


def entry_names(cells: Any, title: str | None) -> Names:
    """Return a column beside some labels as names. Distinct ones are sure, unless measured."""
    names = Names.of_column(cells, title)
    distinct = names.is_unique and not names.has_fractions
    return replace(names, tentative=False) if names.tentative and distinct else names


def names_in(values: Any) -> list[Names]:
    """Return each column of names that a container of labels has."""
    entries = _named_entries(values)
    return [] if entries is None else [names for names in entries[1] if not names.counting]


def _entries(name: str, values: Any, rows: Sequence[Names]) -> tuple[Host, list[Names]]:
    """Return the values in a container, and the names that it gives them."""
    if isinstance(values, Mapping) and not rows:
        raise TypeError(f"{name} is a mapping, but the observations have no names to look up.")
    if isinstance(values, str | bytes | set) or not hasattr(values, "__getitem__"):
        fault = f"{name} must be a sequence of one value an observation; got {values!r:.60}."
        if isinstance(values, str):
            fault += " To name a column, pass a data frame or an AnnData, or read with keep=."
        raise TypeError(fault)
    if isinstance(values, list | tuple) and not isinstance(values, Frame):
        return _objects(values), []
    if (named := _named_entries(values)) is not None:
        return named
    if library(values) == "pyarrow":
        return arrow_column(values), []
    values = computed(values) if is_lazy(values) else values
    values = to_host(values) if is_foreign(values) else np.asanyarray(values)
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data), []
    return np.asarray(values), []


def _encode(name: str, array: Host) -> Factor:
    if array.dtype.kind in "mM":  # in nanoseconds, Python would see only integers
        array = array.astype(f"{array.dtype.kind}8[us]")
    if array.dtype != object:
        unique, first, inverse = np.unique(array, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return Factor(np.argsort(order)[inverse], unique[order].tolist())
    seen: dict[Any, int] = {}
    try:
        codes = [seen.setdefault(_scalar(item), len(seen)) for item in array]
    except TypeError as error:
        raise TypeError(f"{name} must hold single values ({error}).") from error
    return Factor(np.array(codes, np.int64), list(seen))


def _several_columns(name: str, table: Frame) -> ValueError:
    return ValueError(
        f"{name} has several columns: {listing(table.titles)}. Pass the one with the values. "
        "To test several factors together, use anova."
    )


def _refuse_several(name: str, table: Frame | None) -> None:
    """Raise if a table that goes by order has another column of values, and not only names."""
    if table is None or len(table.columns) == 1:
        return
    first = Names.of_column(table.columns[0], str(table.titles[0]))
    if len(table.columns) > 2 or (first.tentative and not first.is_unique):
        raise _several_columns(name, table)


def _refuse_measured_names(name: str, table: Frame | None, rows: Sequence[Names]) -> None:
    """Raise if two columns hold measurements, of which the first would pass for names."""
    if table is None or len(table.columns) == 1:
        return
    if all(column.dtype.kind == "f" and column.ndim == 1 for column in table.columns):
        first = Names.of(table.columns[0])
        if first.has_fractions and not any(set(names.text) <= set(first.text) for names in rows):
            raise _several_columns(name, table)


def missing_rows(factor: Factor) -> Host:
    """Tell which rows have no value."""
    return np.array([is_missing(item) for item in factor.values], bool)[factor.codes]


def as_factor(
    name: str, values: Any, size: int, rows: Sequence[Names] = (), partly: bool = False
) -> Factor:
    """Give each of ``size`` rows its value, which may be a missing one.

    ``rows`` are their names, if they have any. ``partly``: a name that is not found gets None.
    """
    if isinstance(values, Factor):
        return values
    array, keys = _entries(name, values, rows)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 2 and len(array) == size:
        raise ValueError(
            f"{name} needs one value for each of the {size} observations; got shape {array.shape}. "
            "To test several factors together, use anova."
        )
    if not isinstance(values, Frame):
        _refuse_measured_names(name, _as_table(values), rows)
    with holding_warnings() if isinstance(values, Mapping) else nullcontext():
        match = match_rows(name, keys, rows, size)
    if isinstance(values, Mapping) and match.how == "order":
        raise TypeError(f"{name} is a mapping, but the observations have no names to look up.")
    if array.ndim != 1 or (match.how == "order" and len(array) != size):
        raise ValueError(
            f"{name} needs one value for each of the {size} observations; got shape {array.shape}."
        )
    if match.how == "order" and not isinstance(values, Frame):
        _refuse_several(name, _as_table(values))
    entries = _encode(name, array)
    factor = _encode(name, match.arrange(entries.codes, -1 if partly else None))
    distinct = [None if code < 0 else entries.values[code] for code in factor.values]
    if len(distinct) > 2 and (words := [a for a in distinct if isinstance(a, str) and a in ABSENT]):
        warn(
            f"{name} has the text {listing(words)}, which was taken as a value like any other. If "
            "it stands for a missing one, drop those observations.",
            InputWarning,
        )
    kind = is_categorical(values), isinstance(values, Cells), column_name(values), _order_of(values)
    return Factor(factor.codes, distinct, match.how, match.notes, *kind)


@dataclass(frozen=True)
class Samples:
    """The sample of each observation, counted from 0, and what the samples are called."""

    codes: Host
    names: tuple[Any, ...]
    matched: str | None = None
    are_levels: bool = False
    """They are the rising levels of a number, and not groups."""

    def __post_init__(self) -> None:
        for name, size in zip(self.names, self.sizes, strict=True):
            if size < 2 and not self.are_levels:
                raise ValueError(
                    f"Sample {name!r} has only one observation; each sample needs at least two."
                )

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(np.bincount(self.codes, minlength=len(self.names)).tolist())

    @property
    def in_first(self) -> Host:
        return self.codes == 0

    def take(self, rows: Host) -> "Samples":
        """Return the samples of some rows."""
        return replace(self, codes=self.codes[rows])

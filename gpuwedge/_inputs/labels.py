"""Labels, strata and subjects of any kind, joined to the rows and turned into codes."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, computed, is_foreign, is_lazy, to_host
from gpuwedge._core.messages import InputWarning, holding_warnings, listing, warn
from gpuwedge._inputs.frames import Frame, arrow_column, as_frame, library, pandas_names
from gpuwedge._inputs.join import match_rows
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.values import is_missing

ABSENT = frozenset(["", "NA", "NaN", "nan", "N/A", "#N/A", "<NA>", "NULL"])
"""Text that stands for no group. "none" may well be one."""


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

    def take(self, rows: Host, in_order: bool = False) -> "Factor":
        """Return the values of some rows. ``in_order``: the codes keep their order."""
        if in_order:
            present, codes = np.unique(self.codes[rows], return_inverse=True)
            return self._replace(codes=codes, values=[self.values[code] for code in present])
        kept = _encode("", self.codes[rows])
        return self._replace(codes=kept.codes, values=[self.values[code] for code in kept.values])


def is_categorical(values: Any) -> bool:
    """Tell a column that pandas or polars holds as categories."""
    if isinstance(values, Frame):
        return values.titles[-1] in values.categorical
    return str(getattr(values, "dtype", "")).startswith(("category", "Categorical", "Enum"))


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
    frame = None if isinstance(values, np.ndarray | Factor | str) else as_frame(values)
    if frame is not None and frame.columns:  # names, then values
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
    found = _named_entries(values)
    return [] if found is None else [names for names in found[1] if not names.counting]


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


def as_factor(name: str, values: Any, size: int, rows: Sequence[Names] = ()) -> Factor:
    """Give each of ``size`` rows its value. ``rows`` are their names, if they have any."""
    if isinstance(values, Factor):
        return values
    array, keys = _entries(name, values, rows)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    with holding_warnings() if isinstance(values, Mapping) else nullcontext():
        match = match_rows(name, keys, rows, size)
    if isinstance(values, Mapping) and match.how == "order":
        raise TypeError(f"{name} is a mapping, but the observations have no names to look up.")
    if array.ndim != 1 or (match.how == "order" and len(array) != size):
        raise ValueError(
            f"{name} needs one value for each of the {size} observations; got shape {array.shape}."
        )
    if (
        len(keys) > 1
        and match.how == "order"
        and not isinstance(values, Frame)
        and np.shape(values)[1:] > (2,)
    ):
        raise ValueError(f"{name} has several columns. Pass the one with the values.")
    entries = _encode(name, array)
    factor = _encode(name, match.arrange(entries.codes))
    distinct = [entries.values[code] for code in factor.values]
    missing = np.array([is_missing(item) for item in distinct])[factor.codes]
    if missing.any():
        raise ValueError(
            f"{name} has a missing value at position {missing.argmax()}. "
            "Fill it in, or drop that observation."
        )
    if len(distinct) > 2 and (words := [a for a in distinct if isinstance(a, str) and a in ABSENT]):
        warn(
            f"{name} has the text {listing(words)}, which was taken as a value like any other. If "
            "it stands for a missing one, drop those observations.",
            InputWarning,
        )
    return Factor(factor.codes, distinct, match.how, match.notes, is_categorical(values))


@dataclass(frozen=True)
class Samples:
    """The sample of each observation, counted from 0, and what the samples are called."""

    codes: Host
    names: tuple[Any, ...]
    matched: str | None = None

    def __post_init__(self) -> None:
        for name, size in zip(self.names, self.sizes, strict=True):
            if size < 2:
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
        return Samples(self.codes[rows], self.names, self.matched)


def refuse_measurements(labels: Factor) -> None:
    """Raise if the labels are numbers such as ages, and no groups."""
    size, rows = len(labels.values), len(labels.codes)
    if labels.categorical or not all(isinstance(value, Real) for value in labels.values):
        return
    counting = sorted(labels.values) in (list(range(size)), list(range(1, size + 1)))
    if size > (max(7, rows // 3) if counting else max(7, min(rows // 3, 20))):
        raise ValueError(
            f"groups has {size:,} different numbers, from {min(labels.values):g} to "
            f"{max(labels.values):g}. They look like a measurement, such as ages, and not like "
            "groups. Cut them into a few ranges, or pass them as covariates. If they are groups, "
            "give them as text, or list them with --only."
        )


def as_groups(labels: Factor) -> Samples:
    """Split observations into two or more samples, in the order in which their labels appear."""
    if not 2 <= len(labels.values) < 2**16:
        raise ValueError(
            f"labels must hold from 2 to 65,535 distinct values; found {len(labels.values):,}: "
            f"{listing(labels.values)}."
        )
    return Samples(labels.codes.astype(np.uint16), tuple(labels.values), labels.matched)


def as_samples(labels: Factor) -> Samples:
    """Split observations into two samples. Sample 1 is the value that appears first."""
    if len(labels.values) != 2:
        raise ValueError(
            f"labels must hold exactly two distinct values; found {len(labels.values)}: "
            f"{listing(labels.values)}.{' For more, use k_sample_test.' * (len(labels.values) > 2)}"
        )
    return Samples(labels.codes.astype(np.uint8), tuple(labels.values), labels.matched)

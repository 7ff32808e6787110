"""What the readers take, what they return, and what they share."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpuwedge._core.arrays import Array, Host, is_sparse
from gpuwedge._core.messages import listing
from gpuwedge._inputs.containers import Observations
from gpuwedge._inputs.labels import ABSENT
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.names import Names, fold
from gpuwedge._inputs.options import check_flag, check_size


@dataclass
class Options:
    """The keywords of `read`."""

    drop: Sequence[str] = ()
    keep: Sequence[str] = ()
    id: str | Sequence[str] | None = None
    drop_incomplete: bool = False
    drop_unlabelled: bool = False
    keep_na: bool = False
    key: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    max_unpacked: int | None = None
    transpose: bool = False
    mixed: bool = False
    _listed: Sequence[Sequence[Names]] = ()
    """The columns of the label files, by which a table's column of IDs can be recognised."""
    _has_blocks: bool = True
    """The design may have strata or subjects, and so several rows for each."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character; got {self.delimiter!r}.")
        if self.max_unpacked is not None:
            self.max_unpacked = check_size("max_unpacked", self.max_unpacked)
        if check_flag("transpose", self.transpose) & check_flag("mixed", self.mixed):
            raise ValueError(
                "A table of mixed columns cannot be transposed. Save it the other way."
            )
        self.drop = [self.drop] if isinstance(self.drop, str) else self.drop
        self.keep = [self.keep] if isinstance(self.keep, str) else self.keep

    @property
    def ids(self) -> list[str]:
        """The columns that the user has named as the key."""
        return [self.id] if isinstance(self.id, str) else list(self.id or ())

    @property
    def columns(self) -> list[str]:
        """The columns that the user has named."""
        return [*self.keep, *self.drop, *self.ids]


PathLike: TypeAlias = str | os.PathLike[str]


class RowNames(tuple[str, ...]):
    """The names of a `Dataset`. They remember each other column that may name its rows."""

    columns: Sequence[Names] = ()

    @classmethod
    def of(cls, columns: Sequence[Names], shown: Sequence[str] = ()) -> "RowNames | None":
        """The first column is the one that shows, unless others are given."""
        if not columns:
            return None
        names = cls(shown or columns[0].text)
        names.columns = columns
        return names

    @staticmethod
    def columns_of(names: Sequence[Any] | None) -> list[Names]:
        """Return what may name the rows, given these or any other names."""
        if isinstance(names, RowNames) and names.columns:
            return list(names.columns)
        if names is None or not len(names):
            return []
        return [Names.of_unnamed(list(names))]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Observations read from a file or a folder. It can be passed wherever an array can.

    Attributes
    ----------
    values : ndarray or SciPy sparse array
        One observation for each index of the first axis. A large cohort is mapped to a file.
    features : tuple of str or None
        A table's column names, or the genes.
    names : tuple of str or None
        Each observation's file name or row name.
    kept : mapping
        The columns asked for with ``keep``, as lists of text. As covariates, those that hold
        numbers count as numbers, unless the file declares them categories.
    notes : tuple of str
        What was left out or assumed, in plain words.
    categories : mapping
        After ``mixed=True``, what the codes 0, 1, ... of each text column stand for.

    See Also
    --------
    read, read_pair, read_distances : Return one.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> np.save("x.npy", np.zeros((5, 3)))
    >>> len(gw.io.read("x.npy"))
    5
    """

    values: Array
    features: tuple[str, ...] | None = None
    names: tuple[str, ...] | None = None
    kept: Mapping[str, list[str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    categories: Mapping[Any, tuple[str, ...]] = field(default_factory=dict)
    _matrix_note: str | None = field(default=None, repr=False)
    _basis: tuple[str, bytes | None] | None = field(default=None, repr=False)
    _layout: Layout | None = field(default=None, repr=False)
    _titles: tuple[str, ...] | None = field(default=None, repr=False)
    _is_logged: bool = field(default=False, repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Host:
        if is_sparse(self.values):
            return np.asarray(self.values.toarray(), dtype)
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def _observations(self) -> Observations:
        table = Observations.of_table(self.values, RowNames.columns_of(self.names), self.features)
        notes = (self._matrix_note,) if self._matrix_note else ()
        table = replace(
            table,
            basis=self._basis,
            titles=self._titles,
            layout=self._layout,
            is_logged=self._is_logged,
        )
        return replace(table, annotations=self.kept, categories=self.categories, notes=notes)


def existing(path: PathLike) -> Path:
    """Return a path that is there."""
    expanded = Path(path).expanduser()
    if not expanded.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    return expanded


def suffix(path: Path) -> str:
    """Return the extension in lower case, without that of any compression."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Name the file in whatever a library raises about it."""
    try:
        yield
    except (ImportError, PermissionError, Warning):
        raise
    except MemoryError as error:
        raise MemoryError(f"{path} is too large for the memory that is free.") from error
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} is damaged, or is no {kind}: {error}") from error


def find(name: str, names: Sequence[str]) -> int | None:
    """Return the place of a name: written exactly so, or else but for case and spacing."""
    for same in (str, fold):
        places = [place for place, other in enumerate(names) if same(other) == same(name)]
        if len(places) > 1:
            raise ValueError(
                f"The name {name!r} fits several: {listing(names[p] for p in places)}."
            )
        if places:
            return places[0]
    return None


def choose_part(path: Path, what: str, names: Sequence[str], key: str | None) -> str:
    """Return the sheet or array that was asked for, or the only one."""
    place = (0 if len(names) == 1 else None) if key is None else find(key, names)
    if place is None:
        wanted = "" if key is None else f", but not {key!r}"
        raise ValueError(
            f"{path} holds the {what} {listing(names) or '(none)'}{wanted}. Choose one with --key, "
            "or for a file of labels as FILE:NAME."
        )
    return names[place]


def absent_hint(cells: Iterable[str]) -> str:
    """Say so if a cell that counts as missing may be a name, as NA is North America's."""
    if word := next((cell for cell in cells if cell and cell in ABSENT), None):
        return f" {word!r} was read as missing; --keep-na (keep_na=True) keeps it as a name."
    return ""

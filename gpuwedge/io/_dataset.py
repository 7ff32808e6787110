"""What the readers return, and what they share."""

import os
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import listing

PathLike: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Observations read from a file or a folder. It can be passed wherever an array can.

    Attributes
    ----------
    values : ndarray
        One observation for each index of the first axis.
    features : tuple of str or None
        A table's column names.
    names : tuple of str or None
        Each observation's file name or row name.
    kept : mapping
        The columns asked for with ``keep``, as lists of text.
    notes : tuple of str
        What was left out or assumed, in plain words.
    """

    values: Host
    features: tuple[str, ...] | None = None
    names: tuple[str, ...] | None = None
    kept: Mapping[str, list[str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Host:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)


def existing(path: PathLike) -> Path:
    """Return a path that is there."""
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    return found


def suffix(path: Path) -> str:
    """Return the extension in lower case, without that of any compression."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Name the file in whatever a library raises about it."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} is damaged, or is no {kind}: {error}") from error


def fold(name: str) -> str:
    """Return a name without regard to letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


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
            f"{path} holds the {what} {listing(names) or '(none)'}{wanted}. Choose one with --key."
        )
    return names[place]


def counted(number: int, noun: str) -> str:
    """Write a number with its noun."""
    return f"{number:,} {noun}{'s' * (number != 1)}"

"""The names of rows and of features. `join` matches labels to the rows by them."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, Index
from gpuwedge._core.messages import listing

_EXTENSION = re.compile(
    r"(\.(dscalar|dtseries|ptseries|pscalar|dconn|pconn|func|shape|surf))?"
    r"\.(nii|gii|mgh|mgz|hdr|img|png|jpe?g|tiff?|npy)(\.gz)?$"
)
_WHOLE_NUMBER = re.compile(r"(\D*)0*(\d+)(?:\.0*)?")
_DECIMAL = re.compile(r"(\d+\.\d*[1-9])0+")
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ t]00:00(:00(\.0*)?)?")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_FRACTION = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*([eE]-\d+)?")
_ID_WORDS = "subject|subj|sample|participant|patient|cell|scan|file|image|barcode|record|case"
_ID_TITLE = re.compile(
    rf"#?(({_ID_WORDS})[ .-]?(id|name|no|nr|number)?|(.*[ .-]|[a-z]{{0,3}})id|name)"
)
_WORDS_IN_ID = re.compile(r"(.*[ .-])?(ac|a|ar|b|cov|flu|gr|hum|k|l|lip|m|pa|rap|rig|sol|val|vo)id")
_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1|__index_level_\d+__")  # as pandas and R name it
_PROBED = 100


def fold(name: str) -> str:
    """Return a name without regard to letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def without_extension(name: str) -> str:
    """Return the name of a scan's or an image's file without its extensions."""
    extension = _EXTENSION.search(name.lower())
    return name[: extension.start()] if extension else name


def stem(name: str) -> str:
    """Let "Scan1" stand for the file "scan01.nii.gz", "007" or "7.0" for 7, and "1.10" for 1.1."""
    short = _EXTENSION.sub("", fold(name))
    if number := _WHOLE_NUMBER.fullmatch(short):
        return short if number[1].endswith((".", ",")) else number[1] + number[2]
    match = _DECIMAL.fullmatch(short) or _MIDNIGHT.fullmatch(short)
    return match[1] if match else short


def is_id_title(title: str | None) -> bool:
    """Tell whether a column's heading is one that people give to IDs. "lipid" is none."""
    folded = fold(title or "")
    return bool(_ID_TITLE.fullmatch(folded)) and not _WORDS_IN_ID.fullmatch(folded)


def is_index_title(title: str, place: int) -> bool:
    """Tell whether this is the heading of an index that a library wrote."""
    return bool(_INDEX.fullmatch(title)) and (bool(title) or place == 0)


def as_text(name: Any) -> str:
    """Write one name. The whole number 7.0 is the same name as 7."""
    if name is None or (isinstance(name, float) and name != name):
        return ""
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return name.decode(errors="backslashreplace") if isinstance(name, bytes) else str(name)


@dataclass(frozen=True, eq=False)
class Names:
    """One name for each row, as int64 or as text."""

    values: Host
    title: str | None = None
    """The heading of their column. An index without a heading has none."""
    counting: bool = False
    """They are only the row numbers that a library such as pandas or R made up."""
    tentative: bool = False
    """They are some column of a table, which may be no ID at all."""
    paths: bool = False
    """They are the paths of files."""

    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, names: Any, title: str | None = None, **flags: bool) -> "Names":
        """Take any sequence of names."""
        if isinstance(names, np.ndarray) and np.can_cast(names.dtype, np.int64):
            return cls(names.astype(np.int64), title, **flags)
        if isinstance(names, np.ndarray) and names.dtype.kind == "M":
            names = np.datetime_as_string(names, "auto")
        elif isinstance(names, np.ndarray) and names.dtype == np.float32:
            names = names.astype(str).astype(np.float64)  # 1.1, and not 1.10000002
        items = names.tolist() if isinstance(names, np.ndarray) else names
        return cls(np.fromiter(map(as_text, items), object, len(items)), title, **flags)

    @classmethod
    def of_index(cls, index: Any, title: object = None) -> "Names":
        """Take the index of a data frame, or a coordinate of an array."""
        names = cls.of(index, None if title is None else str(title))
        numbers = names.values.dtype != object
        counting = title is None and numbers and np.array_equal(index, np.arange(len(index)))
        return replace(names, counting=bool(counting))

    @classmethod
    def of_column(cls, cells: Any, title: str | None) -> "Names":
        """Take a column of a table. It is tentative, unless its heading says that it has IDs."""
        return cls.of(cells, title, tentative=not is_id_title(title))

    @classmethod
    def of_unnamed(cls, cells: Sequence[Any]) -> "Names":
        """Take a file's unnamed index. It is only row numbers if it counts from 0 or from 1."""
        names = cls.of(cells)
        start = int(names.text[0]) if names.text[0] in ("0", "1") else 0
        return replace(names, counting=names.text == [str(start + at) for at in range(len(names))])

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def text(self) -> list[str]:
        values = self.values.tolist()
        return values if self.values.dtype == object else list(map(str, values))

    @property
    def shown(self) -> list[str]:
        """The names for a message: of files, without their folders."""
        return [name.rpartition("/")[2] for name in self.text] if self.paths else self.text

    @cached_property
    def stems(self) -> list[str]:
        if self.values.dtype != object:
            return self.text
        short = {name: stem(name) for name in set(self.shown)}
        return [short[name] for name in self.shown]

    @cached_property
    def n_distinct(self) -> int:
        return len(set(self.values.tolist()))

    @property
    def is_unique(self) -> bool:
        return self.n_distinct == len(self)

    @cached_property
    def is_text(self) -> bool:
        """Whether they could be no feature."""
        cells = [cell for cell in map(str, self.values[:_PROBED]) if cell]
        return 2 * sum(not _NUMBER.fullmatch(cell) for cell in cells) > len(cells)

    @cached_property
    def has_fractions(self) -> bool:
        return any(_FRACTION.fullmatch(str(cell)) for cell in self.values[:_PROBED])

    @cached_property
    def is_consecutive(self) -> bool:
        """Whether they are the numbers from 0 or 1 on, in any order."""
        if not all(map(str.isdecimal, self.text)) or not self.is_unique:
            return False
        numbers = list(map(int, self.text))
        return min(numbers) <= 1 and max(numbers) - min(numbers) == len(self) - 1

    def take(self, rows: Index) -> "Names":
        """Return the names of some rows."""
        return replace(self, values=self.values[rows])

    def equals(self, other: "Names") -> bool:
        """Tell whether these are the same names in the same order."""
        if self.values.dtype == other.values.dtype:
            return np.array_equal(self.values, other.values)
        return self.text == other.text


def pool(samples: Sequence[Sequence[Names]]) -> list[Names]:
    """Stack the columns of names that every sample has. Columns pair up by their headings."""
    if len(samples) < 2:
        return [names for sample in samples for names in sample]
    titles = [{fold(names.title or ""): names for names in sample} for sample in samples]
    shared = [
        [by_title[title] for by_title in titles] for title in titles[0] if _in_all(title, titles)
    ]
    if not shared and all(samples):
        shared = [[sample[0] for sample in samples]]
    return [pooled for parts in shared for pooled in _stacked(parts)]


def _in_all(title: str, titles: list[dict[str, Names]]) -> bool:
    return all(title in by_title for by_title in titles)


def _stacked(parts: list[Names]) -> Iterator[Names]:
    if all(part.counting for part in parts):
        return  # each sample counts from the start, so these name nothing
    if len({part.values.dtype for part in parts}) > 1:
        parts = [Names.of(part.text, part.title) for part in parts]
    values = np.concatenate([part.values for part in parts])
    counting = Names.of_index(values, parts[0].title).counting
    yield replace(parts[0], values=values, counting=counting)


def same_title(first: Names, second: Names) -> bool:
    """Tell whether two columns have one heading."""
    return bool(first.title and second.title) and fold(str(first.title)) == fold(str(second.title))


def _is_running(values: Host) -> bool:
    """Tell whether whole numbers count up or down, perhaps shuffled or starting over."""
    steps = np.diff(values)
    is_cycle = np.count_nonzero(steps < 0) > 4 and values.max() < 60  # as the hour of the day is
    if (steps > 0).all() or (steps < 0).all() or (np.mean(steps == 1) > 0.8 and not is_cycle):
        return True
    return bool(np.ptp(values) == len(values) - 1 and (np.diff(np.sort(values)) == 1).all())


def id_likeness(title: object, column: Host, is_first: bool) -> str | None:
    """Say how a column of numbers is titled or shaped like an ID, if it is."""
    if column.ndim > 1 or len(column) < 6 or column.dtype.kind not in "iuf":
        return None
    whole = all((part == np.round(part)).all() for part in (column[:99], column))
    values = column.astype(np.float64) if whole else column
    if whole and _is_running(values):
        return "looks like a running number"
    titled = isinstance(title, str) and is_id_title(title)
    if not (titled or (whole and is_first)):
        return None
    distinct = len(np.unique(values))
    if titled and distinct > 2 and (whole or distinct == len(values)):
        return "has the heading of an ID"
    low, high = values.min(), values.max()
    same_length = whole and low >= 1000 and len(str(int(low))) == len(str(int(high)))
    return "looks like an ID" if same_length and distinct == len(values) else None


def reordering(what: str, given: Sequence[Any], wanted: Sequence[Any]) -> list[int] | None:
    """Return where each wanted feature stands in ``given``, or None if they are in order already.

    ``what`` names the two sides in a message, as in "x and y must have the same columns".
    """
    if list(given) == list(wanted):
        return None
    for spell in (as_text, lambda name: fold(as_text(name))):
        place = {spell(name): at for at, name in enumerate(given)}
        names = list(map(spell, wanted))
        if len(place) == len(given) == len(names) and place.keys() == set(names):
            return [place[name] for name in names]
    if unmatched := sorted(set(given) ^ set(wanted), key=str):
        raise ValueError(f"{what}, but only one of them has {listing(unmatched)}.")
    raise ValueError(f"{what}, but their order differs and a name repeats. Rename the repeats.")

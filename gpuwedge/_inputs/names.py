"""The names of rows, and the one rule that joins labels, strata and subjects to them.

Each side may offer several columns of names. A table, for one, can have row numbers and a column
of IDs. `match_rows` finds the pair of columns that name the same things. It goes by order only
where one side has no names, and it refuses where the names disagree.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, Index
from gpuwedge._core.messages import counted, listing, warn

_EXTENSION = re.compile(
    r"(\.(dscalar|dtseries|ptseries|pscalar|dconn|pconn|func|shape|surf))?"
    r"\.(nii|gii|mgh|mgz|hdr|img|png|jpe?g|tiff?|npy)(\.gz)?$"
)
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0*)?")
_ID_WORDS = "subject|subj|sample|participant|patient|cell|scan|file|image|barcode|record|case"
_ID_TITLE = re.compile(
    rf"#?(({_ID_WORDS})[ .-]?(id|name|no|nr|number)?|(.*[ .-]|[a-z]{{0,3}})id|name)"
)
_FOLDERS_COMPARED = 4


def fold(name: str) -> str:
    """Return a name without regard to letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def without_extension(name: str) -> str:
    """Return the name of a scan's or an image's file without its extensions."""
    found = _EXTENSION.search(name.lower())
    return name[: found.start()] if found else name


def stem(name: str) -> str:
    """Let "Scan1" stand for the file "scan1.nii.gz", and "007" or "7.0" for 7."""
    short = _EXTENSION.sub("", fold(name))
    number = _WHOLE_NUMBER.fullmatch(short)
    return number[1] if number else short


def is_id_title(title: str | None) -> bool:
    """Tell whether a column's heading is one that people give to IDs."""
    return title is not None and bool(_ID_TITLE.fullmatch(fold(title)))


def as_text(name: Any) -> str:
    """Write one name. The whole number 7.0 is the same name as 7."""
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

    @classmethod
    def of(cls, names: Any, title: str | None = None, **flags: bool) -> "Names":
        """Take any sequence of names."""
        if isinstance(names, np.ndarray) and np.can_cast(names.dtype, np.int64):
            return cls(names.astype(np.int64), title, **flags)
        items = names.tolist() if isinstance(names, np.ndarray) else names
        return cls(np.fromiter(map(as_text, items), object, len(items)), title, **flags)

    @classmethod
    def of_index(cls, index: Any, title: object = None) -> "Names":
        """Take the index of a data frame, or a coordinate of an array."""
        names = cls.of(index, None if title is None else str(title))
        numbers = names.values.dtype != object
        counting = title is None and numbers and np.array_equal(index, np.arange(len(index)))
        return replace(names, counting=bool(counting))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def text(self) -> list[str]:
        values = self.values.tolist()
        return values if self.values.dtype == object else list(map(str, values))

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
    shared = [[own[title] for own in titles] for title in titles[0] if _in_all(title, titles)]
    if not shared and all(samples):
        shared = [[sample[0] for sample in samples]]
    return [pooled for parts in shared for pooled in _stacked(parts)]


def _in_all(title: str, titles: list[dict[str, Names]]) -> bool:
    return all(title in own for own in titles)


def _stacked(parts: list[Names]) -> Iterator[Names]:
    if all(part.counting for part in parts):
        return  # each sample counts from the start, so these name nothing
    if len({part.values.dtype for part in parts}) > 1:
        parts = [Names.of(part.text, part.title) for part in parts]
    values = np.concatenate([part.values for part in parts])
    counting = Names.of_index(values, parts[0].title).counting
    yield replace(parts[0], values=values, counting=counting)


class _Pair(NamedTuple):
    """A column of the rows' names, a column of the entries' names, and how they line up."""

    rows: Names
    keys: Names
    places: Host
    """The entry of each row."""
    repeats: list[tuple[int, int]]
    """Two entries with the same name, which must then hold the same value."""


@dataclass(frozen=True)
class Match:
    """Which entry belongs to each row. ``what`` is the argument or file that has the entries."""

    what: str
    pair: _Pair | None = None
    doubt: _Pair | None = None
    """Another reading, which going by order has passed over."""

    @property
    def how(self) -> str:
        return "order" if self.pair is None else "name"

    def spare(self) -> list[str]:
        """Return the names of the entries that no row has."""
        if self.pair is None:
            return []
        unused = np.ones(len(self.pair.keys), bool)
        unused[self.pair.places] = False
        unused[[later for _, later in self.pair.repeats]] = False
        return self.pair.keys.take(np.flatnonzero(unused)).text

    def arrange(self, values: Host) -> Host:
        """Return the value of each row."""
        if self.pair is None:
            if self.doubt is not None and not np.array_equal(values[self.doubt.places], values):
                warn(_doubtful(self.what))
            return values
        for first, later in self.pair.repeats:
            if values[first] != values[later]:
                raise ValueError(
                    f"{self.what} has the name {self.pair.keys.text[first]!r} more than once, with "
                    "different values. Give each observation a name of its own, or give the "
                    "values alone, in the order of the observations."
                )
        return values[self.pair.places]


def _doubtful(what: str) -> str:
    return (
        f"{what} was matched to the rows by order, but its index has the rows' numbers in another "
        "order. A default index does not tell which was meant. To match by index, pass "
        f"{what}.loc[index], where index is that of the rows: x.index.append(y.index) for two "
        f"samples. To keep the order without this warning, pass {what}.to_numpy()."
    )


def _path_end(parts: int, name: str) -> str:
    *folders, file = re.split(r"[/\\]+", name)[-parts:]
    return "/".join([*map(fold, folders), stem(file)])


def _spellings(rows: Names, keys: Names) -> Iterator[Callable[[str], str]]:
    """Yield ways to write both sides' names, the strictest first."""
    yield str
    if not rows.paths:
        yield stem
        return
    depth = max(len(re.findall(r"[/\\]+", name)) for name in keys.text) + 1
    yield lambda name: "/".join(re.split(r"[/\\]+", name)[-depth:])
    for parts in range(min(depth, _FOLDERS_COMPARED), 0, -1):
        spell = partial(_path_end, parts)
        # Leaving out a folder that the entries name must not make two files one.
        if parts == depth or len(set(map(spell, rows.text))) == len(rows):
            yield spell


def _line_up(rows: Names, keys: Names) -> _Pair | None:
    """Find an entry for every row, if there is one."""
    if rows.equals(keys):
        return _Pair(rows, keys, np.arange(len(rows)), [])
    distinct = len(set(rows.text))
    if not rows.paths and len(set(keys.text)) < distinct:
        return None
    for spell in _spellings(rows, keys):
        wanted, listed = list(map(spell, rows.text)), list(map(spell, keys.text))
        needed = set(wanted)
        if wanted == listed:
            return _Pair(rows, keys, np.arange(len(rows)), [])
        if not needed.issubset(listed) or (len(needed) < distinct and not rows.paths):
            continue
        place: dict[str, int] = {}
        firsts = [place.setdefault(name, at) for at, name in enumerate(listed)]
        repeats = [(first, at) for at, first in enumerate(firsts) if first != at]
        repeats = [(first, at) for first, at in repeats if listed[at] in needed]
        return _Pair(rows, keys, np.array([place[name] for name in wanted]), repeats)
    return None


def same_title(rows: Names, keys: Names) -> bool:
    """Tell whether two columns have one heading."""
    return bool(rows.title and keys.title) and fold(str(rows.title)) == fold(str(keys.title))


def _unmatched(rows: Names, keys: Names) -> tuple[list[str], list[str]]:
    """Return the names that only the rows have, and those that only the entries have."""
    found = []
    for spell in _spellings(rows, keys):
        wanted, listed = set(map(spell, rows.text)), set(map(spell, keys.text))
        absent = [name for name in rows.text if spell(name) not in listed]
        found.append((absent, [name for name in keys.text if spell(name) not in wanted]))
    return min(found, key=lambda sides: len(sides[0]))


def _refuse_mismatch(what: str, pairs: list[tuple[Names, Names]]) -> None:
    """Raise if two columns are meant to name the same things, given that they do not."""
    claims = []
    for rows, keys in pairs:
        absent, spare = _unmatched(rows, keys)
        certain = not (rows.tentative or keys.tentative)
        if certain or same_title(rows, keys) or 2 * len(absent) <= len(rows):
            claims.append((rows, absent or rows.text, spare or keys.text))
    if not claims:
        return
    rows, absent, spare = min(claims, key=lambda claim: len(claim[1]))
    shown = [name.rpartition("/")[2] if rows.paths else name for name in absent]
    if len(absent) == len(rows):
        fault = f"has none of the observations' names, which are such as {listing(shown, 4)}"
    else:
        fault = f"has no row for {listing(shown, 4)} ({counted(len(absent), 'observation')})"
    raise ValueError(
        f"{what} {fault}. It has {listing(spare, 4)}. Use the same names on both sides, or give "
        "the values alone, in the order of the observations."
    )


def _strength(pair: _Pair) -> tuple[bool, bool]:
    return same_title(pair.rows, pair.keys), not pair.rows.tentative


def _only_one(what: str, pairs: list[_Pair]) -> _Pair:
    """Return the pair of columns that is most surely meant, unless another is as likely."""
    best = max(pairs, key=_strength)
    rivals = [pair for pair in pairs if _strength(pair) == _strength(best)]
    readings = [pair.places for pair in rivals]
    if _strength(best) == (False, False) and not is_id_title(best.rows.title):
        # Any two columns that count from 1 hold the same numbers, whatever they mean.
        numbers = sorted(int(name) for name in best.rows.text if name.isdecimal())
        if len(numbers) == len(best.rows) == len(best.keys) == numbers[-1] - numbers[0] + 1:
            readings.append(np.arange(len(numbers)))
    if any(not np.array_equal(places, best.places) for places in readings):
        titles = dict.fromkeys(pair.rows.title or "the index" for pair in rivals)
        raise ValueError(
            f"{what} can be matched to the observations in several ways, by {listing(titles)} or "
            "otherwise. Name the column of IDs with --id, and give it that heading in both files."
        )
    return best


def match_rows(
    what: str, keys: Sequence[Names], rows: Sequence[Names], from_file: bool = False
) -> Match:
    """Match entries that have the names ``keys`` to rows that have the names ``rows``.

    Either side may have no names. A file holds row numbers only because someone wrote them, so
    there they can name rows. Every pandas object has them, so there they prove nothing.
    """
    pairs = list(product(rows, keys))
    named = [(a, b) for a, b in pairs if not (a.counting or b.counting)]
    if found := [pair for a, b in named if (pair := _line_up(a, b))]:
        return Match(what, _only_one(what, found))
    _refuse_mismatch(what, named)
    for a, b in pairs:
        if (a, b) in named or (from_file and b.counting and a.title):
            continue
        if not from_file and a.counting and b.counting:
            continue
        if pair := _line_up(a, b):
            part_of_a_frame = b.counting and len(b) > len(a)
            if from_file or part_of_a_frame:
                return Match(what, pair)
            if len(set(a.text)) == len(a) == len(b):
                return Match(what, doubt=pair)
    return Match(what)


def reordering(what: str, own: Sequence[Any], wanted: Sequence[Any]) -> list[int] | None:
    """Return where each wanted feature stands in ``own``, or None if they are in order already.

    ``what`` names the two sides in a message, as in "x and y must have the same columns".
    """
    if list(own) == list(wanted):
        return None
    for spell in (as_text, lambda name: fold(as_text(name))):
        place = {spell(name): at for at, name in enumerate(own)}
        names = list(map(spell, wanted))
        if len(place) == len(own) == len(names) and place.keys() == set(names):
            return [place[name] for name in names]
    if unmatched := sorted(set(own) ^ set(wanted), key=str):
        raise ValueError(f"{what}, but only one of them has {listing(unmatched)}.")
    raise ValueError(f"{what}, but their order differs and a name repeats. Rename the repeats.")

"""Finding the columns that join some entries to the rows. `join` defines the terms."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.names import Names, fold, is_id_title, same_title, stem, without_extension

# A word and its separator, as in "sub-A7"; or all that comes before the digits, as in "S007".
_PREFIXES = re.compile(r"[^\W\d_]+[-_ .:]"), re.compile(r"\D+(?=\d)")
_FOLDERS_COMPARED = 4
_PROBED = 200

Spelt = tuple[list[str], list[str], bool]
"""The rows' names, the entries' names, and whether a user should be told of this spelling."""


def _without_prefixes(names: list[str]) -> Iterator[list[str]]:
    """Yield the names without each kind of prefix that most of them share."""
    for pattern in _PREFIXES:
        starts = Counter(found[0] for name in names[:_PROBED] if (found := pattern.match(name)))
        for prefix, times in starts.most_common(1):
            if 2 * times > min(len(names), _PROBED):
                yield [stem(name.removeprefix(prefix)) for name in names]


def _ends(names: Names, parts: int) -> list[list[str]]:
    """Return the last few parts of each path."""
    return [re.split(r"[/\\]+", name)[-parts:] for name in names.text]


def _bare(ends: list[list[str]]) -> list[str]:
    return [without_extension("/".join(end)) for end in ends]


def _loose(ends: list[list[str]]) -> list[str]:
    return ["/".join([*map(fold, folders), stem(file)]) for *folders, file in ends]


def _of_paths(rows: Names, entries: Names) -> Iterator[Spelt]:
    """Entries may give only the end of a file's path, and leave out its extension."""
    depth = max(len(re.findall(r"[/\\]+", name)) for name in entries.text) + 1
    row_ends, theirs = _ends(rows, depth), _ends(entries, depth)
    yield list(map("/".join, row_ends)), list(map("/".join, theirs)), False
    for parts in range(min(depth, _FOLDERS_COMPARED), 0, -1):
        row_ends, theirs = _ends(rows, parts), _ends(entries, parts)
        # Neither a looser spelling nor leaving out a folder that the entries name may make two
        # files one, as it would of "1.1.png" and "1.10.png".
        distinct = len(set(_bare(row_ends))) if parts == depth else len(rows)
        for spell in (_bare, _loose):
            if len(set(names := spell(row_ends))) == distinct:
                yield names, spell(theirs), False


def spellings(rows: Names, entries: Names, prefixes: bool = True) -> Iterator[Spelt]:
    """Yield both sides' names in each spelling that keeps them apart, the strictest first.

    A prefix is taken off one side only: "ill-1" and "well-1" are different people.
    """
    yield rows.text, entries.text, False
    if rows.paths:
        yield from _of_paths(rows, entries)
    wanted, listed = rows.stems, entries.stems

    def loose() -> Iterator[tuple[list[str], list[str]]]:
        yield wanted, listed
        if prefixes:
            yield from ((short, listed) for short in _without_prefixes(wanted))
            yield from ((wanted, short) for short in _without_prefixes(listed))

    for row_spelling, theirs in loose():
        if (len(set(row_spelling)), len(set(theirs))) == (rows.n_distinct, entries.n_distinct):
            yield row_spelling, theirs, True


def loosely_among(probe: Names, entries: Names) -> bool:
    """Tell whether a few names are mostly among many, in any spelling. It is quick and lenient."""
    for spelling in (probe.stems, *_without_prefixes(probe.stems)):
        if 3 * sum(name in _known(entries) for name in spelling) > len(spelling):
            return True
    return False


def _known(entries: Names) -> set[str]:
    if "known" not in entries.memo:
        entries.memo["known"] = set(entries.stems).union(*_without_prefixes(entries.stems))
    return entries.memo["known"]


CONVINCING = 6  # distinct numbers that two columns do not share by chance
PROBED = 60  # cells of a column that show whether it is worth comparing whole
_WIDEST_ID_STEP = 100
_NEARLY_ALL = 0.8  # of the rows: a key that settles this share has faults, but is no chance match


class Shape(IntEnum):
    """From the least sure kind of key to the surest. Any two columns that count from 1 match."""

    COUNTING = 0
    MEASUREMENTS = 1
    NAMES = 2


@dataclass(frozen=True, eq=False)
class Key:
    """Some links, and the names that they give as numbers. A row that no entry names has -1."""

    links: tuple[tuple[Names, Names], ...]
    of_rows: Host
    of_entries: Host
    loose: tuple[bool, ...] = (False,)
    """Whether each link needed a looser spelling."""

    @property
    def rows(self) -> Names:
        return self.links[0][0]

    @property
    def entries(self) -> Names:
        return self.links[0][1]

    @cached_property
    def places(self) -> Host:
        """The first entry of each row, or -1."""
        first = np.unique(self.of_entries, return_index=True)[1]
        return np.where(self.of_rows < 0, -1, first[self.of_rows])

    @property
    def complete(self) -> bool:
        return bool((self.of_rows >= 0).all())

    @property
    def finds_most(self) -> bool:
        return bool(2 * np.count_nonzero(self.of_rows >= 0) > len(self.of_rows))

    @cached_property
    def distinct(self) -> int:
        """The number of names that both sides have."""
        return len(np.unique(self.of_rows[self.of_rows >= 0]))

    @cached_property
    def counts(self) -> Host:
        """The number of each row's entries."""
        return np.where(self.of_rows < 0, 0, np.bincount(self.of_entries)[self.of_rows])

    @property
    def settles(self) -> bool:
        """Whether no row has several entries."""
        return bool((self.counts <= 1).all())

    @property
    def fits(self) -> bool:
        """Whether nearly all rows have one entry, as where one ID is mistyped or repeated."""
        return bool(np.mean(self.counts == 1) >= _NEARLY_ALL)

    @property
    def uses_nearly_all(self) -> bool:
        """Whether nearly all entries belong to some row, and they are too many for chance."""
        return self.distinct >= max(CONVINCING, _NEARLY_ALL * len(self.of_entries))

    @property
    def keeps_apart(self) -> bool:
        """Whether no two rows share an entry."""
        return bool(self.distinct == np.count_nonzero(self.counts))

    @property
    def one_to_one(self) -> bool:
        return self.settles and self.keeps_apart

    @property
    def same_title(self) -> bool:
        return same_title(self.rows, self.entries)

    @property
    def shape(self) -> Shape:
        """What the rows' column looks like, where nothing says that it holds names."""
        rows = self.rows
        if not rows.tentative or rows.is_text:
            return Shape.NAMES
        if rows.is_consecutive:
            return Shape.COUNTING
        return Shape.MEASUREMENTS if rows.has_fractions else Shape.NAMES

    @property
    def strength(self) -> tuple[Shape, bool, bool]:
        """Order keys by their shape, then by a shared heading, then by being declared or text."""
        return self.shape, self.same_title, not self.rows.tentative or self.rows.is_text

    @property
    def evidence(self) -> tuple[bool, bool]:
        """Order keys of one strength: by whether the entries look like names, then by spelling."""
        return says_names(self.entries), not self.loose[0]

    @property
    def by_counting(self) -> bool:
        """Whether its column may only count the entries, and so match any numbered rows."""
        return self.entries.is_consecutive and not (self.same_title or says_names(self.entries))

    @property
    def rank(self) -> tuple[object, ...]:
        """The surest key has the highest."""
        plausible, whole = self.settles or self.fits, self.complete or not self.by_counting
        tie_breaks = self.settles, self.complete, self.distinct
        return self.strength, plausible, self.evidence, whole, *tie_breaks

    def joined(self, other: "Key") -> "Key":
        """Return the key of both keys' columns together."""
        size = int(other.of_entries.max()) + 1
        names, of_entries = np.unique(
            self.of_entries * size + other.of_entries, return_inverse=True
        )
        wanted = self.of_rows * size + other.of_rows
        place = np.searchsorted(names, wanted).clip(max=len(names) - 1)
        is_matched = (self.of_rows >= 0) & (other.of_rows >= 0) & (names[place] == wanted)
        links, loose = self.links + other.links, self.loose + other.loose
        return Key(links, np.where(is_matched, place, -1), of_entries, loose)

    def agrees_with(self, other: "Key") -> bool:
        """Tell whether each row's entry under the other key has the row's name under this one."""
        both = (self.of_rows >= 0) & (other.places >= 0)
        return np.array_equal(self.of_entries[other.places[both]], self.of_rows[both])

    def shown(self, side: int, chosen: Host) -> list[str]:
        """Write the names of some rows (side 0) or entries (side 1)."""
        columns = (link[side].take(chosen).shown for link in self.links)
        return [", ".join(cells) for cells in zip(*columns, strict=True)]


def says_names(column: Names) -> bool:
    """Tell whether a column holds text, or has the heading of IDs."""
    return column.is_text or is_id_title(column.title)


def link_of(rows: Names, entries: Names, prefixes: bool = True) -> Key:
    """Compare two columns in the strictest spelling that finds the most rows."""
    if rows.equals(entries) and rows.is_unique:
        return Key(((rows, entries),), np.arange(len(rows)), np.arange(len(rows)))
    best = None
    for wanted, listed, loose in spellings(rows, entries, prefixes):
        number: dict[str, int] = {}
        of_entries = np.array([number.setdefault(name, len(number)) for name in listed])
        number.pop("", None)  # an empty cell names nothing
        of_rows = np.array([number.get(name, -1) for name in wanted])
        if best is None or (of_rows >= 0).sum() > (best.of_rows >= 0).sum():
            best = Key(((rows, entries),), of_rows, of_entries, (loose,))
        if best.complete:
            break
    assert best is not None
    return best


def _is_meant(link: Key) -> bool:
    """Tell whether a link is more than chance. Small numbers match those of many a column."""
    rows, entries, many = link.rows, link.entries, link.distinct >= CONVINCING
    if not rows.tentative:
        return rows.is_text or link.same_title or many or not entries.tentative
    if not (link.settles or (link.fits and link.keeps_apart)):
        return link.same_title and is_id_title(entries.title)
    if rows.is_text:
        return True
    if link.same_title:
        return link.keeps_apart or not entries.tentative
    return link.keeps_apart and many


def _completions(anchor: Key, links: Sequence[Key]) -> list[Key]:
    """Return the keys that settle a link's repeated names with more columns, such as a session."""
    others = [a for a in links if a.rows is not anchor.rows and a.entries is not anchor.entries]
    trusted = [link for link in others if link.same_title or link.rows.is_text]

    def settling(link: Key) -> bool:
        both = anchor.joined(link)
        return both.finds_most and both.settles

    if not (enough := list(filter(settling, trusted))):
        whole = anchor
        for link in sorted(trusted, key=lambda link: link.distinct):
            if not whole.settles and (longer := whole.joined(link)).finds_most:
                whole = longer
        if whole.settles:
            return [whole]
        # Where an entry stands twice, no column settles the names. The right one still fits.
        keys = (key for key in map(anchor.joined, others) if key.finds_most and key.keeps_apart)
        return [key for key in keys if key.settles or key.fits]
    # A measurement that both sides hold settles them too. It has more values than a session.
    fewest, whole = min(link.distinct for link in enough), anchor
    for link in enough:
        whole = whole.joined(link) if link.distinct == fewest else whole
    return [whole]


def named_pairs(rows: Sequence[Names], entries: Sequence[Names]) -> list[tuple[Names, Names]]:
    """Pair each column of the rows with each of the entries, leaving out mere row numbers."""
    return [(a, b) for a, b in product(rows, entries) if not (a.counting or b.counting)]


def find_keys(rows: Sequence[Names], entries: Sequence[Names]) -> list[Key]:
    """Return each key that may be meant, the surest first."""
    links = [link for pair in named_pairs(rows, entries) if (link := link_of(*pair)).finds_most]
    keys = []
    for link in links:
        in_blocks = CONVINCING <= link.distinct <= len(link.of_entries) / 1.5
        if not link.settles and (_is_meant(link) or in_blocks):
            keys += _completions(link, links)
        if _is_meant(link):
            keys.append(link)
    return sorted(keys, key=lambda key: key.rank, reverse=True)


def best_key(keys: list[Key]) -> Key:
    """Return the surest key, or one that says the same and more."""
    surest = keys[0]
    fuller = (key for key in keys if key.complete and key.settles and surest.agrees_with(key))
    return next(fuller, surest) if not (surest.complete and surest.settles) else surest


def may_be_key(column: Any, title: str | None, entries: Sequence[Names]) -> bool:
    """Tell from a column's heading and first cells whether it can be the main column of a key."""
    probe = Names.of(column[:PROBED], title)
    if is_id_title(title) or any(same_title(probe, names) for names in entries):
        return True
    varied = probe.is_text or 4 * probe.n_distinct > len(probe)
    return varied and any(loosely_among(probe, names) for names in entries)


def key_columns(
    columns: Mapping[int, tuple[str | None, Any]],
    known: Sequence[Names],
    listed: Sequence[Sequence[Names]],
) -> dict[int, Names]:
    """Return those of a table's columns by which some labels know its rows.

    ``columns`` has each one's heading and cells. ``known`` are the rows' other names, and
    ``listed`` has the names of each file or container of labels.
    """
    offered: dict[int, Names] = {}

    def offer(chosen: Iterator[int]) -> None:
        for c in chosen:
            if c not in offered:
                offered[c] = Names.of_column(columns[c][1], columns[c][0])

    used: list[Names] = []
    for entries in filter(None, listed):
        offer(c for c, (title, cells) in columns.items() if may_be_key(cells, title, entries))
        repeated = [names for names in entries if not names.is_unique]
        links = (link_of(a, b) for a, b in product([*known, *offered.values()], repeated))
        if any(link.finds_most and link.distinct > 2 for link in links):
            probes = {c: Names.of(cells[:PROBED]) for c, (_, cells) in columns.items()}
            offer(c for c in columns if any(loosely_among(probes[c], b) for b in repeated))
        used += _naming([*known, *offered.values()], entries)
    return {c: offered[c] for c in sorted(offered) if offered[c] in used}


def _naming(rows: Sequence[Names], entries: Sequence[Names]) -> list[Names]:
    """Return the rows' columns that name them: the key's, and those that say the same."""
    keys = find_keys(rows, entries)
    naming = [a for a, b in product(rows, entries) if same_title(a, b) and not a.tentative]
    if not keys:
        return naming + [a for a, b in product(rows, entries) if _is_lost_key(a, b)]
    best = best_key(keys)
    alike = [
        key for key in keys if len(key.links) == 1 and key.one_to_one and best.agrees_with(key)
    ]
    naming += [key.rows for key in keys if key.settles and key.rows.is_text and len(key.links) == 1]
    naming += [key.rows for key in alike if not _is_measured(key.rows)]
    is_measurement = best.shape is Shape.MEASUREMENTS and any(
        key.shape != best.shape for key in alike
    )
    return naming if is_measurement else naming + [a for a, _ in best.links]


def _is_measured(column: Names) -> bool:
    """Tell numbers such as volumes from IDs, which are whole and are given out nearly in turn."""
    if column.has_fractions or not column.tentative or not all(map(str.isdecimal, column.stems)):
        return column.has_fractions
    return bool(np.median(np.diff(np.sort(np.array(column.stems, np.float64)))) > _WIDEST_ID_STEP)


def _is_lost_key(rows: Names, entries: Names) -> bool:
    """Tell two columns that look like one key, though their names disagree."""
    return same_title(rows, entries) and rows.is_unique and not entries.tentative

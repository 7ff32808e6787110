"""The one rule that joins labels, strata and subjects to the rows: prove the match, or say so.

One side is the *rows* of the data. The other is the *entries* of a file or a container of labels.
Each side offers some columns that may name its items. A *link* is a column of each side, such that
most of the rows' names are among the entries'. A *key* is the link, or the few links together,
that give each row its entry.

1. Names are compared as text. Then they are compared once more in a looser spelling, which counts
   only if it keeps all names apart, and is noted.
2. If the key finds every row, the sides are joined. If it finds most, the others are refused.
3. Entries with one name must hold one value. Position never chooses among them in silence.
4. If the entries have names and the rows have none, they go by order with a warning.
5. A column of the key is no feature. `key_columns` tells the readers which columns those are.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import InputWarning, counted, listing, warn
from gpuwedge._inputs.names import Names, is_id_title, same_title
from gpuwedge._inputs.spellings import loosely_among, spellings

_CONVINCING = 6  # distinct numbers that two columns do not share by chance
_PROBED = 60  # cells of a column that show whether it is worth comparing whole
_ALONE = "give the values alone, in the order of the observations (--by-order)"


@dataclass(frozen=True, eq=False)
class _Key:
    """Some links, and the names that they give as numbers. A row that no entry names has -1."""

    links: tuple[tuple[Names, Names], ...]
    of_rows: Host
    of_entries: Host
    loose: bool = False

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
    def settles(self) -> bool:
        """Whether no row has several entries."""
        return bool((np.bincount(self.of_entries)[self.of_rows[self.of_rows >= 0]] == 1).all())

    @property
    def one_to_one(self) -> bool:
        return self.settles and self.distinct == np.count_nonzero(self.of_rows >= 0)

    @property
    def same_title(self) -> bool:
        return same_title(self.rows, self.entries)

    @property
    def strength(self) -> tuple[int, bool, bool]:
        """Order keys by how surely they are meant. Any two columns that count from 1 match."""
        rows, shape = self.rows, 2
        if rows.tentative and not rows.is_text:
            shape = 0 if rows.is_consecutive else 1 if rows.has_fractions else 2
        return shape, self.same_title, not rows.tentative or rows.is_text

    def joined(self, other: "_Key") -> "_Key":
        """Return the key of both keys' columns together."""
        size = int(other.of_entries.max()) + 1
        names, of_entries = np.unique(
            self.of_entries * size + other.of_entries, return_inverse=True
        )
        wanted = self.of_rows * size + other.of_rows
        place = np.searchsorted(names, wanted).clip(max=len(names) - 1)
        found = (self.of_rows >= 0) & (other.of_rows >= 0) & (names[place] == wanted)
        links, loose = self.links + other.links, self.loose or other.loose
        return _Key(links, np.where(found, place, -1), of_entries, loose)

    def agrees_with(self, other: "_Key") -> bool:
        """Tell whether each row's entry under the other key has the row's name under this one."""
        both = (self.of_rows >= 0) & (other.places >= 0)
        return np.array_equal(self.of_entries[other.places[both]], self.of_rows[both])

    def shown(self, side: int, chosen: Host) -> list[str]:
        """Write the names of some rows (side 0) or entries (side 1)."""
        columns = (link[side].take(chosen).shown for link in self.links)
        return [", ".join(cells) for cells in zip(*columns, strict=True)]


def _link(rows: Names, entries: Names, prefixes: bool = True) -> _Key:
    """Compare two columns in the strictest spelling that finds the most rows."""
    if rows.equals(entries) and rows.is_unique:
        return _Key(((rows, entries),), np.arange(len(rows)), np.arange(len(rows)))
    best = None
    for wanted, listed, loose in spellings(rows, entries, prefixes):
        number: dict[str, int] = {}
        of_entries = np.array([number.setdefault(name, len(number)) for name in listed])
        number.pop("", None)  # an empty cell names nothing
        of_rows = np.array([number.get(name, -1) for name in wanted])
        if best is None or (of_rows >= 0).sum() > (best.of_rows >= 0).sum():
            best = _Key(((rows, entries),), of_rows, of_entries, loose)
        if best.complete:
            break
    assert best is not None
    return best


def _is_meant(link: _Key) -> bool:
    """Tell whether a link is more than chance. Small numbers match those of many a column."""
    rows, entries, many = link.rows, link.entries, link.distinct >= _CONVINCING
    if not rows.tentative:
        return rows.is_text or link.same_title or many or not entries.tentative
    if not link.settles:
        return link.same_title and is_id_title(entries.title)
    if rows.is_text:
        return True
    if link.same_title:
        return link.one_to_one or not entries.tentative
    return link.one_to_one and many


def _completions(anchor: _Key, links: Sequence[_Key]) -> list[_Key]:
    """Return the keys that settle a link's repeated names with more columns, such as a session."""
    others = [a for a in links if a.rows is not anchor.rows and a.entries is not anchor.entries]
    trusted = [link for link in others if link.same_title or link.rows.is_text]

    def settling(link: _Key) -> bool:
        both = anchor.joined(link)
        return both.finds_most and (both.settles if link in trusted else both.one_to_one)

    if not (enough := list(filter(settling, trusted))):
        whole = anchor
        for link in sorted(trusted, key=lambda link: link.distinct):
            if not whole.settles and whole.joined(link).finds_most:
                whole = whole.joined(link)
        return [whole] if whole.settles else list(map(anchor.joined, filter(settling, others)))
    # A measurement that both sides hold settles them too. It has more values than a session.
    fewest, whole = min(link.distinct for link in enough), anchor
    for link in enough:
        whole = whole.joined(link) if link.distinct == fewest else whole
    return [whole]


def _keys(rows: Sequence[Names], entries: Sequence[Names]) -> list[_Key]:
    """Return each key that may be meant, the surest first."""
    pairs = [(a, b) for a, b in product(rows, entries) if not (a.counting or b.counting)]
    links = [link for pair in pairs if (link := _link(*pair)).finds_most]
    keys = []
    for link in links:
        in_blocks = _CONVINCING <= link.distinct <= len(link.of_entries) / 1.5
        if not link.settles and (_is_meant(link) or in_blocks):
            keys += _completions(link, links)
        if _is_meant(link):
            keys.append(link)
    return sorted(keys, key=lambda a: (a.strength, a.settles, a.complete, a.distinct), reverse=True)


def _best(keys: list[_Key]) -> _Key:
    """Return the surest key, or one that says the same and more."""
    surest = keys[0]
    fuller = (key for key in keys if key.complete and key.settles and surest.agrees_with(key))
    return next(fuller, surest) if not (surest.complete and surest.settles) else surest


def _refuse_rivals(what: str, best: _Key, keys: list[_Key]) -> None:
    for key in keys:
        on_its_own = key.rows is not best.rows and (key.same_title or key.rows.is_text)
        as_sure = key.strength == best.strength or (key.strength[0] == 2 and on_its_own)
        if as_sure and key.complete and key.settles and not best.agrees_with(key):
            titles = dict.fromkeys(a.title or "" for k in (best, key) for a in sum(k.links, ()))
            raise ValueError(
                f"{what} can be matched to the observations in several ways, by the columns "
                f"{listing(titles)}. Name the column of IDs with --id, and give it that heading "
                "in both files."
            )


@dataclass(frozen=True)
class Match:
    """Which entry belongs to each row. ``what`` is the argument or file that has the entries."""

    what: str
    key: _Key | None = None
    """None where they go by order."""
    doubt: _Key | None = None
    """Another reading, which going by order has passed over."""
    has_files: bool = False
    """The rows are files, whose order is the reader's and not the user's."""

    @property
    def how(self) -> str:
        return "order" if self.key is None else "name"

    @property
    def links(self) -> tuple[tuple[Names, Names], ...]:
        """The columns of the rows and of the entries that were joined."""
        return () if self.key is None else self.key.links

    @property
    def notes(self) -> tuple[str, ...]:
        """Say so if the names are spelt differently on the two sides."""
        if self.key is None or not self.key.loose:
            return ()
        found = np.flatnonzero(self.key.places >= 0)[:_PROBED]
        pairs = zip(
            self.key.shown(0, found), self.key.shown(1, self.key.places[found]), strict=True
        )
        example = next((f", as {a!r} with {b!r}" for a, b in pairs if a != b), "")
        return (f"The names in {self.what} are spelt differently. Matched them anyway{example}.",)

    def spare(self) -> list[str]:
        """Return the names of the entries that no row has."""
        if self.key is None:
            return []
        return self.key.shown(1, np.flatnonzero(~np.isin(self.key.of_entries, self.key.of_rows)))

    def arrange(self, values: Host, absent: object = None) -> Host:
        """Return the value of each row. One without an entry is refused, or gets ``absent``."""
        key = self.key
        if key is None:
            if self.doubt is not None and not np.array_equal(values[self.doubt.places], values):
                warn(_doubtful(self.what), InputWarning)
            return values
        if absent is None and not key.complete:
            raise _mismatch(self.what, key)
        first = np.unique(key.of_entries, return_index=True)[1][key.of_entries]
        clashes = np.flatnonzero((values != values[first]) & np.isin(key.of_entries, key.of_rows))
        if clashes.size:
            fault = (
                f"{self.what} has the name {key.shown(1, clashes[:1])[0]!r} more than once, with "
                "different values."
            )
            fix = (
                f"Add a column that tells them apart on both sides, such as a session, or {_ALONE}."
            )
            if self.has_files or not np.array_equal(key.of_rows, key.of_entries):
                raise ValueError(f"{fault} {fix}")
            warn(
                f"{fault} The rows have the same names in turn, so it went by order. {fix}",
                InputWarning,
            )
            return values
        found = values[key.places]
        if not key.complete:
            found[key.places < 0] = absent
        return found


def _doubtful(what: str) -> str:
    return (
        f"{what} was matched to the rows by order, but its index has the rows' numbers in another "
        "order. A default index does not tell which was meant. To match by index, pass "
        f"{what}.loc[index], where index is that of the rows: x.index.append(y.index) for two "
        f"samples. To keep the order without this warning, pass {what}.to_numpy()."
    )


def _mismatch(what: str, key: _Key) -> ValueError:
    absent = key.shown(0, np.flatnonzero(key.of_rows < 0))
    spare = Match(what, key).spare()
    instead = f" It has {listing(spare, 4)}, which no observation has." if spare else ""
    if len(absent) == len(key.of_rows):
        return ValueError(
            f"{what} has none of the observations' names, which are such as {listing(absent, 4)}."
            f"{instead} Use the same names on both sides, or {_ALONE}."
        )
    return ValueError(
        f"{what} has no row for {listing(absent, 4)} ({counted(len(absent), 'observation')})."
        f"{instead} Use the same names on both sides, or leave those out (--drop-unlabelled)."
    )


def _refuse_mismatch(what: str, rows: Sequence[Names], entries: Sequence[Names]) -> None:
    """Raise if two columns are meant to name the same things, given that they do not."""
    for side, columns in ((what, entries), ("The data", rows)):
        for names in columns:
            if rows and entries and is_id_title(names.title) and not any(names.text):
                raise ValueError(
                    f"{side} has a column {names.title!r}, but the IDs in it are empty. Fill them "
                    f"in, or {_ALONE}."
                )
    meant = [
        _link(a, b)
        for a, b in product(rows, entries)
        if not (a.counting or b.counting)
        and (not (a.tentative or b.tentative) or (same_title(a, b) and a.is_unique))
    ]
    if meant:
        raise _mismatch(what, max(meant, key=lambda link: (link.distinct, link.same_title)))


def _by_row_numbers(
    what: str, rows: Sequence[Names], entries: Sequence[Names], from_file: bool
) -> Match | None:
    """Match where one side has only row numbers, if the other side has the same numbers."""
    for a, b in product(rows, entries):
        if not (a.counting or b.counting) or (a.counting and b.counting and not from_file):
            continue
        link = _link(a, b, prefixes=False)
        if not (link.complete and link.settles):
            continue
        if from_file and b.counting and a.title:
            if not np.array_equal(link.places, np.arange(len(a))):
                warn(
                    f"{what} was matched to the rows by order, but its unnamed first column has "
                    f"the numbers of {a.title!r} in another order. If those are the IDs, give it "
                    f"that heading. If not, {_ALONE}.",
                    InputWarning,
                )
            return Match(what)
        part_of_a_frame = b.counting and len(b) > len(a)
        if from_file or part_of_a_frame:
            return Match(what, link)
        if link.one_to_one and len(a) == len(b):
            return Match(what, doubt=link)
    return None


def _warn_of_order(what: str, rows: Sequence[Names], entries: Sequence[Names], size: int) -> None:
    """Warn if entries that are about to go by order carry names."""
    has_names = any(not names.counting for names in rows)
    columns = [
        names
        for at, names in enumerate(entries)
        if not names.counting
        and (has_names or not at or not names.has_fractions or not names.tentative)
    ]
    tell_apart = len(set(zip(*(names.text for names in columns), strict=True))) == size
    if (
        columns
        and len(columns[0]) == size
        and (tell_apart or any(not a.tentative for a in columns))
    ):
        names = max(columns, key=lambda names: (not names.tentative, names.n_distinct))
        warn(
            f"{what} has names, such as {listing(names.text[:2])}, but the observations have "
            f"{'other ones' if has_names else 'none'}, so it was matched to them by order. If the "
            "order is right, pass the values without names (--by-order). If not, name the rows: "
            "by an index, or by a column of IDs (--id).",
            InputWarning,
        )


def match_rows(
    what: str, entries: Sequence[Names], rows: Sequence[Names], size: int, from_file: bool = False
) -> Match:
    """Match some entries to ``size`` rows, given each side's names. Either may have none.

    A file holds row numbers only because someone wrote them, so there they can name rows. Every
    pandas object has them, so there they prove nothing.
    """
    if keys := _keys(rows, entries):
        best = _best(keys)
        _refuse_rivals(what, best, keys)
        titled = best.same_title or is_id_title(best.rows.title)
        if best.strength[0] == 0 and not titled and (np.diff(best.places) < 0).any():
            warn(
                f"{what} was matched to the rows by its column {best.entries.title!r} and their "
                f"column {best.rows.title!r}. Any two columns that count would match so. If these "
                f"are the IDs, give them one heading. If not, {_ALONE}.",
                InputWarning,
            )
        return Match(what, best, has_files=any(names.paths for names in rows))
    _refuse_mismatch(what, rows, entries)
    if match := _by_row_numbers(what, rows, entries, from_file):
        return match
    _warn_of_order(what, rows, entries, size)
    return Match(what)


def may_be_key(column: Any, title: str | None, entries: Sequence[Names]) -> bool:
    """Tell from a column's heading and first cells whether it can be the main column of a key."""
    probe = Names.of(column[:_PROBED], title)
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
        links = (_link(a, b) for a, b in product([*known, *offered.values()], repeated))
        if any(link.finds_most and link.distinct > 2 for link in links):
            probes = {c: Names.of(cells[:_PROBED]) for c, (_, cells) in columns.items()}
            offer(c for c in columns if any(loosely_among(probes[c], b) for b in repeated))
        used += _naming([*known, *offered.values()], entries)
    return {c: offered[c] for c in sorted(offered) if offered[c] in used}


def _naming(rows: Sequence[Names], entries: Sequence[Names]) -> list[Names]:
    """Return the rows' columns that name them: the key's, and those that say the same."""
    keys = _keys(rows, entries)
    found = [a for a, b in product(rows, entries) if same_title(a, b) and not a.tentative]
    if not keys:
        return found + [a for a, b in product(rows, entries) if _is_lost_key(a, b)]
    best = _best(keys)
    alike = [
        key for key in keys if len(key.links) == 1 and key.one_to_one and best.agrees_with(key)
    ]
    found += [key.rows for key in keys if key.settles and key.rows.is_text and len(key.links) == 1]
    found += [key.rows for key in alike if not key.rows.has_fractions]
    is_measurement = best.strength[0] == 1 and any(key.strength[0] != 1 for key in alike)
    return found if is_measurement else found + [a for a, _ in best.links]


def _is_lost_key(rows: Names, entries: Names) -> bool:
    """Tell two columns that look like one key, though their names disagree."""
    return same_title(rows, entries) and rows.is_unique and not entries.tentative

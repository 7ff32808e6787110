"""The one rule that joins labels, strata and subjects to the rows: prove the match, or say so.

One side is the *rows* of the data. The other is the *entries* of a file or a container of labels.
Each side offers some columns that may name its items. A *link* is a column of each side, such that
most of the rows' names are among the entries'. A *key* is the link, or the few links together,
that give each row its entry.

1. Names are compared as text. Then they are compared once more in a looser spelling, which counts
   only if it keeps all names apart, and is noted.
2. If the key finds every row, the sides are joined. If it finds most, the others are refused.
   A fault in the surest key never hands the join to a column that matches by chance.
3. Entries with one name must hold one value. Position never chooses among them in silence.
4. If the entries have names and the rows have none, they go by order with a warning.
5. A column of the key is no feature. `keys.key_columns` tells the readers which columns those are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import InputWarning, counted, listing, warn
from gpuwedge._inputs.keys import (
    CONVINCING,
    PROBED,
    Key,
    Shape,
    best_key,
    find_keys,
    link_of,
    loosely_among,
    named_pairs,
    says_names,
)
from gpuwedge._inputs.names import Names, is_id_title, same_title

_ALONE = "give the values alone, in the order of the observations (--by-order)"


def _is_rival(key: Key, best: Key) -> bool:
    """Tell whether another key could be the one that the user meant, as well as the best."""
    is_another_id = key.rows is not best.rows and (key.same_title or key.rows.is_text)
    as_strong = key.strength == best.strength or (key.shape is Shape.NAMES and is_another_id)
    if not (as_strong and (key.same_title or key.evidence >= best.evidence)):
        return False
    if key.complete and key.settles:
        return True
    # A key with a mistyped ID is still likelier than a column that merely counts the rows.
    return best.by_counting and key.fits and (key.complete or not key.by_counting)


def _refuse_rivals(what: str, best: Key, keys: list[Key]) -> None:
    """Raise if a rival of the best key gives some row another entry."""
    for key in keys:
        if _is_rival(key, best) and not best.agrees_with(key):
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
    key: Key | None = None
    """None where they go by order."""
    doubt: Key | None = None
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
        if self.key is None or not any(self.key.loose):
            return ()
        matched_rows = np.flatnonzero(self.key.places >= 0)[:PROBED]
        pairs = zip(
            self.key.shown(0, matched_rows),
            self.key.shown(1, self.key.places[matched_rows]),
            strict=True,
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
        arranged = values[key.places]
        if not key.complete:
            arranged[key.places < 0] = absent
        return arranged


def _doubtful(what: str) -> str:
    return (
        f"{what} was matched to the rows by order, but its index has the rows' numbers in another "
        "order. A default index does not tell which was meant. To match by index, pass "
        f"{what}.loc[index], where index is that of the rows: x.index.append(y.index) for two "
        f"samples. To keep the order without this warning, pass {what}.to_numpy()."
    )


def _mismatch(what: str, key: Key) -> ValueError:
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
        link_of(a, b)
        for a, b in named_pairs(rows, entries)
        if not (a.tentative or b.tentative) or (same_title(a, b) and a.is_unique)
    ]
    if meant:
        raise _mismatch(what, max(meant, key=lambda link: (link.distinct, link.same_title)))


def _by_row_numbers(
    what: str, rows: Sequence[Names], entries: Sequence[Names], from_file: bool
) -> Match | None:
    """Match where one side has only row numbers, if the other side has the same numbers.

    Row numbers in a file were written by someone, so they count as names. Those of a data frame
    count only where the frame has more entries than there are rows, as a filtered one's parent has.
    Otherwise the entries go by order, and `Match.doubt` keeps the other reading.
    """
    links = [
        link_of(a, b, prefixes=False)
        for a, b in product(rows, entries)
        if a.counting != b.counting or (a.counting and from_file)
    ]
    # A named column that merely counts is the least likely to be meant, so it is tried last.
    for link in sorted(links, key=lambda link: link.by_counting and not link.entries.counting):
        a, b = link.rows, link.entries
        if not (link.complete and (link.settles or (from_file and link.fits))):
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
            if any(other.fits and not link.agrees_with(other) for other in links):
                warn(
                    f"{what} has several columns that fit the rows' numbers. It was matched by "
                    f"{repr(b.title) if b.title else 'the unnamed one'}. If another has the IDs, "
                    "name it with --id.",
                    InputWarning,
                )
            return Match(what, link)
        if link.one_to_one and len(a) == len(b):
            return Match(what, doubt=link)
    return None


def _by_repeated_names(what: str, rows: Sequence[Names], entries: Sequence[Names]) -> Match | None:
    """Match entries that are too few or too many to go by order, as with one for each donor.

    Numbers that repeat, such as ages, are among many a list of IDs. So this is tried last.
    """
    links = [link_of(a, b) for a, b in named_pairs(rows, entries) if len(a) != len(b)]
    if not (keys := [link for link in links if link.complete and link.fits]):
        return None
    best = max(keys, key=lambda key: key.rank)
    _refuse_rivals(what, best, keys)
    if not (best.same_title or best.rows.is_text or best.uses_nearly_all):
        warn(
            f"{what} was matched to the rows by its column {best.entries.title!r} and their "
            f"column {best.rows.title!r}, whose numbers may be among the others by chance. If "
            "these are the IDs, give them one heading.",
            InputWarning,
        )
    return Match(what, best)


def _look_like_names(column: Names, rows: Sequence[Names]) -> bool:
    """Tell a column of names that repeat from one of categories or measurements."""
    return column.n_distinct >= CONVINCING and (
        column.is_text or any(loosely_among(column, names) for names in rows if not names.counting)
    )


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
    sure = any(not a.tentative or (has_names and _look_like_names(a, rows)) for a in columns)
    if columns and len(columns[0]) == size and (tell_apart or sure):
        names = max(columns, key=lambda names: (not names.tentative, names.n_distinct))
        warn(
            f"{what} has names, such as {listing(names.text[:2])}, but the observations have "
            f"{'other ones' if has_names else 'none'}, so it was matched to them by order. If the "
            "order is right, pass the values without names (--by-order). If not, name the rows: "
            "by an index, or by a column of IDs (--id).",
            InputWarning,
        )


def _warn_of_counting(what: str, key: Key, entries: Sequence[Names]) -> None:
    """Warn if the key may be mere row numbers."""
    titled = key.same_title or is_id_title(key.rows.title)
    if key.shape is Shape.COUNTING and not titled and (np.diff(key.places) < 0).any():
        warn(
            f"{what} was matched to the rows by its column {key.entries.title!r} and their "
            f"column {key.rows.title!r}. Any two columns that count would match so. If these "
            f"are the IDs, give them one heading. If not, {_ALONE}.",
            InputWarning,
        )
    elif key.by_counting and key.complete:
        others = [a for a in entries if not a.counting and a is not key.entries]
        loose = any(key.loose)
        named = [
            a for a in others if (says_names(a) and not a.tentative) or (loose and a.is_unique)
        ]
        if named:
            warn(
                f"{what} was matched to the rows by its column {key.entries.title!r}, which only "
                f"counts. It also has names such as {listing(named[0].text[:2])}, which the "
                "observations lack. Name the column of IDs with --id.",
                InputWarning,
            )


def match_rows(
    what: str, entries: Sequence[Names], rows: Sequence[Names], size: int, from_file: bool = False
) -> Match:
    """Match some entries to ``size`` rows, given each side's names. Either may have none.

    A file holds row numbers only because someone wrote them, so there they can name rows. Every
    pandas object has them, so there they prove nothing.
    """
    if keys := find_keys(rows, entries):
        best = best_key(keys)
        _refuse_rivals(what, best, keys)
        _warn_of_counting(what, best, entries)
        return Match(what, best, has_files=any(names.paths for names in rows))
    _refuse_mismatch(what, rows, entries)
    if match := _by_row_numbers(what, rows, entries, from_file):
        return match
    if match := _by_repeated_names(what, rows, entries):
        return match
    _warn_of_order(what, rows, entries, size)
    return Match(what)

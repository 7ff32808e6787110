"""The ways in which two files may spell the same name."""

import re
from collections import Counter
from collections.abc import Iterator

from gpuwedge._inputs.names import Names, fold, stem, without_extension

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
    own, theirs = _ends(rows, depth), _ends(entries, depth)
    yield list(map("/".join, own)), list(map("/".join, theirs)), False
    for parts in range(min(depth, _FOLDERS_COMPARED), 0, -1):
        own, theirs = _ends(rows, parts), _ends(entries, parts)
        # Neither a looser spelling nor leaving out a folder that the entries name may make two
        # files one, as it would of "1.1.png" and "1.10.png".
        distinct = len(set(_bare(own))) if parts == depth else len(rows)
        for spell in (_bare, _loose):
            if len(set(names := spell(own))) == distinct:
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

    for own, theirs in loose():
        if (len(set(own)), len(set(theirs))) == (rows.n_distinct, entries.n_distinct):
            yield own, theirs, True


def loosely_among(probe: Names, entries: Names) -> bool:
    """Tell whether a few names are mostly among many, in any spelling. It is quick and lenient."""
    for own in (probe.stems, *_without_prefixes(probe.stems)):
        if 3 * sum(name in _known(entries) for name in own) > len(own):
            return True
    return False


def _known(entries: Names) -> set[str]:
    if "known" not in entries.memo:
        entries.memo["known"] = set(entries.stems).union(*_without_prefixes(entries.stems))
    return entries.memo["known"]

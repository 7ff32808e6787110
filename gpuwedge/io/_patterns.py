"""Patterns of paths, such as those of a BIDS or a FreeSurfer tree, and names for their files."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gpuwedge._core.messages import counted, listing
from gpuwedge._inputs.names import Names, without_extension
from gpuwedge.io._dataset import PathLike

PARTICIPANT, FOLDER = "participant_id", "folder level"
"""The headings of a pattern's files' BIDS labels and, with a number, of their folders' names."""

_BIDS_LABEL = re.compile(r"(?<![^/_])sub-[A-Za-z0-9+]+(?![^/_.])")


def expand(pattern: PathLike) -> list[Path] | None:
    """Return the files that match. Return None for a plain path, or for one that exists."""
    text = os.path.expanduser(pattern)
    if os.path.exists(text) or glob.escape(text) == text:
        return None
    if not (found := glob.glob(text, recursive=True)):
        raise FileNotFoundError(f"No file matches the pattern {text!r}.")
    return list(map(Path, found))


def _varying(rows: list[tuple[str, ...]]) -> list[list[str]]:
    """Leave out of each row the pieces that all rows have."""
    shared = set(rows[0]).intersection(*rows)
    return [[piece for piece in row if piece not in shared] for row in rows]


def names_of(files: Sequence[Path]) -> list[Names]:
    """Name each file by what tells its path from the others. Its other names follow."""
    paths = [Path(os.path.abspath(file)) for file in files]
    top = Path(os.path.commonpath([path.parent for path in paths]))
    folders = _varying([path.parent.relative_to(top).parts for path in paths])
    pieces = folders
    if len(set(map(tuple, folders))) < len(paths) or not all(folders):
        words = _varying([tuple(re.split("[_.]", without_extension(path.name))) for path in paths])
        pieces = [
            [*own, *(w for w in more if w not in own)]
            for own, more in zip(folders, words, strict=True)
        ]
    short = ["_".join(own) for own in pieces]
    if len(set(short)) < len(short) or not all(short):
        short = [path.relative_to(top).as_posix() for path in paths]
    found = [
        Names.of(short, "scan"),
        Names.of([path.as_posix() for path in paths], "path", paths=True),
    ]
    labels = [_BIDS_LABEL.findall(path.as_posix()) for path in paths]
    if all(labels):
        found.append(Names.of([own[-1] for own in labels], PARTICIPANT))
    elif depth := min(map(len, folders)):
        levels = ([own[level] for own in folders] for level in range(depth))
        found += [Names.of(own, f"{FOLDER} {at}") for at, own in enumerate(levels) if own != short]
    return found


def several_scans(participants: Names) -> str | None:
    """Say who has more than one scan, if anyone has."""
    repeated = [name for name, scans in Counter(participants.text).items() if scans > 1]
    if not repeated:
        return None
    return (
        f"There are several scans of {counted(len(repeated), 'participant')}: "
        f"{listing(repeated, 4)}. Those are not independent, so the plain test would be wrong."
    )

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
_BIDS_FOLDER = re.compile(r"(?<=/)sub-[^/]+(?=/)")
_UNTIL_AN_ENTITY = re.compile(r"(?<![^/_])sub-[A-Za-z0-9+]+(_\d+)+(?![^/_.])")  # as "sub-SD_10"
_ENTITIES = {"ses": "session_id", "run": "run", "task": "task", "acq": "acq"}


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


def _participant(path: str) -> str | None:
    """Return the label in a path. Its folder says best where a label with underscores ends."""
    labels = _BIDS_LABEL.findall(path)
    folders = [name for name in _BIDS_FOLDER.findall(path) if "_" in name and name.count("-") == 1]
    if folders and labels and folders[-1].startswith(f"{labels[-1]}_"):
        return folders[-1]
    return labels[-1] if labels else None


def bids_names(paths: Sequence[str]) -> list[Names]:
    """Return each file's participant, and its session and the like, if all the files have one."""
    labels = list(map(_participant, paths))
    if not all(labels):
        return []
    numbered = [_UNTIL_AN_ENTITY.search(path) for path in paths]
    if all(numbered) and not any(re.search(r"\d", str(label)) for label in labels):
        labels = [found[0] for found in numbered if found]
    found = [Names.of(labels, PARTICIPANT)]
    for entity, title in _ENTITIES.items():
        values = [re.findall(rf"(?<![^/_]){entity}-[A-Za-z0-9+]+", path) for path in paths]
        if all(values) and len({own[-1] for own in values}) > 1:
            found.append(Names.of([own[-1] for own in values], title, tentative=True))
    return found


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
    if bids := bids_names([path.as_posix() for path in paths]):
        found += bids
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

"""A folder of results, in which no file of the user's is ever replaced.

A hidden list in the folder has a digest of each file that gpuwedge wrote. A file counts as ours
only while it still has that digest.
"""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path

from gpuwedge._core.messages import listing

_LIST = ".gpuwedge-files"
_ALWAYS = "report.html", "result.json", "observations.csv"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _our_files(folder: Path) -> set[str]:
    try:
        listed = dict(json.loads((folder / _LIST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return set()
    plain = (name for name in listed if re.fullmatch(r"\w[\w.]*", name))
    files = (
        name for name in plain if (folder / name).is_file() and not (folder / name).is_symlink()
    )
    return {name for name in files if _digest((folder / name).read_bytes()) == listed[name]}


def check_folder(path: str | os.PathLike[str], names: Iterable[str] = _ALWAYS) -> Path:
    """Refuse a folder that these files cannot be written to, before any work is spent on them."""
    folder = Path(path).expanduser()
    existing = next(part for part in (folder, *folder.absolute().parents) if part.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"Cannot write to {path}: {existing} is a file.")
    if not os.access(existing, os.W_OK):
        raise PermissionError(f"Cannot write to {path}: {existing} is read-only.")
    ours = _our_files(folder)
    if theirs := [name for name in names if os.path.lexists(folder / name) and name not in ours]:
        raise FileExistsError(
            f"{path} holds {listing(theirs)}, which gpuwedge did not write, or which changed "
            "since. Move that away, or choose another folder."
        )
    return folder


def write_folder(path: str | os.PathLike[str], files: Iterable[tuple[str, bytes]]) -> None:
    """Write all files aside, and only then put them in place of the earlier result's."""
    folder, digests = check_folder(path), {}
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".gpuwedge-", dir=folder) as draft:
        for name, content in files:
            Path(draft, name).write_bytes(content)
            digests[name] = _digest(content)
        Path(draft, _LIST).write_text(json.dumps(digests))
        check_folder(path, digests)
        stale = _our_files(folder) - set(digests)
        for name in (*digests, _LIST):
            Path(draft, name).replace(folder / name)
        for name in stale:  # they would pass for part of this result
            (folder / name).unlink()

"""A folder of results, in which no file of the user's is ever replaced.

A hidden list in the folder has a digest of each file that gpuwedge wrote. A file counts as ours
only while it still has that digest.
"""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from gpuwedge._core.messages import listing

_LIST = ".gpuwedge-files"
ALWAYS = "report.html", "result.json"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def listed_files(folder: Path) -> dict[str, str]:
    try:
        listed = dict(json.loads((folder / _LIST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    return {name: digest for name, digest in listed.items() if re.fullmatch(r"\w[\w.]*", name)}


def _our_files(folder: Path) -> set[str]:
    return {
        name
        for name, digest in listed_files(folder).items()
        if (file := folder / name).is_file()
        and not file.is_symlink()
        and _digest(file.read_bytes()) == digest
    }


def check_folder(path: str | os.PathLike[str], names: Iterable[str] = ALWAYS) -> Path:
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


def _move_all(moves: Iterable[tuple[Path, Path]]) -> None:
    """Move all files or none. On Windows, one that another program has open cannot be moved."""
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise


def write_folder(
    path: str | os.PathLike[str], files: Iterable[tuple[str, bytes]], adding: bool = False
) -> None:
    """Write all files aside, and only then put them in place of the earlier result's.

    ``adding``: the files there belong to the same result, and stay unless they are written anew.
    """
    folder = check_folder(path)
    staying = listed_files(folder) if adding else {}
    digests = {}
    # On Windows, files from a folder of `tempfile` would keep its owner-only permissions.
    draft = folder / f".gpuwedge-{uuid.uuid4().hex[:8]}"
    try:
        (draft / "old").mkdir(parents=True)
        for name, content in files:
            (draft / name).write_bytes(content)
            digests[name] = _digest(content)
        (draft / _LIST).write_text(json.dumps(staying | digests))
        check_folder(path, digests)
        earlier = [name for name in _our_files(folder) if name in digests or not adding]
        if (folder / _LIST).exists():
            earlier.append(_LIST)
        away = [(folder / name, draft / "old" / name) for name in earlier]
        _move_all([*away, *((draft / name, folder / name) for name in (*digests, _LIST))])
    except OSError as error:
        if error.errno is None:
            raise
        advice = " Is a file there open in another program?" * isinstance(error, PermissionError)
        message = f"Cannot write to {path}: {error.strerror}. Any earlier result there is whole."
        raise type(error)(message + advice) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)

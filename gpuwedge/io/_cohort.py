"""Cohorts with one file for each observation: in a folder, a list or a pattern."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.files import copy_into, roomy_empty
from gpuwedge._core.messages import counted, listing
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.matrix import name_value
from gpuwedge._inputs.names import Names, without_extension
from gpuwedge.io._brains import Image
from gpuwedge.io._dataset import Dataset, PathLike, RowNames, suffix
from gpuwedge.io._pictures import IMAGES, SCANS, read_one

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
    if not (matches := glob.glob(text, recursive=True)):
        raise FileNotFoundError(f"No file matches the pattern {text!r}.")
    return list(map(Path, matches))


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
        labels = [match[0] for match in numbered if match]
    match = [Names.of(labels, PARTICIPANT)]
    for entity, title in _ENTITIES.items():
        values = [re.findall(rf"(?<![^/_]){entity}-[A-Za-z0-9+]+", path) for path in paths]
        if all(values) and len({path_parts[-1] for path_parts in values}) > 1:
            match.append(Names.of([path_parts[-1] for path_parts in values], title, tentative=True))
    return match


def names_of(files: Sequence[Path]) -> list[Names]:
    """Name each file by what tells its path from the others. Its other names follow."""
    paths = [Path(os.path.abspath(file)) for file in files]
    top = Path(os.path.commonpath([path.parent for path in paths]))
    folders = _varying([path.parent.relative_to(top).parts for path in paths])
    pieces = folders
    if len(set(map(tuple, folders))) < len(paths) or not all(folders):
        words = _varying([tuple(re.split("[_.]", without_extension(path.name))) for path in paths])
        pieces = [
            [*folder_names, *(w for w in more if w not in folder_names)]
            for folder_names, more in zip(folders, words, strict=True)
        ]
    short = ["_".join(folder_names) for folder_names in pieces]
    if len(set(short)) < len(short) or not all(short):
        short = [path.relative_to(top).as_posix() for path in paths]
    columns = [
        Names.of(short, "scan"),
        Names.of([path.as_posix() for path in paths], "path", paths=True),
    ]
    if bids := bids_names([path.as_posix() for path in paths]):
        columns += bids
    elif depth := min(map(len, folders)):
        levels = ([folder_names[level] for folder_names in folders] for level in range(depth))
        columns += [
            Names.of(folder_names, f"{FOLDER} {at}")
            for at, folder_names in enumerate(levels)
            if folder_names != short
        ]
    return columns


def several_scans(participants: Names) -> str | None:
    """Say who has more than one scan, if anyone has."""
    repeated = [name for name, scans in Counter(participants.text).items() if scans > 1]
    if not repeated:
        return None
    return (
        f"There are several scans of {counted(len(repeated), 'participant')}: "
        f"{listing(repeated, 4)}. Those are not independent, so the plain test would be wrong."
    )


_AFFINE_TOLERANCE = 1e-3  # millimetres; headers hold single precision
# Where files of several kinds lie together, the first kind present is the observations.
_KINDS = (".nii",), IMAGES, (".npy",), SCANS


def in_natural_order(files: Iterable[Path]) -> list[Path]:
    """Sort files as people count them: scan2 before scan10."""
    return sorted(files, key=lambda file: _natural(file.as_posix()))


def _natural(name: str) -> list[tuple[int, str]]:
    """Sort "scan2" before "scan10"."""
    parts = re.split(r"([0-9]+)", name)
    return [(int(part) if at % 2 else 0, part) for at, part in enumerate(parts)]


def _as_header(path: Path) -> Path:
    """Return the .hdr file of an .img file, and any other as it is."""
    return path.with_name(re.sub(r"\.img(?=(\.gz)?$)", ".hdr", path.name))


def _refuse_copies(files: list[Path]) -> None:
    seen: dict[Path, Path] = {}
    for file in files:
        name = file.with_suffix("") if file.suffix.lower() == ".gz" else file
        if (other := seen.setdefault(name.with_suffix(""), file)) != file:
            raise ValueError(
                f"{other} and {file} differ only in their extension, so one observation would "
                "count twice. Remove one of them, or rename it if it is another observation."
            )


def _require_same_space(picture: Image, other: Image, shape: tuple[int, ...]) -> None:
    if shape != other.values.shape:
        raise ValueError(
            f"{picture.source} has shape {picture.values.shape}, but {other.source} has "
            f"{other.values.shape}. Bring them to one size first"
            f"{', on one template such as fsaverage' * (picture.geometry is not None)}."
        )
    for what, geometry in (picture.geometry or {}).items():
        theirs = (other.geometry or {}).get(what)
        if geometry is not None and theirs is not None and geometry != theirs:
            raise ValueError(
                f"{picture.source} has another {what} than {other.source}, so their values belong "
                "to different places. Give files of one geometry."
            )
    if picture.affine is None or other.affine is None:
        return
    if not np.allclose(picture.affine, other.affine, rtol=1e-5, atol=_AFFINE_TOLERANCE):
        raise ValueError(
            f"{picture.source} has another affine than {other.source}, so their voxels are "
            "different places. Resample them to one space first."
        )


class Cohort:
    """Holds the mask and the first picture, which all later ones must match."""

    def __init__(self, mask: Path | None, max_unpacked: int | None = None) -> None:
        self._mask_path, self.max_unpacked = mask, max_unpacked
        self._first: Image | None = None
        self.mask: Image | None = None
        if mask is not None:
            picture = read_one(mask, max_unpacked, as_mask=True)
            inside = np.nan_to_num(picture.values) != 0
            if picture.is_image and inside.ndim == 3 and inside.shape[2] == 3:
                inside = inside.any(axis=2)
            if not inside.any():
                raise ValueError(f"The mask {mask} is empty.")
            self.mask = picture._replace(source=f"the mask {mask}", values=inside)

    def _checked(self, picture: Image) -> Host:
        values = picture.values
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{picture.source} holds {values.dtype} values, not real numbers.")
        first = self._first = self._first or picture
        _require_same_space(picture, first, values.shape)
        first_kind, other = (
            f"{p.coding or ''} {p.values.dtype.name}".strip() for p in (picture, first)
        )
        if picture.is_image and first.is_image and first_kind != other:
            raise ValueError(
                f"{picture.source} holds {first_kind} values, but {first.source} holds {other}, so "
                "their brightness has different scales. Save all images in one way."
            )
        faults = ~np.isfinite(values)
        if self.mask is not None:
            _require_same_space(picture, self.mask, values.shape[: self.mask.values.ndim])
            faults[~self.mask.values] = False
        if faults.any():
            place = tuple(np.argwhere(faults)[0].tolist())
            raise ValueError(
                f"{picture.source} holds {name_value(values[place])} at {place}. Leave such "
                "places out with --mask."
            )
        return values if self.mask is None else values[self.mask.values]

    @property
    def layout(self) -> Layout | None:
        """Where the features lie, once a picture has been read."""
        if (first := self._first) is None:
            return None
        inside = None if self.mask is None else self.mask.values
        return Layout(first.values.shape, inside, first.kind, first.header)

    def stack(self, pictures: Iterable[tuple[int, Image]]) -> Host:
        """Collect pictures, each given with the number of all. Too many for memory go to a file."""
        out = np.empty(0)
        for row, (size, picture) in enumerate(pictures):
            values = self._checked(picture)
            if not row:
                out = roomy_empty((size, *values.shape), values.dtype.newbyteorder("="))
            elif not np.can_cast(values.dtype, out.dtype):
                wider = roomy_empty(out.shape, np.result_type(values.dtype, out.dtype))
                copy_into(wider[:row], out)
                out = wider
            out[row] = values
        return out

    def pictures_among(self, entries: Sequence[Path]) -> list[Path]:
        """Return the files that are observations. A .hdr and .img pair counts once."""
        mask, present = self._mask_path and _as_header(self._mask_path).resolve(), set(entries)
        plain = [
            entry
            for entry in entries
            if not (entry.is_dir() or entry.name[0] == "." or _as_header(entry).resolve() == mask)
            and (_as_header(entry) == entry or _as_header(entry) not in present)
        ]
        return next(filter(None, ([e for e in plain if suffix(e) in kind] for kind in _KINDS)), [])

    def _read(self, source: object, entries: list[Path]) -> tuple[list[Path], Dataset]:
        if not (files := self.pictures_among(entries)):
            raise ValueError(
                f"{source} holds no NIfTI, CIFTI, GIFTI, MGH, PNG, JPEG, TIFF or .npy files. "
                "Subfolders are not read, but a quoted pattern such as 'ds/*/*.nii' reaches them."
            )
        _refuse_copies(files)
        if lost := [file for file in files if not file.exists()]:
            raise FileNotFoundError(f"{lost[0]} does not exist, or links to a file that does not.")
        used = set(map(_as_header, files))
        stray = [entry.name for entry in sorted(entries) if _as_header(entry) not in used]
        notes = (
            (f"Skipped {counted(len(stray), 'other file')}: {listing(stray, 4)}.",) if stray else ()
        )
        return files, Dataset(
            self.stack((len(files), read_one(file, self.max_unpacked)) for file in files),
            notes=notes,
        )

    def folder(self, path: Path, keep: Sequence[str]) -> Dataset:
        """Read each scan, image or array in a folder as one observation."""
        files, data = self._read(path, sorted(path.iterdir(), key=lambda file: _natural(file.name)))
        shown = [file.name for file in files]
        paths = Names.of([file.absolute().as_posix() for file in files], paths=True)
        names = [paths, *bids_names(shown)]
        return replace(data, names=RowNames.of(names, shown), kept=_kept(path, names, keep))

    def matches(self, source: str, entries: Sequence[Path], keep: Sequence[str]) -> Dataset:
        """Read each of some files as one observation, in this order."""
        files, data = self._read(source, list(dict.fromkeys(entries)))
        names = names_of(files)
        return replace(data, names=RowNames.of(names), kept=_kept(source, names, keep))


def _kept(source: object, names: list[Names], keep: Sequence[str]) -> dict[str, list[str]]:
    """Return the columns that were asked for. Files have only their participants."""
    offered = {column.title: column.text for column in names if column.title == PARTICIPANT}
    if lacking := [title for title in keep if title not in offered]:
        raise ValueError(f"{source} is no table, so it has no column {listing(lacking)}.")
    return {title: offered[title] for title in keep}

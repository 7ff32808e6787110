"""Cohorts with one file for each observation: in a folder, a list or a pattern."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.files import copy_into, roomy_empty
from gpuwedge._core.messages import InputWarning, counted, listing, warn
from gpuwedge._inputs.containers import is_image
from gpuwedge._inputs.frames import library, pandas_names
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.matrix import name_value
from gpuwedge._inputs.names import Names, without_extension
from gpuwedge.io._brains import Image, maps_of, path_of
from gpuwedge.io._dataset import Dataset, PathLike, RowNames, suffix
from gpuwedge.io._pictures import IMAGES, SCANS, one_picture, read_one

PARTICIPANT, FOLDER = "participant_id", "folder level"
"""The headings of a pattern's files' BIDS labels and, with a number, of their folders' names."""

_BIDS_LABEL = re.compile(r"(?<![^/_])sub-[A-Za-z0-9+]+(?![^/_.])")
_BIDS_FOLDER = re.compile(r"(?<=/)sub-[^/]+(?=/)")
_UNTIL_AN_ENTITY = re.compile(r"(?<![^/_])sub-[A-Za-z0-9+]+(_\d+)+(?![^/_.])")  # as "sub-SD_10"
_ENTITIES = {
    "ses": "session_id",
    "run": "run",
    "task": "task",
    "acq": "acq",
    "contrast": "contrast",
}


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


def several_scans(participants: Names, all_names: Sequence[Names], advice: str) -> str | None:
    """Say who has more than one scan, if anyone has. ``advice`` is for scans of one kind."""
    repeated = [name for name, scans in Counter(participants.text).items() if scans > 1]
    if not repeated:
        return None
    for names in all_names:
        if names.title == "contrast":
            advice = (
                f"They are maps of the contrasts {listing(dict.fromkeys(names.text))}. Choose "
                f"one, as by a pattern with {names.text[0]}."
            )
    return (
        f"There are several scans of {counted(len(repeated), 'participant')}: "
        f"{listing(repeated, 4)}. Those are not independent, so the plain test would be wrong. "
        f"{advice}"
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


def _require_fitting_mask(picture: Image, mask: Image) -> None:
    try:
        _require_same_space(picture, mask, picture.values.shape[: mask.values.ndim])
    except ValueError as error:
        if picture.affine is None or mask.affine is None:
            raise
        raise ValueError(
            f"{error} If both are in one space, resample the mask, as by nilearn.image."
            'resample_to_img(mask, scan, interpolation="nearest"). Or use mask="auto".'
        ) from None


def _checked_mask(given: Any, max_unpacked: int | None) -> Image:
    picture = one_picture(given, "mask", max_unpacked, as_mask=True)
    name = f"mask {picture.source}" if picture.source != "mask" else "mask"
    if picture.values.dtype.kind not in "biuf" or not picture.values.ndim:
        raise TypeError(f'mask must be a path, an image, an array or "auto"; got {given!r:.60}.')
    values = np.nan_to_num(picture.values)
    inside = values != 0
    if picture.is_image and inside.ndim == 3 and inside.shape[2] == 3:
        inside, values = inside.any(axis=2), values.max(axis=2)
    if not inside.any():
        raise ValueError(f"The {name} is empty.")
    if (n_values := len(np.unique(values[inside]))) > 1:
        warn(
            f"The {name} is not binary: it has {n_values:,} values besides 0. All those places "
            "were kept. If it is a map of probabilities or a template, threshold it first.",
            InputWarning,
        )
    elif inside.all():
        warn(f"The {name} keeps everything. Is it the right one?", InputWarning)
    return picture._replace(source=f"the {name}", values=inside)


class Cohort:
    """Holds the mask and the first picture, which all later ones must match."""

    def __init__(self, mask: Any, max_unpacked: int | None = None) -> None:
        self.max_unpacked, self.is_masked = max_unpacked, mask is not None
        self.is_automatic = isinstance(mask, str) and mask == "auto"
        has_mask = self.is_masked and not self.is_automatic
        self._mask_path = (
            Path(mask).expanduser() if has_mask and isinstance(mask, str | os.PathLike) else None
        )
        self.mask = _checked_mask(mask, max_unpacked) if has_mask else None
        self._first: Image | None = None
        self._gaps: Host | None = None  # where the first picture is NaN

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
        if self.is_automatic:
            return values
        faults, gaps = ~np.isfinite(values), np.isnan(values)
        if self.mask is not None:
            _require_fitting_mask(picture, self.mask)
            faults[~self.mask.values] = gaps[~self.mask.values] = False
        self._gaps = gaps if self._gaps is None else self._gaps
        if (faults := faults ^ (self._gaps & gaps) | (self._gaps & ~gaps)).any() or gaps.all():
            place = tuple(np.argwhere(faults | gaps.all())[0].tolist())
            faulty = first if self._gaps[place] else picture
            raise ValueError(
                f"{faulty.source} holds {name_value(faulty.values[place])} at {place}. Leave such "
                "places out with --mask, which may be auto."
            )
        return values if self.mask is None else values[self.mask.values]

    def without_background(self, samples: list[Dataset]) -> list[Dataset]:
        """Leave out what is NaN in every picture; or with "auto", what is unusable in any way."""
        layout = self.layout
        if layout is not None and (layout.header or {}).get("has_odd_units"):
            note = "The scans' code for their units is undefined. Took them for millimetres."
            samples = [replace(samples[0], notes=(*samples[0].notes, note)), *samples[1:]]
        if layout is None or not (self.is_automatic or np.any(self._gaps)):
            return [replace(sample, _layout=layout) for sample in samples]
        tables = [sample.values.reshape(len(sample), -1) for sample in samples]
        finite, varies = np.ones(layout.size, bool), np.full(layout.size, not self.is_automatic)
        for row in chain(*tables):
            finite &= np.isfinite(row)
            varies |= row != tables[0][0]
        if not (kept := finite & varies).any():
            raise ValueError(
                'mask="auto" keeps nothing: no place is finite in all rows, and varies.'
            )
        if kept.all():
            warn('mask="auto" keeps everything, so any background is tested too.', InputWarning)
        why = "constant, or not finite in some" if self.is_automatic else "NaN in all"
        note = f"Kept {kept.sum():,} of {len(kept):,} places. The others are {why} observations."
        layout = layout._replace(mask=layout.unfolded(kept, False))
        reduced: list[Dataset] = []
        for sample, table in zip(samples, tables, strict=True):
            values = roomy_empty((len(table), layout.size), table.dtype)
            for at, row in enumerate(table):
                values[at] = row[kept]
            notes = (*sample.notes, *[note] * (not reduced))
            reduced.append(replace(sample, values=values, notes=notes, _layout=layout))
        return reduced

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

    def in_memory(self, name: str, given: Any) -> Dataset:
        """Stack a 4-D image; or a sequence of images, paths or arrays, none of which is skipped."""
        if is_image(given):
            if len(values := self.stack(maps_of(path_of(given, name), given))) < 2:
                raise ValueError(f"{name} is a single scan. Give a 4-D image, or a list of images.")
            return Dataset(values)
        items = ((f"{name}[{at}]", item) for at, item in enumerate(given))
        values = self.stack((len(given), one_picture(a, b, self.max_unpacked)) for b, a in items)
        names = (
            pandas_names(given.index)
            if library(given) == "pandas" and hasattr(given, "index")
            else []
        )
        return Dataset(values, names=RowNames.of(names))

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
                'Subfolders are not read, but a quoted pattern such as "ds/*/*.nii" reaches them.'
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

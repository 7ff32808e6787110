"""Folders and stacks of pictures, checked against each other and masked as they are read."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import counted, listing
from gpuwedge._core.run import require_memory
from gpuwedge._inputs.matrix import name_value
from gpuwedge._inputs.names import Names
from gpuwedge.io._dataset import Dataset, RowNames, suffix
from gpuwedge.io._picture import Picture
from gpuwedge.io._pictures import IMAGES, SCANS, read_one

_AFFINE_TOLERANCE = 1e-3  # millimetres; headers hold single precision


def _natural(path: Path) -> list[tuple[int, str]]:
    """Sort "scan2" before "scan10"."""
    parts = re.split(r"([0-9]+)", path.name)
    return [(int(part) if at % 2 else 0, part) for at, part in enumerate(parts)]


def _refuse_copies(files: list[Path]) -> None:
    seen: dict[Path, Path] = {}
    for file in files:
        name = file.with_suffix("") if file.suffix.lower() == ".gz" else file
        if (other := seen.setdefault(name.with_suffix(""), file)) != file:
            raise ValueError(
                f"{other} and {file} differ only in their extension, so one observation would "
                "count twice. Remove one of them, or rename it if it is another observation."
            )


def _require_same_space(picture: Picture, other: Picture, shape: tuple[int, ...]) -> None:
    if shape != other.values.shape:
        raise ValueError(
            f"{picture.source} has shape {picture.values.shape}, but {other.source} has "
            f"{other.values.shape}. Bring them to one size first."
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

    def __init__(self, mask: Path | None) -> None:
        self._mask_path = mask
        self._first: Picture | None = None
        self.mask: Picture | None = None
        if mask is not None:
            picture = read_one(mask, as_mask=True)
            inside = np.nan_to_num(picture.values) != 0
            if picture.is_image and inside.ndim == 3 and inside.shape[2] == 3:
                inside = inside.any(axis=2)
            if not inside.any():
                raise ValueError(f"The mask {mask} is empty.")
            self.mask = picture._replace(source=f"the mask {mask}", values=inside)

    def _checked(self, picture: Picture) -> Host:
        values = picture.values
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{picture.source} holds {values.dtype} values, not real numbers.")
        first = self._first = self._first or picture
        _require_same_space(picture, first, values.shape)
        own, other = (f"{p.coding or ''} {p.values.dtype.name}".strip() for p in (picture, first))
        if picture.is_image and first.is_image and own != other:
            raise ValueError(
                f"{picture.source} holds {own} values, but {first.source} holds {other}, so "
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

    def stack(self, pictures: Iterable[tuple[int, Picture]]) -> Host:
        """Collect pictures, each given with the number of all."""
        out = np.empty(0)
        for row, (size, picture) in enumerate(pictures):
            values = self._checked(picture)
            if not row:
                what = f"Reading {size:,} observations like {picture.source}"
                require_memory(size * values.nbytes, what, "Use a mask, or one .npy file.")
                out = np.empty((size, *values.shape), values.dtype.newbyteorder("="))
            elif not np.can_cast(values.dtype, out.dtype):
                out = out.astype(np.result_type(values.dtype, out.dtype))
            out[row] = values
        return out

    def folder(self, path: Path) -> Dataset:
        """Read each scan, image or array in a folder as one observation."""
        entries = sorted(path.iterdir(), key=_natural)
        mask = self._mask_path and self._mask_path.resolve()
        plain = [e for e in entries if not (e.is_dir() or e.name[0] == "." or e.resolve() == mask)]
        kinds = ([e for e in plain if suffix(e) in kind] for kind in (SCANS, IMAGES, (".npy",)))
        files = next(filter(None, kinds), None)
        if files is None:
            raise ValueError(
                f"{path} holds no NIfTI, PNG, JPEG, TIFF or .npy files. Subfolders are not read."
            )
        _refuse_copies(files)
        stray = [entry.name for entry in sorted(set(entries) - set(files))]
        notes = (
            (f"Skipped {counted(len(stray), 'other file')}: {listing(stray, 4)}.",) if stray else ()
        )
        values = self.stack((len(files), read_one(file)) for file in files)
        paths = Names.of([file.absolute().as_posix() for file in files], paths=True)
        return Dataset(
            values, names=RowNames.of([paths], [file.name for file in files]), notes=notes
        )

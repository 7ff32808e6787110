"""Scans and images, one observation at a time. Sizes are checked before anything is decoded."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra
from gpuwedge.io._arrays import read_array
from gpuwedge.io._dataset import decoding, suffix

SCANS = (".nii",)
TIFFS = (".tif", ".tiff")
IMAGES = (".png", ".jpg", ".jpeg", *TIFFS)

_MOST_VALUES = 2**29  # of one observation: a volume of 800 voxels a side
_PNG_DEPTH = 24  # the header's byte with the bit depth; the colour type follows
_TIFF_PALETTE = 3


class Picture(NamedTuple):
    """One observation."""

    source: str
    values: Host
    affine: Host | None = None
    is_image: bool = False


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if not 0 < math.prod(shape) <= _MOST_VALUES:
        raise ValueError(
            f"{path} claims a size of {' x '.join(map(str, shape))}. An observation may have from "
            f"1 to {_MOST_VALUES:,} values."
        )


def _scan(path: Path) -> tuple[Any, int]:
    """Open a NIfTI file, and count its volumes."""
    nibabel = import_extra("nibabel", "io", "Reading NIfTI files")
    with decoding(path, "NIfTI file"):
        scan = nibabel.load(path, mmap=False, keep_file_open=True)
    _check_size(path, scan.shape[:3])
    if math.prod(scan.shape[4:]) > 1:
        raise ValueError(f"{path} has shape {scan.shape}; scans must have three or four axes.")
    return scan, math.prod(scan.shape[3:])


def _volume(path: Path, scan: Any, number: int, source: str) -> Picture:
    with decoding(path, "NIfTI file"):
        where = (..., number, *[0] * (len(scan.shape) - 4)) if len(scan.shape) > 3 else ...
        return Picture(source, np.asarray(scan.dataobj[where]), scan.affine)


def _image(path: Path) -> Host:
    pillow = import_extra("PIL.Image", "io", "Reading images")
    with decoding(path, "PNG or JPEG image"):
        with warnings.catch_warnings(action="ignore", category=pillow.DecompressionBombWarning):
            try:
                image = pillow.open(path, formats=["PNG", "JPEG"])
            except pillow.DecompressionBombError as error:
                raise ValueError(f"{path} claims a size too large to decode. {error}") from error
        with image:
            _check_size(path, (*image.size, len(image.getbands())))
            if image.format == "PNG" and image.n_frames > 1:
                raise ValueError(f"{path} is animated. Save its frames as separate files.")
            if (
                image.format == "PNG"
                and image.mode[0] != "I"
                and path.read_bytes()[_PNG_DEPTH] == 16
            ):
                # Pillow would keep only the upper byte of each colour.
                codecs = import_extra("imagecodecs", "io", "Reading 16-bit colour images")
                return codecs.png_decode(path.read_bytes())
            upright = import_extra("PIL.ImageOps", "io", "Reading images").exif_transpose(image)
            mode = {"1": "L", "P": "RGBA", "CMYK": "RGB"}.get(upright.mode, upright.mode)
            values = np.asarray(upright.convert(mode))
    opaque = mode in ("RGBA", "LA") and (values[..., -1] == 255).all()
    return (values[..., :3] if mode == "RGBA" else values[..., 0]) if opaque else values


def _page(page: Any) -> Host:
    values = page.asarray()
    if page.photometric == _TIFF_PALETTE:
        return np.moveaxis(page.colormap[:, values], 0, -1)
    return values


def read_one(path: Path) -> Picture:
    """Read a file that is one observation."""
    kind = suffix(path)
    if kind in SCANS:
        scan, volumes = _scan(path)
        if volumes > 1:
            raise ValueError(f"{path} holds {volumes} volumes, where one is expected.")
        return _volume(path, scan, 0, str(path))
    if kind in TIFFS:
        pages = read_stack(path)
        first = next(pages)
        _check_size(path, (first[0], *first[1].values.shape))
        values = [first[1].values, *(picture.values for _, picture in pages)]
        with decoding(path, "stack of equal pages"):
            return Picture(
                str(path), np.stack(values) if first[0] > 1 else values[0], is_image=True
            )
    if kind in IMAGES:
        return Picture(str(path), _image(path), is_image=True)
    return Picture(str(path), read_array(path))


def read_stack(path: Path) -> Iterator[tuple[int, Picture]]:
    """Yield each volume of a 4-D scan or page of a TIFF file, with the number of all."""
    if suffix(path) in SCANS:
        scan, volumes = _scan(path)
        for number in range(volumes):
            yield volumes, _volume(path, scan, number, f"{path} (volume {number})")
        return
    tifffile = import_extra("tifffile", "io", "Reading TIFF files")
    with decoding(path, "TIFF file"), tifffile.TiffFile(path) as file:
        pages = [page for page in file.pages if not page.is_reduced]
        if len(pages) == 1 and file.series[0].size > pages[0].size:
            # ImageJ describes only the first page of a very large stack.
            stack = tifffile.memmap(path, mode="r").reshape(-1, *pages[0].shape)
            for number, values in enumerate(stack):
                yield len(stack), Picture(f"{path} (page {number})", values, is_image=True)
            return
        if not pages:
            raise ValueError(f"{path} has no pages.")
        for number, page in enumerate(pages):
            _check_size(path, page.shape)
            yield len(pages), Picture(f"{path} (page {number})", _page(page), is_image=True)

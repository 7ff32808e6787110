"""Scans and images, one observation at a time. Sizes are checked before anything is decoded."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import InputWarning, import_extra, warn
from gpuwedge.io import _brains, _tiff
from gpuwedge.io._arrays import read_array
from gpuwedge.io._dataset import decoding, suffix
from gpuwedge.io._options import Options
from gpuwedge.io._picture import Picture, check_size, upright

SCANS = _brains.SUFFIXES
TIFFS = _tiff.SUFFIXES
IMAGES = (".png", ".jpg", ".jpeg", *TIFFS)

_PNG_DEPTH = 24  # the header's byte with the bit depth; the colour type follows
_ORIENTATION = 0x0112  # Exif's tag


def _image(path: Path, as_mask: bool) -> Host:
    pillow = import_extra("PIL.Image", "io", "Reading images")
    with decoding(path, "PNG or JPEG image"):
        with warnings.catch_warnings(action="ignore", category=pillow.DecompressionBombWarning):
            try:
                image = pillow.open(path, formats=["PNG", "JPEG"])
            except pillow.DecompressionBombError as error:
                raise ValueError(f"{path} claims a size too large to decode. {error}") from error
        with image:
            check_size(path, (*image.size, len(image.getbands())))
            if image.format == "PNG" and image.n_frames > 1:
                raise ValueError(f"{path} is animated. Save its frames as separate files.")
            if (
                image.format == "PNG"
                and image.mode[0] != "I"
                and path.read_bytes()[_PNG_DEPTH] == 16
            ):
                # Pillow would keep only the upper byte of each colour.
                codecs = import_extra("imagecodecs", "io", "Reading 16-bit colour images")
                return upright(
                    codecs.png_decode(path.read_bytes()), image.getexif().get(_ORIENTATION, 1)
                )
            turned = import_extra("PIL.ImageOps", "io", "Reading images").exif_transpose(image)
            mode = {"1": "L", "P": "RGBA", "CMYK": "RGB"}.get(turned.mode, turned.mode)
            values = np.asarray(turned.convert(mode))
    if as_mask and turned.mode == "P":
        return _palette_mask(path, turned)
    if as_mask and mode in ("RGBA", "LA"):
        return values[..., :-1].any(axis=2) & (values[..., -1] > 0)
    opaque = mode in ("RGBA", "LA") and (values[..., -1] == 255).all()
    return (values[..., :3] if mode == "RGBA" else values[..., 0]) if opaque else values


def _palette_mask(path: Path, image: Any) -> Host:
    """Return the indices of a palette image. Index 0 is the background, whatever its colour."""
    indices = np.asarray(image)
    shown = np.asarray(np.asarray(image.convert("RGB")).any(axis=2))
    if (indices == 0).any() and shown[indices == 0].all() and not shown.all():
        warn(
            f"The mask {path} has black at another palette index than 0. Took black as outside.",
            InputWarning,
        )
        return shown
    return indices if (indices == 0).any() else shown


def read_one(path: Path, max_unpacked: int | None, as_mask: bool = False) -> Picture:
    """Read a file that is one observation."""
    kind = suffix(path)
    if kind in SCANS:
        volumes, picture = next(_brains.read_maps(path, max_unpacked, as_mask))
        if volumes > 1:
            raise ValueError(f"{path} holds {volumes} volumes, where one is expected.")
        return picture
    if kind in TIFFS:
        pages = read_stack(path, max_unpacked, as_mask)
        first = next(pages)
        check_size(path, (first[0], *first[1].values.shape))
        values = [first[1].values, *(picture.values for _, picture in pages)]
        with decoding(path, "stack of equal pages"):
            whole = np.stack(values) if first[0] > 1 else values[0]
        return first[1]._replace(source=str(path), values=whole)
    if kind in IMAGES:
        return Picture(str(path), _image(path, as_mask), is_image=True)
    return Picture(str(path), np.asarray(read_array(path, Options())))


def read_stack(
    path: Path, max_unpacked: int | None, as_mask: bool = False
) -> Iterator[tuple[int, Picture]]:
    """Yield each volume of a 4-D scan or page of a TIFF file, with the number of all."""
    if suffix(path) in SCANS:
        return _brains.read_maps(path, max_unpacked, as_mask)
    return _tiff.read_pages(path, as_mask)

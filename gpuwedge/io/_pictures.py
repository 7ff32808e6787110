"""Scans and pictures, one file at a time."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import InputWarning, import_extra, warn
from gpuwedge._inputs.containers import is_image
from gpuwedge.io import _brains
from gpuwedge.io._arrays import read_array
from gpuwedge.io._brains import Image, check_size, upright
from gpuwedge.io._dataset import Options, decoding, existing, suffix

SUFFIXES = (".tif", ".tiff")

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_JPEG = 6, 7  # these compressions are decoded to RGB


def _coding(page: Any, palette: bool) -> str | None:
    """Describe what sets a page's scale apart from that of a plain image of its dtype."""
    traits = []
    if page.dtype.kind in "iu" and page.bitspersample != 8 * page.dtype.itemsize:
        traits.append(f"{page.bitspersample}-bit")
    decoded = page.photometric == _YCBCR and page.compression in _JPEG
    if page.photometric not in (_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE) and not decoded:
        traits.append("CMYK" if page.photometric == _CMYK else page.photometric.name)
    if palette and not (page.colormap & 255).any():
        traits.append("8-bit palette")
    if 1 in page.extrasamples:
        traits.append("premultiplied alpha")
    if page.photometric == _WHITE_IS_ZERO and page.dtype.kind not in "ub":
        traits.append("white-is-zero")  # with no largest value to subtract them from
    return " ".join(traits) or None


def _page(page: Any, source: str, stored: bool, values: Host | None = None) -> Image:
    """``stored``: a colour table is only a way to display the values, as ImageJ's are."""
    values = page.asarray() if values is None else values
    axes, palette = page.axes, page.photometric == _PALETTE and not stored
    if palette:
        values, axes = np.moveaxis(page.colormap[:, values], 0, -1), f"{axes}S"
    elif page.photometric == _WHITE_IS_ZERO and not stored and values.dtype.kind in "ub":
        values = ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
    orientation = page.tags.valueof("Orientation", 1)
    values = upright(values, int(orientation), axes.index("Y"), axes.index("X"))
    return Image(source, values, is_image=True, coding=_coding(page, palette))


def _observations(file: Any) -> list[Host] | None:
    """Group the pages of a file whose axes say that several make one observation.

    Observations lie along time, or else along the first axis that is not the channels'.
    """
    groups, merged = [], False
    for series in file.series:
        depth = len(series.axes) - len(series.keyframe.axes)
        axes, shape = series.axes[:depth], series.shape[:depth]
        pages = np.fromiter(series.pages, object, len(series.pages))
        if pages.size != np.prod(shape) or any(page is None for page in pages):
            return None
        if axes == "C" and len(file.series) > 1:
            groups.append(pages)
            merged = True
        elif len(axes) < 2:
            groups += list(pages[:, None])
        else:
            order = sorted(range(depth), key=lambda at: (axes[at] != "T", axes[at] == "C"))
            groups += list(pages.reshape(shape).transpose(order))
            merged = True
    return groups if merged else None


def read_pages(path: Path, as_mask: bool = False) -> Iterator[tuple[int, Image]]:
    """Yield each observation of a file, with the number of all."""
    tifffile = import_extra("tifffile", "io", "Reading TIFF files")
    with decoding(path, "TIFF file"), tifffile.TiffFile(path) as file:
        pages = [page for page in file.pages if not page.is_reduced]
        if not pages:
            raise ValueError(f"{path} has no pages.")
        check_size(path, pages[0].shape)

        def read(page: Any, number: int, values: Host | None = None) -> Image:
            page = page.aspage()
            check_size(path, page.shape)
            shown = page.photometric == _PALETTE and file.is_imagej
            return _page(page, f"{path} (page {number})", as_mask or shown, values)

        series = file.series[0]
        if len(pages) == 1 and series.size > pages[0].size:
            # ImageJ describes only the first page of a very large stack.
            stack = tifffile.memmap(path, mode="r").reshape(series.shape[0], -1, *pages[0].shape)
            groups = [[(pages[0], plane) for plane in planes] for planes in stack]
        else:
            observations = _observations(file) or [np.array([page], object) for page in pages]
            groups = [[(page, None) for page in group.flat] for group in observations]
        for number, group in enumerate(groups):
            check_size(path, (len(group), *pages[0].shape))
            first, *others = (read(page, number, values) for page, values in group)
            if others:
                first = first._replace(values=np.stack([p.values for p in (first, *others)]))
            yield len(groups), first


SCANS = _brains.SUFFIXES
TIFFS = SUFFIXES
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


def one_picture(given: Any, name: str, max_unpacked: int | None, as_mask: bool = False) -> Image:
    """Take one observation, as a path, an image of nibabel or an array."""
    if isinstance(given, str | os.PathLike):
        return read_one(existing(given), max_unpacked, as_mask)
    if is_image(given):
        return _only(_brains.maps_of(_brains.path_of(given, name), given, as_mask), name)
    return Image(name, np.asarray(given))


def _only(maps: Iterator[tuple[int, Image]], name: object) -> Image:
    volumes, picture = next(maps)
    if volumes > 1:
        raise ValueError(f"{name} holds {volumes} volumes, where one is expected.")
    return picture


def read_one(path: Path, max_unpacked: int | None, as_mask: bool = False) -> Image:
    """Read a file that is one observation."""
    kind = suffix(path)
    if kind in SCANS:
        return _only(_brains.read_maps(path, max_unpacked, as_mask), path)
    if kind in TIFFS:
        pages = read_stack(path, max_unpacked, as_mask)
        first = next(pages)
        check_size(path, (first[0], *first[1].values.shape))
        values = [first[1].values, *(picture.values for _, picture in pages)]
        with decoding(path, "stack of equal pages"):
            whole = np.stack(values) if first[0] > 1 else values[0]
        return first[1]._replace(source=str(path), values=whole)
    if kind in IMAGES:
        return Image(str(path), _image(path, as_mask), is_image=True)
    return Image(str(path), np.asarray(read_array(path, Options())))


def read_stack(
    path: Path, max_unpacked: int | None, as_mask: bool = False
) -> Iterator[tuple[int, Image]]:
    """Yield each volume of a 4-D scan or page of a TIFF file, with the number of all."""
    if suffix(path) in SCANS:
        return _brains.read_maps(path, max_unpacked, as_mask)
    return read_pages(path, as_mask)

"""TIFF files, as the brightness values that their pixels stand for."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra
from gpuwedge.io._dataset import decoding
from gpuwedge.io._picture import Picture, check_size, upright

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


def _page(page: Any, source: str, stored: bool, values: Host | None = None) -> Picture:
    """``stored``: a colour table is only a way to display the values, as ImageJ's are."""
    values = page.asarray() if values is None else values
    axes, palette = page.axes, page.photometric == _PALETTE and not stored
    if palette:
        values, axes = np.moveaxis(page.colormap[:, values], 0, -1), f"{axes}S"
    elif page.photometric == _WHITE_IS_ZERO and not stored and values.dtype.kind in "ub":
        values = ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
    orientation = page.tags.valueof("Orientation", 1)
    values = upright(values, int(orientation), axes.index("Y"), axes.index("X"))
    return Picture(source, values, is_image=True, coding=_coding(page, palette))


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


def read_pages(path: Path, as_mask: bool = False) -> Iterator[tuple[int, Picture]]:
    """Yield each observation of a file, with the number of all."""
    tifffile = import_extra("tifffile", "io", "Reading TIFF files")
    with decoding(path, "TIFF file"), tifffile.TiffFile(path) as file:
        pages = [page for page in file.pages if not page.is_reduced]
        if not pages:
            raise ValueError(f"{path} has no pages.")
        check_size(path, pages[0].shape)

        def read(page: Any, number: int, values: Host | None = None) -> Picture:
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
            found = _observations(file) or [np.array([page], object) for page in pages]
            groups = [[(page, None) for page in group.flat] for group in found]
        for number, group in enumerate(groups):
            check_size(path, (len(group), *pages[0].shape))
            first, *others = (read(page, number, values) for page, values in group)
            if others:
                first = first._replace(values=np.stack([p.values for p in (first, *others)]))
            yield len(groups), first

"""One observation that is a scan or an image."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host

_MOST_VALUES = 2**29  # of one observation: a volume of 800 voxels a side


class Picture(NamedTuple):
    """Values, with what must agree between pictures for them to be comparable."""

    source: str
    values: Host
    affine: Host | None = None
    is_image: bool = False
    coding: str | None = None
    """What the dtype does not say about an image's scale, such as "12-bit" or "CMYK"."""
    geometry: Mapping[str, Any] | None = None
    """For a surface: what says where its values lie, such as its hemisphere. None is unknown."""
    kind: str = "array"
    header: Mapping[str, Any] | None = None
    """These two are for its `Layout`."""


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse an absurd size, before anything is decoded."""
    if not 0 < math.prod(shape) <= _MOST_VALUES:
        raise ValueError(
            f"{path} claims a size of {' x '.join(map(str, shape))}. An observation may have from "
            f"1 to {_MOST_VALUES:,} values."
        )


def upright(values: Host, orientation: int, down: int = 0, across: int = 1) -> Host:
    """Undo an orientation tag of TIFF or Exif. ``down`` and ``across`` are the image's axes."""
    if orientation in (5, 6, 7, 8):
        values = np.swapaxes(values, down, across)
    if orientation in (2, 3, 6, 7):
        values = np.flip(values, across)
    return np.flip(values, down) if orientation in (3, 4, 7, 8) else values

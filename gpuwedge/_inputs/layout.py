"""Where the features of a scan or a picture lie, so that a map can be put back in their place."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host

_MOST_COLOURS = 4
_MILLIMETRES: dict[Any, float] = {"meter": 1000, "micron": 0.001}


def affine_in_millimetres(affine: Host, units: str | None) -> Host:
    """Convert an affine from the units that NIfTI names. Unknown ones count as millimetres."""
    return affine * np.append(np.full(3, _MILLIMETRES.get(units, 1)), 1)[:, None]


class Layout(NamedTuple):
    """Plain data, which results keep."""

    shape: tuple[int, ...]
    """Of one observation, before any mask."""
    mask: Host | None = None
    kind: str = "array"
    """Or the format of the scans: "nifti", "mgh", "cifti" or "gifti"."""
    header: Mapping[str, Any] | None = None
    """What that format needs to place the values, such as an affine."""
    symmetric: bool = False
    """Each observation is a symmetric matrix, such as a connectome."""
    axes: tuple[Sequence[Any] | None, ...] = ()
    """The names along each axis, where the container has any."""

    @property
    def size(self) -> int:
        """The number of features."""
        if self.mask is None:
            return math.prod(self.shape)
        return int(self.mask.sum()) * math.prod(self.shape[self.mask.ndim :])

    @property
    def n_axes(self) -> int:
        """The axes that are longer than 1."""
        return sum(size > 1 for size in self.shape)

    @property
    def named_axes(self) -> list[int]:
        """Those whose entries are named in words, as channels are. Their order means nothing."""
        return [at for at, names in enumerate(self.axes) if names and isinstance(names[0], str)]

    @property
    def is_surface(self) -> bool:
        return self.kind in ("cifti", "gifti") or bool((self.header or {}).get("on_surface"))

    @property
    def has_mesh(self) -> bool:
        """Whether the observations came with the mesh that they lie on."""
        return "mesh" in (self.header or {})

    @property
    def is_grid(self) -> bool:
        """Whether places that are near in the array are near in space."""
        return self.n_axes in (2, 3) and not (self.is_surface or self.symmetric or self.named_axes)

    @property
    def colour_axis(self) -> int | None:
        """Of three axes that are longer than 1: a first or a last one that is short enough."""
        sizes = [size for size in self.shape if size > 1]
        short = [at for at, size in enumerate(sizes) if size <= _MOST_COLOURS]
        return (
            short[0] if self.kind == "array" and len(sizes) == 3 and short in ([0], [2]) else None
        )

    def indices(self) -> tuple[Host, ...]:
        """Return each feature's place along each axis."""
        return np.nonzero(self.unfolded(np.ones(self.size, bool), False))

    def places(self, features: Host) -> list[tuple[int, ...]]:
        """Return where some features lie in an observation."""
        return list(zip(*(axis[features].tolist() for axis in self.indices()), strict=True))

    @property
    def affine(self) -> Host | None:
        """Leads from a scan's voxels to millimetres."""
        if self.header is None or self.is_surface or len(self.shape) != 3:
            return None
        return affine_in_millimetres(self.header["affine"], self.header.get("units"))

    def millimetres(self) -> Host | None:
        """Return each voxel's place in the scans' space, as (features, 3)."""
        if (affine := self.affine) is None:
            return None
        return np.transpose(self.indices()) @ affine[:3, :3].T + affine[:3, 3]

    def upper_twins(self) -> Host:
        """Of symmetric matrices: for each feature, its equal on or above the diagonal."""
        features, (rows, columns) = np.arange(self.size), self.indices()
        twins = self.unfolded(features, -1)[columns, rows]
        return np.where((rows > columns) & (twins >= 0), twins, features)

    def unfolded(self, values: Host, outside: object) -> Host:
        """Return one value for each feature in the shape of an observation."""
        if self.mask is None:
            return values.reshape(self.shape).copy()
        whole = np.full(self.shape, outside, values.dtype)
        whole[self.mask] = values.reshape(-1, *self.shape[self.mask.ndim :])
        return whole

"""Where the features of a scan or a picture lie, so that a map can be put back in their place."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host


class Layout(NamedTuple):
    """Plain data, which results keep."""

    shape: tuple[int, ...]
    """Of one observation, before any mask."""
    mask: Host | None = None
    kind: str = "array"
    """Or the format of the scans: "nifti", "mgh", "cifti" or "gifti"."""
    header: Mapping[str, Any] | None = None
    """What that format needs to place the values, such as an affine."""

    @property
    def size(self) -> int:
        """The number of features."""
        if self.mask is None:
            return math.prod(self.shape)
        return int(self.mask.sum()) * math.prod(self.shape[self.mask.ndim :])

    @property
    def is_grid(self) -> bool:
        on_surface = self.kind in ("cifti", "gifti") or (self.header or {}).get("on_surface")
        return not on_surface and sum(size > 1 for size in self.shape) in (2, 3)

    def places(self, features: Host) -> list[tuple[int, ...]]:
        """Return where some features lie in an observation."""
        if self.mask is not None:
            features = np.flatnonzero(self.unfolded(np.ones(self.size, bool), False))[features]
        return list(map(tuple, np.transpose(np.unravel_index(features, self.shape)).tolist()))

    def unfolded(self, values: Host, outside: object) -> Host:
        """Return one value for each feature in the shape of an observation."""
        if self.mask is None:
            return values.reshape(self.shape).copy()
        whole = np.full(self.shape, outside, values.dtype)
        whole[self.mask] = values.reshape(-1, *self.shape[self.mask.ndim :])
        return whole

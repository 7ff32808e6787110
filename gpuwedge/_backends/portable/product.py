"""Matrix products at full precision, on devices that may quietly use less."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpuwedge._core.arrays import Array, Host, cast, namespace, to_host


class Product:
    """``left @ right.T`` on the device that ``put`` leads to."""

    def __init__(self, put: Callable[[Host], Array]) -> None:
        self._put = put

    def __call__(self, left: Array, right: Array) -> Array:
        xp = namespace(left)
        if xp is not np and left.dtype == xp.float32 and not self._full_float32:
            return cast(cast(left, "float64") @ cast(right, "float64").T, "float32")
        return left @ right.T

    @cached_property
    def _full_float32(self) -> bool:
        """Whether float32 products keep 24 bits. TF32 and its kin keep 11 or fewer."""
        probe = np.full((256, 256), 1 + 2.0**-20, np.float32)
        product = self._put(probe) @ self._put(np.eye(256, dtype=np.float32)).T
        product = cast(product, "float64")  # PyTorch's autocast returns a shorter type
        return not to_host(namespace(product).any(product != float(probe[0, 0])))

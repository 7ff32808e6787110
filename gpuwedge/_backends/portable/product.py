"""Matrix products on devices that may quietly round float32 operands first."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpuwedge._core.arrays import Array, Host, cast, namespace, to_host

_TF32 = 2.0**-10


class Product:
    """``left @ right.T`` on the device that ``put`` leads to.

    TF32 keeps 11 bits of each operand, and callers allow for that. A device that keeps fewer
    multiplies in float64 instead.
    """

    def __init__(self, put: Callable[[Host], Array]) -> None:
        self._put = put

    def __call__(self, left: Array, right: Array) -> Array:
        xp = namespace(left)
        if xp is not np and left.dtype == xp.float32 and self._measured_error is None:
            return cast(cast(left, "float64") @ cast(right, "float64").T, "float32")
        return left @ right.T

    @property
    def error(self) -> float:
        """See `Backend.product_error`."""
        return self._measured_error or 0.0

    @cached_property
    def _measured_error(self) -> float | None:
        if isinstance(self._put(np.zeros(1, np.float32)), np.ndarray) or self._keeps(2.0**-20):
            return 0.0
        return _TF32 if self._keeps(_TF32) else None

    def _keeps(self, digit: float) -> bool:
        """Tell whether a binary digit of this size survives a product."""
        probe = np.full((256, 256), 1 + digit, np.float32)
        product = self._put(probe) @ self._put(np.eye(256, dtype=np.float32)).T
        xp = namespace(product)
        if product.dtype != xp.float32:  # PyTorch's autocast returns a shorter type
            return False
        return not to_host(xp.any(product != float(probe[0, 0])))

"""What all forms have in common. Each is built on the host, and then bound to a back end."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuwedge._backends.batches import Batch, Recoding
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array

Bound = Callable[[Batch], tuple[Array, Array | None]]
"""Gives the statistic under each permutation of a batch, and for a map its exceedances."""


class Form(Protocol):
    """A statistic that can be computed for a batch of permutations."""

    @property
    def entries(self) -> int:
        """The products that one permutation takes, for each regressor."""

    def bind(self, backend: Backend) -> Bound: ...


class Coded(NamedTuple):
    """A form, and the recoding that gives its regressors. None stands for the groups as drawn."""

    form: Any
    recoding: Recoding | None = None

    def batch(self, drawn: Batch, backend: Backend) -> Batch:
        """Return the regressors. Forms with one recoding share them."""
        if self.recoding is None:
            return drawn
        put = backend.put if backend.is_gpu else np.asarray
        return drawn.cached(f"recoding {id(self.recoding)}", partial(self.recoding, drawn, put))

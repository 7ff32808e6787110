"""Threshold-free cluster enhancement (Smith and Nichols, 2009), by the `tfce` package.

It lifts each voxel's z-score by the support of its neighbours. The package runs on the CPU, so the
z-scores come to the host, a few permutations at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuwedge._backends.batches import Batch
from gpuwedge._backends.portable.products import step_down
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.messages import import_extra
from gpuwedge._core.threads import checkpoint
from gpuwedge._inference.forms import Bound, MaxT, StepDown
from gpuwedge._inputs.layout import Layout

_MAPS_AT_ONCE = 64
_STEPS_FOR_A_VOXEL = 5000


def check_grid(layout: Layout | None) -> Host:
    """Return where the features lie in the smallest box around them, or refuse."""
    if layout is None or not layout.is_grid:
        raise ValueError(
            "tfce=True (--tfce) needs features on a grid: volumes or pictures, or an array with "
            "two or three axes for each observation. Tables, distances and surfaces have none."
        )
    import_extra("tfce", "tfce", "Threshold-free cluster enhancement")
    inside = layout.unfolded(np.ones(layout.size, bool), False).squeeze()
    inside = inside.reshape(*inside.shape, *[1] * (3 - inside.ndim))
    return inside[tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(inside))]


@dataclass(frozen=True)
class Enhanced:
    """A map of the features, and no part of the test. ``features`` has them in their own order."""

    features: MaxT
    inside: Host
    steps: StepDown | None = None

    @property
    def entries(self) -> int:
        return self.features.entries + _STEPS_FOR_A_VOXEL * self.inside.size

    def _enhancer(self, backend: Backend) -> Callable[[Batch], Host]:
        tfce = import_extra("tfce", "tfce", "Threshold-free cluster enhancement").tfce
        sums = self.features.sums(backend)

        def enhanced(batch: Batch) -> Host:
            z = self.features.scores(sums(batch), root=True)
            volume = np.zeros(self.inside.shape, np.float32)
            for column in z.T:
                checkpoint()
                volume[self.inside] = column
                column[:] = tfce(volume)[self.inside]
            return z

        return enhanced

    def ranked(self, observed: Batch, backend: Backend) -> "Enhanced":
        values = self._enhancer(backend)(observed)[:, 0]
        return replace(self, steps=StepDown.of(np.abs(values), values, self.features.scales > 0))

    def bind(self, backend: Backend) -> Bound:
        enhanced, steps = self._enhancer(backend), self.steps
        assert steps is not None

        def statistic(batch: Batch) -> tuple[Host, Host]:
            exceedances = np.zeros((3, len(steps.order)), np.int64)
            for some in spans(batch.size, _MAPS_AT_ONCE):
                scores = np.abs(enhanced(batch.take(some))[steps.order])
                blocks = ((span, scores[span]) for span in spans(len(scores), 4096))
                exceedances += step_down(blocks, steps.thresholds, steps.first_pooled)[1]
            return np.zeros(batch.size), exceedances

        return statistic

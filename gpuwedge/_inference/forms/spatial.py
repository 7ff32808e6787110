"""Tests of the features that lean on their neighbours. Both are maps, and no parts of the test.

*Threshold-free cluster enhancement* (TFCE; Smith and Nichols, 2009) lifts each feature's z-score by
the extent of its cluster at every lower height. A cluster's *mass* (Bullmore and others, 1999) is
the sum of its |z| above one threshold.

Both run on the host, so the z-scores come there, a few permutations at a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.batches import Batch
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.portable.products import step_down
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.messages import import_extra
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.features import Features
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.form import Bound
from gpuwedge._inference.forms.max_t import SCORE_TIE, MaxT, StepDown
from gpuwedge._inputs.adjacency import Adjacency, check_adjacency, default_adjacency, label_clusters
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.options import check_flag

_MAPS_AT_ONCE = 64
_STEPS_FOR_A_VOXEL = 5000


class Spatial(NamedTuple):
    """Where the features lie, and which of the two tests are wanted."""

    layout: Layout
    adjacency: Adjacency
    tfce: bool
    threshold: float | None
    side: int
    """See `MaxT.side`."""

    @classmethod
    def check(
        cls, choices: Choices, layout: Layout | None, features: Features | None
    ) -> "Spatial | None":
        """Return None where nothing is asked that needs neighbours."""
        tfce = check_flag("tfce", choices.tfce)
        threshold = choices.cluster_threshold
        if not tfce and threshold is None and choices.adjacency is None:
            return None
        is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
        if threshold is not None and not (is_number and 1 <= threshold < math.inf):
            raise ValueError(
                f"cluster_threshold must be a z-score of at least 1, such as 3.1; got "
                f"{threshold!r}."
            )
        purpose = "tfce=True (--tfce)" if tfce else "A search for clusters"
        if features is not None and features.has_indicators:
            raise ValueError(
                f"{purpose} needs a number at each place, and this metric takes them as categories."
            )
        if choices.adjacency is None or features is None:
            adjacency = default_adjacency(layout if features else None, purpose)
        else:
            layout = layout or Layout((features.size,))
            adjacency = check_adjacency(choices.adjacency, layout)
        assert layout is not None
        spatial = cls(layout, adjacency, tfce, threshold and float(threshold), choices.side)
        if tfce:
            _enhancer(spatial)  # fails now if its package is missing
        return spatial

    def forms(self, features: MaxT) -> dict[str, Any]:
        """``features`` has them in their own order."""
        forms: dict[str, Any] = {}
        if self.tfce:
            forms["tfce"] = Enhanced(features, self)
        if self.threshold:
            forms["mass"] = ClusterMass(features, self)
        return forms

    def twins(self) -> Host | slice:
        """Return whose result each feature takes. Of a network, only one triangle is worked on."""
        return self.layout.upper_twins() if self.adjacency.kind == "network" else slice(None)

    def masses(self, z: Host, neighbours: Any, areas: Host | None) -> tuple[Host, Host, Host]:
        """Return for each member of a cluster in some maps: its feature, its map, and that mass."""
        signs = (z > self.threshold).view(np.int8) - (z < -(self.threshold or 0)).view(np.int8)
        if self.adjacency.kind == "network":
            signs[np.diff(neighbours.indptr) == 0] = 0
        features, maps, cluster = label_clusters(signs, neighbours)
        sizes = np.abs(z[features, maps]) * (1.0 if areas is None else areas[features])
        return features, maps, np.bincount(cluster, sizes)[cluster]

    def cluster_pvalues(self, z: Host, null: Host, scheme: PermutationScheme) -> Host:
        """Give each feature the familywise p-value of its cluster, or 1."""
        neighbours = self.adjacency.matrix(self.layout)
        pvalues = np.ones(len(z))
        z = _on_side(z, self.side)
        features, _, masses = self.masses(z[:, None], neighbours, self.adjacency.areas)
        exceedances = len(null) - np.searchsorted(np.sort(null), masses * (1 - SCORE_TIE))
        pvalues[features] = scheme.pvalue(exceedances)
        return pvalues[self.twins()]


def _enhancer(spatial: Spatial) -> Callable[[Host], Host]:
    """Return the function that enhances one map."""
    layout = spatial.layout
    adjacency = spatial.adjacency
    twins = spatial.twins()
    areas = adjacency.areas
    if areas is not None:  # the package cannot weigh by area
        from gpuwedge._backends.cpu.enhance import enhance

        mesh = adjacency.matrix(layout)
        return partial(enhance, mesh.indptr, mesh.indices, areas)
    tfce = import_extra("tfce", "tfce", "Threshold-free cluster enhancement").tfce
    if adjacency.kind != "grid":
        matrix = adjacency.matrix(layout)
        neighbours = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        return lambda z: tfce(z, adjacency=neighbours)[twins]
    inside = layout.unfolded(np.ones(layout.size, bool), False).squeeze()
    inside = inside.reshape(*inside.shape, *[1] * (3 - inside.ndim))
    inside = inside[tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(inside))]

    def of_volume(z: Host) -> Host:
        volume = np.zeros(inside.shape, np.float32)
        volume[inside] = z
        return tfce(volume, connectivity=adjacency.connectivity)[inside]

    return of_volume


def _z_maps(features: MaxT, backend: Backend) -> Callable[[Batch], Iterator[Host]]:
    """Return the function that yields a batch's z-scores, as (features, a few permutations)."""
    sums = features.sums(backend)

    def z_maps(batch: Batch) -> Iterator[Host]:
        for some in spans(batch.size, _MAPS_AT_ONCE):
            yield _on_side(features.scores(sums(batch.take(some)), root=True), features.side)

    return z_maps


def _on_side(z: Host, side: int) -> Host:
    """Set to 0 the z-scores that a one-sided test ignores."""
    return np.where(side * z < 0, 0, z) if side else z


@dataclass(frozen=True)
class Enhanced:
    """The form of TFCE. Call `ranked` before it is bound."""

    features: MaxT
    spatial: Spatial
    steps: StepDown | None = None

    @property
    def entries(self) -> int:
        return self.features.entries + _STEPS_FOR_A_VOXEL * self.spatial.layout.size

    def _maps(self, backend: Backend) -> Callable[[Batch], Iterator[Host]]:
        enhance = _enhancer(self.spatial)
        z_maps = _z_maps(self.features, backend)

        def enhanced(z: Host) -> Host:
            return np.stack(map_tasks(enhance, z.T, backend.host.threads), axis=1).astype(z.dtype)

        return lambda batch: map(enhanced, z_maps(batch))

    def ranked(self, observed: Batch, backend: Backend) -> "Enhanced":
        values = next(self._maps(backend)(observed))[:, 0]
        return replace(self, steps=StepDown.of(np.abs(values), values, self.features.scales > 0))

    def bind(self, backend: Backend) -> Bound:
        enhanced = self._maps(backend)
        steps = self.steps
        assert steps is not None

        def statistic(batch: Batch) -> tuple[Host, Host]:
            exceedances = np.zeros((3, len(steps.order)), np.int64)
            for maps in enhanced(batch):
                scores = np.abs(maps[steps.order])
                blocks = ((span, scores[span]) for span in spans(len(scores), 4096))
                exceedances += step_down(blocks, steps.thresholds, steps.first_pooled)[1]
            return np.zeros(batch.size), exceedances

        return statistic


@dataclass(frozen=True)
class ClusterMass:
    """The form whose statistic is the largest mass of a cluster of either sign."""

    features: MaxT
    spatial: Spatial

    @property
    def entries(self) -> int:
        return 4 * self.features.entries

    def bind(self, backend: Backend) -> Bound:
        spatial = self.spatial
        z_maps = _z_maps(self.features, backend)
        neighbours = spatial.adjacency.matrix(spatial.layout)
        areas = spatial.adjacency.areas

        def largest(z: Host) -> Host:
            maxima = np.zeros(z.shape[1])
            np.maximum.at(maxima, *spatial.masses(z, neighbours, areas)[1:])
            return maxima

        return lambda batch: (np.concatenate(list(map(largest, z_maps(batch)))), None)

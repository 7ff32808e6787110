"""Tests of the features that lean on their neighbours. Both are maps, and no parts of the test.

*Threshold-free cluster enhancement* (TFCE; Smith and Nichols, 2009) lifts each feature's z-score by
the extent of its cluster at every lower height. A cluster's *mass* (Bullmore and others, 1999) is
the sum of its |z| above one threshold.

The observed map is made on the host. Those of the permutations stay on a GPU, if there is one.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.batches import Batch
from gpuwedge._backends.cuda import maps as cuda_maps
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.portable.products import step_down
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, count, spans, to_host
from gpuwedge._core.messages import import_extra
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.features import Features
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.form import Bound
from gpuwedge._inference.forms.max_t import SCORE_TIE, MaxT, StepDown
from gpuwedge._inference.forms.unranked import z_of_pvalue
from gpuwedge._inputs.adjacency import Adjacency, check_adjacency, default_adjacency, label_clusters
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.options import check_flag

_LARGEST_P = 0.25
_MAPS_AT_ONCE = 64
_GPU_BYTES = 160  # for each feature of each map, with the scratch of a sort, and as much again
_STEPS_FOR_A_VOXEL = 5000


def _checked_pvalue(choices: Choices, features: Features | None) -> float | None:
    pvalue = choices.cluster_p
    if pvalue is None:
        return None
    if choices.cluster_threshold is not None:
        raise ValueError("cluster_p stands in place of cluster_threshold. Give one of them.")
    if not isinstance(pvalue, Real) or not 0 < float(pvalue) <= _LARGEST_P:
        raise ValueError(
            f"cluster_p must be above 0 and at most {_LARGEST_P}, such as 0.001; got "
            f"{pvalue!r:.60}."
        )
    if features is not None and features.may_have_gaps:
        raise ValueError("cluster_p needs a t of all rows, and metric='gower' allows gaps.")
    return float(pvalue)


class Spatial(NamedTuple):
    """Where the features lie, and which of the two tests are wanted."""

    layout: Layout
    adjacency: Adjacency
    tfce: bool
    threshold: float | None
    side: int
    """See `MaxT.side`."""
    cluster_p: float | None = None
    """Where this is given, `by_pvalue` sets the threshold."""

    @classmethod
    def check(
        cls, choices: Choices, layout: Layout | None, features: Features | None
    ) -> "Spatial | None":
        """Return None where nothing is asked that needs neighbours."""
        tfce = check_flag("tfce", choices.tfce)
        threshold = choices.cluster_threshold
        cluster_p = _checked_pvalue(choices, features)
        if not tfce and threshold is None and cluster_p is None and choices.adjacency is None:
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
        spatial = cls(
            layout, adjacency, tfce, threshold and float(threshold), choices.side, cluster_p
        )
        if tfce:
            _enhancer(spatial)  # fails now if its package is missing
        return spatial

    def by_pvalue(self, df: int, df_left: int) -> "Spatial":
        """Give ``cluster_p`` its threshold. See `z_of_pvalue`."""
        assert self.cluster_p is not None
        return self._replace(threshold=z_of_pvalue(self.cluster_p, df, df_left, self.side))

    def forms(self, features: MaxT) -> dict[str, Any]:
        """``features`` has them in their own order. The clusters of ``cluster_p`` need others."""
        forms: dict[str, Any] = {}
        if self.tfce:
            forms["tfce"] = Enhanced(features, self)
        if self.threshold:
            forms["mass"] = ClusterMass(features, self)
        return forms

    def twins(self) -> Host | slice:
        """Return whose result each feature takes. Of a network, only one triangle is worked on."""
        return self.layout.upper_twins() if self.adjacency.kind == "network" else slice(None)

    def cluster_pvalues(self, z: Host, null: Host, scheme: PermutationScheme) -> Host:
        """Give each feature the familywise p-value of its cluster, or 1."""
        clusters = _Clusters(self)
        features, _, masses = clusters.masses([(slice(0, len(z)), _on_side(z[:, None], self.side))])
        exceedances = len(null) - np.searchsorted(np.sort(null), masses * (1 - SCORE_TIE))
        pvalues = np.ones(len(z))
        pvalues[features] = scheme.pvalue(exceedances)
        return pvalues[self.twins()]


class _Clusters:
    """Finds the clusters above the threshold on the host."""

    def __init__(self, spatial: Spatial) -> None:
        assert spatial.threshold is not None
        self.threshold = spatial.threshold
        self.links = spatial.adjacency.links(spatial.layout)
        self.areas = spatial.adjacency.areas
        if spatial.adjacency.kind == "network":  # the edges below the diagonal have no mass
            self.areas = np.sign(np.diff(self.links.indptr)) * 1.0

    def masses(self, blocks: Iterable[tuple[slice, Host]]) -> tuple[Host, Host, Host]:
        """Return for each member of a cluster in some maps: its feature, its map, and that mass.

        The z-scores come in blocks of features. Only the members are kept of each.
        """
        found = []
        for span, z in blocks:
            features, maps = np.divmod(np.flatnonzero(np.abs(z) > self.threshold), z.shape[1])
            found.append((span.start + features, maps, z[features, maps]))
        features, maps, z = map(np.concatenate, zip(*found, strict=True))
        cluster = label_clusters(features, maps, z > 0, self.links)
        sizes = np.abs(z) * (1.0 if self.areas is None else self.areas[features])
        return features, maps, np.bincount(cluster, sizes)[cluster]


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


ZScores = Iterator[tuple[slice, Array]]
"""Those of a few features at a time, as (features, maps). They are on the GPU, or the host."""


def _z_scores(features: MaxT, backend: Backend) -> Callable[[Batch], Iterator[tuple[int, ZScores]]]:
    """Return the function that yields a batch's maps a few at a time, with their number."""
    sums = features.sums(backend)
    at_once = _MAPS_AT_ONCE
    if backend.is_gpu:
        at_once *= max(1, backend.memory // (_GPU_BYTES * len(features.scales) * _MAPS_AT_ONCE))

    def of_maps(batch: Batch) -> ZScores:
        for span, block in sums(batch):
            yield span, _on_side(features.scores(block, span, root=True), features.side)

    return lambda batch: ((count(a), of_maps(batch.take(a))) for a in spans(batch.size, at_once))


def _joined(z_scores: ZScores) -> Array:
    return np.concatenate([z for _, z in z_scores])


def _on_side(z: Array, side: int) -> Array:
    """Set to 0 the z-scores that a one-sided test ignores."""
    return z * (side * z > 0) if side else z


@dataclass(frozen=True)
class Enhanced:
    """The form of TFCE. Call `ranked` before it is bound."""

    features: MaxT
    spatial: Spatial
    steps: StepDown | None = None

    @property
    def entries(self) -> int:
        return self.features.entries + _STEPS_FOR_A_VOXEL * self.spatial.layout.size

    def ranked(self, observed: Batch, backend: Backend) -> "Enhanced":
        ((_, z_scores),) = _z_scores(self.features, backend)(observed)
        z = to_host(_joined(z_scores))[:, 0]
        values = _enhancer(self.spatial)(z).astype(z.dtype)
        return replace(self, steps=StepDown.of(np.abs(values), values, self.features.scales > 0))

    def _counter_on_host(self, steps: StepDown, backend: Backend) -> Callable[[Host], Host]:
        enhance = _enhancer(self.spatial)

        def exceedances(z: Host) -> Host:
            maps = np.stack(map_tasks(enhance, z.T, backend.host.threads), axis=1).astype(z.dtype)
            scores = np.abs(maps[steps.order])
            blocks = ((span, scores[span]) for span in spans(len(scores), 4096))
            return step_down(blocks, steps.thresholds, steps.first_pooled)[1]

        return exceedances

    def _counter_on_gpu(self, steps: StepDown, backend: Backend) -> Callable[[Array], Array]:
        adjacency = self.spatial.adjacency
        neighbours = cuda_maps.Neighbours(adjacency.matrix(self.spatial.layout), adjacency.areas)
        order = backend.put(np.arange(len(steps.order))[self.spatial.twins()][steps.order])
        thresholds = backend.put(steps.thresholds)
        is_mesh = adjacency.kind == "mesh"

        def exceedances(z: Array) -> Array:
            precision = z.dtype if is_mesh else np.float32  # as on the host
            maps = neighbours.enhanced(z.astype(precision, copy=False), is_rooted=not is_mesh)
            scores = abs(maps[order].astype(precision).astype(z.dtype, copy=False))
            blocks = [(slice(0, len(scores)), scores)]
            return cuda_maps.step_down(blocks, z.shape[1], thresholds, steps.first_pooled)[1]

        return exceedances

    def bind(self, backend: Backend) -> Bound:
        assert self.steps is not None
        counter = self._counter_on_gpu if backend.is_gpu else self._counter_on_host
        exceedances = counter(self.steps, backend)
        z_scores = _z_scores(self.features, backend)

        def statistic(batch: Batch) -> tuple[Host, Array]:
            return np.zeros(batch.size), sum(exceedances(_joined(z)) for _, z in z_scores(batch))

        return statistic


@dataclass(frozen=True)
class ClusterMass:
    """The form whose statistic is the largest mass of a cluster of either sign."""

    features: MaxT
    spatial: Spatial

    @property
    def entries(self) -> int:
        return 4 * self.features.entries

    def formed(self, observed: Batch, backend: Backend) -> tuple[Host, Spatial]:
        """Return the z-scores under the true labels, and how clusters are formed of them."""
        both_sides = replace(self.features, side=0)
        ((_, z_scores),) = _z_scores(both_sides, backend)(observed)
        return to_host(_joined(z_scores))[:, 0].astype(np.float64) + 0.0, self.spatial

    def bind(self, backend: Backend) -> Bound:
        z_scores = _z_scores(self.features, backend)
        clusters = _Clusters(self.spatial)
        on_gpu = cuda_maps.Neighbours(clusters.links, clusters.areas) if backend.is_gpu else None

        def largest(n_maps: int, z: ZScores) -> Array:
            if on_gpu is not None:
                return on_gpu.largest_masses(_joined(z), clusters.threshold)
            maxima = np.zeros(n_maps)
            np.maximum.at(maxima, *clusters.masses(z)[1:])
            return maxima

        return lambda batch: (np.concatenate([largest(*some) for some in z_scores(batch)]), None)

"""What the parts are made from. None of it has seen the labels.

Up to `wide.MOST_DENSE` rows, all distances are held. Beyond, each row's distances to some random
rows, the *landmarks*, are boiled down to a few hundred bytes as they are computed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuwedge._backends.ordered import row_sums
from gpuwedge._core.arrays import Array, Host, spans, to_host
from gpuwedge._core.spill import roomy_empty
from gpuwedge._core.splitmix import shuffled
from gpuwedge._distances.far import cap, far_rows, from_centre
from gpuwedge._distances.landmarks import Embedding, Plane
from gpuwedge._distances.search import Search
from gpuwedge._formulas.weights import WeightedEdges, weighted_edges
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.comparison.forms import Form
from gpuwedge._inference.comparison.neighbourhoods import rank_weights
from gpuwedge._inference.comparison.scores import Scores
from gpuwedge._inference.comparison.units import ENTRIES, Units
from gpuwedge._inference.wide import choose_landmarks

_FAR = 10  # times the typical distance from the centre, beyond which a row's weight is limited
_NAMED = 100  # likewise, beyond which it is named
_STEPS = 127
_PLANE_LANDMARKS = 200


def middle_size(n: int) -> int:
    """Return the rows in a neighbourhood of the middle scale."""
    return int(n**0.6)


class Distances(NamedTuple):
    """What the distances give. Each array has a row for each row of the data."""

    lengths: Host | None
    """All of them, if they are held."""
    coordinates: Array | None
    """Otherwise, bytes whose squared distances stand for the lengths, given ``step_sizes``."""
    step_sizes: Host | None
    closeness: Array
    """Rank weights on the nearest rows, itself included; or else on the nearest landmarks."""
    remoteness: Host
    places: Host
    """Two coordinates for a picture."""
    far: Host

    @property
    def landmarks(self) -> int | None:
        return None if self.lengths is not None else self.closeness.shape[1]

    def without_bytes(self) -> "Distances":
        """Let go of what the landmarks gave, once the forms have their own copies of it."""
        if self.lengths is not None:
            return self
        return self._replace(coordinates=None, closeness=np.empty((0, self.closeness.shape[1])))


def all_distances(lengths: Host, key: np.uint64, budget: float) -> Distances:
    """Take the whole matrix, which is changed."""
    n, centred = len(lengths), from_centre(lengths)
    blocks, closeness = list(spans(n, ENTRIES // (4 * n))), roomy_empty((n, n), np.int8, budget)
    for span in blocks:
        closeness[span] = rank_weights(lengths[span], middle_size(n) + 1)
    if (far := far_rows(centred, _FAR)).size:
        cap(lengths, far)
    lengths /= lengths.max() or 1
    chosen = shuffled(key, n)[:_PLANE_LANDMARKS]
    places = Plane.fit(lengths[chosen][:, chosen])(lengths[:, chosen])
    # Sums of whole numbers do not depend on the rows' order, so equal rows stay tied.
    sums = [np.rint(lengths[span] * 2.0**38).sum(axis=1) for span in blocks]
    return Distances(
        lengths, None, None, closeness, np.concatenate(sums), places, far_rows(centred, _NAMED)
    )


@dataclass(frozen=True)
class _Digest:
    """Turns lengths to the landmarks into the arrays of `Distances`."""

    embedding: Embedding
    plane: Plane
    nearest: int
    step_sizes: Host

    def __call__(self, lengths: Array) -> tuple[Array, ...]:
        unit = self.embedding.unit
        remoteness, capped = row_sums(lengths / unit), np.minimum(lengths, _FAR * unit)
        steps = np.rint(self.embedding(capped) / self.step_sizes).clip(-_STEPS, _STEPS)
        closeness = rank_weights(lengths, self.nearest)
        return steps.astype(np.int8), closeness, remoteness, self.plane(capped)


def landmark_distances(search: Search, key: np.uint64, stay: bool) -> Distances:
    """Measure each row's distances to the landmarks. ``stay``: the bytes may stay on a GPU."""
    landmarks, embedding = choose_landmarks(search, key, _FAR)
    nearest = max(3, len(landmarks) * middle_size(search.n) // search.n)
    plane = Plane.fit(search.among(landmarks))
    digest = _Digest(embedding, plane, nearest, 1.5 * embedding.extents / _STEPS)
    coordinates, closeness, *small = search.to_landmarks(landmarks, digest, stay)
    remoteness, places = map(to_host, small)
    far = far_rows(remoteness, _NAMED)
    return Distances(None, coordinates, digest.step_sizes, closeness, remoteness, places, far)


@dataclass
class Material:
    """``scores`` are there only for the parts that need features."""

    units: Units
    graph: Graph
    distances: Distances
    scores: Scores | None = None

    @cached_property
    def edges(self) -> WeightedEdges:
        return weighted_edges(self.graph)


class Part(NamedTuple):
    """One kind of difference, and how to look for it."""

    name: str
    meaning: str
    """Completes "The strongest evidence is for ..."."""
    prepare: Callable[[Material], Form]
    needs_features: bool = False
    weight: float = 1.0
    """Its share of the test's level, against the other parts."""

"""The parts of `compare`. A *part* is one statistic, which looks for one kind of difference.

Each is made from the geometry, which has not seen the labels. So any part, and any combination of
them, gives a valid permutation test.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.messages import listing
from gpuwedge._inference.blocks import Units
from gpuwedge._inference.forms import Form, LowRankForm, MaxT, QuadraticForm
from gpuwedge._inference.geometry import Geometry
from gpuwedge._inference.scores import normal_scores, score_table
from gpuwedge._inference.whitened import whitened_form
from gpuwedge._inputs.options import check_choice


def _near_location(geometry: Geometry, units: Units) -> Form:
    """The weighted edge count of Chen, Chen and Su, among each row's ten nearest."""
    return QuadraticForm.of_graph(geometry.edges, units)


def _near_spread(geometry: Geometry, units: Units) -> Form:
    """Whether one group's rows have more of the near graph's edges: those of a tighter group do."""
    strengths = geometry.edges.strengths[:, None] * 1.0
    return MaxT.of(units.rounded(units.means(strengths))[0], units)


def _middle(geometry: Geometry, units: Units) -> Form:
    """The weighted edge count among each row's N^0.6 nearest. It finds bumps wider than ten rows.

    Among many rows, two count as neighbours where they share their nearest landmarks.
    """
    closeness = geometry.distances.closeness
    if geometry.distances.lengths is not None:
        both_ways = units.pair_means(lambda a: closeness[a].astype(np.int16) + closeness[:, a].T)
        return QuadraticForm.of_matrix(both_ways, units)
    columns, steps = units.many_columns(closeness)
    variances = units.moments(columns)[1] * steps**2
    # In many dimensions a few central landmarks are near most rows. They must not drown the rest.
    return LowRankForm.of(columns, steps**2 / (variances + np.median(variances) + 1e-9), units)


def _wide_location(geometry: Geometry, units: Units) -> Form:
    """The energy statistic of Székely and Rizzo (2004): each pair weighs minus its distance."""
    distances = geometry.distances
    if (lengths := distances.lengths) is not None:
        return QuadraticForm.of_matrix(units.pair_means(lambda rows: -lengths[rows]), units)
    columns, steps = units.many_columns(distances.coordinates)
    return LowRankForm.of(columns, (steps * distances.step_sizes) ** 2, units)


def _wide_spread(geometry: Geometry, units: Units) -> Form:
    """Whether one group lies further from all other rows. In ranks, no outlier drowns that."""
    remoteness = geometry.distances.remoteness
    scores = normal_scores(remoteness[None], score_table(len(remoteness)))[0]
    return MaxT.of(units.columns(scores.T)[0], units)


def _feature_location(geometry: Geometry, units: Units) -> Form:
    """The largest z-score of any one feature's scores. It finds a change in a few of many."""
    assert geometry.scores is not None
    return MaxT.of(geometry.scores.location, units)


def _feature_spread(geometry: Geometry, units: Units) -> Form:
    """The same of the squared normal scores. It finds a change in a few variances."""
    assert geometry.scores is not None
    return MaxT.of(geometry.scores.spread, units)


def _whitened(geometry: Geometry, units: Units) -> Form:
    """Hotelling's form on the scores. It finds a shift in a quiet direction, or in mixed units."""
    assert geometry.scores is not None
    return whitened_form(geometry.scores.location, units)


class PartDefinition(NamedTuple):
    """One kind of difference, and how to look for it."""

    form: Callable[[Geometry, Units], Form]
    weight: float
    """Its share of the test's level. The parts for spread largely measure one thing."""
    meaning: str
    """Completes "The strongest evidence is for ..."."""
    needs_features: bool = False


PARTS = {
    "near_location": PartDefinition(_near_location, 1, "a difference among near neighbours"),
    "near_spread": PartDefinition(_near_spread, 0.5, "one group being the more frequent neighbour"),
    "middle": PartDefinition(_middle, 1, "a difference among wider neighbourhoods"),
    "wide_location": PartDefinition(
        _wide_location, 1, "a difference at the scale of the whole sample"
    ),
    "wide_spread": PartDefinition(_wide_spread, 0.5, "one group lying further from the centre"),
    "feature_location": PartDefinition(
        _feature_location, 1, "a difference in single features", True
    ),
    "feature_spread": PartDefinition(
        _feature_spread, 0.5, "one group having the more extreme values of single features", True
    ),
    "whitened": PartDefinition(_whitened, 1, "a difference in a combination of the features", True),
}


def check_parts(wanted: Any, has_features: bool) -> tuple[list[str], tuple[str, ...]]:
    """Return the parts to use, and a note on those that the data cannot have."""
    names = list(PARTS) if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    names = [check_choice("parts", name, PARTS) for name in names]
    lacking = [name for name in names if PARTS[name].needs_features and not has_features]
    if not (parts := [name for name in PARTS if name in names and name not in lacking]):
        why = f"{listing(lacking)} need features, which this data lacks"
        raise ValueError(f"parts leaves nothing to test: {why if lacking else 'it is empty'}.")
    note = f"Left out the parts {listing(lacking)}: distances and objects have no features."
    return parts, (note,) if lacking else ()

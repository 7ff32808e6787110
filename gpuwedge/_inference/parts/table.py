"""The parts of `compare`. A *part* is one statistic, which looks for one kind of difference.

Each is made from the geometry, which has not seen the labels. So any part, and any combination of
them, gives a valid permutation test.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from gpuwedge._core.messages import listing
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.form import Form
from gpuwedge._inference.forms.max_t import MaxT
from gpuwedge._inference.forms.quadratic import LowRankForm, QuadraticForm
from gpuwedge._inference.forms.regressors import Regressors
from gpuwedge._inference.measure.blocks import as_floats
from gpuwedge._inference.measure.geometry import Geometry
from gpuwedge._inference.measure.scores import normal_scores, score_table
from gpuwedge._inference.parts.whitened import whitened_form
from gpuwedge._inputs.options import check_choice


def _near_location(geometry: Geometry, regressors: Regressors) -> Form:
    """The weighted edge count of Chen, Chen and Su, among each row's ten nearest."""
    return QuadraticForm.of_graph(geometry.edges, regressors)


def _near_spread(geometry: Geometry, regressors: Regressors) -> Form:
    """Whether one group's rows have more of the near graph's edges: those of a tighter group do."""
    strengths = geometry.edges.strengths[:, None] * 1.0
    blocks = regressors.blocks
    return MaxT.of(blocks.rounded(blocks.means(strengths))[0], regressors)


def _middle(geometry: Geometry, regressors: Regressors) -> Form:
    """The weighted edge count among each row's N^0.6 nearest. It finds bumps wider than ten rows.

    Among many rows, two count as neighbours where they share their nearest landmarks.
    """
    blocks = regressors.blocks
    closeness = geometry.distances.closeness
    if geometry.distances.lengths is not None:
        one_way = closeness.view(np.uint8)  # whose range holds the sum of two
        return QuadraticForm.of_rows(one_way + one_way.T, regressors, as_floats)
    columns, steps = blocks.many_columns(closeness)
    variances = regressors.moments(columns)[1] * steps**2
    # In many dimensions a few central landmarks are near most rows. They must not drown the rest.
    weights = steps**2 / (variances + np.median(variances) + 1e-9)
    return LowRankForm.of(columns, weights, regressors)


def _wide_location(geometry: Geometry, regressors: Regressors) -> Form:
    """The energy statistic of Székely and Rizzo (2004): each pair weighs minus its distance."""
    distances = geometry.distances
    if distances.lengths is not None:
        return QuadraticForm.of_rows(
            distances.lengths, regressors, lambda a: a / -distances.longest
        )
    columns, steps = regressors.blocks.many_columns(distances.coordinates)
    return LowRankForm.of(columns, (steps * distances.step_sizes) ** 2, regressors)


def _wide_spread(geometry: Geometry, regressors: Regressors) -> Form:
    """Whether one group lies further from all other rows. In ranks, no outlier drowns that."""
    mean_distances = geometry.distances.mean_distances
    scores = normal_scores(mean_distances[None], score_table(len(mean_distances)))[0]
    return MaxT.of(regressors.blocks.columns(scores.T)[0], regressors)


def _feature_location(geometry: Geometry, regressors: Regressors) -> Form:
    """The largest z-score of any one feature's scores. It finds a change in a few of many."""
    assert geometry.scores is not None
    return MaxT.of(geometry.scores.location, regressors)


def _feature_spread(geometry: Geometry, regressors: Regressors) -> Form:
    """The same of the squared normal scores. It finds a change in a few variances."""
    assert geometry.scores is not None
    return MaxT.of(geometry.scores.spread, regressors)


def _whitened(geometry: Geometry, regressors: Regressors) -> Form:
    """Hotelling's form on the scores. It finds a shift in a quiet direction, or in mixed units."""
    assert geometry.scores is not None
    return whitened_form(geometry.scores.location, regressors)


def _permanova(geometry: Geometry, regressors: Regressors) -> Form:
    """The explained sum of squared distances, which rises with Anderson's (2001) pseudo-F."""
    lengths = geometry.lengths.matrix  # no far row's are limited here
    assert lengths is not None
    longest = float(lengths.max()) or 1.0
    return QuadraticForm.of_rows(
        lengths, regressors, lambda block: -np.square(block / longest), is_whole=True
    )


class PartDefinition(NamedTuple):
    """One kind of difference, and how to look for it."""

    form: Callable[[Geometry, Regressors], Form]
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
    "permanova": PartDefinition(_permanova, 1, "a difference in the centroids"),
}


def check_parts(
    choices: Choices, has_features: bool, offered: Collection[str]
) -> tuple[list[str], tuple[str, ...]]:
    """Return the parts to use, and a note on those that the data cannot have."""
    names = choices.named_parts
    if choices.side:
        if not has_features or names not in (None, ["feature_location"]):
            raise ValueError(
                f"alternative={choices.alternative!r} tests the features, since only they have a "
                "direction. It needs data with features, and no part but 'feature_location'."
            )
        return ["feature_location"], ()
    if names is None:
        names = [name for name in offered if name != "permanova"]
    names = [check_choice("parts", name, offered) for name in names]
    lacking = [name for name in names if PARTS[name].needs_features and not has_features]
    parts = [name for name in PARTS if name in names and name not in lacking]
    if not parts:
        why = f"{listing(lacking)} need features, which this data lacks"
        raise ValueError(f"parts leaves nothing to test: {why if lacking else 'it is empty'}.")
    note = f"Left out the parts {listing(lacking)}: distances and objects have no features."
    return parts, (note,) if lacking else ()

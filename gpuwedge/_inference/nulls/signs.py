"""One sample, which is symmetric about 0 under the null: each unit's sign may flip.

The geometry holds each row and its mirror image. A unit and its image make a stratum, within which
the signs 1 and -1 are permuted. So the kernels of any other permutation serve.
"""

from dataclasses import replace

import numpy as np

from gpuwedge._distances.features import Features
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.regressors import Indicators
from gpuwedge._inference.measure.blocks import Blocks
from gpuwedge._inference.measure.scores import choose_scores
from gpuwedge._inference.nulls.adjusting import Adjusted
from gpuwedge._inference.nulls.permutations import Permutations, View
from gpuwedge._inference.question import Question
from gpuwedge._inputs.design import Design, arrange
from gpuwedge._inputs.labels import Samples

_OF_LOCATION = (
    *("near_location", "middle", "wide_location"),
    *("feature_location", "whitened", "permanova"),
)
"""The parts that a flip can change. A row and its image have the same spread."""
_NOTE = "The null hypothesis is symmetry. Skewed data may fail it, though its mean is the centre."


def _with_images(design: Design) -> Design:
    """Return the design of the rows, which have the sign 1, and then of their mirror images."""
    unit = design.unit_of
    is_image = np.repeat(np.arange(2, dtype=np.uint8), len(unit))
    signs = Samples(is_image, (1, -1), are_levels=True)
    doubled = arrange(signs, np.tile(unit, 2), np.append(2 * unit, 2 * unit + 1))
    return replace(design, samples=signs, unit_of=doubled.unit_of, counts=doubled.counts)


def flip_signs(question: Question, choices: Choices) -> Permutations:
    """Return the null of one sample."""
    mirrored = question.mirrored
    assert mirrored is not None
    study = replace(question.study, design=_with_images(question.study.design))
    study = study.sided(choices.side).resampled(choices.n_resamples, least=1, strict=True)

    signs = Indicators.of(Blocks(study.design, study.run), study.scheme)
    features = Features(mirrored)
    adjusted = Adjusted(mirrored, features, original=features)
    scores = choose_scores(choices.scores, study.design, features.size, paired=False)
    views = [View(signs, _OF_LOCATION)]
    return Permutations(study.noting(_NOTE), views, adjusted, scores, choices.side)

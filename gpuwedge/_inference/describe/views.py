"""The little that the figures need of the data, which a result does not hold."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.messages import ALPHA
from gpuwedge._core.order import shuffled
from gpuwedge._distances.features import Features
from gpuwedge._inference.describe.features import Description
from gpuwedge._inference.least_squares import mean_matrix
from gpuwedge._inference.measure.geometry import Outline
from gpuwedge._inference.parts.evidence import Evidence
from gpuwedge._inference.question import Question
from gpuwedge._inputs.design import Design
from gpuwedge._results.maps import FeatureMap, ObservationMap

_DRAWN_NULL = 100_000
_DRAWN_ROWS, _DRAWN_FEATURES = 5000, 4
_QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95


def observation_view(
    observations: ObservationMap, outline: Outline, evidence: Evidence, groups: Design | None
) -> dict[str, Any]:
    """Return the places of some rows, the strongest among them, and each part's usual range."""
    at_random = shuffled(outline.key, len(observations))[:_DRAWN_ROWS]
    rows = np.union1d(at_random, observations._leading(_DRAWN_ROWS // 20))
    ranges = {}
    for name in evidence.parts.by_name:
        null = evidence.resampled.null[name]
        ends = np.quantile(null[:_DRAWN_NULL], [0, 0.95])
        ranges[name] = ((ends - null.mean()) / (null.std() or 1)).tolist()

    view = {"rows": rows, "places": None, "ranges": ranges}
    if outline.places is not None:
        view["places"] = outline.places[rows]
        view["shares"] = outline.shares
        if groups is not None:
            view["centres"] = mean_matrix(groups.samples.codes) @ outline.places
    if outline.regressor is not None:
        view["regressor"] = outline.regressor[rows]
    return view


def _quarters(values: Host) -> Host:
    """Cut the rows into up to four sets along some values."""
    cuts = np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
    return np.unique(cuts, return_inverse=True)[1]


def _pair_differences(values: Host, design: Design) -> Host:
    """Return for each whole pair its first group's mean values less its second's."""
    starts = (np.cumsum(design.sizes) - design.sizes)[design.sizes == 2]
    means = mean_matrix(design.unit_of) @ values
    signs = np.where(design.group_of_unit[starts], -1, 1)
    return (means[starts] - means[starts + 1]) * signs[:, None]


def _leading_features(mapped: FeatureMap) -> Host:
    """Return the strongest few, in location or in spread."""
    if mapped.spread is None or mapped.spread.pvalue_adjusted.min() > ALPHA:
        return mapped._leading(_DRAWN_FEATURES)
    least = np.minimum(mapped.pvalue_adjusted, mapped.spread.pvalue_adjusted)
    return np.lexsort((-np.abs(mapped.statistic), least))[:_DRAWN_FEATURES]


def _summary(values: Host) -> list[float]:
    present = values[~np.isnan(values)]
    if not len(present):
        return [np.nan] * (len(_QUANTILES) + 1)
    return [*np.quantile(present, _QUANTILES), present.mean()]


def feature_view(
    mapped: FeatureMap, features: Features, description: Description, question: Question
) -> dict[str, Any]:
    """Return the leading features' quantiles and mean in some sets of rows, and any mean image."""
    groups = question.groups
    leading = _leading_features(mapped)
    values = np.hstack([features.dense(slice(at, at + 1)) for at in leading.tolist()])
    sets = groups.samples.codes if groups else _quarters(question.terms.tested[:, 0])
    members = [rows for _, rows in groups_of(sets)]
    view = {
        "leading": leading,
        "values": None,
        "summaries": np.array(
            [[_summary(column[rows]) for rows in members] for column in values.T]
        ),
        "mean": None if mapped._layout is None else description.mean,
    }
    if len(values) > _DRAWN_ROWS:
        return view

    # Few rows are drawn one by one.
    view["values"] = values
    if groups is None:
        view["tested"] = question.terms.tested[:, 0]
    elif question.is_paired and len(groups.unit_counts) == 2:
        view["pairs"] = _pair_differences(values, groups)
    return view

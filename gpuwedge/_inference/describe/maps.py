"""From the maps' p-values to what a `Comparison` holds of its features and its observations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import ALPHA, DesignWarning, warn
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._inference.describe.features import Description, describe_features, missing_note
from gpuwedge._inference.describe.groups import spread_apart_from_shift
from gpuwedge._inference.describe.views import feature_view, observation_view
from gpuwedge._inference.forms.max_t import MapValues
from gpuwedge._inference.forms.run import Resampled
from gpuwedge._inference.forms.spatial import Spatial
from gpuwedge._inference.least_squares import mean_matrix
from gpuwedge._inference.measure.geometry import Outline
from gpuwedge._inference.nulls.permutations import Permutations
from gpuwedge._inference.parts.evidence import Evidence
from gpuwedge._inference.question import Question
from gpuwedge._inputs.design import Design
from gpuwedge._results.maps import FeatureMap, ObservationMap
from gpuwedge._study import Study

_LEAD = 3  # of a feature's z-score over all others', from which it stands alone
_TELLING = 0.7  # its share of its variance: a running number that follows two groups has 0.75
_UNCOVERED = 0.25  # the share of a group's scans


class Maps(NamedTuple):
    """Where the null hypothesis fails. Distances and objects have no features."""

    observations: ObservationMap
    view: dict[str, Any]
    """What the figures need."""
    features: FeatureMap | None = None
    description: Description | None = None
    lone: str | None = None
    notes: tuple[str, ...] = ()


def describe_maps(
    question: Question,
    outline: Outline,
    evidence: Evidence,
    spatial: Spatial | None,
    null: Permutations | None = None,
) -> Maps:
    """Map the observations and the features. Only a ``null`` of permutations maps the spread."""
    study = question.study
    resampled = evidence.resampled
    observations = _observation_map(resampled.maps.get("observations"), outline, study)
    view = observation_view(observations, outline, evidence, question.groups)
    features = question.features
    if features is None:
        return Maps(observations, view)

    # Only groups have a spread to compare.
    groups = question.groups
    maps = dict(resampled.maps)
    spread = maps.pop("feature_spread", None)
    if spread and groups and null and null.adjusted.features:
        adjusted = null.adjusted.features
        maps["feature_spread"] = spread_apart_from_shift(spread, adjusted, null.study, groups)

    description = describe_features(features, question)
    group_names = groups.samples.names if groups else ()
    mapped = _feature_map(maps, features, description, study.data, group_names)
    view |= feature_view(mapped, features, description, question)
    lone = _lone_feature(mapped, features, description)
    notes = _ceiling_note(resampled)
    if groups is not None:
        notes += missing_note(description.missing, groups.samples.sizes, mapped.names)
        notes += _coverage_note(mapped, features, groups)
    if spatial is not None:
        mapped = _with_neighbours(mapped, spatial, resampled)
        notes += _unreachable_note(mapped, spatial, resampled)
    return Maps(observations, view, mapped, description, lone, notes)


def _observation_map(values: MapValues | None, outline: Outline, study: Study) -> ObservationMap:
    """Give each row the score of its neighbourhood. A test of means has none."""
    data = study.data
    names = np.arange(data.n) if study.design.rows is None else study.design.rows
    if data.names and not data.names[0].counting:
        given = data.names[0]
        names = np.array(given.shown, object) if given.paths else given.values
    if values is None:
        return ObservationMap(names, np.full(data.n, np.nan), np.full(data.n, np.nan))
    shown = np.arange(data.n)  # one sample's mirror images are no observations
    if outline.neighbourhood_of is not None:
        shown = outline.neighbourhood_of[shown]
    return ObservationMap(names, values.statistic[shown], values.pvalue_adjusted[shown])


def _feature_names(features: Features, data: Data) -> Host:
    """Name each feature by its column, or by its place along each named axis, or by its number."""
    layout = None if features.has_indicators else data.layout
    if layout is not None and len(layout.axes) > 1 and any(layout.axes):
        words = []
        for axis, places in zip(layout.axes, layout.indices(), strict=True):
            words.append(places if axis is None else np.array(axis, object)[places])
        return np.array([", ".join(map(str, name)) for name in zip(*words, strict=True)], object)
    if features.names is None:
        return np.arange(features.size)
    plain = (str(name) if isinstance(name, str) else name for name in features.names)
    return np.fromiter(plain, object)


def _feature_map(
    maps: Mapping[str, MapValues],
    features: Features,
    description: Description,
    data: Data,
    groups: tuple[Any, ...],
) -> FeatureMap:
    """Return the map of location, which holds the others."""
    names = _feature_names(features, data)
    layout = None if data.layout is None or features.has_indicators else tuple(data.layout)

    def as_map(name: str, difference: Host, **more: Any) -> FeatureMap:
        values = maps[name]._asdict()
        return FeatureMap(names, difference=difference, _layout=layout, **values, **more)

    fit = description.fit
    difference = description.difference
    with np.errstate(divide="ignore", invalid="ignore"):
        cohens_d = difference / fit.residual_sd
    inner = {}
    if "feature_spread" in maps:
        inner["spread"] = as_map("feature_spread", description.spread_difference)
    if "tfce" in maps:
        inner["tfce"] = as_map("tfce", difference, t=fit.t)
    return as_map(
        "feature_location",
        difference,
        t=fit.t,
        cohens_d=cohens_d,
        low=difference - fit.half_width,
        high=difference + fit.half_width,
        _groups=groups,
        _means=description.means if groups else None,
        _missing=description.missing if groups and description.missing.any() else None,
        **inner,
    )


def _with_neighbours(mapped: FeatureMap, spatial: Spatial, resampled: Resampled) -> FeatureMap:
    """Tell the maps who the neighbours are, and add any test of cluster mass."""
    adjacency: Any = tuple(spatial.adjacency)
    mapped = replace(mapped, _adjacency=adjacency)
    if mapped.spread is not None:
        mapped = replace(mapped, spread=replace(mapped.spread, _adjacency=adjacency))
    if mapped.tfce is not None:
        mapped = replace(mapped, tfce=replace(mapped.tfce, _adjacency=adjacency))
    if resampled.clusters is None:
        return mapped
    z, formed = resampled.clusters
    pvalues = formed.cluster_pvalues(z, resampled.null["mass"], resampled.scheme)
    mapped = replace(mapped, _threshold=formed.threshold, _cluster_pvalue=pvalues)
    if spatial.cluster_p is None:
        return mapped
    return replace(mapped, _cluster_p=spatial.cluster_p, _cluster_z=z)


def _unreachable_note(
    mapped: FeatureMap, spatial: Spatial, resampled: Resampled
) -> tuple[str, ...]:
    """Say so if t passes the threshold, and the z-scores do under no resample."""
    threshold = spatial.threshold
    if threshold is None or resampled.observed["mass"] or resampled.null["mass"].any():
        return ()
    if mapped._sizes_of_t().max() <= threshold:
        return ()
    note = (
        f"No z-score passed cluster_threshold={threshold:g}, under the true labels or any others: "
        "among n rows it cannot pass the root of n. To form clusters by t, use cluster_p=0.001 "
        "(--cluster-p)."
    )
    warn(note, DesignWarning)
    return (note,)


def _coverage_note(mapped: FeatureMap, features: Features, groups: Design) -> tuple[str, ...]:
    """Say so if scans stand out where many are exactly 0, as beyond their field of view."""
    stands_out = mapped.pvalue_adjusted <= ALPHA
    if mapped._where.header is None or not stands_out.any():
        return ()
    of_groups = mean_matrix(groups.samples.codes)
    n_doubtful = 0
    for span in features.blocks(sparse=False):
        if stands_out[span].any():
            values = features.dense(span)[:, stands_out[span]]
            is_graded = ((values != 0) & (values != values.max(axis=0))).any(axis=0)  # no mask
            zeros = (of_groups @ (values == 0)).max(axis=0)
            n_doubtful += int(np.count_nonzero(is_graded & (zeros >= _UNCOVERED)))
    if not n_doubtful:
        return ()
    return (
        f"{n_doubtful:,} of the {stands_out.sum():,} features that stand out are exactly 0 in a "
        "quarter or more of one group's scans. If those scans do not cover them, that is a "
        "difference in coverage. A mask of what all scans cover leaves it out.",
    )


def _lone_feature(mapped: FeatureMap, features: Features, description: Description) -> str | None:
    """Say so if one column of the data stands far above all others, or alone tells the groups."""
    z = np.abs(mapped.statistic)
    best = int(z.argmax())
    is_other = features.source != features.source[best]
    if not is_other.any() or mapped.pvalue_adjusted[best] > ALPHA:
        return None

    explained = description.fit.explained[best]
    tells_all = explained >= _TELLING * (explained + description.fit.unexplained[best])
    is_alone = min(mapped.pvalue_adjusted[is_other].min(), mapped.qvalue[is_other].min()) > ALPHA
    runner_up = z[is_other].max()
    if z[best] < _LEAD * runner_up and not (tells_all and is_alone):
        return None
    return (
        f"One feature stands alone: {mapped._shown(np.array([best]))[0]!r} has |z| = "
        f"{z[best]:.1f}, and no other passes {runner_up:.1f}. Check that it is no ID, "
        "batch or code for what is tested."
    )


def _ceiling_note(resampled: Resampled) -> tuple[str, ...]:
    """Say so if chance alone often takes some feature as far as any went."""
    scheme = resampled.scheme
    null = resampled.null["feature_location"]
    top = max(null.max(), resampled.observed["feature_location"])
    least = scheme.pvalue(int(np.count_nonzero(null >= top * (1 - 1e-5))))
    has_too_few_resamples = scheme.size < 1 / ALPHA - 1 and not scheme.exact  # which is said apart
    if least <= ALPHA or has_too_few_resamples:
        return ()
    return (
        f"No feature's adjusted p-value could be below {least:.2g} here: that share of the "
        "permutations takes some feature as far as any goes. That needs more subjects or rows.",
    )

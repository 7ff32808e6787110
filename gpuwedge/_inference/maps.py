"""From the maps' p-values to what a `Comparison` holds of its features and its observations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.messages import ALPHA
from gpuwedge._core.order import shuffled
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._inference.description import Description
from gpuwedge._inference.enhancement import Spatial
from gpuwedge._inference.forms import MapValues, Permuted
from gpuwedge._inference.least_squares import ModelTerms, mean_matrix
from gpuwedge._inputs.design import Design
from gpuwedge._results.maps import FeatureMap, ObservationMap
from gpuwedge._study import Study

_DRAWN_NULL = 100_000
_DRAWN_ROWS, _DRAWN_FEATURES = 5000, 4
_QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95
_LEAD = 3  # of a feature's z-score over all others', from which it stands alone
_TELLING = 0.7  # its share of its variance: a running number that follows two groups has 0.75


def observation_map(values: MapValues, neighbourhood_of: Host, study: Study) -> ObservationMap:
    """Give each row the score of its neighbourhood."""
    data, rows = study.data, study.design.rows
    names = np.arange(data.n) if rows is None else rows
    if data.names and not (given := data.names[0]).counting:
        names = np.array(given.shown, object) if given.paths else given.values
    shown = neighbourhood_of[: data.n]  # one sample's mirror images are no observations
    return ObservationMap(names, values.statistic[shown], values.pvalue_adjusted[shown])


def feature_map(
    maps: Mapping[str, MapValues],
    features: Features,
    description: Description,
    data: Data,
    groups: tuple[Any, ...],
) -> FeatureMap:
    """Return the map of location, which holds the others."""
    names = np.arange(features.size)
    if features.names is not None:
        names = np.fromiter((str(a) if isinstance(a, str) else a for a in features.names), object)
    layout = None if data.layout is None or features.has_indicators else tuple(data.layout)
    if layout is not None and data.layout and len(data.layout.axes) > 1 and any(data.layout.axes):
        along = zip(data.layout.axes, data.layout.indices(), strict=True)
        words = [
            places if axis is None else np.array(axis, object)[places] for axis, places in along
        ]
        names = np.array([", ".join(map(str, name)) for name in zip(*words, strict=True)], object)

    def as_map(name: str, difference: Host, **more: Any) -> FeatureMap | None:
        if name not in maps:
            return None
        return FeatureMap(
            names, difference=difference, _layout=layout, **maps[name]._asdict(), **more
        )

    fit, difference = description.fit, description.difference
    with np.errstate(divide="ignore", invalid="ignore"):
        standardized = difference / fit.residual_sd
    location = as_map(
        "feature_location",
        difference,
        spread=as_map("feature_spread", description.spread_difference),
        tfce=as_map("tfce", difference, t=fit.t),
        t=fit.t,
        cohens_d=standardized,
        low=difference - fit.half_width,
        high=difference + fit.half_width,
        _groups=groups,
        _means=description.means if groups else None,
        _missing=description.missing if groups and description.missing.any() else None,
    )
    assert location is not None
    return location


def with_neighbours(
    mapped: FeatureMap, spatial: Spatial, permuted: Permuted, scheme: PermutationScheme
) -> FeatureMap:
    """Tell the maps who the neighbours are, and add any test of cluster mass."""
    known: dict[str, Any] = {"_adjacency": tuple(spatial.adjacency)}
    inner = {
        name: replace(a, **known) for name in ("spread", "tfce") if (a := getattr(mapped, name))
    }
    if spatial.threshold is not None:
        pvalues = spatial.cluster_pvalues(mapped.statistic, permuted.null["mass"], scheme)
        known |= {"_threshold": spatial.threshold, "_cluster_pvalue": pvalues}
    return replace(mapped, **known, **inner)


def pair_differences(values: Host, design: Design) -> Host:
    """Return for each whole pair its first group's mean values less its second's."""
    starts = (np.cumsum(design.sizes) - design.sizes)[design.sizes == 2]
    means = mean_matrix(design.unit_of) @ values
    return (means[starts] - means[starts + 1]) * np.where(design.group_of_unit[starts], -1, 1)[
        :, None
    ]


def quarters(terms: ModelTerms) -> Host:
    """Cut the rows into up to four sets along the first tested term, for a figure."""
    values = terms.tested[:, 0]
    cuts = np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
    return np.unique(cuts, return_inverse=True)[1]


def feature_view(
    mapped: FeatureMap, features: Features, description: Description, sets: Host
) -> dict[str, Any]:
    """Return the leading features' quantiles and mean in some sets of rows, and any mean image."""
    leading = mapped._leading(_DRAWN_FEATURES)
    if mapped.spread is not None and mapped.spread.pvalue_adjusted.min() <= ALPHA:
        least = np.minimum(mapped.pvalue_adjusted, mapped.spread.pvalue_adjusted)
        leading = np.lexsort((-np.abs(mapped.statistic), least))[:_DRAWN_FEATURES]
    values, summaries = (
        np.hstack([features.dense(slice(at, at + 1)) for at in leading.tolist()]),
        [],
    )
    for column in values.T:
        for _, rows in groups_of(sets):
            present = column[rows][~np.isnan(column[rows])]
            present = present if len(present) else np.full(1, np.nan)
            summaries.append([*np.quantile(present, _QUANTILES), present.mean()])
    return {
        "leading": leading,
        "values": values if len(values) <= _DRAWN_ROWS else None,
        "summaries": np.reshape(summaries, (len(leading), -1, len(_QUANTILES) + 1)),
        "mean": None if mapped._layout is None else description.mean,
    }


def lone_feature(mapped: FeatureMap, features: Features, description: Description) -> str | None:
    """Say so if one column of the data stands far above all others, or alone tells the groups."""
    z, adjusted, fit = np.abs(mapped.statistic), mapped.pvalue_adjusted, description.fit
    best = int(z.argmax())
    others = features.source != features.source[best]
    if not others.any() or adjusted[best] > ALPHA:
        return None
    tells_all = fit.explained[best] >= _TELLING * (fit.explained[best] + fit.unexplained[best])
    is_alone = min(adjusted[others].min(), mapped.qvalue[others].min()) > ALPHA
    if z[best] < _LEAD * z[others].max() and not (tells_all and is_alone):
        return None
    return (
        f"One feature stands alone: {mapped._shown(np.array([best]))[0]!r} has |z| = "
        f"{z[best]:.1f}, and no other passes {z[others].max():.1f}. Check that it is no ID, "
        "batch or code for what is tested."
    )


def observation_view(
    observations: ObservationMap, places: Host | None, nulls: dict[str, Host], key: np.uint64
) -> dict[str, Any]:
    """Return the places of some rows, the strongest among them, and each part's usual range."""
    rows = np.union1d(
        shuffled(key, len(observations))[:_DRAWN_ROWS], observations._leading(_DRAWN_ROWS // 20)
    )
    ranges = {
        name: (
            (np.quantile(null[:_DRAWN_NULL], [0, 0.95]) - null.mean()) / (null.std() or 1)
        ).tolist()
        for name, null in nulls.items()
    }
    return {"rows": rows, "places": None if places is None else places[rows], "ranges": ranges}


def ceiling_note(observed: float, null: Host, scheme: PermutationScheme) -> tuple[str, ...]:
    """Say so if chance alone often takes some feature as far as any went."""
    top = max(null.max(), observed)
    least = scheme.pvalue(int(np.count_nonzero(null >= top * (1 - 1e-5))))
    if least <= ALPHA or (scheme.size < 1 / ALPHA - 1 and not scheme.exact):
        return ()
    return (
        f"No feature's adjusted p-value could be below {least:.2g} here: that share of the "
        "permutations takes some feature as far as any goes. That needs more subjects or rows.",
    )

"""From the maps' p-values to what a `Comparison` holds of its features and its observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.messages import ALPHA
from gpuwedge._core.order import shuffled
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._inference.forms import MapValues
from gpuwedge._inference.scores import Description
from gpuwedge._inputs.design import Design
from gpuwedge._results.maps import FeatureMap, ObservationMap
from gpuwedge._study import Study

_DRAWN_ROWS, _DRAWN_FEATURES = 5000, 4
_QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95
_LEAD = 3  # of a feature's z-score over all others', from which it stands alone


def observation_map(values: MapValues, neighbourhood_of: Host, study: Study) -> ObservationMap:
    """Give each row the score of its neighbourhood."""
    data, rows = study.data, study.design.rows
    names = np.arange(data.n) if rows is None else rows
    if data.names and not (given := data.names[0]).counting:
        names = np.array(given.shown, object) if given.paths else given.values
    scores, adjusted = values.statistic, values.pvalue_adjusted
    return ObservationMap(names, scores[neighbourhood_of], adjusted[neighbourhood_of])


def feature_map(
    maps: Mapping[str, MapValues], features: Features, description: Description, data: Data
) -> FeatureMap:
    """Return the map of location, which holds the others."""
    names = np.arange(features.size)
    if features.names is not None:
        names = np.fromiter((str(a) if isinstance(a, str) else a for a in features.names), object)
    layout = None if data.layout is None or features.has_indicators else tuple(data.layout)

    def as_map(name: str, difference: Host, **inner: Any) -> FeatureMap:
        values = maps[name]._asdict()
        return FeatureMap(names, difference=difference, _layout=layout, **values, **inner)

    tfce = as_map("tfce", description.difference) if "tfce" in maps else None
    spread = as_map("feature_spread", description.spread_difference)
    return as_map("feature_location", description.difference, spread=spread, tfce=tfce)


def feature_view(
    mapped: FeatureMap, features: Features, description: Description, design: Design
) -> dict[str, Any]:
    """Return the leading features' quantiles and mean in each group, and any mean image."""
    assert mapped.spread is not None
    strength = np.maximum(np.abs(mapped.statistic), np.abs(mapped.spread.statistic))
    leading, summaries = np.argsort(-strength, kind="stable")[:_DRAWN_FEATURES], []
    for at in leading.tolist():
        values = features.dense(slice(at, at + 1))[:, 0]
        for _, rows in groups_of(design.samples.codes):
            present = values[rows][~np.isnan(values[rows])]
            present = present if len(present) else np.full(1, np.nan)
            summaries.append([*np.quantile(present, _QUANTILES), present.mean()])
    return {
        "leading": leading,
        "summaries": np.reshape(summaries, (len(leading), -1, len(_QUANTILES) + 1)),
        "mean": None if mapped._layout is None else description.mean,
    }


def lone_feature(mapped: FeatureMap, features: Features) -> str | None:
    """Say so if one column of the data stands far above all others."""
    z, adjusted = np.abs(mapped.statistic), mapped.pvalue_adjusted
    best = int(z.argmax())
    others = features.source != features.source[best]
    if not others.any() or adjusted[best] > ALPHA:
        return None
    if (adjusted[others] <= ALPHA).any() and z[best] < _LEAD * z[others].max():
        return None
    return (
        f"One feature stands alone: {mapped._shown(np.array([best]))[0]!r} has |z| = "
        f"{z[best]:.1f}, and no other passes {z[others].max():.1f}. Check that it is no ID, "
        "batch or code for the groups."
    )


def observation_view(
    observations: ObservationMap, places: Host, names: list[str], nulls: Host, key: np.uint64
) -> dict[str, Any]:
    """Return the places of some rows, the strongest among them, and each part's usual range."""
    rows = np.union1d(
        shuffled(key, len(places))[:_DRAWN_ROWS], observations._leading(_DRAWN_ROWS // 20)
    )
    sds = nulls.std(axis=1)
    ranges = (np.quantile(nulls, [0, 0.95], axis=1) - nulls.mean(axis=1)) / np.where(
        sds > 0, sds, 1
    )
    return {
        "rows": rows,
        "places": places[rows],
        "ranges": dict(zip(names, ranges.T.tolist(), strict=True)),
    }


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

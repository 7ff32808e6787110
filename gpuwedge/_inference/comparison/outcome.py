"""From the material to a `Comparison`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.messages import DesignWarning, warn
from gpuwedge._core.run import Run
from gpuwedge._core.splitmix import shuffled
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._inference.cautions import ALPHA
from gpuwedge._inference.combine import combine
from gpuwedge._inference.comparison.enhancement import Enhanced
from gpuwedge._inference.comparison.forms import Form
from gpuwedge._inference.comparison.maps import Largest, MapValues
from gpuwedge._inference.comparison.material import Material, Part
from gpuwedge._inference.comparison.neighbourhoods import cells_of
from gpuwedge._inference.comparison.run import Findings, run_forms
from gpuwedge._inference.comparison.scores import Description
from gpuwedge._inference.dispersion import Summary, near_effect_size
from gpuwedge._inference.null import Null
from gpuwedge._inference.parts import PARTS
from gpuwedge._inference.run import Engine, Settings, common_fields
from gpuwedge._inputs.design import Design
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.maps import FeatureMap, ObservationMap

_OF_FEATURES = "feature_location", "feature_spread"  # these parts are the maps of features too
_DRAWN_ROWS, _DRAWN_FEATURES = 5000, 4
_QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95
_LEAD = 3  # of a feature's z-score over all others', from which it stands alone


class Comparer:
    """Holds the material only until the forms are made, since both are large."""

    def __init__(
        self, material: Material, ready: dict[str, Form], data: Data, features: Features | None
    ) -> None:
        self._ready = ready  # the forms that are made already
        self._material: Material | None = material
        self._data, self._features = data, features

    def run(
        self,
        parts: Sequence[Part],
        grid: Host | None,
        summary: Summary,
        settings: Settings,
        engine: Engine,
        run: Run,
        key: np.uint64,
    ) -> Comparison:
        """Compare the groups. ``grid`` is where the features lie, if they are to be enhanced."""
        material, design, self._material = self._material, settings.design, None
        assert material is not None
        graph, edges, distances = material.graph, material.edges, material.distances
        forms, neighbourhood_of = _forms(material, self._ready, parts, grid, key)
        description = None if material.scores is None else material.scores.description
        landmarks, places = distances.landmarks, distances.places
        del material, distances
        null = Null.of(design, settings.n_resamples, settings.seed)
        found = run_forms(forms, edges, design, null, engine, run)

        names, weights = [part.name for part in parts], np.array([part.weight for part in parts])
        nulls = np.stack([found.null[name] for name in names])
        combined = combine(np.array([found.observed[a] for a in names]), nulls, weights, null.exact)
        if not any(z for z, _, _ in combined.parts):
            warn(
                "No part varies with the labels, so the data says nothing about the groups.",
                DesignWarning,
            )
        near = found.maps["observations"]
        observations = ObservationMap(
            self._row_names(design),
            near.statistic[neighbourhood_of],
            near.pvalue_adjusted[neighbourhood_of],
        )
        view = _view(observations, places, names, nulls, key)
        features, lone, r_squared = None, None, None
        if description is not None:
            features = self._feature_map(found, description)
            view |= self._feature_view(features, description, design)
            lone = self._lone_feature(features)
            settings = replace(settings, notes=settings.notes + _ceiling_note(found, null))
            r_squared = self._r_squared(description) if landmarks else None
        return Comparison(
            statistic=combined.parts[combined.best][0],
            pvalue=combined.pvalue,
            graph=graph,
            best=names[combined.best],
            effect_size=near_effect_size(edges, design),
            r_squared=summary.r_squared if r_squared is None else r_squared,
            landmarks=landmarks,
            features=features,
            observations=observations,
            _parts=dict(zip(names, combined.parts, strict=True)),
            _meanings={part.name: part.meaning for part in parts},
            _dispersions=summary.dispersions,
            _view=view,
            _lone=lone,
            **common_fields(settings, null, engine),
        )

    def _row_names(self, design: Design) -> Host:
        if (names := self._data.names) and not names[0].counting:
            return np.array(names[0].shown, object) if names[0].paths else names[0].values
        return np.arange(self._data.n) if design.rows is None else design.rows

    def _r_squared(self, description: Description) -> float | None:
        """Under the Euclidean distance, the features' own sums of squares give it exactly."""
        between, total = (
            a[description.total > 0] for a in (description.between, description.total)
        )
        if self._data.name != "euclidean" or not total.size or not np.isfinite(total.sum()):
            return None
        return float(
            (between / total).mean() if self._data.standardize else between.sum() / total.sum()
        )

    def _feature_map(self, found: Findings, description: Description) -> FeatureMap:
        assert self._features is not None
        given, layout = self._features.names, self._data.layout
        names = (
            np.arange(self._features.size)
            if given is None
            else np.fromiter(map(_plain, given), object)
        )
        plain = None if layout is None or self._features.has_indicators else tuple(layout)

        def as_map(values: MapValues, difference: Host, **more: Any) -> FeatureMap:
            return FeatureMap(
                names, values.statistic, difference, *values[1:], _layout=plain, **more
            )

        location, spread = (found.maps[name] for name in _OF_FEATURES)
        tfce = as_map(found.maps["tfce"], description.difference) if "tfce" in found.maps else None
        of_spread = as_map(spread, description.spread_difference)
        return as_map(location, description.difference, spread=of_spread, tfce=tfce)

    def _feature_view(
        self, found: FeatureMap, description: Description, design: Design
    ) -> dict[str, Any]:
        """Return the leading features' quantiles and mean in each group, and any mean image."""
        assert self._features is not None
        assert found.spread is not None
        strength = np.maximum(np.abs(found.statistic), np.abs(found.spread.statistic))
        leading, summaries = np.argsort(-strength, kind="stable")[:_DRAWN_FEATURES], []
        for at in leading.tolist():
            values = self._features.dense(slice(at, at + 1))[:, 0]
            for _, rows in groups_of(design.samples.codes):
                own = values[rows][values[rows] == values[rows]]
                summaries.append(
                    [*np.quantile(own, _QUANTILES), own.mean()] if len(own) else [np.nan] * 6
                )
        mean = None if found._layout is None else description.mean
        return {
            "leading": leading,
            "summaries": np.reshape(summaries, (len(leading), -1, 6)),
            "mean": mean,
        }

    def _lone_feature(self, found: FeatureMap) -> str | None:
        """Say so if one column of the data stands far above all others."""
        assert self._features is not None
        z, source = np.abs(found.statistic), self._features.source
        best = int(z.argmax())
        others = source != source[best]
        if not others.any() or found.pvalue_adjusted[best] > ALPHA:
            return None
        if (found.pvalue_adjusted[others] <= ALPHA).any() and z[best] < _LEAD * z[others].max():
            return None
        return (
            f"One feature stands alone: {found._shown(np.array([best]))[0]!r} has |z| = "
            f"{z[best]:.1f}, and no other passes {z[others].max():.1f}. Check that it is no ID, "
            "batch or code for the groups."
        )


def _plain(name: Any) -> Any:
    return str(name) if isinstance(name, str) else name


def _forms(
    material: Material,
    ready: dict[str, Form],
    parts: Sequence[Part],
    grid: Host | None,
    key: np.uint64,
) -> tuple[dict[str, Form], Host]:
    """Return the parts' forms and the maps', and the neighbourhood of each row."""
    units, mapped = material.units, [PARTS[name] for name in _OF_FEATURES if material.scores]
    wanted = dict.fromkeys([*parts, *mapped])
    forms = {part.name: ready.pop(part.name, None) or part.prepare(material) for part in wanted}
    if material.distances.lengths is None:
        members, neighbourhood_of = cells_of(material.graph, key)
        columns = units.columns(members)[0]
    else:
        columns = units.many_columns(material.distances.closeness.T)[0]
        neighbourhood_of = np.arange(len(columns))
    forms["observations"] = Largest.of(columns, units)
    if grid is not None:
        location = forms[_OF_FEATURES[0]]
        assert isinstance(location, Largest)
        forms["tfce"] = Enhanced(location, grid)
    return forms, neighbourhood_of


def _view(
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


def _ceiling_note(found: Findings, null: Null) -> tuple[str, ...]:
    """Say so if chance alone often takes some feature as far as any went."""
    name = _OF_FEATURES[0]
    top = max(found.null[name].max(), found.observed[name])
    least = null.pvalue(int(np.count_nonzero(found.null[name] >= top * (1 - 1e-5))))
    if least <= ALPHA or (null.size < 1 / ALPHA - 1 and not null.exact):
        return ()
    return (
        f"No feature's adjusted p-value could be below {least:.2g} here: that share of the "
        "relabellings takes some feature as far as any goes. That needs more subjects or rows.",
    )

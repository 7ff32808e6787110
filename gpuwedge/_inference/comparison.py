"""The steps that `compare`, `associate` and `anova` share: from a hypothesis to its p-value.

Measure the geometry, make each part's form, permute, and combine the parts' p-values.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import DesignWarning, warn
from gpuwedge._core.order import Keys
from gpuwedge._core.threads import beside
from gpuwedge._distances.data import Data
from gpuwedge._distances.search import Search, matrix_search
from gpuwedge._engine import graph_engine, origin_of
from gpuwedge._graphs.build import build, near_graph_options
from gpuwedge._inference.blocks import Blocks
from gpuwedge._inference.checks import check_serial_dependence, far_note
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.combine import combine
from gpuwedge._inference.covariates import Adjusted
from gpuwedge._inference.description import Description, describe_features, missing_note
from gpuwedge._inference.dispersion import (
    GroupSummary,
    PseudoValues,
    compare_dispersions,
    describe_groups,
    near_effect_size,
    spread_apart_from_shift,
)
from gpuwedge._inference.enhancement import Spatial
from gpuwedge._inference.forms import Coded, MaxT, Permuted, permute_forms
from gpuwedge._inference.geometry import (
    Geometry,
    all_distances,
    all_lengths,
    cells_of,
    coordinates_stay_on_gpu,
    has_all_lengths,
    landmark_distances,
)
from gpuwedge._inference.least_squares import ModelTerms, Shares, distance_shares
from gpuwedge._inference.maps import (
    ceiling_note,
    feature_map,
    feature_view,
    lone_feature,
    observation_map,
    observation_view,
    pair_differences,
    quarters,
    with_neighbours,
)
from gpuwedge._inference.parts import PARTS, PartDefinition, check_parts
from gpuwedge._inference.permanova import require_all_lengths
from gpuwedge._inference.projection import CovariateBlocks
from gpuwedge._inference.scores import choose_scores
from gpuwedge._inputs.design import Design
from gpuwedge._permutation import Engine
from gpuwedge._results.comparison import Comparison
from gpuwedge._study import Study

_COST = 8  # of a permutation on the NumPy back end, against one of an unweighted graph
_OF_FEATURES = "feature_location", "feature_spread"  # these parts are the maps of features too


class View(NamedTuple):
    """One set of regressors, and the parts that look at it. Groups have just one."""

    blocks: Blocks
    parts: Collection[str] = tuple(PARTS)
    name: str = ""
    """Follows the names of its parts, as in "middle, squared"."""
    weight: float = 1.0
    meaning: str = "{}"
    """Wraps the meanings of its parts."""


@dataclass(frozen=True)
class Hypothesis:
    """What is tested, and how the labels move under its null."""

    study: Study
    """Its design is the one that is permuted."""
    views: Sequence[View]
    """The first gives the maps."""
    adjusted: Adjusted
    terms: ModelTerms
    """For effect sizes."""
    groups: Design | None = None
    """Where groups are compared: their design, before any covariate cut its strata."""
    subjects: Host | None = None
    """Each row's subject, where effect sizes are those of the subjects' means."""
    paired: bool = False
    mirrored: Data | None = None
    """Of one sample: its rows, and then their mirror images."""

    @property
    def original(self) -> Data:
        """The data whose distances the shares are of."""
        return self.mirrored or self.study.data


class _Part(NamedTuple):
    definition: PartDefinition
    view: View

    def coded(self, geometry: Geometry) -> Coded:
        blocks = self.view.blocks
        form = self.definition.form(geometry, blocks)
        if isinstance(blocks, CovariateBlocks):
            form = blocks.without_terms(form)
        return Coded(form, blocks.recoding)


class _Measured(NamedTuple):
    """What the distances give beside the geometry. Only this has seen the labels."""

    summary: GroupSummary | None
    pseudo_values: PseudoValues | None
    shares: Shares | None


def _measure(
    hypothesis: Hypothesis, parts: Mapping[str, _Part], scores: str, approximate: object
) -> tuple[Geometry, dict[str, Coded], _Measured, Engine]:
    """Return the geometry, the forms of the parts that need only distances, and where to go on."""
    data, run, groups = hypothesis.adjusted.measured, hypothesis.study.run, hypothesis.groups
    options, blocks = near_graph_options(data.n, approximate), hypothesis.views[0].blocks
    cost = _COST + (data.d + min(data.n, 1000)) * len(blocks.weights) // 100
    engine = graph_engine(run, data, options, hypothesis.study.n_resamples, cost)
    origin, keys = origin_of(data, options, run.seed), run.keys

    def measure(search: Search, backend: Backend) -> tuple[Geometry, dict[str, Coded], _Measured]:
        lengths, near = all_lengths(search, blocks.budget), search
        if lengths is not None:
            near = matrix_search(lengths, search.key, backend, search.report)
        graph = build(near, options, origin, backend, run)
        has_shares = data is hypothesis.original and not (groups and hypothesis.terms.is_plain)
        described = describe_groups(search, lengths, groups, keys.pilot) if groups else (None, None)
        terms = hypothesis.terms
        shares = distance_shares(search, lengths, terms, keys.pilot) if has_shares else None
        measured = _Measured(described[0], described[1], shares)
        if lengths is None:
            stay = coordinates_stay_on_gpu(blocks.design)
            geometry = Geometry(graph, landmark_distances(search, keys.landmarks, stay))
        else:
            geometry = Geometry(graph, all_distances(lengths, keys.landmarks, blocks.budget))
        forms = {a: b.coded(geometry) for a, b in parts.items() if not b.definition.needs_features}
        geometry.distances = geometry.distances.without_bytes()
        return geometry, forms, measured

    # While a GPU measures the distances, the host scores the features.
    score = partial(
        hypothesis.adjusted.scores, blocks, scores, run.quiet() if engine.is_gpu else run
    )
    with beside(score, at_once=engine.is_gpu) as scored:
        geometry, forms, measured = engine.searching(data, keys.ties, measure)
        hypothesis.study.kept(geometry.graph)
        geometry.scores = scored()
    return geometry, forms, measured, engine


def _neighbourhoods(geometry: Geometry, blocks: Blocks, key: np.uint64) -> tuple[MaxT, Host]:
    """Return the form of the map of observations, and the neighbourhood of each row."""
    if geometry.distances.lengths is None:
        members, cell_of = cells_of(geometry.graph, key)
        return MaxT.of(blocks.columns(members)[0], blocks), cell_of
    columns = blocks.many_columns(geometry.distances.closeness.T)[0]
    return MaxT.of(columns, blocks), np.arange(len(columns))


def _parts_of(views: Sequence[View], wanted: Sequence[str]) -> dict[str, _Part]:
    return {
        f"{name}, {view.name}" if view.name else name: _Part(PARTS[name], view)
        for view in views
        for name in wanted
        if name in view.parts
    }


def test_hypothesis(hypothesis: Hypothesis, choices: Choices) -> Comparison:
    """Test one hypothesis by all parts, and map where it fails."""
    study, first, features = hypothesis.study, hypothesis.views[0], hypothesis.adjusted.original
    wanted, notes = check_parts(choices, features is not None, first.parts)
    if "permanova" in wanted:
        require_all_lengths(hypothesis.adjusted.measured.n)
    views = [first] if choices.side else hypothesis.views  # the others have no direction
    parts, key = _parts_of(views, wanted), Keys.from_key(study.run.keys.landmarks).blocks
    scores = choose_scores(
        choices.scores, study.design, features.size if features else 0, hypothesis.paired
    )
    spatial = Spatial.check(choices, study.data.layout, features)

    geometry, forms, measured, engine = _measure(hypothesis, parts, scores, choices.approximate)
    for name, part in (_parts_of([first], _OF_FEATURES if features else ()) | parts).items():
        forms[name] = forms.get(name) or part.coded(geometry)
    if choices.side:
        form, recoding = forms["feature_location"]
        forms["feature_location"] = Coded(replace(form, side=choices.side), recoding)
    of_observations, neighbourhood_of = _neighbourhoods(geometry, first.blocks, key)
    forms["observations"] = Coded(of_observations, first.blocks.recoding)
    for name, form in spatial.forms(forms["feature_location"].form).items() if spatial else ():
        forms[name] = Coded(form, first.blocks.recoding)
    graph, edges, distances = geometry.graph, geometry.edges, geometry.distances
    landmarks, places = distances.landmarks, distances.places
    notes += hypothesis.adjusted.notes + far_note(
        study.data, distances.far[distances.far < study.data.n].tolist()
    )
    del geometry, distances, of_observations  # the forms have what they need, and these are large

    permuted = permute_forms(forms, study.design, study.scheme, engine)
    del forms
    observed = np.array([permuted.observed[name] for name in parts])
    null = [permuted.null[name] for name in parts]
    weights = np.array([definition.weight * view.weight for definition, view in parts.values()])
    combined = combine(observed, null, weights, study.scheme.exact)
    if not any(z for z, _, _ in combined.parts):
        warn("No part varies with the labels, so the data says nothing about them.", DesignWarning)

    observations = observation_map(permuted.maps["observations"], neighbourhood_of, study)
    view = observation_view(observations, places, dict(zip(parts, null, strict=True)), key)
    effects, more_notes = _effects(hypothesis, permuted, measured, view, engine)
    if spatial is not None:
        effects["features"] = with_neighbours(effects["features"], spatial, permuted, study.scheme)
    if hypothesis.groups is not None:
        notes += check_serial_dependence(graph, hypothesis.groups, study.data)
    return Comparison(
        statistic=combined.parts[combined.best][0],
        pvalue=combined.pvalue,
        graph=graph,
        best=list(parts)[combined.best],
        effect_size=near_effect_size(edges, study.design) if hypothesis.groups else math.nan,
        landmarks=landmarks,
        observations=observations,
        scores=scores,
        transform=study.data.transform,
        alternative=choices.alternative,
        _standardized=study.data.standardize,
        _rarefied=study.data.is_rarefied,
        _parts=dict(zip(parts, combined.parts, strict=True)),
        _meanings={
            name: part.view.meaning.format(part.definition.meaning) for name, part in parts.items()
        },
        _view=view,
        **effects,
        **study.noting(*notes, *more_notes).result_fields(engine),
    )


def _effects(
    hypothesis: Hypothesis,
    permuted: Permuted,
    measured: _Measured,
    view: dict[str, Any],
    engine: Engine,
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the result's fields for the features and the sizes of effects, and some notes.

    ``view`` gains what the figures need of the features.
    """
    study, features, groups = hypothesis.study, hypothesis.adjusted.original, hypothesis.groups
    fields: dict[str, Any] = {"features": None, "_dispersions": ()}
    description = None
    notes: tuple[str, ...] = ()
    if features is not None:
        terms, subjects = hypothesis.terms, hypothesis.subjects
        description = describe_features(features, terms, groups, subjects, study.run.workers)
        maps, name = permuted.maps, "feature_location"
        if groups is not None and hypothesis.adjusted.features is not None:
            spread = maps["feature_spread"], hypothesis.adjusted.features
            maps["feature_spread"] = spread_apart_from_shift(*spread, study, groups)
        else:
            maps.pop("feature_spread", None)
        mapped = feature_map(
            maps, features, description, study.data, groups.samples.names if groups else ()
        )
        sets = groups.samples.codes if groups else quarters(terms)
        view |= feature_view(mapped, features, description, sets)
        if view["values"] is not None:
            is_paired = groups is not None and hypothesis.paired and len(groups.unit_counts) == 2
            view["tested"] = None if groups else terms.tested[:, 0]
            view["pairs"] = (
                pair_differences(view["values"], groups) if groups and is_paired else None
            )
        fields |= {"features": mapped, "_lone": lone_feature(mapped, features, description)}
        notes = ceiling_note(permuted.observed[name], permuted.null[name], study.scheme)
        if groups is not None:
            notes += missing_note(description.missing, groups.samples.sizes, mapped.names)
    if groups is not None and measured.summary is not None:
        pvalue, within_strata = compare_dispersions(
            measured.pseudo_values, study, hypothesis.terms.nuisance
        )
        fields |= {
            "dispersion_pvalue": pvalue,
            "_dispersions": measured.summary.dispersions,
            "_dispersions_within": tuple(within_strata.tolist()),
        }
    return fields | _shares(hypothesis, measured, description, engine), notes


def _shares(
    hypothesis: Hypothesis, measured: _Measured, description: Description | None, engine: Engine
) -> dict[str, float]:
    """Return the tested terms' shares of the squared distances, and their pseudo-F."""
    data, terms, key = hypothesis.original, hypothesis.terms, hypothesis.study.run.keys.pilot
    shares, plain = measured.shares, measured.summary and measured.summary.r_squared
    is_original = hypothesis.adjusted.measured is data
    # Beyond the matrix, Euclidean features give exactly what a sample of distances would estimate.
    if not has_all_lengths(data.n) and data.name == "euclidean" and description is not None:
        total = description.total
        weights = (
            np.divide(1, total, out=0 * total, where=total > 0)
            if data.standardize
            else 1 + 0 * total
        )
        if 0 < (whole := float(total @ weights)) < math.inf:
            fit = description.fit
            plain = (
                float(description.between @ weights) / whole
                if is_original and plain is not None
                else plain
            )
            if hypothesis.subjects is None and hypothesis.mirrored is None:
                explained, unexplained = (
                    float(a @ weights) / whole for a in (fit.explained, fit.unexplained)
                )
                shares = Shares.of(
                    terms, explained, unexplained, shares.alone if shares else math.nan
                )
    if hypothesis.groups is not None and terms.is_plain:
        assert plain is not None
        shares = Shares.of(terms, plain, 1 - plain, plain)
    elif shares is None or (plain is None and math.isnan(shares.alone)):
        shares = engine.searching(
            data,
            key,
            lambda search, _: distance_shares(search, all_lengths(search, math.inf), terms, key),
        )
    plain = (shares.partial if terms.is_plain else shares.alone) if plain is None else plain
    return {"r_squared": plain, "partial_r_squared": shares.partial, "pseudo_f": shares.pseudo_f}

"""The steps of `compare`: geometry, parts, permutations, and one p-value over all parts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.messages import DesignWarning, warn
from gpuwedge._core.order import Keys
from gpuwedge._core.run import Run, require_memory
from gpuwedge._core.threads import beside, serial_blas
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._distances.search import Search, matrix_search
from gpuwedge._engine import graph_engine, origin_of
from gpuwedge._graphs.build import build, near_graph_options
from gpuwedge._inference.blocks import Blocks
from gpuwedge._inference.checks import check_group_count, far_note
from gpuwedge._inference.combine import benjamini_hochberg, combine, holm
from gpuwedge._inference.covariates import allowing_for_covariates
from gpuwedge._inference.dispersion import GroupSummary, near_effect_size, summarise
from gpuwedge._inference.enhancement import Enhanced, check_grid
from gpuwedge._inference.follow_ups import check_pairs, rows_of_pairs, run_follow_ups
from gpuwedge._inference.forms import Form, MaxT, permute_forms
from gpuwedge._inference.geometry import (
    Geometry,
    all_distances,
    all_lengths,
    cells_of,
    coordinates_stay_on_gpu,
    landmark_distances,
)
from gpuwedge._inference.maps import (
    ceiling_note,
    feature_map,
    feature_view,
    lone_feature,
    observation_map,
    observation_view,
)
from gpuwedge._inference.parts import PARTS, check_parts
from gpuwedge._inference.scores import Description, Scores, score_features
from gpuwedge._inputs.design import size_imbalance
from gpuwedge._inputs.options import check_choice, check_count, check_flag
from gpuwedge._inputs.transforms import depth_note
from gpuwedge._permutation import Engine
from gpuwedge._results.comparison import Comparison
from gpuwedge._study import Study

_COST = 8  # of a permutation on the NumPy back end, against one of an unweighted graph
_BYTES_FOR_A_RESAMPLE = 150
_SECONDS_FOR_A_GROUP = 3e-5  # under one permutation, as measured among 1,500 groups
_OF_FEATURES = "feature_location", "feature_spread"  # these parts are the maps of features too


@dataclass(frozen=True)
class Choices:
    """The arguments of `compare` that are neither data nor design, as the user gave them."""

    approximate: Any = False
    parts: Any = None
    pairs: Any = None
    equalize: Any = "auto"
    tfce: Any = False
    n_resamples: Any = 9999


def _equalized(study: Study, wanted: Any) -> Study:
    automatic = isinstance(wanted, str) and check_choice("equalize", wanted, ["auto"]) == "auto"
    thinned = study.equalized(size_imbalance(study.design) is not None if automatic else wanted)
    if thinned is study:
        return study
    why = "The subjects' numbers of rows differ between the groups. " if automatic else ""
    return thinned.noting(
        f"{why}Equalized: used {thinned.data.n:,} of {study.data.n:,} rows, and moved labels only "
        "between subjects that kept equally many."
    )


def _measure(
    study: Study, parts: list[str], features: Features | None, approximate: object
) -> tuple[Geometry, dict[str, Form], GroupSummary, Engine]:
    """Return the geometry, the forms of the parts that need only distances, and where to go on."""
    data, design, run = study.data, study.design, study.run
    options, blocks = near_graph_options(data.n, approximate), _blocks(study)
    cost = _COST + (data.d + min(data.n, 1000)) * (blocks.n_groups - 1) // 100
    engine = graph_engine(run, data, options, study.n_resamples, cost)
    origin = origin_of(data, options, run.seed)

    def measure(search: Search, backend: Backend) -> tuple[Geometry, dict[str, Form], GroupSummary]:
        lengths, near = all_lengths(search, blocks.budget), search
        if lengths is not None:
            near = matrix_search(lengths, search.key, backend, search.report)
        graph = build(near, options, origin, backend, run)
        summary = summarise(search, lengths, design.samples.codes, run.keys.pilot)
        if lengths is None:
            distances = landmark_distances(
                search, run.keys.landmarks, coordinates_stay_on_gpu(design)
            )
        else:
            distances = all_distances(lengths, run.keys.landmarks, blocks.budget)
        geometry = Geometry(graph, distances)
        of_distances = (name for name in parts if not PARTS[name].needs_features)
        forms = {name: PARTS[name].form(geometry, blocks) for name in of_distances}
        geometry.distances = distances.without_bytes()
        return geometry, forms, summary

    def score() -> Scores | None:
        scoring = run.quiet() if engine.is_gpu else run
        return None if features is None else score_features(features, blocks, scoring)

    # While a GPU measures the distances, the host scores the features.
    with beside(score, at_once=engine.is_gpu) as scores:
        geometry, forms, summary = engine.searching(data, run.keys.ties, measure)
        study.kept(geometry.graph)
        geometry.scores = scores()
    return geometry, forms, summary, engine


def _blocks(study: Study) -> Blocks:
    return Blocks(study.design, study.scheme, study.run.host_memory)


def _neighbourhoods(geometry: Geometry, blocks: Blocks, run: Run) -> tuple[MaxT, Host]:
    """Return the form of the map of observations, and the neighbourhood of each row."""
    if geometry.distances.lengths is None:
        members, cell_of = cells_of(geometry.graph, Keys.from_key(run.keys.landmarks).blocks)
        return MaxT.of(blocks.columns(members)[0], blocks), cell_of
    columns = blocks.many_columns(geometry.distances.closeness.T)[0]
    return MaxT.of(columns, blocks), np.arange(len(columns))


def _compare_once(study: Study, choices: Choices) -> Comparison:
    """Compare a study's groups, without its pairs and subsets."""
    parts, notes = check_parts(choices.parts, study.data.rows is not None)
    grid = check_grid(study.data.layout) if check_flag("tfce", choices.tfce) else None
    study = _equalized(study, choices.equalize)
    if study.data.rows is not None and study.data.sees_depth and study.data.layout is None:
        notes += depth_note(study.data.rows, study.design.samples)
    study, balance = allowing_for_covariates(study)
    study = study.resampled(choices.n_resamples, least=1, strict=True)
    data, design, scheme, blocks = study.data, study.design, study.scheme, _blocks(study)

    features = None if data.rows is None else Features(data)
    geometry, forms, summary, engine = _measure(study, parts, features, choices.approximate)
    for name in dict.fromkeys([*parts, *(_OF_FEATURES if features else ())]):
        forms[name] = forms.get(name) or PARTS[name].form(geometry, blocks)
    forms["observations"], neighbourhood_of = _neighbourhoods(geometry, blocks, study.run)
    if grid is not None:
        forms["tfce"] = Enhanced(forms["feature_location"], grid)  # type: ignore[arg-type]
    graph, edges, distances = geometry.graph, geometry.edges, geometry.distances
    landmarks, places, notes = (
        distances.landmarks,
        distances.places,
        notes + far_note(data, distances.far.tolist()),
    )
    description = geometry.scores and geometry.scores.description
    del geometry, distances  # the forms have what they need of these, and all are large

    permuted = permute_forms(forms, blocks, engine)
    observed = np.array([permuted.observed[name] for name in parts])
    null = np.stack([permuted.null[name] for name in parts])
    combined = combine(observed, null, np.array([PARTS[a].weight for a in parts]), scheme.exact)
    if not any(z for z, _, _ in combined.parts):
        warn(
            "No part varies with the labels, so the data says nothing about the groups.",
            DesignWarning,
        )

    observations = observation_map(permuted.maps["observations"], neighbourhood_of, study)
    key = Keys.from_key(study.run.keys.landmarks).blocks
    view = observation_view(observations, places, parts, null, key)
    mapped, lone, r_squared = None, None, None
    if features is not None and description is not None:
        mapped = feature_map(permuted.maps, features, description, data)
        view |= feature_view(mapped, features, description, design)
        lone, name = lone_feature(mapped, features), "feature_location"
        notes += ceiling_note(permuted.observed[name], permuted.null[name], scheme)
        r_squared = _r_squared(description, data) if landmarks else None
    return Comparison(
        statistic=combined.parts[combined.best][0],
        pvalue=combined.pvalue,
        graph=graph,
        best=parts[combined.best],
        effect_size=near_effect_size(edges, design),
        r_squared=summary.r_squared if r_squared is None else r_squared,
        landmarks=landmarks,
        features=mapped,
        observations=observations,
        mixed_rows=balance and balance.mixed_rows,
        _imbalance=balance.imbalance if balance else {},
        _parts=dict(zip(parts, combined.parts, strict=True)),
        _meanings={name: PARTS[name].meaning for name in parts},
        _dispersions=summary.dispersions,
        _view=view,
        _lone=lone,
        **study.noting(*notes).result_fields(engine),
    )


def _r_squared(description: Description, data: Data) -> float | None:
    """Under the Euclidean distance, the features' own sums of squares give it exactly."""
    between, total = (a[description.total > 0] for a in (description.between, description.total))
    if data.name != "euclidean" or not total.size or not np.isfinite(total.sum()):
        return None
    return float((between / total).mean() if data.standardize else between.sum() / total.sum())


def _follow_ups(
    study: Study, kind: str, rows: dict[Any, Host], choices: Choices
) -> tuple[dict[Any, Comparison], list[str]]:
    """Compare within each set of rows. Return the results, adjusted for their number, and notes."""

    def test(chosen: Host) -> Comparison:
        return run_comparison(study.within(chosen, in_order=kind == "subset"), choices)

    if not rows:
        return {}, []
    done = run_follow_ups(kind, test, rows, study.run.progress)
    results = done.results.values()
    least = min((each._design.least_pvalue(each.n_resamples) for each in results), default=0)
    notes = done.notes(least, exact=any(each.exact for each in results))
    pvalues = np.array([each.pvalue for each in results])
    adjusted = {}
    for (name, result), p, q in zip(
        done.results.items(),
        holm(pvalues).tolist(),
        benjamini_hochberg(pvalues).tolist(),
        strict=True,
    ):
        held = (
            note for note in dict.fromkeys(done.warnings.get(name, ())) if note not in result.notes
        )
        adjusted[name] = replace(
            result, pvalue_adjusted=p, qvalue=q, _notes=(*result._notes, *held)
        )
    return adjusted, notes


def run_comparison(study: Study, choices: Choices) -> Comparison:
    """Do `compare`."""
    resamples, samples = check_count("n_resamples", choices.n_resamples, 1), study.design.samples
    require_memory(_BYTES_FOR_A_RESAMPLE * resamples, f"n_resamples={resamples:,}", "Use fewer.")
    check_group_count(len(samples.names), _SECONDS_FOR_A_GROUP * len(samples.names) * resamples)
    pairs = check_pairs(choices.pairs, samples.names, study.left_out)
    with serial_blas():
        result = _compare_once(study, choices)
    rows = rows_of_pairs(samples, pairs)
    of_pairs, notes = _follow_ups(study, "pair", rows, replace(choices, pairs=None))
    by = study.columns.get("by")
    rows = {} if by is None else {by.values[code]: rows for code, rows in groups_of(by.codes)}
    of_subsets, more = _follow_ups(study, "subset", rows, replace(choices, pairs=pairs or None))
    notes = [*result._notes, *notes, *more]
    return replace(result, _pairs=of_pairs, _subsets=of_subsets, _notes=tuple(notes))

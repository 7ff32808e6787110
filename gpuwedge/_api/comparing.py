"""The steps of `compare`: one comparison, and then those of its pairs and subsets."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.messages import DesignWarning, counted, holding_warnings, listing, warn
from gpuwedge._core.progress import progress_bar
from gpuwedge._core.run import require_memory
from gpuwedge._core.splitmix import Keys
from gpuwedge._core.threads import beside, serial_blas
from gpuwedge._distances.features import Features
from gpuwedge._distances.search import Search, matrix_search
from gpuwedge._graphs.build import GraphOptions, build, check_recipe
from gpuwedge._inference import covariates, wide
from gpuwedge._inference.cautions import ALPHA, check_group_count, far_note
from gpuwedge._inference.combine import benjamini_hochberg, holm
from gpuwedge._inference.comparison.enhancement import check_grid
from gpuwedge._inference.comparison.forms import Form
from gpuwedge._inference.comparison.material import (
    Material,
    Part,
    all_distances,
    landmark_distances,
)
from gpuwedge._inference.comparison.outcome import Comparer
from gpuwedge._inference.comparison.scores import Scores, score_features
from gpuwedge._inference.comparison.units import Units
from gpuwedge._inference.dispersion import Summary, summarise
from gpuwedge._inference.parts import PARTS
from gpuwedge._inputs.columns import COVARIATE
from gpuwedge._inputs.options import check_choice, check_count, check_flag
from gpuwedge._inputs.subjects import size_imbalance
from gpuwedge._inputs.transforms import depth_note
from gpuwedge._results.comparison import Comparison
from gpuwedge._study import Study

_NEIGHBOURS = 10
_COST = 8  # of a labelling on the NumPy back end, against one of an unweighted graph
_BYTES_FOR_A_RESAMPLE = 150
_SECONDS_FOR_A_GROUP = 3e-5  # under one labelling, as measured among 1,500 groups
_MOST_MADE_DENSE = 2**24  # entries of sparse data, which adjusting for covariates fills in
_OF_DIFFERENCES = "euclidean", "sqeuclidean", "cityblock", "chebyshev", "minkowski", "seuclidean"
_ADJUSTABLE = (*_OF_DIFFERENCES, "mahalanobis", "cosine", "correlation")


@dataclass(frozen=True)
class Choices:
    """The arguments of `compare` that are neither data nor design, as the user gave them."""

    approximate: Any = False
    parts: Any = None
    pairs: Any = None
    equalize: Any = "auto"
    tfce: Any = False
    n_resamples: Any = 9999


def _check_parts(wanted: Any, has_features: bool) -> tuple[list[Part], tuple[str, ...]]:
    """Return the parts to use, and a note on those that the data cannot have."""
    names = list(PARTS) if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    names = [check_choice("parts", name, PARTS) for name in names]
    lacking = [name for name in names if PARTS[name].needs_features and not has_features]
    if not (
        parts := [part for name, part in PARTS.items() if name in names and name not in lacking]
    ):
        why = (
            f"{listing(lacking)} need features, which this data lacks" if lacking else "it is empty"
        )
        raise ValueError(f"parts leaves nothing to test: {why}.")
    note = f"Left out the parts {listing(lacking)}: distances and objects have no features."
    return parts, (note,) if lacking else ()


def _check_pairs(
    pairs: Any, names: tuple[Any, ...], left_out: Iterable[Any]
) -> list[tuple[Any, Any]]:
    if pairs is None:
        return []
    if not isinstance(pairs, list | tuple | set | np.ndarray):
        if pairs in names:
            return [(name, pairs) for name in names if name != pairs]
        if pairs == "all":
            return list(combinations(names, 2))
        pairs = [pairs]
    found: dict[frozenset[Any], tuple[Any, Any]] = {}
    for pair in pairs:
        is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == len(set(pair)) == 2
        if not is_pair or not set(pair) <= {*names, *left_out}:
            raise ValueError(
                f"pairs must be 'all', one of the groups {listing(names, 20)}, or a list of pairs "
                f"of them; got {pair!r:.60}."
            )
        if set(pair) <= set(names):
            found.setdefault(frozenset(pair), tuple(names[names.index(a)] for a in pair))
    return list(found.values())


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


def _allowing_for_covariates(study: Study) -> tuple[Study, covariates.Balance | None]:
    given = {
        a.removeprefix(COVARIATE): b for a, b in study.factors.items() if a.startswith(COVARIATE)
    }
    if not given:
        return study, None
    data, units = study.data, Units(study.design)
    design, terms, balance = covariates.stratify(given, units, study.call.keys.thinning)
    study = replace(study, design=design)
    too_large = data.rows is not None and data.rows.is_sparse and data.n * data.d > _MOST_MADE_DENSE
    if data.name not in _ADJUSTABLE or too_large:
        what = "Sparse data of this size" if too_large else f"Data under metric={data.name!r}"
        note = f"{what} cannot be adjusted. Only strata allow for the covariates, with less power."
        return study.noting(note), balance
    if terms.shape[1]:
        features = Features(data)
        scaled = (data.standardize and not features.rescaled) or data.name in (
            "seuclidean",
            "mahalanobis",
        )
        values = covariates.adjusted(features, terms, units, scaled)
        study = replace(
            study, source=data.with_values(values, data.standardize and not features.rescaled)
        )
    return study, balance


def _compare_once(study: Study, choices: Choices) -> Comparison:
    """Compare a study's groups, without its pairs and subsets."""
    parts, notes = _check_parts(choices.parts, study.data.rows is not None)
    grid = check_grid(study.data.layout) if check_flag("tfce", choices.tfce) else None
    study, call = _equalized(study, choices.equalize), study.call
    if (
        (rows := study.data.rows) is not None
        and study.data.sees_depth
        and study.data.layout is None
    ):
        notes += depth_note(rows, study.design.samples)
    with serial_blas():
        study, balance = _allowing_for_covariates(study)
    settings, data, design = (
        study.settings(choices.n_resamples, least=1, strict=True),
        study.data,
        study.design,
    )
    k = min(_NEIGHBOURS, max(1, data.n // 4))
    recipe = check_recipe(GraphOptions("knn", k, "rank", approximate=choices.approximate), data.n)
    cost = _COST + (data.d + min(data.n, 1000)) * (len(design.samples.names) - 1) // 100
    engine, origin = (
        call.engine(data, recipe, settings.n_resamples, cost),
        call.origin(data, recipe),
    )

    units = Units(design, call.run.host_memory)
    features = None if data.rows is None else Features(data)

    def measure(search: Search, backend: Backend) -> tuple[Material, dict[str, Form], Summary]:
        lengths, near = search.matrix(units.budget) if data.n <= wide.MOST_DENSE else None, search
        if lengths is not None:
            near = matrix_search(lengths, search.key, backend, search.report)
        graph = build(near, recipe, origin, backend, call.run)
        summary = summarise(search, lengths, design.samples.codes, call.keys.pilot)
        if lengths is None:
            distances = landmark_distances(search, call.keys.landmarks, wide.stays_on_gpu(design))
        else:
            distances = all_distances(lengths, call.keys.landmarks, units.budget)
        material = Material(units, graph, distances)
        forms = {part.name: part.prepare(material) for part in parts if not part.needs_features}
        material.distances = distances.without_bytes()
        return material, forms, summary

    def score() -> Scores | None:
        run = call.quiet().run if at_once else call.run
        return None if features is None else score_features(features, units, run)

    # While a GPU measures the distances, the host scores the features.
    at_once = engine.name == "cupy"
    with serial_blas():
        with beside(score, at_once) as scores:
            material, forms, summary = engine.searching(data, call.keys.ties, measure)
            call.kept(material.graph)
            material.scores = scores()
        notes += far_note(data, material.distances.far.tolist())
        settings = replace(settings, notes=settings.notes + notes)
        comparer = Comparer(material, forms, data, features)
        del material, scores  # the comparer lets go of them once it has its forms
        result = comparer.run(
            parts,
            grid,
            summary,
            settings,
            engine,
            call.run,
            Keys.from_key(call.keys.landmarks).blocks,
        )
    if balance is None:
        return result
    return replace(result, mixed_rows=balance.mixed_rows, _imbalance=balance.imbalance)


def _follow_ups(
    study: Study, kind: str, rows: dict[Any, Host], choices: Choices
) -> tuple[dict[Any, Comparison], list[str]]:
    """Compare within each set of rows. Return the results, adjusted for their number, and notes."""
    found: dict[Any, Comparison] = {}
    failed, warned = {}, {}
    with progress_bar(study.call.run.progress, f"{kind}s", len(rows)) as advance:
        for name, own in rows.items():
            with holding_warnings() as held:
                try:
                    found[name] = run_comparison(study.within(own, kind == "subset"), choices)
                except ValueError as error:
                    failed[name] = str(error)
            if name in found and held:
                warned[name] = held[0]
                extra = tuple(note for note in dict.fromkeys(held) if note not in found[name].notes)
                found[name] = replace(found[name], _notes=found[name]._notes + extra)
            advance(1)
    notes = [f"The {kind} {name!r} was not tested. {why}" for name, why in failed.items()]
    warnings = (
        [f"{counted(len(failed), kind)} could not be tested: {listing(failed)}."] if failed else []
    )
    if warned:
        name, message = next(iter(warned.items()))
        notes.append(
            f"{counted(len(warned), kind)} had a warning: {listing(warned, 4)}. For {name!r}: "
            f"{message}"
        )
        warnings.append(notes[-1])
    least = min((own._design.least_pvalue(own.n_resamples) for own in found.values()), default=0)
    if least <= ALPHA < least * len(found):
        more = (
            "more subjects"
            if any(own.exact for own in found.values())
            else f"n_resamples={100 * len(found)}"
        )
        notes.append(
            f"With {counted(len(found), kind)}, no adjusted p-value can reach {ALPHA}. That needs "
            f"{more}."
        )
        warnings.append(notes[-1])
    for message in warnings:
        warn(message, DesignWarning)
    pvalues = np.array([own.pvalue for own in found.values()])
    adjusted = zip(
        found.items(), holm(pvalues).tolist(), benjamini_hochberg(pvalues).tolist(), strict=True
    )
    return {
        name: replace(own, pvalue_adjusted=p, qvalue=q) for (name, own), p, q in adjusted
    }, notes


def run_comparison(study: Study, choices: Choices) -> Comparison:
    """Do `compare`."""
    resamples, samples = check_count("n_resamples", choices.n_resamples, 1), study.design.samples
    require_memory(_BYTES_FOR_A_RESAMPLE * resamples, f"n_resamples={resamples:,}", "Use fewer.")
    check_group_count(len(samples.names), _SECONDS_FOR_A_GROUP * len(samples.names) * resamples)
    pairs = _check_pairs(choices.pairs, samples.names, study.left_out)
    result = _compare_once(study, choices)
    members = {samples.names[code]: rows for code, rows in groups_of(samples.codes)}
    of_pairs = {(a, b): np.append(members[a], members[b]) for a, b in pairs}
    by = study.factors.get("by")
    of_subsets = {} if by is None else {by.values[code]: rows for code, rows in groups_of(by.codes)}
    plain = replace(choices, pairs=None)
    found_pairs, notes = _follow_ups(study, "pair", of_pairs, plain) if pairs else ({}, [])
    within = replace(choices, pairs=pairs or None)
    found_subsets, more = _follow_ups(study, "subset", of_subsets, within) if by else ({}, [])
    return replace(
        result, _pairs=found_pairs, _subsets=found_subsets, _notes=(*result._notes, *notes, *more)
    )

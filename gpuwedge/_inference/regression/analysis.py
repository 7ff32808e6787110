"""The test of one term by regression, from a study to its result."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.messages import ALPHA, DesignWarning, counted, listing, warn
from gpuwedge._core.order import Keys
from gpuwedge._distances.features import Features
from gpuwedge._distances.search import matrix_search
from gpuwedge._engine import engine_for, matrix_work, origin_of
from gpuwedge._formulas.weights import weighted_edges
from gpuwedge._graphs.build import build, near_graph_options
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.blocks import ENTRIES
from gpuwedge._inference.checks import far_note
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.combine import Combined, combine
from gpuwedge._inference.covariates import ADJUSTABLE, columns_of
from gpuwedge._inference.description import describe_features, missing_note
from gpuwedge._inference.dispersion import near_effect_size
from gpuwedge._inference.enhancement import Spatial
from gpuwedge._inference.forms import Coded, MapValues, Permuted, observe_forms, resample_forms
from gpuwedge._inference.geometry import MOST_DENSE, Distances, all_distances, has_all_lengths
from gpuwedge._inference.maps import (
    feature_map,
    feature_view,
    lone_feature,
    observation_map,
    observation_view,
    quarters,
    with_neighbours,
)
from gpuwedge._inference.parts import PARTS, check_parts
from gpuwedge._inference.regression import statistics
from gpuwedge._inference.regression.model import Model, Question
from gpuwedge._inference.regression.redraws import RedrawJob, Redraws
from gpuwedge._inference.regression.statistics import KernelForm, Residuals, SumOfScores
from gpuwedge._inference.scatter import Scatter
from gpuwedge._inference.scores import SCORES
from gpuwedge._inputs.options import check_choice
from gpuwedge._permutation import Engine
from gpuwedge._results.comparison import Comparison
from gpuwedge._study import Study

_CURVED = "near_location", "middle"  # the graph, and the Gaussian kernel
_WEIGHT_OF_CURVED = 0.5  # both look for what the means do not show, so they share one weight
_LINEAR = "wide_location", "permanova"  # two names for the linear kernel
OFFERED = (*_CURVED, *_LINEAR, "feature_location")
_SECONDS_FOR_A_PRODUCT = 1e-10  # on the NumPy back end, for both moves


def test_by_regression(
    study: Study, question: Question, choices: Choices, scatter: Scatter
) -> Comparison:
    """Test a term. The study's design gives the strata, the subjects and any groups."""
    data = study.data
    features = None if data.rows is None else Features(data)
    if not has_all_lengths(data.n):
        study = _of_many_rows(study, question, features)
        question = replace(question, means_only=True)
    parts, notes = _choose_parts(choices, question, features)
    spatial = Spatial.check(choices, data.layout, features)
    ranks = check_choice("scores", choices.scores, SCORES) == "ranks"

    model = Model(question, study.design, scatter)
    choices.require_direction(model.df, "what is tested", "Test two groups, or a number.")
    engine = _engine(study, model, features, choices)
    geometry = _measure(study, model, scatter, engine, choices)
    forms, redraws = _statistics(study, question, model, geometry, features, parts, choices)
    if spatial is not None:
        of_neighbours = spatial.forms(forms["feature_location"].form)
        forms |= {name: Coded(form) for name, form in of_neighbours.items()}

    # Only the keys and the number of resamples matter: a redraw has no groups to count.
    counts = np.array([[model.size - 1, 1]])
    scheme = PermutationScheme(counts, study.run.keys, choices.n_resamples, exact=False)
    permuted, combined = _redraw(forms, parts, redraws, scheme, engine)
    del forms

    least_pvalue = max(2.0 ** (int(not choices.side) - redraws.n_flipped), scheme.pvalue(0))
    notes += _floor_note(least_pvalue, redraws.n_flipped, scheme)
    fields = _describe(study, question, model, geometry, features, permuted, parts, scatter)
    if spatial is not None:
        fields["features"] = with_neighbours(fields["features"], spatial, permuted, scheme)
    study = study.noting(*notes, *fields.pop("notes"))
    fields |= study.result_fields(engine) | {"n_resamples": scheme.size, "exact": False}
    return Comparison(
        statistic=combined.parts[combined.best][0],
        pvalue=combined.pvalue,
        graph=geometry.graph,
        best=parts[combined.best],
        landmarks=None,
        scores="ranks" if ranks else "values",
        transform=data.transform,
        adjust="regression",
        alternative=choices.alternative,
        _standardized=data.standardize,
        _rarefied=data.is_rarefied,
        _parts=dict(zip(parts, combined.parts, strict=True)),
        _meanings={name: PARTS[name].meaning for name in parts},
        _allowed_for=question.allowed_for,
        _least_pvalue=least_pvalue,
        _moves=redraws.moves,
        **fields,
    )


def _of_many_rows(study: Study, question: Question, features: Features | None) -> Study:
    """Say what is left of the test without a matrix of all distances, or refuse."""
    if features is None:
        raise ValueError(
            f"adjust='regression' needs features, or at most {MOST_DENSE:,} rows. An interaction "
            "and a number within subjects have no other test."
        )
    if question.means_only and study.data.name in ADJUSTABLE:
        return study
    return study.noting(
        f"Above {MOST_DENSE:,} rows, adjust='regression' tests the features' means alone, whatever "
        "the metric."
    )


def _choose_parts(
    choices: Choices, question: Question, features: Features | None
) -> tuple[list[str], tuple[str, ...]]:
    """Return the parts to use, and notes on those that were asked for in vain."""
    offered = [name for name in OFFERED if not (question.means_only and name in _CURVED)]
    named = [check_choice("parts", name, PARTS) for name in choices.named_parts or ()]
    lacking = [name for name in named if name not in offered]
    if not lacking:
        return check_parts(choices, features is not None, offered)
    usable = [name for name in named if name in offered]
    parts, notes = check_parts(replace(choices, parts=usable or None), bool(features), offered)
    note = f"This test by regression lacks the parts {listing(lacking)}. It used {listing(parts)}."
    warn(note, DesignWarning)
    return parts, (*notes, note)


def _engine(study: Study, model: Model, features: Features | None, choices: Choices) -> Engine:
    data = study.data
    columns = (features.size if features else 0) + 2 * min(model.size, MOST_DENSE) + 200
    work = _SECONDS_FOR_A_PRODUCT * choices.n_resamples * model.regressor.size * columns
    if has_all_lengths(data.n):
        work += matrix_work(data.n**2 // 2, data.d)
    return engine_for(study.run, data.like, work)


class _Geometry(NamedTuple):
    """What the distances between the rows' residuals give. Of very many rows, that is nothing."""

    graph: Graph
    linear_kernel: Host | None
    """Of the reduced rows."""
    distances: Distances | None


def _measure(
    study: Study, model: Model, scatter: Scatter, engine: Engine, choices: Choices
) -> _Geometry:
    data, run = study.data, study.run
    options = near_graph_options(data.n, choices.approximate)
    origin = origin_of(data, options, run.seed)
    if not has_all_lengths(data.n):
        no_edges = np.empty((0, 2), np.int64)
        origin = replace(origin, kind="given", k=1, weights=None, approximate=False)
        return _Geometry(
            Graph._from_parts(no_edges, data.n, None, no_edges[:, 0], origin), None, None
        )

    gram, unit = scatter.gram()
    linear_kernel = statistics.reduced_kernel(gram, model)
    if np.abs(linear_kernel).max() < 1e-12:  # the nuisance leaves only rounding
        linear_kernel[:] = 0
    gram = statistics.on_both_sides(model.of_rows.residuals, gram)
    squares = gram.diagonal()[:, None] + gram.diagonal() - (gram + gram.T)
    lengths = np.sqrt(squares.round(13).clip(0))  # so that equal rows stay equal
    del gram, squares

    def build_graph(backend: Any) -> Graph:
        search = matrix_search(lengths, run.keys.ties, backend, lambda values: values * unit)
        return build(search, options, origin, backend, run)

    graph = study.kept(engine.on_backend(build_graph))
    distances = all_distances(lengths, run.keys.landmarks, run.host_memory)
    return _Geometry(graph, linear_kernel, distances)


def _statistics(
    study: Study,
    question: Question,
    model: Model,
    geometry: _Geometry,
    features: Features | None,
    parts: list[str],
    choices: Choices,
) -> tuple[dict[str, Coded], Redraws]:
    """Return the forms of the parts and of the maps, and the redraws that they are summed under."""
    data, run, distances = study.data, study.run, geometry.distances
    forms: dict[str, Any] = {}
    residuals = None
    if features is None:
        assert geometry.linear_kernel is not None
        total = geometry.linear_kernel.trace()
        own_products = geometry.linear_kernel[model.own_pairs()] / (total or 1)
        if model.strata is not None:  # they are variances, which a metric may make negative
            own_products = own_products.clip(0)
    else:
        blocks = features.blocks(sparse=False)
        ranks = choices.scores == "ranks"
        residuals = statistics.residuals_of(features.dense, blocks, model, ranks, run)
        own_products = residuals.own_products
        forms["feature_location"] = residuals.max_t(model.df, choices.side)

    for name in set(parts) & set(_LINEAR):
        forms[name] = _linear_form(study, question, model, geometry, residuals)
    if not question.means_only:
        assert distances is not None
        assert distances.lengths is not None
        if "near_location" in parts:
            kernel = statistics.graph_kernel(geometry.graph)
            forms["near_location"] = KernelForm.of(statistics.reduced_kernel(kernel, model), model)
        if "middle" in parts:
            kernel = statistics.gaussian_kernel(distances.lengths)
            forms["middle"] = KernelForm.of(statistics.reduced_kernel(kernel, model), model)
        members = columns_of(distances.closeness.T)  # a column for each row's neighbourhood
        blocks = list(spans(data.n, ENTRIES // (4 * data.n)))
        of_neighbourhoods = statistics.residuals_of(members, blocks, model, False, run)
        forms["observations"] = of_neighbourhoods.max_t(model.df, 0)

    redraws = Redraws.of(model, statistics.pooled_covariance(own_products, model))
    return {name: Coded(form) for name, form in forms.items()}, redraws


def _linear_form(
    study: Study,
    question: Question,
    model: Model,
    geometry: _Geometry,
    residuals: Residuals | None,
) -> KernelForm | SumOfScores:
    """Return the linear kernel's form.

    Effects that add up in the features need not add up in a metric such as cityblock. So where
    only the means are tested, the kernel is that of the features, if the metric allows.
    """
    data = study.data
    of_features = question.means_only and data.name in ADJUSTABLE
    if geometry.linear_kernel is not None and not of_features:
        return KernelForm.of(geometry.linear_kernel.copy(), model)
    assert residuals is not None
    if not has_all_lengths(model.size):
        return SumOfScores(np.asfortranarray(residuals.columns), residuals.scales)
    standardized = data.standardize or data.name in ("seuclidean", "mahalanobis")
    kernel = statistics.on_both_sides(model.residuals, residuals.gram(standardized))
    return KernelForm.of(kernel, model)


def _redraw(
    forms: dict[str, Coded],
    parts: list[str],
    redraws: Redraws,
    scheme: PermutationScheme,
    engine: Engine,
) -> tuple[Permuted, Combined]:
    """Sum the forms under each move. Of two p-values for one thing, the larger counts."""
    observed = observe_forms(forms, redraws.observed(), engine)
    of_parts = np.array([observed[name] for name in parts])
    steps = len(redraws.regressor) * sum(coded.form.entries for coded in forms.values())
    steps += 1000 * redraws.regressor.size  # to make the redraw itself

    weights = np.array([_WEIGHT_OF_CURVED if name in _CURVED else 1.0 for name in parts])

    nulls, maps, combinations = [], [], []
    for move in redraws.moves:
        job = RedrawJob(redraws, move, scheme, steps)
        null, mapped = resample_forms(forms, job, scheme, engine)
        combinations.append(combine(of_parts, [null[a] for a in parts], weights, False))
        nulls.append({name: np.sort(values) for name, values in null.items()})
        maps.append(mapped)

    # As many of the larger quantiles reach a value as do in the move where more do.
    larger_null = {name: np.max([null[name] for null in nulls], axis=0) for name in forms}
    larger_maps = {name: MapValues(*np.max([a[name] for a in maps], axis=0)) for name in maps[0]}
    combined = Combined.least_of(combinations)
    if not any(z for z, _, _ in combined.parts):
        warn("The other terms leave nothing of the data, so it says nothing here.", DesignWarning)
    return Permuted(observed, larger_null, larger_maps), combined


def _floor_note(least_pvalue: float, n_flipped: int, scheme: PermutationScheme) -> tuple[str, ...]:
    if least_pvalue <= ALPHA:
        return ()
    if least_pvalue == scheme.pvalue(0):
        note = f"With {scheme.size} resamples no p-value can reach {ALPHA}. Use more."
    else:
        note = (
            f"This design has only {counted(n_flipped, 'independent unit')} to flip, so no p-value "
            f"can reach {ALPHA}. It needs more subjects or rows."
        )
    warn(note, DesignWarning)
    return (note,)


def _describe(
    study: Study,
    question: Question,
    model: Model,
    geometry: _Geometry,
    features: Features | None,
    permuted: Permuted,
    parts: list[str],
    scatter: Scatter,
) -> dict[str, Any]:
    """Return the result's fields for the maps and the sizes of effects, and some "notes"."""
    data, run, terms = study.data, study.run, question.terms
    groups = study.design if study.has_groups else None
    units = study.design.unit_of if study.design.has_subjects else None
    distances = geometry.distances
    notes = () if distances is None else far_note(data, distances.far.tolist())

    unmapped = MapValues(*np.full((4, data.n), np.nan))
    of_rows = permuted.maps.get("observations", unmapped)
    observations = observation_map(of_rows, np.arange(data.n), study)
    nulls = {name: permuted.null[name] for name in parts}
    key = Keys.from_key(run.keys.landmarks).blocks
    view = observation_view(observations, distances and distances.places, nulls, key)
    if question.means_only and distances is not None:
        view["regressor"] = (model.reduction.T @ model.regressor[:, 0])[view["rows"]]

    sums = scatter.sums_of_squares(terms, units)
    fields: dict[str, Any] = {
        "observations": observations,
        "features": None,
        "effect_size": math.nan,
        "r_squared": scatter.sums_of_squares(terms.alone(), units).share,
        "partial_r_squared": sums.share,
        "pseudo_f": sums.pseudo_f,
        "_dispersions": (),
    }
    if groups is not None:
        fields["_dispersions"] = scatter.dispersions(groups.samples.codes)
        if not question.means_only:
            fields["effect_size"] = near_effect_size(weighted_edges(geometry.graph), groups)
    if features is not None:
        description = describe_features(features, terms, groups, units, run.workers)
        names = groups.samples.names if groups else ()
        mapped = feature_map(permuted.maps, features, description, data, names)
        sets = groups.samples.codes if groups else quarters(terms)
        view |= feature_view(mapped, features, description, sets)
        if groups is None and view["values"] is not None:
            view["tested"] = terms.tested[:, 0]
        fields["features"] = mapped
        fields["_lone"] = lone_feature(mapped, features, description)
        if groups is not None:
            notes += missing_note(description.missing, groups.samples.sizes, mapped.names)
    return fields | {"_view": view, "notes": notes}

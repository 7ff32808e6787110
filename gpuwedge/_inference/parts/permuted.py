"""The parts and the maps of a test whose labels move."""

from dataclasses import replace
from functools import partial
from typing import Any

from gpuwedge._core.arrays import Host
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.form import Coded, Form
from gpuwedge._inference.forms.max_t import MaxT
from gpuwedge._inference.forms.regressors import Regressors
from gpuwedge._inference.forms.spatial import ClusterMass, Spatial
from gpuwedge._inference.forms.unranked import unranked_columns
from gpuwedge._inference.measure.geometry import Geometry, Outline, cells_of
from gpuwedge._inference.nulls.permutations import Permutations, View
from gpuwedge._inference.parts.evidence import Part, Parts
from gpuwedge._inference.parts.permanova import require_all_lengths
from gpuwedge._inference.parts.table import PARTS, check_parts
from gpuwedge._inference.question import Question
from gpuwedge._permutation import Engine

_MAPS_OF_FEATURES = "feature_location", "feature_spread"


def _offered(view: View) -> list[str]:
    return [kind for kind in PARTS if view.parts is None or kind in view.parts]


def choose_parts(question: Question, null: Permutations, choices: Choices) -> Parts:
    """Return each wanted part, once for each view that it can look at."""
    wanted, notes = check_parts(choices, question.features is not None, _offered(null.views[0]))
    if "permanova" in wanted:
        require_all_lengths(null.rows.n)

    views = null.views[:1] if choices.side else null.views  # the others have no direction
    parts = {}
    for view in views:
        for kind in filter(_offered(view).__contains__, wanted):
            name = f"{kind}, {view.name}" if view.name else kind
            meaning = view.meaning.format(PARTS[kind].meaning)
            parts[name] = Part(kind, PARTS[kind].weight * view.weight, meaning, view)
    return Parts(parts, notes)


def _form(kind: str, view: View, geometry: Geometry) -> Coded:
    form: Form = PARTS[kind].form(geometry, view.regressors)
    if view.without_covariates is not None:
        form = view.without_covariates(form)
    return Coded(form, view.regressors.recoding)


def _neighbourhoods(geometry: Geometry, regressors: Regressors) -> tuple[MaxT, Host | None]:
    """Return the form of the map of observations, and each row's cell, if rows share them."""
    blocks = regressors.blocks
    if geometry.distances.lengths is None:
        members, cell_of = cells_of(geometry.graph, geometry.key)
        return MaxT.of(blocks.columns(members)[0], regressors), cell_of
    columns = blocks.many_columns(geometry.distances.closeness.T)[0]
    return MaxT.of(columns, regressors), None


def _mass_by_pvalue(null: Permutations, spatial: Spatial) -> ClusterMass:
    view = null.views[0]
    blocks = view.regressors.blocks
    assert null.adjusted.features is not None
    values: Any = MaxT.of(unranked_columns(null.adjusted.features, blocks), view.regressors)
    if view.without_covariates is not None:
        values = view.without_covariates(values)
    df = max(1, len(view.regressors.weights) - 1)
    by_pvalue = spatial.by_pvalue(df, blocks.size - blocks.n_strata)
    return ClusterMass(replace(values, side=null.side), by_pvalue)


def forms_of_parts(
    geometry: Geometry, null: Permutations, parts: Parts, engine: Engine
) -> dict[str, Coded]:
    """Return the form of each part."""

    def make(here: Geometry) -> dict[str, Coded]:
        first = null.views[0]
        return {name: _form(a.kind, a.view or first, here) for name, a in parts.by_name.items()}

    return geometry.run_on(engine, make)


def forms_of(
    geometry: Geometry, null: Permutations, parts: Parts, spatial: Spatial | None, engine: Engine
) -> tuple[dict[str, Coded], Outline]:
    """Return the forms of all parts and maps, and what a result keeps of the geometry."""
    first = null.views[0]
    recoding = first.regressors.recoding
    forms = forms_of_parts(geometry, null, parts, engine)

    # The features are mapped, whether or not their parts count.
    if geometry.scores is not None:
        for kind in filter(_offered(first).__contains__, _MAPS_OF_FEATURES):
            if kind not in forms:
                forms[kind] = geometry.run_on(engine, partial(_form, kind, first))
        features = replace(forms["feature_location"].form, side=null.side)
        forms["feature_location"] = Coded(features, recoding)
        if spatial is not None:
            forms |= {name: Coded(form, recoding) for name, form in spatial.forms(features).items()}
        if spatial is not None and spatial.cluster_p is not None:
            forms["mass"] = Coded(_mass_by_pvalue(null, spatial), recoding)

    of_observations, neighbourhood_of = geometry.run_on(
        engine, partial(_neighbourhoods, regressors=first.regressors)
    )
    forms["observations"] = Coded(of_observations, recoding)
    return forms, geometry.outline()._replace(neighbourhood_of=neighbourhood_of)

"""The parts and the maps of a test by regression."""

from dataclasses import replace
from typing import Any

from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.messages import DesignWarning, listing, warn
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.form import Coded
from gpuwedge._inference.forms.spatial import ClusterMass, Spatial
from gpuwedge._inference.least_squares import LinearModel
from gpuwedge._inference.measure.blocks import ENTRIES, columns_of
from gpuwedge._inference.measure.geometry import Geometry, Outline, has_all_lengths
from gpuwedge._inference.nulls.redraws import Redraws
from gpuwedge._inference.nulls.regression import Regression
from gpuwedge._inference.parts import kernels
from gpuwedge._inference.parts.evidence import Part, Parts
from gpuwedge._inference.parts.kernels import KernelForm, Residuals, SumOfScores
from gpuwedge._inference.parts.table import PARTS, check_parts
from gpuwedge._inference.question import ADJUSTABLE, Question
from gpuwedge._inputs.options import check_choice

_CURVED = "near_location", "middle"  # the graph, and the Gaussian kernel
_WEIGHT_OF_CURVED = 0.5  # both look for what the means do not show, so they share one weight
_LINEAR = "wide_location", "permanova"  # two names for the linear kernel
OFFERED = (*_CURVED, *_LINEAR, "feature_location")


def choose_parts(question: Question, choices: Choices) -> Parts:
    """Return the wanted parts that regression has. Warn of the others."""
    offered = [kind for kind in OFFERED if not (question.means_only and kind in _CURVED)]
    named = [check_choice("parts", kind, PARTS) for kind in choices.named_parts or ()]
    lacking = [kind for kind in named if kind not in offered]
    if lacking:
        usable = [kind for kind in named if kind in offered]
        choices = replace(choices, parts=usable or None)
    kinds, notes = check_parts(choices, question.features is not None, offered)
    if lacking:
        note = (
            f"This test by regression lacks the parts {listing(lacking)}. It used {listing(kinds)}."
        )
        warn(note, DesignWarning)
        notes += (note,)

    parts = {}
    for kind in kinds:
        weight = _WEIGHT_OF_CURVED if kind in _CURVED else 1.0
        parts[kind] = Part(kind, weight, PARTS[kind].meaning)
    return Parts(parts, notes)


def _linear_form(null: Regression, residuals: Residuals | None) -> KernelForm | SumOfScores:
    """Return the linear kernel's form.

    Effects that add up in the features need not add up in a metric such as cityblock. So where
    only the means are tested, the kernel is that of the features, if the metric allows.
    """
    model = null.model
    data = null.question.study.data
    is_of_features = null.question.means_only and data.name in ADJUSTABLE
    if has_all_lengths(data.n) and not is_of_features:
        return KernelForm.of(null.linear_kernel(), model)
    assert residuals is not None
    if not has_all_lengths(model.size):
        return SumOfScores.of(residuals)
    standardized = data.standardize or data.name in ("seuclidean", "mahalanobis")
    return KernelForm.of(model.residuals_of_kernel(residuals.gram(standardized)), model)


def _curved_forms(geometry: Geometry, null: Regression, parts: Parts) -> dict[str, Any]:
    """Return the forms of the curved kernels, and that of the map of observations."""
    model = null.model
    distances = geometry.distances
    forms: dict[str, Any] = {}
    if "near_location" in parts.by_name:
        kernel = kernels.graph_kernel(geometry.graph)
        forms["near_location"] = KernelForm.of(model.reduced_kernel(kernel), model)
    if "middle" in parts.by_name:
        assert distances.lengths is not None
        kernel = kernels.gaussian_kernel(distances.lengths / distances.longest)
        forms["middle"] = KernelForm.of(model.reduced_kernel(kernel), model)

    # Each row's neighbourhood is a feature: how near each other row is to it.
    n_rows = geometry.graph.n_nodes
    stretches = list(spans(n_rows, ENTRIES // (4 * n_rows)))
    members = columns_of(distances.closeness.T)
    residuals = kernels.residuals_of(members, stretches, model, False, null.question.study.run)
    return forms | {"observations": residuals.max_t(model.df, 0)}


def _own_products(null: Regression) -> Host:
    """Return what `Residuals.own_products` would be, for data that has only distances."""
    kernel = null.linear_kernel()
    products = kernel[null.model.own_pairs()] / (kernel.trace() or 1)
    if null.model.strata is None:
        return products
    return products.clip(0)  # they are variances, which a metric may make negative


def forms_of(
    geometry: Geometry | Outline, null: Regression, parts: Parts, spatial: Spatial | None
) -> tuple[dict[str, Coded], Outline, Redraws]:
    """Return the forms, what a result keeps of the geometry, and the redraws to sum them under."""
    model = null.model
    question = null.question
    features = question.features
    forms: dict[str, Any] = {}
    residuals = None
    if features is not None:
        stretches = features.blocks(sparse=False)
        ranks = null.scores == "ranks"
        residuals = kernels.residuals_of(
            features.dense, stretches, model, ranks, question.study.run
        )
        forms["feature_location"] = residuals.max_t(model.df, null.side)
        if spatial is not None:
            forms |= spatial.forms(forms["feature_location"])
        if spatial is not None and spatial.cluster_p is not None:
            values = kernels.residuals_of(
                features.dense, stretches, model, False, question.study.run
            )
            fitted = LinearModel(question.terms.averaged(question.subjects))
            df_left = min(fitted.df + fitted.residual_df, model.size)
            by_pvalue = spatial.by_pvalue(model.df, df_left)
            forms["mass"] = ClusterMass(values.max_t(model.df, null.side), by_pvalue)

    for kind in filter(parts.by_name.__contains__, _LINEAR):
        forms[kind] = _linear_form(null, residuals)

    outline = geometry.outline() if isinstance(geometry, Geometry) else geometry
    if question.means_only:
        outline = outline._replace(regressor=model.reduction.T @ model.regressor[:, 0])
    else:
        assert isinstance(geometry, Geometry)
        forms |= _curved_forms(geometry, null, parts)

    own_products = _own_products(null) if residuals is None else residuals.own_products
    redraws = Redraws.of(model, own_products)
    return {name: Coded(form) for name, form in forms.items()}, outline, redraws

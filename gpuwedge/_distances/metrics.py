"""The metrics that every back end computes, and the check of the ``metric`` argument."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpuwedge._backends.protocol import Term
from gpuwedge._inputs.options import check_choice


@dataclass(frozen=True)
class Metric:
    """A metric as a sum over the features of two rows."""

    name: str
    term: Term
    degree: int
    """Scaling the data by s scales the distance by s to this power."""
    rooted: bool = False
    """The distance is the square root of the sum."""
    unit_rows: bool = False
    """Rows are scaled to length 1 first, and the distance is half the sum."""
    centred_rows: bool = False
    """Each row's own mean is taken off before that."""
    relative: bool = False
    """The sum is divided by the lengths of both rows."""
    of_sets: bool = False
    """A row is the set of its features that are not zero. See `set_ratio`."""

    @property
    def is_product(self) -> bool:
        """Whether a matrix product can bound it from below on any data."""
        return self.term == Term.SQUARE


SET_METRICS = ("dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule")
METRICS = {
    metric.name: metric
    for metric in (
        Metric("euclidean", Term.SQUARE, 1, rooted=True),
        Metric("sqeuclidean", Term.SQUARE, 2),
        Metric("cosine", Term.SQUARE, 0, unit_rows=True),
        Metric("correlation", Term.SQUARE, 0, unit_rows=True, centred_rows=True),
        Metric("cityblock", Term.ABSOLUTE, 1),
        Metric("chebyshev", Term.LARGEST, 1),
        Metric("hamming", Term.UNEQUAL, 0),
        Metric("normalized_frobenius", Term.SQUARE, 0, relative=True),
        Metric("gower", Term.CAPPED, 0),
        *(Metric(name, Term.SQUARE, 0, of_sets=True) for name in SET_METRICS),
    )
}
SCIPY_METRICS = (
    "braycurtis",
    "canberra",
    "jensenshannon",
    "mahalanobis",
    "minkowski",
    "seuclidean",
)
_ALIASES = {"manhattan": "cityblock", "l1": "cityblock", "l2": "euclidean", "matching": "hamming"}


def set_ratio(name: str, differ: Any, first_size: Any, other: Any, d: int) -> tuple[Any, Any]:
    """Return a set metric as two whole numbers, to be divided.

    The sets have the sizes ``first_size`` and ``other``, and ``differ`` of d features are in just
    one.
    """
    if name == "jaccard":
        return differ * 2.0, first_size + other + differ
    if name == "dice":
        return differ, first_size + other
    if name == "rogerstanimoto":
        return differ * 2.0, differ + float(d)
    if name == "sokalsneath":
        return differ * 4.0, differ * 3.0 + first_size + other
    both = (first_size + other - differ) * 0.5
    if name == "russellrao":
        return both * -1.0 + float(d), both * 0.0 + float(d)
    discordant, neither = (first_size - both) * (other - both), (both + differ) * -1.0 + float(d)
    return discordant * 2.0, both * neither + discordant


def check_metric(metric: Any, precomputed: bool) -> str | Callable[[Any, Any], float]:
    """Return a callable, or a metric's own name. ``precomputed``: whether that is a choice."""
    if callable(metric):
        return metric
    if isinstance(metric, str):
        metric = _ALIASES.get(metric, metric)
        if metric == "precomputed" and not precomputed:
            raise ValueError(
                "metric='precomputed' needs the distances of the pooled sample: pass them to "
                "build_graph, and its graph to edge_count_test."
            )
    return check_choice("metric", metric, [*METRICS, *SCIPY_METRICS, "precomputed"])

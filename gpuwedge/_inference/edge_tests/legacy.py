"""Opening the pickles of versions 1 and 2, which name the classes that results then held.

Two of their modules are gone, and this one stands in for both. Its classes take an old state, and
then turn into today's.

Such pickles also name `Linear`, `Generalized`, `MaxType`, `Moments`, `Ellipse`, `Design`,
`Samples`, `Graph` and `Origin`. If one of those moves, `register` must lead from its old module to
the new. Their fields are free to change, because only the old ones are read here, from the pickled
state.
"""

import sys
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from gpuwedge._formulas import statistics
from gpuwedge._formulas.moments import Moments
from gpuwedge._formulas.tails import HigherMoments, corrected_pvalue
from gpuwedge._formulas.weights import weighted_edges
from gpuwedge._inference.edge_tests.two_samples import Choice, FiveTests
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.labels import Samples
from gpuwedge._results import base, edge_count


def register() -> None:
    """Let pickle find this module under the old names."""
    for name in ("result", "correction"):
        sys.modules[f"gpuwedge._inference.{name}"] = sys.modules[__name__]
    sys.modules["gpuwedge._inference.statistics"] = statistics
    sys.modules["gpuwedge._inference.moments"] = sys.modules[Moments.__module__]


def _become(old: object, new: object) -> None:
    vars(old).update(vars(new))
    old.__class__ = type(new)


def _mean_and_variance(linear: object) -> tuple[Fraction, Fraction]:
    state = vars(linear)
    if "mean" in state:  # version 1
        return state["mean"], state["variance"]
    return Fraction(state["centre"], state["scale"]), Fraction(state["spread"], state["scale"] ** 2)


def _moments(generalized: object) -> Moments:
    """The generalized statistic held R1, R1 - R2 and their covariance, which fix all moments."""
    state = vars(generalized)
    (mean, variance), (gap, gap_variance) = map(
        _mean_and_variance, (state["first"], state["difference"])
    )
    if "slope" in state:  # version 1
        shared = state["slope"] * gap_variance
    else:
        shared = Fraction(state["shared"], vars(state["first"])["scale"] ** 2)
    second_variance = variance - 2 * shared + gap_variance
    return Moments.of((mean, mean - gap), variance, second_variance, variance - shared)


def _statistic(old: object) -> Any:
    state = vars(old)
    if "kappa" in state:
        parts = _statistic(state["weighted"]), _statistic(state["difference"])
        return statistics.MaxType(*parts, state["kappa"])
    if "first" in state:
        return statistics.Generalized.of(_moments(old))
    mean, variance = _mean_and_variance(old)
    alone = Moments.of((mean, Fraction(0)), variance, Fraction(0), Fraction(0))
    form = statistics.Linear.of(alone, 1, 0, state["sign"])
    form.a = state["a"]
    form.b = state["b"]
    return form


class Correction:
    """It held the edges, the degrees and the sizes."""


class CountTable:
    """It held what the counts were computed from."""


class Count:
    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, edge_count.Count(**state))


class Outcome:
    def __setstate__(self, state: dict[str, Any]) -> None:
        form = _statistic(state["_form"])
        kept = state["_null"]
        old = state["_correction"]
        values = state["statistic"], state["pvalue_asymptotic"], state["pvalue_permutation"]
        corrected = None
        if old is not None and isinstance(form, statistics.Linear):
            higher = HigherMoments(old._edges, old._degrees, *old._sizes)
            corrected = partial(corrected_pvalue, higher, form, values[0])
        null = None if kept is None else partial(form.values, *kept)
        _become(self, base.Outcome(*values, null, corrected))
        vars(self)["_old_state"] = state  # for the result around it


def _design(state: dict[str, Any]) -> Design:
    old = vars(state["_design"])
    samples = vars(old["samples"])
    return Design(
        Samples((~samples["in_first"]).astype(np.uint8), samples["names"]),
        old["unit_of"],
        np.column_stack([old["firsts"], old["sizes"] - old["firsts"]]),
        old["has_subjects"],
        state["n_strata"],
    )


class EdgeCountResult:
    def __setstate__(self, state: dict[str, Any]) -> None:
        design = _design(state)
        tests = state["_tests"]
        old = vars(tests["generalized"])["_old_state"]
        moments = _moments(old["_form"])
        choice = Choice(state["test"], state["kappa"])
        edges = weighted_edges(state["graph"])
        within = edges.within(design.samples.in_first)
        observed = FiveTests(moments, within, edges.total, edges.unit, design, choice)
        new = edge_count.EdgeCountResult(
            **{name: value for name, value in state.items() if not name.startswith("_")},
            _design=design,
            _notes=(),
            _tests={
                name: (test.statistic, test.pvalue_asymptotic, test.pvalue_permutation)
                for name, test in tests.items()
            },
            _counts=observed.counts(),
            _moments=tuple(moments),
            _within=observed.within,
            _kept=old["_null"],
            _release=None,
        )
        _become(self, new)


class SweepResult:
    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, edge_count.SweepResult(**state))

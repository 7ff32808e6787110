"""The units that a term varies over: rows, subjects, or the visits of each subject."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.labels import Factor, factor_of
from gpuwedge._inputs.model_matrix import Term
from gpuwedge._inputs.roles import covariates_of


class Units(NamedTuple):
    """The "strata" and the "subjects" of one term's test."""

    roles: dict[str, Factor]
    is_within: bool
    """The term varies within subjects. Those are then the strata, and their visits the units."""
    notes: tuple[str, ...]


def is_within(columns: Host, subjects: Host) -> bool:
    """Tell whether some columns vary within a subject."""
    _, leaders, subject_of = np.unique(subjects, return_index=True, return_inverse=True)
    return bool((columns != columns[leaders][subject_of]).any())


def cells_of(factors: Iterable[Factor]) -> Factor:
    """Cross some factors: rows share a cell where they share all values."""
    cells, *others = factors
    for factor in others:
        cells = factor_of(cells.codes * len(factor.values) + factor.codes, cells.matched)
    return cells


def _are_subjects(strata: Factor, variables: list[Factor]) -> bool:
    """Tell whether strata repeat some variable between them, as subjects repeat their group."""
    for variable in variables:
        n_levels = len(variable.values) if variable.categorical else 2
        if not is_within(variable.codes, strata.codes) and len(strata.values) >= 2 * n_levels:
            return True
    return False


def _nested_in(term: Term, terms: Mapping[str, Term]) -> str | None:
    """Name the term of the categories that a formula nests in a term, as arm/cage nests cages."""
    main_effects = {factor for other in terms.values() if other.column for factor in other.factors}
    for name, other in terms.items():
        added = other.factors.keys() - term.factors.keys()
        is_one_deeper = other.contains(term) and len(added) == 1
        if is_one_deeper and other.is_categorical and not added & main_effects:
            return name
    return None


def units_of(name: str, terms: Mapping[str, Term], columns: Mapping[str, Factor]) -> Units:
    """Return the units of one of a formula's terms. ``columns`` are the study's."""
    term = terms[name]
    roles = {role: columns[role] for role in ("strata", "subjects") if role in columns}
    variables = [a for title, a in covariates_of(columns).items() if title in term.variables]
    subjects = roles.get("subjects")
    strata = roles.get("strata")
    notes: tuple[str, ...] = ()

    if strata and is_within(term.columns, strata.codes) and _are_subjects(strata, variables):
        subjects = strata
        notes = (
            f"A variable of the term {name!r} is constant within each stratum, so the strata were "
            "taken as its subjects.",
        )
    if subjects and is_within(term.columns, subjects.codes):
        visits = cells_of([subjects, *([term.column] if term.column else variables)])
        return Units({"strata": subjects, "subjects": visits}, True, notes)

    nested = _nested_in(term, terms)
    if nested is not None:
        factors = [*terms[nested].factors.values(), strata]
        cells = cells_of(filter(None, factors))
        if subjects is None or not is_within(cells.codes, subjects.codes):
            roles["subjects"] = cells._replace(matched="column")
            notes = (
                f"The formula nests {nested!r} in {name!r}, so each of its cells counts once in "
                f"the test of {name!r}, as with subjects=.",
            )
    return Units(roles, False, notes)

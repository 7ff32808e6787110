"""From a formula and its variables to the columns of each term.

A *term* is a product of *factors*, and a factor is a variable or an expression, such as log(age).
The formula sees the variables' numbers and codes. None of their text is ever run.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra, listing
from gpuwedge._core.run import require_memory
from gpuwedge._inputs.formula import Formula, formulaic
from gpuwedge._inputs.labels import Factor, factor_of

MOST_COLUMNS = 2000
_COPIES = 3  # of the columns, while they are made


class Term(NamedTuple):
    """One term of a model."""

    factors: Mapping[str, Factor | None]
    """For each factor: its value in each row, or None where it has several columns."""
    variables: frozenset[str]
    columns: Host
    reference: Any = None
    """Of two groups: the one that the formula subtracts, if it says."""

    @property
    def column(self) -> Factor | None:
        """Where the term is one number or one set of categories: its values."""
        return next(iter(self.factors.values())) if len(self.factors) == 1 else None

    @property
    def is_categorical(self) -> bool:
        return all(values is not None and values.categorical for values in self.factors.values())

    def contains(self, other: "Term") -> bool:
        """Tell whether it has all of another's factors, as a:b has those of a."""
        return other.factors.keys() <= self.factors.keys()


def _table(formula: Formula, variables: Mapping[str, Factor]) -> Any:
    pandas = import_extra("pandas", "formula", "anova")
    columns = {}
    for name in formula.variables:
        codes, values = variables[name].codes, variables[name].values
        if len(values) == 1:
            raise ValueError(f"The variable {name!r} is constant. Leave it out of the formula.")
        if variables[name].categorical:
            columns[formula.alias(name)] = pandas.Categorical.from_codes(codes, values)
        else:
            columns[formula.alias(name)] = np.array(values)[codes]
    return pandas.DataFrame(columns)


def _evaluated(terms: Any, table: Any, formula: Formula, output: str) -> Any:
    try:
        with np.errstate(all="ignore"):
            return formulaic().model_matrix(
                terms, table, context={}, na_action="ignore", output=output
            )
    except (formulaic().errors.FormulaicError, ValueError, TypeError) as error:
        reason = formula.restored(str(error).splitlines()[0])
        raise ValueError(f"The formula cannot be evaluated: {reason}") from error


def _factor(
    aliased: str, table: Any, formula: Formula, variables: Mapping[str, Factor]
) -> tuple[Factor | None, int]:
    """Return a factor's value in each row, if it has just one, and its number of columns."""
    names = formula.variables_of(aliased)
    if not names:
        raise ValueError(f"The term {aliased!r} names no variable, so it cannot be tested.")
    alias = formula.alias(names[0])
    if aliased in (alias, f"C({alias})"):
        variable = variables[names[0]]
        return variable, len(variable.values) - 1 if variable.categorical else 1

    # Alone and without an intercept, each category gets a column of its own.
    matrix = _evaluated(f"0 + {{{aliased}}}", table, formula, "sparse")
    [(_, state)] = matrix.model_spec.encoder_state.values()
    columns = matrix.tocsr()
    if "categories" not in state and columns.shape[1] == 1:
        return factor_of(columns.toarray()[:, 0]), 1
    if "categories" not in state:
        return None, columns.shape[1]
    if (columns.sum(axis=1) != 1).any():
        raise ValueError(f"The term {formula.restored(aliased)!r} gives some rows no category.")
    categories = np.fromiter(state["categories"], object)[np.ravel(columns.argmax(axis=1))]
    groups = factor_of(categories, variables[names[0]].matched)
    return groups._replace(categorical=True), len(groups.values) - 1


def _label(aliased: list[str], formula: Formula, taken: Mapping[str, Any]) -> str:
    """Name a term as it was written. A plain variable needs no backticks, unless that misleads."""
    quoted = [formula.restored(factor) for factor in aliased]
    plain = []
    for factor, text in zip(aliased, quoted, strict=True):
        is_variable = factor.isidentifier() and ":" not in text
        plain.append(formula.variables_of(factor)[0] if is_variable else text)
    return ":".join(quoted if ":".join(plain) in taken else plain)


def _check_size(widths: Mapping[str, int], n_rows: int) -> None:
    if (total := sum(widths.values())) > MOST_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The formula needs {total:,} columns, and may have at most {MOST_COLUMNS:,}. The term "
            f"{widest!r} has {widths[widest]:,}. Pass an ID as subjects= or strata= instead."
        )
    require_memory(8 * _COPIES * total * n_rows, "The formula's columns", "Leave a term out.")


def _check_term(name: str, term: Term) -> None:
    if not np.isfinite(term.columns).all():
        raise ValueError(f"The term {name!r} has a value that is not finite.")
    if term.column is not None and len(term.column.values) == 1:
        raise ValueError(f"The term {name!r} has the same value in all rows. Leave it out.")


def _check_categories(name: str, values: Factor | None) -> None:
    if values is not None and values.categorical and len(values.values) == len(values.codes):
        raise ValueError(
            f"The term {name!r} has another category in each row, such as "
            f"{listing(values.values, 3)}. Leave it out. If these are numbers or dates, write them "
            "as 1.5 or 2024-12-31."
        )


def _reference(aliased: str, groups: Factor | None, columns: Host) -> Any:
    """Return the one of two groups that is subtracted: the base of a coding, or else False."""
    if groups is None or not groups.categorical or len(groups.values) != 2:
        return None
    is_base = ~columns.any(axis=1)
    if re.search(r"[Tt]reatment\([^)]", aliased) and is_base.any():
        return groups.values[groups.codes[is_base.argmax()]]
    is_condition = re.search("[=<>]", aliased) and set(groups.values) == {True, False}
    return False if is_condition else None


def terms_of(formula: Formula, variables: Mapping[str, Factor]) -> dict[str, Term]:
    """Evaluate each term of a formula, but for its intercept."""
    table = _table(formula, variables)
    written: dict[str, Any] = {}
    factors: dict[str, Factor | None] = {}
    widths: dict[str, int] = {}
    for term in formula.terms:
        if str(term) == "1":
            continue
        aliased = [factor.expr for factor in term.factors]
        written[_label(aliased, formula, written)] = term
        for factor in aliased:
            if factor not in factors:
                factors[factor], widths[factor] = _factor(factor, table, formula, variables)
    of_terms = {name: [factor.expr for factor in term.factors] for name, term in written.items()}
    _check_size({a: math.prod(map(widths.__getitem__, b)) for a, b in of_terms.items()}, len(table))
    for factor, values in factors.items():
        _check_categories(_label([factor], formula, {}), values)

    matrix = _evaluated(formula.terms, table, formula, "numpy")
    all_columns = np.asarray(matrix, np.float64)
    terms = {}
    for name, aliased in of_terms.items():
        columns = all_columns[:, matrix.model_spec.term_indices[written[name]]]
        used = frozenset(formula.variables_of(" ".join(aliased)))
        term = Term({factor: factors[factor] for factor in aliased}, used, columns)
        _check_term(name, term)
        terms[name] = term._replace(reference=_reference(aliased[0], term.column, columns))
    return terms

"""`anova`: a formula's terms, each tested given all those that do not contain it.

A term of one categorical variable is a comparison of groups, and one of a number is an association.
Any other, such as an interaction, is tested by flipping signs.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra, listing, progress_bar
from gpuwedge._core.threads import serial_blas
from gpuwedge._inference.comparison import Choices
from gpuwedge._inference.groups import check_resamples, run_comparison
from gpuwedge._inference.least_squares import LinearModel, ModelTerms
from gpuwedge._inference.linear_models import is_within, test_outcome, test_term
from gpuwedge._inputs.columns import COVARIATE
from gpuwedge._inputs.labels import Factor, factor_of
from gpuwedge._inputs.roles import covariates_of, unused_role
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.terms import Terms
from gpuwedge._study import Study

_DECLARED = re.compile(r"C\(\s*`?([^`,()]+?)`?\s*[,)]")


def _formulaic() -> Any:
    return import_extra("formulaic", "formula", "anova")


def parse_formula(text: object) -> tuple[Any, list[str], list[str]]:
    """Return a formula, the names of its variables, and those that it declares categories."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be text such as 'diagnosis * age'; got {text!r:.60}.")
    formulaic = _formulaic()
    try:
        formula = formulaic.Formula(text.strip().removeprefix("~"))
        names = sorted(map(str, formula.required_variables), key=text.find)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be read: {str(error).splitlines()[0]}"
        ) from error
    if not isinstance(formula, formulaic.SimpleFormula) or not names:
        raise ValueError(
            f"The formula must list terms alone, as in 'diagnosis * age'; got {text!r}. The data "
            "stands for its left side."
        )
    return formula, names, [name for name in _DECLARED.findall(text) if name in names]


class _Term(NamedTuple):
    factors: frozenset[str]
    variables: frozenset[str]
    columns: Host
    column: Factor | None
    """Where the term is just one variable: that."""


def _terms_of(formula: Any, variables: Mapping[str, Factor]) -> dict[str, _Term]:
    """Evaluate a formula. It sees the variables' numbers and codes, and none of their text."""
    pandas, formulaic = import_extra("pandas", "formula", "anova"), _formulaic()
    for name, column in variables.items():
        if len(column.values) == 1:
            raise ValueError(f"The variable {name!r} is constant. Leave it out of the formula.")
    table = {
        name: pandas.Categorical.from_codes(a.codes, a.values)
        if a.categorical
        else np.array(a.values)[a.codes]
        for name, a in variables.items()
    }
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(
                formula, pandas.DataFrame(table), context={}, na_action="ignore"
            )
    except formulaic.errors.FormulaicError as error:
        raise ValueError(
            f"The formula cannot be evaluated: {str(error).splitlines()[0]}"
        ) from error
    spec, values, terms = matrix.model_spec, np.asarray(matrix, np.float64), {}
    for term, places in spec.term_indices.items():
        used = frozenset(map(str, spec.term_variables[term])) & variables.keys()
        if not np.isfinite(values[:, places]).all():
            raise ValueError(f"The term {str(term)!r} has a value that is not finite.")
        if used:
            name = next(iter(used))
            is_variable = str(term).strip("`") == name or _DECLARED.match(str(term))
            variable = variables[name] if is_variable and len(term.factors) == 1 else None
            terms[str(term)] = _Term(
                frozenset(map(str, term.factors)), frozenset(used), values[:, places], variable
            )
    return terms


def _as_covariates(terms: Mapping[str, _Term]) -> dict[str, Factor]:
    """Return the roles of the terms that are allowed for."""
    roles: dict[str, Factor] = {}
    for name, term in terms.items():
        numeric = (factor_of(column) for column in term.columns.T if np.ptp(column))
        for column in numeric if term.column is None else [term.column]:
            roles[unused_role(COVARIATE + name, roles)] = column
    return roles


def _test(
    study: Study, choices: Choices, name: str, terms: Mapping[str, _Term]
) -> tuple[Comparison, int]:
    """Test one term. Return its degrees of freedom too."""
    term = terms[name]
    others = {a: b for a, b in terms.items() if not term.factors <= b.factors}
    roles = {a: b for a, b in study.columns.items() if a in ("strata", "subjects")}
    strata = roles["strata"].codes if "strata" in roles else np.zeros(study.data.n, np.int64)
    within = "subjects" in roles and is_within(term.columns, roles["subjects"].codes)
    strata = roles["subjects"].codes if within else strata
    nuisance = np.hstack([np.empty((len(strata), 0)), *(a.columns for a in others.values())])
    model = ModelTerms(term.columns, nuisance, strata)
    if not (df := LinearModel(model).df):
        given = [*map(repr, others), *["the strata"] * bool(strata.any())]
        raise ValueError(
            f"The term {name!r} is determined by {' and '.join(given)}, so it cannot be tested."
        )

    is_groups = term.column is not None and term.column.categorical
    is_number = len(term.factors) == df == term.columns.shape[1] == 1
    is_number &= not any(term.variables & other.variables for other in others.values())
    if not (is_groups or is_number):
        result = test_term(study, choices, name, model, curved=len(term.factors) > 1)
        return replace(result, _allowed_for=tuple(others)), df

    tested = term.column or factor_of(term.columns[:, 0])._replace(name=name)
    if within:  # labels move within a subject, and its rows of one value move together
        subjects = roles["subjects"]
        visits = factor_of(subjects.codes * len(tested.values) + tested.codes, subjects.matched)
        roles = {"strata": subjects, "subjects": visits}
        others = {a: b for a, b in others.items() if is_within(b.columns, subjects.codes)}
    roles |= _as_covariates(others)
    if is_groups:
        groups = study.with_columns({"labels": tested, **roles}, has_groups=True)
        return run_comparison(groups, choices), df
    outcome = study.with_columns({"outcome": tested._replace(name=name), **roles}, has_groups=False)
    return test_outcome(outcome, choices), df


def run_anova(study: Study, choices: Choices, text: str, wanted: Any) -> Terms:
    """Do `anova`. The study has the formula's variables as its covariates."""
    check_resamples(choices.n_resamples)
    terms = _terms_of(parse_formula(text)[0], covariates_of(study.columns))
    wanted = (
        list(terms) if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    )
    by_factors = {frozenset(name.replace(" ", "").split(":")): name for name in terms}
    names = [by_factors.get(frozenset(str(name).replace(" ", "").split(":"))) for name in wanted]
    if not names or None in names:
        raise ValueError(
            f"test must list some of the terms {listing(terms, 20)}; got {listing(wanted)}."
        )
    results, dfs = {}, {}
    with serial_blas(), progress_bar(study.run.progress, "terms", len(names)) as advance:
        for name in (name for name in terms if name in names):
            results[name], dfs[name] = _test(
                replace(study, run=study.run.quiet()), choices, name, terms
            )
            advance(1)
    return Terms(text, results, dfs)

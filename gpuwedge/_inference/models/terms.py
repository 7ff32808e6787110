"""`anova`: a formula's terms, each tested given some of the others.

A term of one categorical variable is a comparison of groups, and one of a number is an association.
Those are the *main effects*, which matching can test too. Regression tests any term.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import DesignWarning, counted, listing, progress_bar, warn
from gpuwedge._core.threads import serial_blas
from gpuwedge._inference.analyses import run_association, run_comparison
from gpuwedge._inference.checks import check_resamples
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.least_squares import LinearModel, ModelTerms
from gpuwedge._inference.measure.geometry import has_all_lengths
from gpuwedge._inference.measure.scatter import Scatter
from gpuwedge._inference.models.table import Tested, tabulate
from gpuwedge._inference.models.units import Units, cells_of, is_within, units_of
from gpuwedge._inference.parts.redrawn import OFFERED
from gpuwedge._inference.question import ADJUSTABLE, Question, joined
from gpuwedge._inference.steps import answer
from gpuwedge._inputs.columns import COVARIATE
from gpuwedge._inputs.formula import Formula
from gpuwedge._inputs.labels import Factor, factor_of
from gpuwedge._inputs.model_matrix import Term, terms_of
from gpuwedge._inputs.options import check_flag
from gpuwedge._inputs.roles import covariates_of, unused_role
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.terms import Terms
from gpuwedge._study import Study

_SMALL_CELL = 3  # units


def run_anova(
    study: Study, choices: Choices, formula: Formula, wanted: Any, sequential: object
) -> Terms:
    """Do `anova`. The study has the formula's variables as its covariates."""
    n_resamples = check_resamples(choices.n_resamples)
    in_sequence = check_flag("sequential", sequential)
    terms = terms_of(formula, covariates_of(study.columns))
    names = _chosen(wanted, list(terms))

    # Every term is checked before the first is tested, so that a refusal comes at once.
    quiet = replace(study, run=study.run.quiet())
    tests = [_TermTest(quiet, choices, name, terms, in_sequence) for name in names]
    scatter = Scatter(study.data, quiet.run)
    tested = {}
    with serial_blas(), progress_bar(study.run.progress, "terms", len(names)) as advance:
        for test in tests:
            tested[test.name] = test.run(scatter)
            advance(1)
        return tabulate(formula.text, tested, terms, quiet, scatter, n_resamples, in_sequence)


def _chosen(wanted: Any, names: list[str]) -> list[str]:
    """Return the terms that ``test=`` names, in the formula's order."""
    if wanted is None:
        return names
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)

    def factors(name: object) -> frozenset[str]:
        return frozenset(str(name).replace(" ", "").replace("`", "").replace('"', "'").split(":"))

    by_factors = {factors(name): name for name in names}
    found = [name if name in names else by_factors.get(factors(name)) for name in wanted]
    if not found or None in found:
        raise ValueError(
            f"test must list some of the terms {listing(names, 20)}; got {listing(wanted)}."
        )
    return [name for name in names if name in found]


def _as_covariates(terms: Mapping[str, Term]) -> dict[str, Factor]:
    """Return the roles of the terms that matching allows for."""
    roles: dict[str, Factor] = {}
    for name, term in terms.items():
        numeric = (factor_of(column) for column in term.columns.T if np.ptp(column))
        for column in numeric if term.column is None else [term.column]:
            roles[unused_role(COVARIATE + name, roles)] = column
    return roles


class _TermTest:
    """The test of one term."""

    def __init__(
        self, study: Study, choices: Choices, name: str, terms: Mapping[str, Term], in_order: bool
    ) -> None:
        self.name = name
        self.study = study
        self.term = terms[name]
        self.choices = replace(choices, reference=self.term.reference)
        self.units: Units = units_of(name, terms, study.columns)
        if in_order:
            given = list(terms)[: list(terms).index(name)]
        else:
            given = [other for other in terms if not terms[other].contains(self.term)]
        self.others = {other: terms[other] for other in given}
        if self.units.is_within:  # the subjects' own means stand for the terms between them
            subjects = self.units.roles["strata"].codes
            self.others = {a: b for a, b in self.others.items() if is_within(b.columns, subjects)}

        model = self._model(self.others)
        if not model.df or model.residual_df < 1:
            raise ValueError(self._why_untestable(model))
        choices.require_direction(model.df, f"the term {name!r}", "Leave it out of test=.")
        self.has_nuisance = bool(model.nuisance_basis.size)

    def _model(self, others: Mapping[str, Term]) -> LinearModel:
        roles = self.units.roles
        n_rows = self.study.data.n
        strata = roles["strata"].codes if "strata" in roles else np.zeros(n_rows, np.int64)
        nuisance = joined((other.columns for other in others.values()), n_rows)
        units = roles["subjects"].codes if "subjects" in roles else None
        return LinearModel(ModelTerms(self.term.columns, nuisance, strata).averaged(units))

    def _why_untestable(self, model: LinearModel) -> str:
        name = self.name
        if model.df:
            units = "subjects" if "subjects" in self.units.roles else "rows"
            return (
                f"The term {name!r} cannot be tested: with the other terms it leaves no residual "
                f"among the {units}. Leave a term out, or name the others in test=."
            )
        if not self._model({}).df:
            return (
                f"The term {name!r} is determined by the strata, so it cannot be tested within "
                "them. If they are subjects, pass them as subjects= (--subjects) instead."
            )
        causes = {a: b for a, b in self.others.items() if not self._model({a: b}).df}
        fault = (
            f"The term {name!r} is determined by {' and '.join(map(repr, causes or self.others))}, "
            "so it cannot be tested."
        )
        for cause, term in causes.items():
            if term.is_categorical and term.columns.shape[1] > self.term.columns.shape[1]:
                return (
                    f"{fault} If {cause!r} names cages, donors or the like, leave it out of the "
                    "formula, and pass it as subjects= (--subjects)."
                )
        return fault

    @property
    def is_groups(self) -> bool:
        return self.term.column is not None and self.term.column.categorical

    @property
    def is_main_effect(self) -> bool:
        """A square beside its number is none: the two cannot vary apart."""
        shares_a_variable = any(self.term.variables & a.variables for a in self.others.values())
        return self.is_groups or (self.term.column is not None and not shares_a_variable)

    def _uses_regression(self) -> bool:
        adjust = self.choices.adjust
        if not self.is_main_effect:
            return True
        # To permute three or more visits would take each subject's own trend for an effect.
        if self._has_trends and (not self.is_groups or adjust == "regression"):
            return True
        if not self.has_nuisance or adjust == "matching":
            return False
        has_the_parts = set(self.choices.named_parts or ()) <= set(OFFERED)
        return adjust == "regression" or (has_all_lengths(self.study.data.n) and has_the_parts)

    @property
    def _has_trends(self) -> bool:
        column = self.term.column
        return self.units.is_within and column is not None and len(column.values) > 2

    def run(self, scatter: Scatter) -> Tested:
        by_regression = self._uses_regression()
        roles = dict(self.units.roles)
        if not by_regression and (self.has_nuisance or self.choices.adjust == "matching"):
            roles |= _as_covariates(self.others)
        if self.is_main_effect:
            assert self.term.column is not None
            if self.is_groups:
                roles = {"labels": self.term.column, **roles}
            else:
                roles = {"outcome": self.term.column._replace(name=self.name), **roles}
        study = self.study.with_columns(roles).noting(*self.units.notes)

        if by_regression:
            result = self._regress(study, scatter)
        elif self.is_groups:
            result = run_comparison(study.noting(*self._trend_note()), self._of_matching())
        else:
            result = run_association(study, self._of_matching())

        # The table is of the rows that remain once a level of one row is left out.
        rows = _rows_kept(self.study, study)
        nuisance = joined((other.columns[rows] for other in self.others.values()), len(rows))
        design = study.design
        model = ModelTerms(self.term.columns[rows], nuisance, design.stratum_of_row)
        units = design.unit_of if design.has_subjects else None
        return Tested(result, model, units, rows, scatter.of(study.data))

    def _of_matching(self) -> Choices:
        return replace(self.choices, adjust="matching")

    def _trend_note(self) -> tuple[str, ...]:
        if not self._has_trends:
            return ()
        return (
            f"The levels of {self.name!r} moved within each subject, so a subject's own trend "
            "counts as an effect. adjust='regression' tests the mean trend alone.",
        )

    def _regress(self, study: Study, scatter: Scatter) -> Comparison:
        is_within_subjects = self.units.is_within
        means_only = is_within_subjects or not self.is_main_effect

        # Only a graph feels the subjects' sizes.
        if not means_only or self.choices.equalize is True:
            study = study.equalized_if_needed(self.choices.equalize)
        if not self.is_main_effect:
            study = study.noting(*self._doubts())
        rows = _rows_kept(self.study, study)
        nuisance = {name: other.columns[rows] for name, other in self.others.items()}
        if self.is_groups:
            question = Question.of_groups(study, nuisance)
        elif self.is_main_effect:
            question = Question.of_outcome(study, nuisance)
        else:
            question = Question.of_term(study, self.name, self.term.columns[rows], nuisance)
        terms = question.terms._replace(has_random_effects=is_within_subjects)
        question = replace(question, terms=terms, means_only=means_only)
        return answer(question, self.choices, by_regression=True, scatter=scatter)

    def _doubts(self) -> list[str]:
        """Warn where the test of an interaction or a curve cannot be trusted."""
        doubts = []
        metric = self.study.data.name
        if metric not in ADJUSTABLE:
            doubts.append(
                f"Under metric={metric!r}, effects that multiply counts do not add up, and can "
                f"pass for the term {self.name!r}. For counts, use transform='clr' and the "
                "Euclidean metric."
            )
        least = self._smallest_cell()
        if least is not None and least <= _SMALL_CELL:
            unit = "subject" if "subjects" in self.units.roles else "row"
            doubts.append(
                f"A cell of the term {self.name!r} has only {counted(least, unit)}. If its "
                "variance is larger than the others', the test rejects too often."
            )
        for doubt in doubts:
            warn(doubt, DesignWarning)
        return doubts

    def _smallest_cell(self) -> int | None:
        """Return the fewest independent units that share a value of each categorical factor."""
        factors = [a for a in self.term.factors.values() if a is not None and a.categorical]
        if not factors:
            return None
        cells = cells_of(factors)
        independent = self.units.roles.get("strata" if self.units.is_within else "subjects")
        if independent is not None:
            leaders = np.unique(cells_of([cells, independent]).codes, return_index=True)[1]
            cells = cells.take(leaders)
        return int(np.bincount(cells.codes).min())


def _rows_kept(whole: Study, part: Study) -> Host:
    """Return where the rows of a study lie in the study that it came from."""
    if part.design.rows is None:
        return np.arange(whole.data.n)
    if whole.design.rows is None:
        return part.design.rows
    return np.searchsorted(whole.design.rows, part.design.rows)

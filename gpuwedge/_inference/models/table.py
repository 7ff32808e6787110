"""The table of `anova`: each term's sums of squares, and PERMANOVA's own p-value.

That p-value is the one of vegan's adonis2. The rows are shuffled as they are, with all the other
terms' effects in them, and each pseudo-F is computed anew.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.run import Run
from gpuwedge._inference.least_squares import LinearModel, ModelTerms, basis_of
from gpuwedge._inference.measure.geometry import has_all_lengths
from gpuwedge._inference.measure.scatter import Scatter, SumsOfSquares
from gpuwedge._inference.models.units import is_within
from gpuwedge._inference.parts.permanova import Ratio, pvalue_of, shuffled_ratios
from gpuwedge._inference.question import joined
from gpuwedge._inputs.model_matrix import Term
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.terms import Terms
from gpuwedge._study import Study

_FEWEST_SHUFFLES = 999  # as adonis2 has by default
# Products of numbers for all shuffles: about a second's, and about ten seconds', on one core.
_USUAL_WORK, _MOST_WORK = 2e10, 3e11


class Tested(NamedTuple):
    """A term's result, and the model that it was tested in."""

    result: Comparison
    model: ModelTerms
    units: Host | None
    rows: Host
    """Those of the study that the model has."""
    scatter: Scatter


class _Line(NamedTuple):
    """One line of the table."""

    model: ModelTerms
    whole: ModelTerms
    """The model whose residual is the error."""
    units: Host | None
    scatter: Scatter

    def sums(self) -> SumsOfSquares:
        sums = self.scatter.sums_of_squares(self.model, self.units)
        if self.whole is self.model:
            return sums
        error = self.scatter.sums_of_squares(self.whole, self.units)
        return sums._replace(residual_share=error.residual_share, residual_df=error.residual_df)

    def ratio(self) -> Ratio:
        tested = LinearModel(self.model.averaged(self.units)).tested_basis
        return Ratio(tested, Ratio.of(LinearModel(self.whole.averaged(self.units))).model)

    @property
    def level(self) -> tuple[Any, ...]:
        """What lines have in common that can share their shuffles."""
        codes = self.units, self.model.strata
        return id(self.scatter), *(None if each is None else each.tobytes() for each in codes)


def _pvalues(lines: Mapping[Any, _Line], n_resamples: int, run: Run) -> dict[Any, float]:
    """Return PERMANOVA's p-value of each line for which it is affordable."""
    levels = defaultdict(list)
    for name, line in lines.items():
        if has_all_lengths(line.scatter.data.n):
            levels[line.level].append(name)
    pvalues: dict[Any, float] = {}
    for names in levels.values():
        model, _, units, scatter = lines[names[0]]
        strata = model.averaged(units).strata
        assert strata is not None
        ratios = [lines[name].ratio() for name in names]
        basis = ratios[0].model
        for ratio in ratios[1:]:
            basis = basis_of(np.hstack([basis, ratio.model]))
        work = basis.size * (len(basis) + basis.shape[1])
        n_shuffles = min(n_resamples, max(_FEWEST_SHUFFLES, int(_USUAL_WORK / work)))
        if n_shuffles * work <= _MOST_WORK:
            gram = scatter.gram(units)[0]
            values = shuffled_ratios(gram, strata, basis, ratios, n_shuffles, run)
            pvalues.update(zip(names, map(pvalue_of, values), strict=True))
    return pvalues


def _whole_model(columns: Host, study: Study, scatter: Scatter) -> tuple[_Line, bool]:
    """Return the line of all terms together, and whether its units may be shuffled."""
    design = study.design
    model = ModelTerms(columns, columns[:, :0], design.stratum_of_row)
    is_between = not is_within(columns, design.unit_of)
    units = design.unit_of if design.has_subjects and is_between else None
    return _Line(model, model, units, scatter), is_between


def _totals(
    sums: SumsOfSquares, study: Study, n_units: int, pvalue: float | None
) -> dict[str, Any]:
    def line(df: int, share: float) -> dict[str, Any]:
        return {"df": df, "sum_of_squares": share * sums.total, "partial_r_squared": share}

    totals = {}
    if study.design.n_strata:
        totals["strata"] = line(study.design.n_strata - 1, 1 - sums.share - sums.residual_share)
    tests = {"pseudo_f": sums.pseudo_f, "pvalue_permanova": pvalue}
    totals["model"] = line(sums.df, sums.share) | tests
    totals["residual"] = line(sums.residual_df, sums.residual_share)
    totals["total"] = line(n_units - 1, 1.0)
    return totals


def tabulate(
    formula: str,
    tested: Mapping[str, Tested],
    terms: Mapping[str, Term],
    study: Study,
    scatter: Scatter,
    n_resamples: int,
    sequential: bool,
) -> Terms:
    """Gather the results of some of a formula's terms."""
    columns = joined((term.columns for term in terms.values()), study.data.n)
    lines: dict[str | None, _Line] = {}
    for name, test in tested.items():
        whole = test.model
        if sequential:  # as in any sequential table, the error is what all terms leave
            units = np.arange(len(test.rows)) if test.units is None else test.units
            own = [term.columns[test.rows] for term in terms.values()]
            at_this_level = (each for each in own if not is_within(each, units))
            whole = whole._replace(tested=joined(at_this_level, len(test.rows)))
            if LinearModel(whole.averaged(test.units)).residual_df < 1:
                whole = test.model  # nested cells leave nothing of themselves
        lines[name] = _Line(test.model, whole, test.units, test.scatter)
    of_all, may_shuffle = _whole_model(columns, study, scatter)
    pvalues = _pvalues(lines | ({None: of_all} if may_shuffle else {}), n_resamples, study.run)

    results = {}
    dfs = {}
    squares = {}
    for name, test in tested.items():
        sums = lines[name].sums()
        results[name] = test.result
        if not math.isnan(sums.total):  # else both are estimates, from some of the rows
            results[name] = replace(
                test.result, partial_r_squared=sums.share, pseudo_f=sums.pseudo_f
            )
        if test.units is not None and not math.isnan(sums.total):
            alone = test.scatter.sums_of_squares(test.model.alone(), test.units)
            results[name] = replace(results[name], r_squared=alone.share)
        dfs[name] = sums.df
        squares[name] = sums.share * sums.total

    n_units = study.data.n if of_all.units is None else study.design.n_units
    return Terms(
        formula,
        results,
        dfs,
        sequential=sequential,
        _sums_of_squares=squares,
        _pvalues_permanova={name: pvalues.get(name) for name in tested},
        _totals=_totals(of_all.sums(), study, n_units, pvalues.get(None)),
    )

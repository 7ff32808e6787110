"""``adjust="regression"``: one null for any term of a linear model.

The data stays as it is, and the term is redrawn.

1. The *nuisance* is all that is allowed for: the other terms and the strata. The *regressor* is
   what the nuisance leaves of the tested term. See `model`.
2. The nuisance is taken out of each feature, and out of both sides of each *kernel*, which is a
   matrix of similarities between rows.
3. The regressor is redrawn, freed of the nuisance again, and scaled by its standard error. That is
   done by two *moves*: flipping signs, and shuffling. See `redraws`.
4. Each move gives a p-value, and the larger counts.

The test is approximate. ``python -m bench.audit`` measures its level and its power.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import ALPHA, DesignWarning, counted, warn
from gpuwedge._engine import engine_for, matrix_work
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.run import Resampling
from gpuwedge._inference.lengths import Lengths
from gpuwedge._inference.measure.geometry import (
    MOST_DENSE,
    Geometry,
    Outline,
    has_all_lengths,
    measure_matrix,
    unmeasured,
)
from gpuwedge._inference.measure.scatter import Scatter
from gpuwedge._inference.measure.scores import SCORES
from gpuwedge._inference.nulls.model import Model, on_both_sides
from gpuwedge._inference.nulls.redraws import RedrawJob, Redraws
from gpuwedge._inference.nulls.summary import NullSummary
from gpuwedge._inference.question import ADJUSTABLE, Question
from gpuwedge._inputs.options import check_choice
from gpuwedge._permutation import Engine

_SECONDS_FOR_A_PRODUCT = 1e-10  # on the NumPy back end, for both moves


def _of_many_rows(question: Question) -> Question:
    """Return what is left of a question without a matrix of all distances, or refuse."""
    study = question.study
    if question.features is None:
        raise ValueError(
            f"adjust='regression' needs features, or at most {MOST_DENSE:,} rows. An interaction "
            "and a number within subjects have no other test."
        )
    if not (question.means_only and study.data.name in ADJUSTABLE):
        study = study.noting(
            f"Above {MOST_DENSE:,} rows, adjust='regression' tests the features' means alone, "
            "whatever the metric."
        )
    return replace(question, study=study, means_only=True)


class Regression:
    """The null of one question."""

    def __init__(self, question: Question, choices: Choices, scatter: Scatter) -> None:
        if not has_all_lengths(question.study.data.n):
            question = _of_many_rows(question)
        self.question = question
        self.side = choices.side
        wants_ranks = check_choice("scores", choices.scores, SCORES) == "ranks"
        self.scores = "ranks" if wants_ranks else "values"
        self._scatter = scatter

        self.model = Model(question, scatter)
        choices.require_direction(self.model.df, "what is tested", "Test two groups, or a number.")
        keys = question.study.run.keys
        self._scheme = PermutationScheme.of_draws(self.model.size, choices.n_resamples, keys)

    def engine(self) -> Engine:
        """Choose where to measure and to redraw."""
        study = self.question.study
        data = study.data
        n_features = self.question.features.size if self.question.features else 0
        n_columns = n_features + 2 * min(self.model.size, MOST_DENSE) + 200
        work = _SECONDS_FOR_A_PRODUCT * self._scheme.size * self.model.regressor.size * n_columns
        if has_all_lengths(data.n):
            work += matrix_work(data.n**2 // 2, data.d)
        return engine_for(study.run, data.like, work)

    def measure_residuals(self, engine: Engine, approximate: object) -> Geometry | Outline:
        """Return the geometry of the rows' residuals. Very many rows need none."""
        study = self.question.study
        if not has_all_lengths(study.data.n):
            return unmeasured(study.data, study.run)
        gram, unit = self._scatter.gram()
        gram = on_both_sides(self.model.of_rows.residuals, gram)
        squares = gram.diagonal()[:, None] + gram.diagonal() - (gram + gram.T)
        matrix = np.sqrt(squares.round(13).clip(0))  # so that equal rows stay equal
        del gram, squares
        lengths = Lengths(study.data.n, matrix, partial(np.multiply, unit))
        return measure_matrix(study.data, lengths, study.run, engine, approximate)

    def linear_kernel(self) -> Host:
        """Return the inner products that the distances give the reduced rows' residuals."""
        kernel = self.model.reduced_kernel(self._scatter.gram()[0])
        if np.abs(kernel).max() < 1e-12:  # the nuisance leaves only rounding
            kernel[:] = 0
        return kernel

    def resamplings(self, redraws: Redraws) -> list[Resampling]:
        """Return one for each move."""
        observed = redraws.observed()
        jobs = [partial(RedrawJob, redraws, move, self._scheme) for move in redraws.moves]
        return [Resampling(observed, self._scheme, job) for job in jobs]

    def summary(self, redraws: Redraws) -> NullSummary:
        # To flip every sign changes nothing that a two-sided test sees.
        by_flips = 2.0**-redraws.n_flipped if self.side else 2.0 ** (1 - redraws.n_flipped)
        by_resamples = self._scheme.pvalue(0)
        least_pvalue = max(by_flips, by_resamples)

        study = self.question.study
        if least_pvalue > ALPHA:
            note = f"With {self._scheme.size} resamples no p-value can reach {ALPHA}. Use more."
            if by_flips > by_resamples:
                note = (
                    f"This design has only {counted(redraws.n_flipped, 'independent unit')} to "
                    f"flip, so no p-value can reach {ALPHA}. It needs more subjects or rows."
                )
            warn(note, DesignWarning)
            study = study.noting(note)
        return NullSummary(study, "regression", self.scores, None, redraws.moves, least_pvalue)

"""A null under which labels move: groups, the levels of an outcome, or signs."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.run import Run
from gpuwedge._distances.data import Data
from gpuwedge._engine import graph_engine
from gpuwedge._graphs.build import near_graph_options
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.regressors import Regressors
from gpuwedge._inference.forms.run import Resampling
from gpuwedge._inference.measure.scores import Scores
from gpuwedge._inference.nulls.adjusting import Adjusted
from gpuwedge._inference.nulls.summary import Balance, NullSummary
from gpuwedge._permutation import Engine
from gpuwedge._study import Study

_COST = 8  # of a permutation on the NumPy back end, against one of an unweighted graph


class View(NamedTuple):
    """One set of regressors, and the parts that look at it. Groups have just one."""

    regressors: Regressors
    parts: Collection[str] | None = None
    """None stands for all."""
    name: str = ""
    """Follows the names of its parts, as in "middle, squared"."""
    weight: float = 1.0
    meaning: str = "{}"
    """Wraps the meanings of its parts."""
    without_covariates: Callable[[Any], Any] | None = None
    """Changes a part's form, where the strata leave the groups unlike in the covariates."""


@dataclass(frozen=True)
class Permutations:
    """How the labels move, and the rows that they move over."""

    study: Study
    """Its design is the one that is permuted."""
    views: Sequence[View]
    """The first gives the maps."""
    adjusted: Adjusted
    scores: str
    """What the features are scored by: "ranks" or "values"."""
    side: int
    """See `Choices.side`."""
    is_matched: bool = False
    """Covariates have cut the strata."""
    balance: Balance | None = None

    @property
    def rows(self) -> Data:
        """What is to be measured."""
        return self.adjusted.measured

    def score(self, run: Run, backend: Backend) -> Scores | None:
        """Score the features, if there are any."""
        return self.adjusted.scores(self.views[0].regressors.blocks, self.scores, run, backend)

    def engine(self, choices: Choices) -> Engine:
        """Choose where to measure and to permute."""
        rows = self.rows
        n_regressors = len(self.views[0].regressors.weights)
        cost = _COST + (rows.d + min(rows.n, 1000)) * n_regressors // 100
        options = near_graph_options(rows.n, choices.approximate)
        return graph_engine(self.study.run, rows, options, self.study.n_resamples, cost)

    def resampling(self) -> Resampling:
        is_recoded = any(view.regressors.recoding for view in self.views)
        return Resampling.of_labels(self.study.design, self.study.scheme, is_recoded)

    def summary(self) -> NullSummary:
        study = self.study.noting(*self.adjusted.notes)
        adjust = "matching" if self.is_matched else None
        return NullSummary(study, adjust, self.scores, balance=self.balance)

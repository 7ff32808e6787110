"""The sizes of effects: the shares of the squared distances, and how tight each group is."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._formulas.weights import weighted_edges
from gpuwedge._inference.describe.features import Description
from gpuwedge._inference.describe.groups import (
    DispersionTest,
    GroupSummary,
    near_effect_size,
    pseudo_values,
    rows_for_pseudo_values,
    rows_for_summary,
    summarise_groups,
)
from gpuwedge._inference.forms.form import Coded
from gpuwedge._inference.least_squares import Shares, distance_shares, rows_for_shares
from gpuwedge._inference.lengths import Lengths
from gpuwedge._inference.measure.geometry import Geometry, Outline, has_all_lengths
from gpuwedge._inference.measure.scatter import Scatter
from gpuwedge._inference.nulls.permutations import Permutations
from gpuwedge._inference.parts.evidence import Evidence
from gpuwedge._inference.question import Question
from gpuwedge._permutation import Engine


class Sizes(NamedTuple):
    """See `Comparison` for the fields of the same names."""

    r_squared: float
    partial_r_squared: float
    pseudo_f: float
    effect_size: float = math.nan
    dispersions: tuple[tuple[float, float], ...] = ()
    dispersion_pvalue: float | None = None
    dispersions_within: tuple[float, ...] = ()


def _is_unadjusted(question: Question, null: Permutations) -> bool:
    """Tell whether the measured rows are the given ones, with any mirror images."""
    return null.rows is (question.mirrored or question.study.data)


def _needs_shares(question: Question, null: Permutations) -> bool:
    """Tell whether the geometry's lengths must give the shares. Plain groups' summary has them."""
    is_plain = question.groups is not None and question.terms.is_plain
    return _is_unadjusted(question, null) and not is_plain


def rows_to_describe(question: Question, null: Permutations) -> list[Host]:
    """Return the sets of rows whose lengths stand for all, where those are too many to hold."""
    if has_all_lengths(null.rows.n):
        return []
    key = question.study.run.keys.pilot
    sets = []
    if question.groups is not None:
        sets.append(rows_for_summary(question.groups.samples.codes, key))
        sets.append(rows_for_pseudo_values(question.groups, key))
    if _needs_shares(question, null):
        sets.append(rows_for_shares(question.terms, key))
    return sets


class _FeatureShares(NamedTuple):
    """Shares of the features' summed squares, which are those of squared Euclidean distances."""

    between: float
    explained: float
    unexplained: float

    @classmethod
    def of(cls, description: Description, standardize: bool) -> "_FeatureShares | None":
        total = description.total
        weights = np.ones(len(total))
        if standardize:
            weights = np.divide(1, total, out=np.zeros(len(total)), where=total > 0)
        whole = float(total @ weights)
        if not 0 < whole < math.inf:
            return None
        sums = description.between, description.fit.explained, description.fit.unexplained
        return cls(*(float(of_features @ weights) / whole for of_features in sums))


@dataclass(frozen=True)
class Effects:
    """What the lengths say of the observed labels. It is taken before the geometry is let go."""

    question: Question
    null: Permutations
    engine: Engine
    shares: Shares | None
    summary: GroupSummary | None = None
    dispersion: DispersionTest | None = None

    @classmethod
    def of_permutations(
        cls, question: Question, null: Permutations, geometry: Geometry, engine: Engine
    ) -> "Effects":
        key = question.study.run.keys.pilot
        shares = None
        if _needs_shares(question, null):
            shares = geometry.run_on(
                engine, lambda a: distance_shares(a.lengths, question.terms, key)
            )
        groups = question.groups
        if groups is None:
            return cls(question, null, engine, shares)

        codes = groups.samples.codes
        threads = question.study.run.workers
        summary = geometry.run_on(
            engine, lambda a: summarise_groups(a.lengths, codes, key, threads)
        )
        pseudo = geometry.run_on(engine, lambda a: pseudo_values(a.lengths, groups, key, threads))
        test = (
            None if pseudo is None else DispersionTest(pseudo, null.study, question.terms.nuisance)
        )
        return cls(question, null, engine, shares, summary, test)

    @staticmethod
    def of_regression(question: Question, scatter: Scatter, outline: Outline) -> Sizes:
        """Return the sizes at once, among the units that the term varies over."""
        sums = scatter.sums_of_squares(question.terms, question.subjects)
        alone = scatter.sums_of_squares(question.terms.alone(), question.subjects)
        sizes = Sizes(alone.share, sums.share, sums.pseudo_f)
        groups = question.groups
        if groups is None:
            return sizes

        codes = groups.samples.codes
        key = question.study.run.keys.pilot
        summary = summarise_groups(
            scatter.lengths(lambda: rows_for_summary(codes, key)), codes, key
        )
        sizes = sizes._replace(dispersions=summary.dispersions)
        if question.means_only:
            return sizes
        return sizes._replace(effect_size=near_effect_size(weighted_edges(outline.graph), groups))

    def forms(self) -> dict[str, Coded]:
        """Return what is to be summed with the parts."""
        return {} if self.dispersion is None else self.dispersion.forms()

    def sizes(self, description: Description | None, evidence: Evidence, outline: Outline) -> Sizes:
        """Finish, with what the features and the resamples showed."""
        sizes = self._shares(description)
        if self.summary is None:
            return sizes
        effect_size = near_effect_size(weighted_edges(outline.graph), self.null.study.design)
        sizes = sizes._replace(effect_size=effect_size, dispersions=self.summary.dispersions)
        if self.dispersion is None:
            return sizes
        pvalue = self.dispersion.pvalue(evidence.resampled)
        return sizes._replace(dispersion_pvalue=pvalue, dispersions_within=self.dispersion.means)

    def _shares(self, description: Description | None) -> Sizes:
        question = self.question
        terms = question.terms
        data = question.mirrored or question.study.data
        is_unadjusted = _is_unadjusted(question, self.null)

        # Beyond the matrix, Euclidean features give exactly what some lengths would estimate.
        exact = None
        if description is not None and data.name == "euclidean" and not has_all_lengths(data.n):
            exact = _FeatureShares.of(description, data.standardize)

        of_groups = None
        if self.summary is not None:
            of_groups = exact.between if exact and is_unadjusted else self.summary.r_squared

        # The features' fit is that of the subjects' means, and has no mirror images.
        is_of_rows = question.subjects is None and question.mirrored is None
        if of_groups is not None and terms.is_plain:
            shares = Shares.of(terms, of_groups, 1 - of_groups, of_groups)
        elif exact and is_of_rows and (of_groups is not None or is_unadjusted):
            alone = math.nan if self.shares is None else self.shares.alone
            shares = Shares.of(terms, exact.explained, exact.unexplained, alone)
        else:
            shares = self.shares or self._shares_before_adjusting()

        if of_groups is not None:
            return Sizes(of_groups, shares.partial, shares.pseudo_f)
        alone = shares.partial if terms.is_plain else shares.alone
        return Sizes(alone, shares.partial, shares.pseudo_f)

    def _shares_before_adjusting(self) -> Shares:
        study = self.question.study
        terms = self.question.terms
        key = study.run.keys.pilot
        sets = None if has_all_lengths(study.data.n) else [rows_for_shares(terms, key)]
        lengths = self.engine.searching(study.data, key, lambda search, _: Lengths.of(search, sets))
        return distance_shares(lengths, terms, key)

"""What is asked of a study: whether groups differ, an outcome matters, or one sample is centred."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import listing
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._inference.least_squares import ModelTerms, mean_matrix
from gpuwedge._inputs.centre import read_centre
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.transforms import depth_note
from gpuwedge._study import Study

_OF_DIFFERENCES = "euclidean", "sqeuclidean", "cityblock", "chebyshev", "minkowski", "seuclidean"
ADJUSTABLE = (*_OF_DIFFERENCES, "mahalanobis", "cosine", "correlation")
"""The metrics under which any numbers are a row, so that a fit can be subtracted from one."""


def joined(columns: Iterable[Host], n_rows: int) -> Host:
    """Put some columns side by side. There may be none."""
    return np.hstack([np.empty((n_rows, 0)), *columns])


@dataclass(frozen=True)
class Question:
    """What is tested, and what is allowed for. All arrays have a row for each row of the data."""

    kind: Literal["groups", "outcome", "term", "symmetry", "mean"]
    study: Study
    tested: str
    """The name of an outcome or a term, or the centre of one sample."""
    terms: ModelTerms
    nuisance: Mapping[str, Host]
    """The columns of each covariate or other term, by its name."""
    means_only: bool = False
    """Only the means are tested, and not the whole distribution.

    An interaction needs that: effects that add up in the data do not add up in a curved kernel.
    """
    mirrored: Data | None = None
    """Of one sample: its rows, and then their mirror images."""

    @classmethod
    def of_groups(cls, study: Study, nuisance: Mapping[str, Host]) -> "Question":
        """Ask whether the study's groups differ."""
        study = study.noting(*depth_note(study.data.depths(), study.design.samples))
        terms = ModelTerms.of_groups(study.design, joined(nuisance.values(), study.data.n))
        return cls("groups", study, "", terms, nuisance)

    @classmethod
    def of_term(
        cls, study: Study, name: str, columns: Host, nuisance: Mapping[str, Host]
    ) -> "Question":
        """Ask whether some columns of a model have an effect."""
        others = joined(nuisance.values(), study.data.n)
        terms = ModelTerms(columns, others, study.design.stratum_of_row)
        return cls("term", study, name, terms, nuisance)

    @classmethod
    def of_outcome(cls, study: Study, nuisance: Mapping[str, Host]) -> "Question":
        """Ask whether the rows depend on the study's outcome."""
        outcome = study.columns["outcome"]
        values = np.array(outcome.values)[outcome.codes]
        question = cls.of_term(study, outcome.name or "the outcome", values[:, None], nuisance)
        return replace(question, kind="outcome")

    @classmethod
    def of_one_sample(
        cls, study: Study, against: object, nuisance: Mapping[str, Host]
    ) -> "Question":
        """Ask whether the rows are symmetric about a centre; or with covariates, have that mean."""
        data = study.data
        if data.name not in ADJUSTABLE:
            raise ValueError(
                f"against= mirrors each row, and under metric={data.name!r} a row has no negative. "
                f"Use one of {listing(ADJUSTABLE, 20)}."
            )
        centre = read_centre(against, data.d, data.layout, data.rows.columns if data.rows else None)
        name = "the given row" if np.ptp(centre) else f"{centre[0]:g}"
        centred, mirrored = data.mirrored(centre)
        study = replace(study, source=centred)

        # The mean is tested where each covariate has its mean. A subject counts once in that.
        covariates = joined(nuisance.values(), data.n)
        covariates -= (mean_matrix(study.design.unit_of) @ covariates).mean(axis=0)
        terms = ModelTerms(np.ones((data.n, 1)), covariates, None)
        if nuisance:
            return cls("mean", study, name, terms, nuisance, means_only=True)
        return cls("symmetry", study, name, terms, nuisance, mirrored=mirrored)

    @property
    def groups(self) -> Design | None:
        """Where groups are compared: their design, before any covariate cuts its strata."""
        return self.study.design if self.kind == "groups" else None

    @property
    def subjects(self) -> Host | None:
        """Each row's subject, where effect sizes are those of the subjects' means."""
        design = self.study.design
        return design.unit_of if design.has_subjects else None

    @property
    def is_paired(self) -> bool:
        """Whether no stratum has two units of one group."""
        groups = self.groups
        return groups is not None and len(groups.sizes) > 1 and groups.counts.max() == 1

    @cached_property
    def features(self) -> Features | None:
        """Those of the data as it was given. Distances and objects have none."""
        data = self.study.data
        return None if data.rows is None else Features(data)

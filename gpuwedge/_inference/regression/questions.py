"""The three things that regression can test: groups, the columns of a term, and one sample's mean.

``nuisance`` holds the columns of each thing that is allowed for, by its name.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.least_squares import ModelTerms, mean_matrix
from gpuwedge._inference.permanova import as_permanova
from gpuwedge._inference.regression.analysis import test_by_regression
from gpuwedge._inference.regression.model import Question
from gpuwedge._inference.scatter import Scatter
from gpuwedge._inputs.transforms import depth_note
from gpuwedge._results.comparison import Comparison
from gpuwedge._study import Study


def joined(columns: Iterable[Host], n_rows: int) -> Host:
    """Put some columns side by side. There may be none."""
    return np.hstack([np.empty((n_rows, 0)), *columns])


def _test(
    study: Study,
    terms: ModelTerms,
    nuisance: Mapping[str, Host],
    means_only: bool,
    choices: Choices,
    scatter: Scatter,
) -> Comparison:
    can_curve = (a for a in nuisance.values() if a.shape[1] == 1 and len(np.unique(a)) > 2)
    question = Question(terms, joined(can_curve, study.data.n), tuple(nuisance), means_only)
    scatter = scatter.of(study.data)
    result = test_by_regression(study, question, choices, scatter)
    if choices.is_permanova and terms.strata is not None:
        return as_permanova(result, scatter, terms, study, choices.n_resamples)
    return result


def regress_groups(
    study: Study,
    nuisance: Mapping[str, Host],
    choices: Choices,
    scatter: Scatter,
    means_only: bool = False,
    has_random_effects: bool = False,
) -> Comparison:
    """Test whether a study's groups differ."""
    groups = study.design.samples
    study = study.noting(*depth_note(study.data.depths(), groups))
    terms = ModelTerms.of_groups(study.design, joined(nuisance.values(), study.data.n))
    terms = terms._replace(has_random_effects=has_random_effects)
    result = _test(study, terms, nuisance, means_only, choices.of_groups(groups.names), scatter)
    return result._against(choices.reference, choices.alternative)


def regress_term(
    study: Study,
    name: str,
    columns: Host,
    nuisance: Mapping[str, Host],
    choices: Choices,
    scatter: Scatter,
    means_only: bool = False,
    has_random_effects: bool = False,
) -> Comparison:
    """Test an outcome, or the columns of any other term."""
    design, n_rows = study.design, study.data.n
    strata = design.stratum_of[design.unit_of]
    terms = ModelTerms(columns, joined(nuisance.values(), n_rows), strata, has_random_effects)
    result = _test(study, terms, nuisance, means_only, choices, scatter)
    question = "outcome" if "outcome" in study.columns else "term"
    return replace(result, names=(name,), sizes=(n_rows,), _question=question, _tested=name)


def regress_mean(
    study: Study, centre: str, nuisance: Mapping[str, Host], choices: Choices
) -> Comparison:
    """Test whether the mean is 0 where each covariate has its mean. A subject counts once."""
    n_rows = study.data.n
    covariates = joined(nuisance.values(), n_rows)
    covariates -= (mean_matrix(study.design.unit_of) @ covariates).mean(axis=0)
    terms = ModelTerms(np.ones((n_rows, 1)), covariates, None)
    result = _test(study, terms, nuisance, True, choices, Scatter(study.data, study.run))
    return replace(result, names=(centre,), sizes=(n_rows,), _question="mean", _tested=centre)

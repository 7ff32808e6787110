"""A study's covariates as the columns of a model."""

from collections.abc import Mapping

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import DesignWarning, listing, warn, warn_of_time
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.labels import Factor
from gpuwedge._inputs.roles import covariates_of
from gpuwedge._study import Study

NEWTON_STEPS = 15
"""Of a logistic regression on the covariates."""
_PRODUCTS_A_SECOND = 2e10


def _refuse_separation(name: str, covariate: Factor, labels: Host) -> None:
    """Raise if each of a covariate's few values is in one group only."""
    n_values = len(covariate.values)
    n_groups = int(labels.max()) + 1
    repeats_categories = covariate.categorical and 2 * n_values <= len(labels)
    n_cells = len(np.unique(covariate.codes * n_groups + labels))
    if (n_values <= n_groups or repeats_categories) and n_cells == n_values:
        raise ValueError(
            f"The covariate {name!r} tells the groups apart by itself: each of its values is in "
            "one group only. Allowing for it leaves nothing to compare. Leave it out; if its "
            "values are donors or the like, pass it as subjects."
        )


def _columns(name: str, covariate: Factor) -> Host:
    """Return a covariate's numbers, or a column for each of its categories."""
    values = covariate.values
    if not covariate.categorical:
        numbers = np.array(values, np.float64)
        return (numbers / np.abs(numbers).max())[covariate.codes, None]
    if 2 * len(values) > len(covariate.codes):
        raise ValueError(
            f"The covariate {name!r} has {len(values):,} different values that are no numbers, "
            f"such as {listing(values, 3)}. As categories they would leave nothing to compare. "
            "Make them numbers, or leave it out."
        )
    return 1.0 * (covariate.codes[:, None] == np.arange(len(values)))


def _check_time(covariates: Mapping[str, Factor], design: Design) -> None:
    """Each category is a term of the logistic regressions, whose time grows with their square."""
    sizes = {name: len(factor.values) for name, factor in covariates.items() if factor.categorical}
    n_terms = sum(sizes.values())
    if not sizes or 2 * n_terms > len(design.unit_of):
        return
    products = NEWTON_STEPS * len(design.unit_counts) * n_terms**2 * (design.n_units + n_terms)
    work = f"Allowing for the {n_terms:,} categories of {listing(sizes)}"
    warn_of_time(work, products / _PRODUCTS_A_SECOND, "As strata they cost nothing.")


def nuisance_columns(study: Study) -> dict[str, Host]:
    """Return the rows' columns of each covariate that is not constant."""
    covariates = covariates_of(study.columns)
    _check_time(covariates, study.design)
    columns = {}
    for name, covariate in covariates.items():
        if len(covariate.values) == 1:
            warn(f"The covariate {name!r} is constant, so it was left out.", DesignWarning)
            continue
        if study.has_groups:
            _refuse_separation(name, covariate, study.design.samples.codes)
        columns[name] = _columns(name, covariate)
    return columns

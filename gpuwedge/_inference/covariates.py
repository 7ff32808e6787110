"""Covariates as small strata and adjusted data, which the plain test then takes.

The null is that the groups do not differ at equal covariates. Two steps are needed.

1. A unit's *propensity* is its chance of each group, given its covariates. Labels move only within
   runs of a few units of nearly equal propensity. Alone, that is valid but weak.
2. What the covariates explain of the data is taken out, without the labels. It is only *shrunk*,
   down to the level of the noise. Removing all of it would leave a hole in the noise, which in many
   dimensions the graph can see.

The propensities are estimated, so the test is approximate.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.messages import DesignWarning, counted, listing, warn, warn_of_time
from gpuwedge._core.order import word
from gpuwedge._distances.features import Features
from gpuwedge._inference.blocks import Blocks
from gpuwedge._inputs.design import Design, with_strata
from gpuwedge._inputs.labels import Factor
from gpuwedge._inputs.roles import covariates_of
from gpuwedge._study import Study

_RUN = 5  # units in a stratum, for each group
_PENALTY, _NEWTON_STEPS = 0.5, 15
_PRODUCTS_A_SECOND = 2e10
_UNITS_FOR_A_KNOT, _MOST_KNOTS = 150, 12
_LITTLE_OVERLAP = 0.4  # of the labels that could move without the covariates
_MOST_MADE_DENSE = 2**24  # entries of sparse data, which adjusting for covariates fills in
_OF_DIFFERENCES = "euclidean", "sqeuclidean", "cityblock", "chebyshev", "minkowski", "seuclidean"
_ADJUSTABLE = (*_OF_DIFFERENCES, "mahalanobis", "cosine", "correlation")


class Balance(NamedTuple):
    """How the strata came out. Imbalance is the largest gap between two groups' means, in sds."""

    mixed_rows: int
    imbalance: dict[str, tuple[float, float]]
    """For each covariate, before and within the strata."""


def _columns(name: str, factor: Factor, design: Design) -> Host:
    """Return a covariate's numbers, or a column for each of its categories."""
    codes, values, labels = factor.codes, factor.values, design.samples.codes
    if len(values) == 1:
        warn(f"The covariate {name!r} is constant, so it was left out.", DesignWarning)
        return np.empty((len(codes), 0))
    numeric = not factor.categorical
    few = len(values) <= len(design.samples.names) or (
        not numeric and 2 * len(values) <= len(codes)
    )
    if few and len(np.unique(codes * len(design.samples.names) + labels)) == len(values):
        raise ValueError(
            f"The covariate {name!r} tells the groups apart by itself: each of its values is in "
            "one group only. Allowing for it leaves nothing to compare. Leave it out; if its "
            "values are donors or the like, pass it as subjects."
        )
    if numeric:
        numbers = np.array(values, np.float64)
        return (numbers / np.abs(numbers).max())[codes, None]
    if 2 * len(values) > len(codes):
        raise ValueError(
            f"The covariate {name!r} has {len(values):,} different values that are no numbers, "
            f"such "
            f"as {listing(values, 3)}. As categories they would leave nothing to compare. Make "
            "them numbers, or leave it out."
        )
    return 1.0 * (codes[:, None] == np.arange(len(values)))


def _terms(columns: Host, blocks: Blocks) -> Host:
    """Return each column and its square; and with many units, its bends at some quantiles."""
    sds = columns.std(axis=0)
    z = (columns - columns.mean(axis=0))[:, sds > 0] / sds[sds > 0]
    curved = z[:, np.array([len(np.unique(column)) > 2 for column in z.T], bool)]
    knots = min(_MOST_KNOTS, blocks.size // (_UNITS_FOR_A_KNOT * max(curved.shape[1], 1)))
    quantiles = np.quantile(curved, np.arange(1, knots + 1) / (knots + 1), axis=0)
    terms = blocks.centred(np.hstack([z, curved**2, *(np.abs(curved - at) for at in quantiles)]))
    sds = terms.std(axis=0)
    return terms[:, sds > 1e-9] / sds[sds > 1e-9]


def _log_odds(terms: Host, member: Host, shares: Host) -> Host:
    """Fit a lightly penalised logistic regression, which starts from each stratum's share."""
    from scipy.special import expit, logit

    x, offset = np.column_stack([np.ones(len(terms)), terms]), logit(shares.clip(1e-6, 1 - 1e-6))
    b = np.zeros(x.shape[1])
    for _ in range(_NEWTON_STEPS):
        p = expit(offset + x @ b)
        curvature = (x.T * (p * (1 - p))) @ x + _PENALTY * np.eye(len(b))
        step = np.linalg.solve(curvature, x.T @ (member - p) - _PENALTY * b)
        b += step / max(1, np.abs(step).max())  # a rare group's full step can overshoot
    return x @ b


def _runs(scores: Host, members: Host, size: int, key: np.uint64) -> list[Host]:
    """Halve some units along their scores' main direction, until runs of ``size`` are left."""
    number, of_members = len(members) // size, scores[members]
    if number < 2 or not np.ptp(of_members, axis=0).any():
        return [members]
    of_members = of_members - of_members.mean(axis=0)
    along = (of_members * np.linalg.eigh(of_members.T @ of_members)[1][:, -1]).sum(axis=1)
    order = np.lexsort((word(key, members), along))  # the rows' order may follow the labels
    cut = number // 2 * len(members) // number
    if len(changes := np.flatnonzero(np.diff(along[order])) + 1):  # equal units stay together
        cut = changes[np.abs(changes - cut).argmin()]
    return [
        run for half in np.split(members[order], [cut]) for run in _runs(scores, half, size, key)
    ]


def _imbalance(columns: Host, design: Design) -> float:
    """Return the largest gap between two groups' means within the strata, in sds."""
    shares, stratum = design.counts / design.sizes[:, None], design.stratum_of
    excess = (design.group_of_unit[:, None] == np.arange(shares.shape[1])) - shares[stratum]
    rest = 1 - np.array(design.unit_counts) / design.n_units
    factors = rest / np.maximum((design.counts * (1 - shares)).sum(axis=0), 1e-9)
    gaps = np.ptp((excess.T @ columns) * factors[:, None], axis=0)
    return float((gaps / (columns.std(axis=0) + 1e-300)).max(initial=0))


def _check_overlap(design: Design, strata: Design, names: list[str]) -> int:
    """Refuse groups that their covariates keep apart. Return the rows that can be compared."""
    mixed = strata.counts.max(axis=1) < strata.sizes
    rows = int(mixed[strata.stratum_of][strata.unit_of].sum())
    # Sorting by propensity mixes the one run at the boundary, however far apart the groups lie.
    at_boundary = strata.movable <= _RUN and mixed.sum() < strata.counts.shape[1] < len(mixed)
    if not strata.movable or (at_boundary and 4 * strata.movable <= design.movable):
        raise ValueError(
            f"The groups do not overlap in the covariates {listing(names)}: those tell them apart "
            "entirely. A difference between the groups cannot be told from their effect."
        )
    if strata.movable < _LITTLE_OVERLAP * design.movable:
        warn(
            f"The groups hardly overlap in the covariates {listing(names)}: only "
            f"{strata.movable:,} of {counted(design.movable, 'label')} can still move. The test "
            f"has little power, and speaks only of the {rows:,} rows that lie among another "
            "group's.",
            DesignWarning,
        )
    return rows


def _check_time(covariates: Mapping[str, Factor], blocks: Blocks) -> None:
    """Each category is a term of the logistic regressions, whose time grows with their square."""
    sizes = {name: len(factor.values) for name, factor in covariates.items() if factor.categorical}
    if sizes and 2 * (terms := sum(sizes.values())) <= len(blocks.design.unit_of):
        products = _NEWTON_STEPS * blocks.n_groups * terms**2 * (blocks.size + terms)
        work = f"Allowing for the {terms:,} categories of {listing(sizes)}"
        warn_of_time(work, products / _PRODUCTS_A_SECOND, "As strata they cost nothing.")


def stratify(
    covariates: Mapping[str, Factor], blocks: Blocks, key: np.uint64
) -> tuple[Design, Host, Balance]:
    """Return the design with its small strata, the terms to adjust for, and the balance."""
    design = blocks.design
    _check_time(covariates, blocks)
    of_rows = {name: _columns(name, factor, design) for name, factor in covariates.items()}
    columns = {name: blocks.means(of_rows_column) for name, of_rows_column in of_rows.items()}
    terms = _terms(np.hstack(list(columns.values())), blocks)
    members = design.group_of_unit[:, None] == np.arange(blocks.share.shape[1])
    shares = blocks.share[blocks.stratum]
    scores = np.column_stack(
        [_log_odds(terms, *pair) for pair in zip(members.T, shares.T, strict=True)]
    )
    run_of = np.empty(blocks.size, np.int64)
    for _, of_rows_column in groups_of(blocks.stratum):
        for run in _runs(scores.round(9), of_rows_column, _RUN * blocks.n_groups, key):
            run_of[run] = run[0]
    strata = with_strata(design, run_of[design.unit_of])
    mixed_rows, leaders = (
        _check_overlap(design, strata, list(columns)),
        np.empty(blocks.size, np.int64),
    )
    leaders[strata.unit_of] = design.unit_of
    plain = with_strata(design, 0 * design.unit_of)
    before = np.empty(blocks.size, np.int64)
    before[plain.unit_of] = design.unit_of
    imbalance = {
        name: (
            _imbalance(of_rows_column[before], plain),
            _imbalance(of_rows_column[leaders], strata),
        )
        for name, of_rows_column in columns.items()
        if of_rows_column.size
    }
    return strata, terms, Balance(mixed_rows, imbalance)


def adjusted(features: Features, terms: Host, blocks: Blocks, standardize: bool) -> Host:
    """Return the features, less the share of the covariates' fit that stands above the noise."""
    from scipy.special import chdtri

    left, sizes, _ = np.linalg.svd(terms, full_matrices=False)
    directions = left[:, sizes > 1e-8 * sizes.max(initial=0)]  # collinear terms add none
    rank = directions.shape[1]
    free = max(blocks.size - len(blocks.share) - rank, 1)
    fits, noise, scales = (
        np.empty((rank, features.size)),
        np.empty(features.size),
        np.ones(features.size),
    )
    for span in features.blocks():
        block = blocks.centred(blocks.means(features.dense(span)))
        fits[:, span] = directions.T @ block
        squares = np.square(block).sum(axis=0)
        noise[span] = np.maximum(squares - np.square(fits[:, span]).sum(axis=0), 0) / free
        scales[span] = np.sqrt(squares) + 1e-150 if standardize else 1
    # A feature that the covariates plainly act on is shrunk by itself. The others hide it.
    energy = np.square(fits).sum(axis=0)
    plain = energy > chdtri(rank, 0.05 / features.size) * noise
    kept = fits * np.where(plain, np.sqrt(rank * noise / np.maximum(energy, 1e-300)), 1)
    energies, axes = np.linalg.eigh((kept / scales) @ (kept / scales).T)
    shares = np.sqrt(np.minimum(1, (noise / scales**2).sum() / np.maximum(energies, 1e-300)))
    removed = fits - (axes * shares) @ axes.T @ kept
    of_rows, adjusted_values = (
        directions[blocks.design.unit_of],
        roomy_empty((features.n, features.size), np.float64),
    )
    for span in features.blocks():
        adjusted_values[:, span] = features.dense(span) - of_rows @ removed[:, span]
    return adjusted_values


def allowing_for_covariates(study: Study) -> tuple[Study, Balance | None]:
    """Return the study with small strata and adjusted data, and how those strata came out."""
    given = covariates_of(study.columns)
    if not given:
        return study, None
    data, blocks = study.data, Blocks(study.design, study.scheme, math.inf)
    design, terms, balance = stratify(given, blocks, study.run.keys.thinning)
    study = replace(study, design=design)
    too_large = data.rows is not None and data.rows.is_sparse and data.n * data.d > _MOST_MADE_DENSE
    if data.name not in _ADJUSTABLE or too_large:
        what = "Sparse data of this size" if too_large else f"Data under metric={data.name!r}"
        note = f"{what} cannot be adjusted. Only strata allow for the covariates, with less power."
        return study.noting(note), balance
    if terms.shape[1]:
        features = Features(data)
        scaled = (data.standardize and not features.rescaled) or data.name in (
            "seuclidean",
            "mahalanobis",
        )
        values = adjusted(features, terms, blocks, scaled)
        study = replace(
            study, source=data.with_values(values, data.standardize and not features.rescaled)
        )
    return study, balance

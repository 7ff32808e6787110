"""What the features' own values say of the groups or the outcome: means, differences and t."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, densified, is_sparse
from gpuwedge._core.messages import listing
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.features import Features
from gpuwedge._inference.least_squares import (
    Fit,
    LinearModel,
    group_effects,
    mean_matrix,
    sum_matrix,
)
from gpuwedge._inference.question import Question

_MOST_DENSIFIED = 2**22  # entries, up to which sparse data gets the last bits of dense data
_CLEARLY = 1e-3  # the p-value from which the groups differ in a feature's missing values


class Description(NamedTuple):
    """Each array has a value for each feature, along its last axis."""

    mean: Host
    total: Host
    between: Host
    """Sums of squares: in all, and between the groups."""
    difference: Host
    """Of the means within strata: the first group's less the second's, or else their range."""
    spread_difference: Host
    """The same of the standard deviations."""
    means: Host
    missing: Host
    """For each group: its mean, and its share of missing values."""
    fit: Fit


def _contrast(of_groups: Host) -> Host:
    return of_groups[0] - of_groups[1] if len(of_groups) == 2 else np.ptp(of_groups, axis=0)


class _Describer:
    """Describes a few features at a time. Without groups, all rows count as one."""

    def __init__(self, question: Question) -> None:
        n_rows = question.study.data.n
        self._design = question.groups
        self._codes = np.zeros(n_rows, np.int64) if not self._design else self._design.samples.codes
        self._members = sum_matrix(self._codes)
        self._sizes = np.bincount(self._codes)[:, None]
        self._has_nuisance = bool(question.terms.nuisance.size)

        # A subject counts by its mean.
        subjects = question.subjects
        self._of_subjects = None if subjects is None else mean_matrix(subjects)
        self._model = LinearModel(question.terms.averaged(subjects))

    def _fit(self, values: Any) -> Fit:
        if self._of_subjects is None:
            return self._model.fit(values)
        if is_sparse(values):
            return self._model.fit((self._of_subjects @ values).toarray())
        is_present = ~np.isnan(values)
        sums = self._of_subjects @ np.where(is_present, values, 0)
        return self._model.fit(sums / (self._of_subjects @ is_present))

    def _range_of_means(self, values: Any, means: Host, gaps: Host | None) -> Host:
        """Return the range of several groups' means, within any strata."""
        design = self._design
        if design is None or not design.restricted:
            return _contrast(means)
        if gaps is not None:
            values = np.where(gaps, means[self._codes], values)
        return _contrast(group_effects(mean_matrix(design.unit_of) @ values, design))

    def __call__(self, values: Any) -> Description:
        fit = self._fit(values)

        # From each feature's least value, a large mean costs the squares no digits.
        offset = np.zeros(values.shape[1])
        gaps = None
        present = self._sizes
        if not is_sparse(values):
            offset = np.nan_to_num(np.fmin.reduce(values))
            values = values - offset
            is_missing = np.isnan(values)
            if is_missing.any():
                gaps = is_missing
                values[gaps] = 0
                present = self._members @ (~gaps * 1.0)
        missing = np.broadcast_to(1 - present / self._sizes, (len(present), len(offset)))
        present = np.maximum(present, 1)

        sums = densified(self._members @ values)
        squares = densified(self._members @ (values * values))
        means = sums / present
        mean = sums.sum(axis=0) / present.sum(axis=0)
        within = np.maximum(squares - sums * means, 0)
        between = (present * (means - mean) ** 2).sum(axis=0)
        sds = np.sqrt(within / np.maximum(present - 1, 1))

        difference = fit.coefficient
        if len(means) > 2 and not self._has_nuisance:
            difference = self._range_of_means(values, means, gaps)
        return Description(
            mean=mean + offset,
            total=between + within.sum(axis=0),
            between=between,
            difference=difference,
            spread_difference=_contrast(sds),
            means=np.where(missing < 1, means + offset, np.nan),
            missing=missing,
            fit=fit,
        )


def describe_features(features: Features, question: Question) -> Description:
    """Describe all features."""
    describer = _Describer(question)
    stays_sparse = features.is_sparse and features.n * features.size > _MOST_DENSIFIED

    def describe(span: slice) -> Description:
        # In one layout, all containers get the same last bits from BLAS.
        values = (
            features.sparse(span) if stays_sparse else np.ascontiguousarray(features.dense(span))
        )
        with np.errstate(all="ignore"):  # as for values near 1e200
            return describer(values)

    pieces = map_tasks(describe, features.blocks(stays_sparse), question.study.run.workers)
    *arrays, fits = zip(*pieces, strict=True)
    joined = [np.concatenate(of_pieces, axis=-1) for of_pieces in arrays]
    return Description._make([*joined, Fit(*np.concatenate(fits, axis=-1))])


def missing_note(missing: Host, sizes: Sequence[int], names: Host) -> tuple[str, ...]:
    """Name the features whose share of missing values differs between the groups."""
    from scipy.special import chdtrc

    if not missing.any():
        return ()
    counts = np.array(sizes)[:, None]
    share = (missing * counts).sum(axis=0) / counts.sum()
    variance = np.maximum(share * (1 - share), 1e-9)
    chi_squared = (counts * (missing - share) ** 2).sum(axis=0) / variance
    is_unequal = chdtrc(len(counts) - 1, chi_squared) < _CLEARLY / len(share)
    if not is_unequal.any():
        return ()
    return (
        "The groups differ in their share of missing values in "
        f"{listing(names[is_unequal].tolist())}. That alone is a difference.",
    )

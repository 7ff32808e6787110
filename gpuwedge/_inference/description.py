"""What the features' own values say of the groups or the outcome: means, differences and t."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, is_sparse
from gpuwedge._core.messages import listing
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.features import Features
from gpuwedge._inference.blocks import densified, group_effects
from gpuwedge._inference.least_squares import Fit, LinearModel, ModelTerms, mean_matrix
from gpuwedge._inputs.design import Design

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
    def __init__(self, terms: ModelTerms, design: Design | None, subjects: Host | None) -> None:
        from scipy import sparse

        size, self._design = len(terms.nuisance), design
        self._codes = np.zeros(size, np.int64) if design is None else design.samples.codes
        self._groups = sparse.csr_array((np.ones(size), (self._codes, np.arange(size))))
        self._sizes = np.bincount(self._codes)[:, None]
        self._of_subjects = None if subjects is None else mean_matrix(subjects)
        self._has_nuisance = bool(terms.nuisance.size)
        self._model = LinearModel(terms.averaged(subjects))

    def _fit(self, values: Any) -> Fit:
        if self._of_subjects is None:
            return self._model.fit(values)
        if is_sparse(values):
            return self._model.fit((self._of_subjects @ values).toarray())
        present = values == values
        return self._model.fit(
            self._of_subjects @ np.where(present, values, 0) / (self._of_subjects @ present)
        )

    def __call__(self, values: Any) -> Description:
        fit, offset, present = self._fit(values), np.zeros(values.shape[1]), self._sizes
        if not is_sparse(values):
            offset = np.nan_to_num(np.fmin.reduce(values))
            values = values - offset
            if (gaps := np.isnan(values)).any():
                values[gaps], present = 0, self._groups @ (~gaps * 1.0)
        missing, present = (
            np.broadcast_to(1 - present / self._sizes, (len(present), len(offset))),
            np.maximum(present, 1),
        )
        sums, squares = (
            densified(self._groups @ values),
            densified(self._groups @ (values * values)),
        )
        means, mean = sums / present, sums.sum(axis=0) / present.sum(axis=0)
        within, between = (
            np.maximum(squares - sums * means, 0),
            (present * (means - mean) ** 2).sum(axis=0),
        )
        sds, difference, design = (
            np.sqrt(within / np.maximum(present - 1, 1)),
            fit.coefficient,
            self._design,
        )
        if design is not None and len(means) > 2 and not self._has_nuisance:
            difference = _contrast(means)
            if design.restricted:
                filled = np.where(gaps, means[self._codes], values) if missing.any() else values
                difference = _contrast(group_effects(mean_matrix(design.unit_of) @ filled, design))
        total, means = between + within.sum(axis=0), np.where(missing < 1, means + offset, np.nan)
        return Description(
            mean + offset, total, between, difference, _contrast(sds), means, missing, fit
        )


def describe_features(
    features: Features,
    terms: ModelTerms,
    design: Design | None,
    subjects: Host | None,
    workers: int,
) -> Description:
    """Describe all features. ``design`` is None without groups. A subject counts by its mean."""
    describer = _Describer(terms, design, subjects)
    stays_sparse = features.is_sparse and features.n * features.size > _MOST_DENSIFIED

    def describe(span: slice) -> Description:
        values = features.sparse(span) if stays_sparse else features.dense(span)
        with np.errstate(all="ignore"):  # as for values near 1e200
            return describer(values)

    *arrays, fits = zip(*map_tasks(describe, features.blocks(stays_sparse), workers), strict=True)
    joined = [np.concatenate(pieces, axis=-1) for pieces in arrays]
    return Description._make([*joined, Fit(*np.concatenate(fits, axis=-1))])


def missing_note(missing: Host, sizes: Sequence[int], names: Host) -> tuple[str, ...]:
    """Name the features whose share of missing values differs between the groups."""
    from scipy.special import chdtrc

    if not missing.any():
        return ()
    counts = np.array(sizes)[:, None]
    share = (missing * counts).sum(axis=0) / counts.sum()
    chi_squared = (counts * (missing - share) ** 2).sum(axis=0) / np.maximum(
        share * (1 - share), 1e-9
    )
    if not (unequal := chdtrc(len(counts) - 1, chi_squared) < _CLEARLY / len(share)).any():
        return ()
    return (
        f"The groups differ in their share of missing values in "
        f"{listing(names[unequal].tolist())}. "
        "That alone is a difference.",
    )

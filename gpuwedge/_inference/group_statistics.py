"""The statistics of the table R_ab, the summed weights between groups a and b.

"within", "between" and "all" are squared Mahalanobis distances of parts of the table from their
means, and "sum" adds the first two (Song and Chen, 2022). "weighted" is the z-score of
sum R_aa / (n_a - 1). Directions without variance are left out, and so are their degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np

from gpuwedge._backends.jobs import group_pairs, pair_numbers
from gpuwedge._backends.ordered import ordered_product, ordered_sum
from gpuwedge._core.arrays import Array, Host, asarray_like, namespace
from gpuwedge._formulas.moments.groups import GroupMoments
from gpuwedge._formulas.statistics import normal_tail
from gpuwedge._inputs.design import Design

GROUP_NAMES = ("weighted", "within", "between", "sum", "all")

MOST_GROUPS_IN_FULL = 24
"""With more groups than this, no covariance matrix of the whole table is formed."""

_NO_VARIANCE = 1e-9  # an eigenvalue, as a share of the largest


@dataclass(frozen=True)
class Quadratic:
    """Of some centred entries x: sum(diagonal x²) + sum(factors (matrix g)²).

    g is x itself or, with ``members``, each group's total of the entries listed in its column.
    """

    rows: slice
    df: int | None
    """None where the statistic has no χ² limit."""
    diagonal: Host | None = None
    matrix: Host | None = None
    factors: Host | None = None
    members: Host | None = None

    def values(self, centred: Array) -> Array:
        xp, own = namespace(centred), centred[self.rows, :]
        total = own[0, :] * 0.0 + 0.0
        if self.diagonal is not None:
            total += ordered_sum(own * own * asarray_like(self.diagonal[:, None], own))
        if self.matrix is not None and self.factors is not None and len(self.matrix):
            if self.members is not None:
                own = ordered_sum(xp.take(centred, asarray_like(self.members, own), axis=0))
            turned = ordered_product(self.matrix, own)
            total += ordered_sum(turned * turned * asarray_like(self.factors[:, None], own))
        return total


def _in_full(moments: GroupMoments, rows: slice) -> Quadratic:
    a, b = (side[rows] for side in group_pairs(len(moments.means)))
    variances = moments.variances((a, b))
    scale = np.divide(1, np.sqrt(variances), out=np.zeros(len(a)), where=variances > 0)
    correlation = moments.covariance((a[:, None], b[:, None]), (a, b)) * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _NO_VARIANCE * max(values[-1], 1)
    return Quadratic(rows, int(kept.sum()), None, vectors.T[kept] * scale, 1 / values[kept])


def _through_group_totals(moments: GroupMoments, rows: slice) -> Quadratic:
    """Under the unrestricted null, the covariance is diagonal but for K directions.

    Let D hold each entry's pairs of units, and A say which groups it involves. The covariance is
    alpha D + D A Q A' D. Its inverse differs from that of alpha D only through the totals A' x.
    """
    (kind,) = moments.kinds
    counts, n, size = kind.counts, kind.counts.sum(), len(kind.counts)
    a, b = (side[rows] for side in group_pairs(size))
    pairs = np.where(a == b, counts[a] * (counts[a] - 1) / 2, counts[a] * counts[b])
    alpha, beta = 2 * kind.rest / (n * (n - 3)), kind.slopes[-1, -1] / (n - 1)
    q = (beta - alpha / (n - 2)) * (np.diag(1 / counts) - 1 / n) - alpha / (2 * n * (n - 1))
    gram = np.zeros((size, size))  # A' D A
    for first in (a, b):
        for second in (a, b):
            np.add.at(gram, (first, second), pairs)
    root = np.linalg.cholesky(gram)
    values, vectors = np.linalg.eigh(alpha * np.eye(size) + root.T @ q @ root)
    kept = values > _NO_VARIANCE * max(values[-1], alpha)
    factors = np.divide(1, values, out=np.zeros(size), where=kept) - (alpha and 1 / alpha)
    numbers, own = pair_numbers(size), np.eye(size, dtype=bool)
    members = (
        numbers[~own].reshape(size, -1).T if rows.start else np.vstack([numbers, numbers[own]])
    )
    df = int(kept.sum()) + (len(pairs) - size if alpha else 0)
    matrix = vectors.T @ np.linalg.inv(root)
    return Quadratic(rows, df, 1 / (alpha * pairs) if alpha else None, matrix, factors, members)


def _squared_z_scores(moments: GroupMoments, rows: slice) -> Quadratic:
    """With many groups and a restricted null, the correlations are left out."""
    a, b = (side[rows] for side in group_pairs(len(moments.means)))
    variances = moments.variances((a, b))
    inverse = np.divide(1, variances, out=np.zeros(len(a)), where=variances > 0)
    return Quadratic(rows, None if variances.any() else 0, inverse)


@dataclass(frozen=True)
class GroupStatistics:
    """The `Scorer` of all five, in the order of `GROUP_NAMES`."""

    means: Host
    total: int
    contrast: Host
    """The coefficients of R_aa in the weighted z-score."""
    forms: dict[str, Quadratic]

    @classmethod
    def of(cls, moments: GroupMoments, total: int, design: Design) -> "GroupStatistics":
        size = len(moments.means)
        make = _in_full
        if size > MOST_GROUPS_IN_FULL:
            make = _squared_z_scores if design.restricted else _through_group_totals
        forms = {
            "within": _in_full(moments, slice(0, size)),
            "between": make(moments, slice(size, None)),
            "all": make(moments, slice(0, None)),
        }
        own, contrast = np.arange(size), 1 / (np.array(design.unit_counts) - 1)
        variance = contrast @ moments.covariance((own[:, None],) * 2, (own, own)) @ contrast
        varies = variance > (contrast @ np.sqrt(moments.noise((own, own)))) ** 2
        contrast = contrast / np.sqrt(variance) if varies else 0 * contrast
        return cls(moments.means[group_pairs(size)], total, contrast, forms)

    def values(self, sums: Array) -> Array:
        xp = namespace(sums)
        if sums.ndim == 3:  # two groups are drawn as the two-sample test draws them
            first, second = sums[0, 0, :], sums[0, 1, :]
            sums = xp.stack([first, second, (first + second - self.total) * -1.0])
        centred = sums - asarray_like(self.means[:, None], sums)
        own = centred[: len(self.contrast), :]
        weighted = ordered_sum(own * asarray_like(self.contrast[:, None], sums)) + 0.0
        within, between, everything = (form.values(centred) for form in self.forms.values())
        return xp.stack([weighted, within, between, within + between, everything])

    def scores(self, values: Array) -> list[Array]:
        return [values[at, :] for at in range(len(GROUP_NAMES))]

    def informative(self, name: str) -> bool:
        """Tell whether a statistic varies under the null."""
        if name == "weighted":
            return bool(self.contrast.any())
        return self.forms["all" if name == "sum" else name].df != 0

    def asymptotic(self, observed: dict[str, float]) -> dict[str, float | None]:
        """Return the asymptotic p-values. That of "sum" is Bonferroni's bound from its parts."""
        from scipy.special import chdtrc

        found: dict[str, float | None] = {
            "weighted": normal_tail(observed["weighted"]) if self.contrast.any() else 1.0
        }
        for name, form in self.forms.items():
            tail = float(chdtrc(form.df, max(observed[name], 0))) if form.df else 1.0
            found[name] = None if form.df is None else tail
        within, between = found["within"], found["between"]
        found["sum"] = (
            None if within is None or between is None else min(1, 2 * within, 2 * between) * 1.0
        )
        return found

"""What a result says of its null scheme."""

from typing import NamedTuple

from gpuwedge._study import Study


class Balance(NamedTuple):
    """How the strata came out. Imbalance is the largest gap between two groups' means, in sds."""

    mixed_rows: int
    imbalance: dict[str, tuple[float, float]]
    """For each covariate, before and within the strata."""


class NullSummary(NamedTuple):
    """See `Comparison` for the fields of the same names."""

    study: Study
    """Its design is the one that was resampled, with all notes so far."""
    adjust: str | None
    scores: str
    balance: Balance | None = None
    moves: tuple[str, ...] = ()
    least_pvalue: float | None = None

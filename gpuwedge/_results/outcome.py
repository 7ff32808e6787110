"""One statistic with its p-values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gpuwedge._core.arrays import Host, read_only
from gpuwedge._results.stored import Stored


def _value(source: Any) -> Any:
    return source() if callable(source) else source


@dataclass(frozen=True)
class Outcome(Stored):
    """One statistic with its p-values.

    Attributes
    ----------
    statistic : float
    pvalue_asymptotic : float or None
        From the limiting distribution; None where the design gives no ground for one.
    pvalue_permutation : float or None
        (1 + b) / (1 + B) where b of B resamples are at least as extreme, or b / B where they are
        all the labellings. None without resamples.
    """

    statistic: float
    pvalue_asymptotic: float | None
    pvalue_permutation: float | None
    _null: Callable[[], Host] | Host | None = field(repr=False, compare=False)
    _corrected: Callable[[], float] | float | None = field(repr=False, compare=False)

    @property
    def pvalue(self) -> float | None:
        """The permutation p-value where there is one, and else the asymptotic one."""
        return (
            self.pvalue_asymptotic if self.pvalue_permutation is None else self.pvalue_permutation
        )

    @cached_property
    def pvalue_corrected(self) -> float | None:
        """The asymptotic p-value corrected for the null's exact shape, computed on demand.

        Only the three linear two-sample tests have one, and only on a graph whose edges all weigh
        the same, without strata or subjects.
        """
        return _value(self._corrected)

    @cached_property
    def null_distribution(self) -> Host | None:
        """The statistic under the first 1,000,000 resamples at most; None where none were kept."""
        return None if self._null is None else read_only(_value(self._null))

    def to_dict(self) -> dict[str, float | None]:
        """Return the statistic and its p-values."""
        names = "statistic", "pvalue", "pvalue_asymptotic", "pvalue_permutation", "pvalue_corrected"
        return {name: getattr(self, name) for name in names}

    def _state(self) -> dict[str, Any]:
        computed = {"_null": self.null_distribution, "_corrected": self.pvalue_corrected}
        return super()._state() | computed


@dataclass(frozen=True)
class GroupOutcome(Outcome):
    """An `Outcome` of the K-sample test. ``df`` is that of its χ² limit, or None without one."""

    df: int | None

    def to_dict(self) -> dict[str, float | None]:
        return super().to_dict() | {"df": self.df}

"""The result of `EdgeCountResult.tail`."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

from gpuwedge._results.base import Printed, save_result
from gpuwedge._results.text import Report


@dataclass(frozen=True, repr=False)
class TailEstimate(Printed):
    """An estimate of a very small permutation p-value. It is no exact p-value.

    Attributes
    ----------
    log10_pvalue : float
    standard_error : float
        Of that logarithm, from independent runs. It is NaN for a bound.
    is_bound : bool
        The runs stopped short of the observed statistic, so the p-value is smaller still.
    test : str
        The name of the test.
    seed, version, notes
        As in the result that it came from.

    See Also
    --------
    EdgeCountResult.tail

    Examples
    --------
    >>> import gpuwedge as gw
    >>> tail = gw.two_sample_test(range(20), range(20, 40), k=1, rng=1).tail()
    >>> round(tail.log10_pvalue)
    -11
    """

    log10_pvalue: float
    standard_error: float = field(compare=False)
    is_bound: bool
    test: str
    seed: int
    version: str = field(compare=False)
    notes: tuple[str, ...] = field(compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types."""
        names = "log10_pvalue", "is_bound", "test", "seed", "version"
        error = None if math.isnan(self.standard_error) else self.standard_error
        values = {name: getattr(self, name) for name in names}
        return values | {"standard_error": error, "notes": list(self.notes)}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``report.html`` and ``result.json`` into a folder. See `Comparison.save`."""
        save_result(self, folder)

    def __repr__(self) -> str:
        error = f"standard_error={self.standard_error:.2f}"
        return f"TailEstimate(log10_pvalue={self.log10_pvalue:.2f}, {error})"

    @property
    def _heading(self) -> str:
        return "How small is the p-value?"

    def _report(self) -> Report:
        figure = f"= {self.log10_pvalue:.2f}, with a standard error of {self.standard_error:.2f}"
        if self.is_bound:
            figure = f"is below about {self.log10_pvalue:.0f}"
        opening = f"The tail of the {self.test} test: log10 p {figure}. Seed: {self.seed}."
        return [opening, *(f"Note: {note}" for note in self.notes)]

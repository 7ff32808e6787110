"""The result of the multiscale test."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

from gpuwedge._core.arrays import Host, read_only
from gpuwedge._core.docstrings import documented
from gpuwedge._core.messages import ALPHA
from gpuwedge._formulas.weights import local_scores, weighted_edges
from gpuwedge._results.base import NullCurve, Result
from gpuwedge._results.stored import Stored
from gpuwedge._results.text import Report, format_p, relation, tightness

MEANINGS = {
    "near_location": "a difference among near neighbours",
    "near_spread": "one sample being the more frequent neighbour",
    "wide_location": "a difference at the scale of the whole sample",
    "wide_spread": "one sample lying further from the centre",
}
PARTS = tuple(MEANINGS)


@dataclass(frozen=True)
class Part(Stored):
    """One part's z-score and p-value. ``pvalue_adjusted`` allows for all the parts."""

    statistic: float
    pvalue: float
    pvalue_adjusted: float


@documented
@dataclass(frozen=True, repr=False)
class MultiscaleResult(Result):
    """The result of `multiscale_test`. ``print`` shows all of it.

    Attributes
    ----------
    pvalue : float
        One permutation p-value over all parts. A small one is evidence that the distributions
        differ.
    best : str
        The name of the part with the strongest evidence.
    statistic : float
        That part's z-score.
    parts : mapping
        For "near_location", "near_spread", "wide_location" and "wide_spread": the z-score
        ``statistic``, its ``pvalue``, and ``pvalue_adjusted``, which allows for all four. A
        spread's z-score is positive where the first sample is the more central one.
    effect_size : float
        Of the near scale: near 0 for one distribution, and near 1 for two that do not overlap.
    local_scores : ndarray
        For each observation, a z-score of how much closer it is to its own sample than to the
        other, at the best part's scale. At the wide scale, a subject's rows share one score.
    landmarks : int or None
        The number of rows to which the wide scale measured distances, or None where it used all.
    %(common fields)s

    See Also
    --------
    multiscale_test, gpuwedge.plot.parts, gpuwedge.plot.report

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> x, y = np.random.default_rng(0).normal(size=(2, 200, 30))
    >>> result = gw.multiscale_test(1.1 * x, y, n_resamples=999, rng=1)
    >>> result.best, result.parts["wide_spread"].statistic < 0
    ('wide_spread', True)
    """

    best: str
    effect_size: float
    landmarks: int | None
    _parts: dict[str, tuple[float, ...]] = field(hash=False)
    _kept: Host | None = field(compare=False)
    """The parts' z-scores under the first resamples."""
    _wide_scores: Host | None = field(compare=False)
    """The local score of each unit, where the best part is a wide one."""
    _dispersions: tuple[tuple[float, float], ...] = field(compare=False)

    @property
    def parts(self) -> Mapping[str, Part]:
        return MappingProxyType({name: Part(*values) for name, values in self._parts.items()})

    @cached_property
    def local_scores(self) -> Host:
        """For each observation, how much closer it is to its own sample, as a z-score."""
        if self._wide_scores is not None:
            return read_only(self._wide_scores[self._design.unit_of])
        return read_only(local_scores(weighted_edges(self.graph), self._design))

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types, without the graph's arrays or the null distributions."""
        return {
            **super().to_dict(),
            **{name: getattr(self, name) for name in ("best", "effect_size", "landmarks")},
            "parts": {name: asdict(part) for name, part in self.parts.items()},
        }

    def __repr__(self) -> str:
        return (
            f"MultiscaleResult(best={self.best!r}, statistic={self.statistic:.4g}, "
            f"pvalue={self.pvalue:.4g})"
        )

    def _nulls(self) -> dict[str, NullCurve]:
        assert self._kept is not None
        curves = {
            name: NullCurve(part.statistic, part.pvalue_adjusted, null)
            for (name, part), null in zip(self.parts.items(), self._kept, strict=True)
        }
        return {self.best: curves[self.best]} | curves

    def _finding(self) -> str:
        """Say in words which kind of difference has the evidence."""
        if self.pvalue > ALPHA:
            return "No kind of difference stands out at the 5% level."

        others = [
            MEANINGS[name]
            for name, part in self.parts.items()
            if name != self.best and part.pvalue_adjusted <= ALPHA
        ]
        also = f" There is also evidence for {', and for '.join(others)}." if others else ""
        spread = tightness(self.names, self._dispersions)
        return f"The strongest evidence is for {MEANINGS[self.best]}.{also}{spread}"

    def _report(self) -> Report:
        rows = [
            [name, f"{z:.3f}", format_p(pvalue), format_p(adjusted)]
            for name, (z, pvalue, adjusted) in self._parts.items()
        ]
        wide = f" The wide scale used {self.landmarks} landmarks." if self.landmarks else ""
        return [
            f"Multiscale test: p {relation(self.pvalue)}. {self._finding()}\n{self._setting()}",
            [["part", "z", "p", "adjusted p"], *rows],
            self._certainty(self.pvalue) + wide,
            *self._listed_notes(),
        ]

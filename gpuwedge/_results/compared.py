"""What a `Comparison` holds. Its words are made from this, in `findings` and `methods`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Self, TypeVar

from gpuwedge._results.base import ByName, Result, data_frame, plain
from gpuwedge._results.maps import FeatureMap, ObservationMap
from gpuwedge._results.multiscale import Part

FollowUp = TypeVar("FollowUp", bound="Compared")


class FollowUps(ByName[FollowUp]):
    """The comparisons of some pairs of groups, or within some subsets."""

    def __init__(self, by_name: Mapping[Any, FollowUp], titles: tuple[str, ...]) -> None:
        super().__init__(by_name, either_order=len(titles) == 2)
        self._titles = titles

    def _table(self) -> dict[str, list[Any]]:
        keys = [key if len(self._titles) == 2 else (key,) for key in self]
        table = {title: [key[at] for key in keys] for at, title in enumerate(self._titles)}
        table["n_rows"] = [sum(follow_up.sizes) for follow_up in self.values()]
        for name in (
            "best",
            "statistic",
            "effect_size",
            "r_squared",
            "partial_r_squared",
            "pvalue",
            "pvalue_adjusted",
            "qvalue",
        ):
            table[name] = [getattr(follow_up, name) for follow_up in self.values()]
        return table | {"reference": [follow_up.reference for follow_up in self.values()]}

    def to_frame(self) -> Any:
        """Return a pandas table, with one row for each and the names first."""
        return data_frame(self._table())

    def _dicts(self) -> list[dict[str, Any]]:
        table = self._table()
        return [
            {title: plain(table[title][at]) for title in self._titles} | follow_up.to_dict()
            for at, follow_up in enumerate(self.values())
        ]


@dataclass(frozen=True, repr=False)
class Compared(Result):
    """`Comparison` documents the public fields."""

    best: str
    effect_size: float = field(compare=False)
    r_squared: float = field(compare=False)
    landmarks: int | None
    features: FeatureMap | None = field(hash=False)
    observations: ObservationMap = field(hash=False)
    _parts: dict[str, tuple[float, ...]] = field(hash=False)
    _meanings: dict[str, str] = field(compare=False)
    _dispersions: tuple[tuple[float, float], ...]
    _view: dict[str, Any] = field(compare=False)
    """What the figures need of the data, which the result does not hold."""
    _lone: str | None = None
    """Says so if one feature alone carries the difference."""
    pvalue_adjusted: float | None = None
    qvalue: float | None = None
    mixed_rows: int | None = None
    reading: tuple[str, ...] = field(default=(), compare=False)
    _imbalance: dict[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    _pairs: dict[tuple[Any, Any], Self] = field(default_factory=dict, hash=False)
    _subsets: dict[Any, Self] = field(default_factory=dict, hash=False)
    _command: str | None = field(default=None, compare=False)
    reference: Any = None
    scores: str = "ranks"
    transform: str | None = None
    partial_r_squared: float | None = field(default=None, compare=False)
    pseudo_f: float | None = field(default=None, compare=False)
    dispersion_pvalue: float | None = None
    _dispersions_within: tuple[float, ...] = field(default=(), compare=False)
    """Each group's dispersion within strata."""
    _question: str = "groups"
    """Or "outcome", "symmetry", "mean" or "term"."""
    _tested: str = ""
    """The outcome's name, the centre of symmetry, or the term."""
    _allowed_for: tuple[str, ...] = ()
    """The covariates, where there are no groups whose imbalance would name them."""
    _standardized: bool = False
    _rarefied: bool = False
    _depth: int | None = None
    """To which the rows were rarefied."""
    _strata_name: str | None = None
    _outcome_is_unranked: bool = False
    adjust: str | None = None
    alternative: str = "two-sided"
    _least_pvalue: float | None = field(default=None, compare=False)
    """Where the design's permutations do not tell it."""
    _moves: tuple[str, ...] = ()
    """What was resampled in place of labels: "flip", "shuffle" or "residuals"."""

    @property
    def _floor(self) -> float:
        """The smallest p-value that any data could give."""
        if self._least_pvalue is None:
            return self._design.least_pvalue(self.n_resamples)
        return self._least_pvalue

    @property
    def parts(self) -> Mapping[str, Part]:
        return MappingProxyType({name: Part(*values) for name, values in self._parts.items()})

    @property
    def dispersion(self) -> Mapping[Any, float]:
        means = (mean for mean, _ in self._dispersions)
        return MappingProxyType(dict(zip(self.names, means, strict=False)))

    @property
    def imbalance(self) -> Mapping[str, tuple[float, float]]:
        return MappingProxyType(self._imbalance)

    @property
    def pairs(self) -> FollowUps[Self]:
        return FollowUps(self._pairs, ("a", "b"))

    @property
    def subsets(self) -> FollowUps[Self]:
        return FollowUps(self._subsets, ("subset",))

    @property
    def _other_group(self) -> Any:
        """The one of two groups that is not the reference."""
        return self.names[self.names.index(self.reference) - 1]

    @property
    def _covariate_names(self) -> str:
        """What was allowed for, as a list in words."""
        names = [*self.imbalance, *self._allowed_for]
        return "covariates" if any(map(str.isdigit, names)) else ", ".join(names)

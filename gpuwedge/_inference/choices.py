"""The arguments of `compare`, `associate` and `anova` that are neither data nor design."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from gpuwedge._inputs.options import check_choice

ADJUSTMENTS = ("auto", "matching", "regression")
SIDES = {"two-sided": 0, "greater": 1, "less": -1}


@dataclass(frozen=True)
class Choices:
    """They are as the user gave them."""

    approximate: Any = False
    parts: Any = None
    pairs: Any = None
    reference: Any = None
    scores: Any = "auto"
    equalize: Any = "auto"
    tfce: Any = False
    adjacency: Any = None
    cluster_threshold: Any = None
    cluster_p: Any = None
    n_resamples: Any = 9999
    adjust: Any = "auto"
    alternative: Any = "two-sided"

    def __post_init__(self) -> None:
        check_choice("adjust", self.adjust, ADJUSTMENTS)
        check_choice("alternative", self.alternative, SIDES)

    @property
    def side(self) -> int:
        """1 where only a rise counts, -1 where only a fall does, and 0 where both do."""
        return SIDES[self.alternative]

    @property
    def named_parts(self) -> list[Any] | None:
        """The parts that were asked for by name, if any were."""
        if self.parts is None:
            return None
        return [self.parts] if isinstance(self.parts, str) else list(self.parts)

    @property
    def is_permanova(self) -> bool:
        """Whether that part stands alone."""
        return self.named_parts == ["permanova"]

    def asks_for_regression(self, covariates: Collection[str]) -> bool:
        """Tell whether `compare` or `associate` should use it. Their default is matching."""
        return bool(covariates) and self.adjust == "regression"

    def of_groups(self, names: tuple[Any, ...]) -> "Choices":
        """Return the same question with the second group subtracted, as each test has it."""
        self.require_direction(len(names) - 1, "the groups", "Compare two of them.")
        if self.reference is None or self.reference != names[0]:
            return self
        opposite = next(name for name, side in SIDES.items() if side == -self.side)
        return replace(self, alternative=opposite)

    def require_direction(self, df: int, what: str, advice: str) -> None:
        """Refuse a one-sided test of something with several degrees of freedom."""
        if self.side and df > 1:
            raise ValueError(
                f"alternative={self.alternative!r} needs a question with one direction, and there "
                f"are {df:,} degrees of freedom in {what}. {advice}"
            )

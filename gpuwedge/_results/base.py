"""What the results of all tests have in common."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, singledispatch
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuwedge._core.arrays import Host, read_only
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.design import Design
from gpuwedge._results import text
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
        all the permutations. None without resamples.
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


Value = TypeVar("Value")


def plain(value: Any) -> Any:
    """Return a label as a JSON type."""
    finite = not isinstance(value, float) or np.isfinite(value)
    return value if isinstance(value, str | int | float) and finite else str(value)


def data_frame(columns: Mapping[str, Any]) -> Any:
    """Return a pandas table."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame() needs pandas: pip install pandas") from error
    return pandas.DataFrame(columns)


@singledispatch
def save_result(result: Any, folder: str | os.PathLike[str], *how: Any) -> None:
    """Write a result into a folder. `_output`, which lies above the results, registers how."""
    raise NotImplementedError(f"A {type(result).__name__} cannot be saved.")


class ByName(Mapping[Any, Value]):
    """A mapping that cannot be changed. ``either_order``: it finds a pair from either side."""

    def __init__(self, by_name: Mapping[Any, Value], either_order: bool) -> None:
        self._found, self._either_order = by_name, either_order

    def __getitem__(self, key: Any) -> Value:
        is_turned = self._either_order and isinstance(key, tuple) and key[::-1] in self._found
        return self._found[key[::-1] if is_turned and key not in self._found else key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    def __repr__(self) -> str:
        return repr(self._found)


class NullCurve(NamedTuple):
    """What a plot shows of one statistic. ``tail`` is its asymptotic p-value, over ``span``."""

    observed: float
    pvalue: float | None
    null: Host | None
    tail: Callable[[float], float] | None = None
    span: tuple[float, float] = (-4.0, 4.0)


class Printed(Stored):
    """Prints as a table, and has an HTML form."""

    def _report(self) -> text.Report:
        raise NotImplementedError

    def __str__(self) -> str:
        return text.as_text(self._report())

    def _repr_html_(self) -> str:
        return text.as_html(self._report())


@dataclass(frozen=True, repr=False)
class Result(Printed):
    """One test of labelled observations. Its subclasses document these fields."""

    statistic: float
    pvalue: float
    names: tuple[Any, ...]
    sizes: tuple[int, ...]
    graph: Graph
    n_resamples: int
    exact: bool
    n_strata: int | None
    n_subjects: int | None
    seed: int
    backend: str = field(compare=False)
    _design: Design = field(compare=False)
    _notes: tuple[str, ...] = field(compare=False)
    _release: str | None = field(compare=False)

    @property
    def version(self) -> str | None:
        """The version of gpuwedge that computed it. Those before 0.2.0 did not record theirs."""
        return self._release

    @property
    def notes(self) -> tuple[str, ...]:
        """Advice about the data, such as a feature that dominates the distances."""
        return self.graph._origin.notes + self._notes

    @property
    def matched(self) -> Mapping[str, str]:
        """How the labels, strata and subjects found their rows: by "name", "order" or "column"."""
        return MappingProxyType(dict(self._design.matched))

    @property
    def rows(self) -> Host:
        """The rows of the pooled sample that were used: all of them, unless equalized."""
        rows = self._design.rows
        return read_only(np.arange(sum(self.sizes)) if rows is None else rows)

    @property
    def strata(self) -> Host:
        """For each row used, the number of the block within which its label moved."""
        return read_only(self._design.stratum_of[self._design.unit_of][: sum(self.sizes)])

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types, without the graph's arrays or the null distributions."""
        scalars = "statistic", "pvalue", "n_resamples", "exact", "n_strata", "n_subjects", "seed"
        about_graph = "kind", "k", "metric", "n_nodes", "seed", "approximate"
        graph = {name: getattr(self.graph, name) for name in about_graph}
        return {
            **{name: getattr(self, name) for name in (*scalars, "backend", "version")},
            "names": [plain(name) for name in self.names],
            "sizes": list(self.sizes),
            "graph": {**graph, "n_edges": len(self.graph.edges)},
            "matched": dict(self.matched),
            "notes": list(self.notes),
        }

    def _nulls(self) -> dict[str, NullCurve]:
        """Return each statistic's null distribution, the chosen one first."""
        raise TypeError(f"A {type(self).__name__} keeps no null distributions. Use plot.parts.")

    def _samples(self) -> str:
        listed = [f"{str(a)!r} ({b:,})" for a, b in zip(self.names, self.sizes, strict=True)]
        if len(listed) > 8:
            listed[7:] = [f"{len(listed) - 7:,} more"]
        return f"Samples: {', '.join(listed[:-1])} and {listed[-1]}."

    def _moving(self) -> list[str]:
        sentences = []
        if self.n_subjects:
            sentences.append(f"Labels move by subject ({self.n_subjects:,} subjects).")
        if self.n_strata:
            sentences.append(f"Labels move within {self.n_strata:,} strata.")
        return sentences

    def _setting(self) -> str:
        """Say what was compared, and how."""
        sentences = [self._samples(), *self._moving(), *self._thinning()]
        ways = {"name": "by name", "order": "by order", "column": "as a column of the data"}
        if matched := [
            f"{'subsets' if name == 'by' else name} {ways[how]}"
            for name, how in self.matched.items()
        ]:
            sentences.append(f"Matched to the rows: {', '.join(matched)}.")
        return (
            f"{' '.join(sentences)}\n"
            f"{repr(self.graph).strip('<>')}. Back end: {self.backend}. Seed: {self.seed}."
        )

    def _thinning(self) -> list[str]:
        if self._design.rows is None:
            return []
        return [
            f"Equalized: used {len(self.rows):,} of {self._design.n_given:,} rows, and moved "
            "labels only between subjects that kept equally many. The seed also chooses those "
            "rows, so another seed may give a p-value outside the Monte Carlo interval."
        ]

    def _certainty(self, pvalue: float) -> str:
        """Say where a p-value comes from, and how far it may be off."""
        from scipy.special import betaincinv

        resamples = self.n_resamples
        if not resamples:
            return "The p-value is asymptotic."
        if self.exact:
            return f"The p-value is exact: all {resamples:,} permutations were counted."
        exceedances = round(pvalue * (resamples + 1)) - 1
        low = (
            betaincinv(exceedances, resamples - exceedances + 1, 0.025) if exceedances else 0.0
        )  # Clopper and Pearson
        high = (
            betaincinv(exceedances + 1, resamples - exceedances, 0.975)
            if exceedances < resamples
            else 1.0
        )
        text = (
            f"The p-value is from {resamples:,} permutations; its 95% Monte Carlo interval is "
            f"{low:.3g} to {high:.3g}."
        )
        return text if exceedances else f"{text} It sits at its floor of 1/{resamples + 1:,}."

    def _listed_notes(self) -> list[str]:
        return [f"Note: {note}" for note in self.notes]

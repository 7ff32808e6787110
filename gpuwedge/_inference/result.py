"""The public results."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, read_only
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference import report
from gpuwedge._inference.correction import Correction
from gpuwedge._inference.crossmatch import crossmatch_pvalue
from gpuwedge._inference.local import local_scores
from gpuwedge._inference.moments import Moments
from gpuwedge._inference.statistics import Linear, Statistic
from gpuwedge._inputs.design import Design


class _Lazy:
    """Leaves what was computed on demand out of a pickle, which would make it writable."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}


@dataclass(frozen=True)
class Count:
    """An edge count with its null mean and standard deviation, and its z-score."""

    value: float
    mean: float
    sd: float
    z: float


class CountTable(Mapping[str, Count]):
    """The counts R, R1, R2 and Rw of a graph with ``size`` edges, each described when asked for."""

    def __init__(self, moments: Moments, within: list[int], size: int, m: int, n: int) -> None:
        self._moments, self._within = moments, within
        # Each is (a R1 + b R2 + offset) / divisor.
        self._terms = {
            "R": (-1, -1, size, 1),
            "R1": (1, 0, 0, 1),
            "R2": (0, 1, 0, 1),
            "Rw": (n, m, 0, m + n),
        }

    def __getitem__(self, name: str) -> Count:
        (a, b, offset, divisor), (first, second) = self._terms[name], self._within
        form, value = Linear.of(self._moments, a, b), a * first + b * second + offset
        return Count(
            value=value if divisor == 1 else value / divisor,
            mean=(form.centre + offset * form.scale) / (form.scale * divisor),
            sd=form.sd / divisor,
            z=form.values(first, second),
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)


@dataclass(frozen=True)
class Outcome(_Lazy):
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
    _form: Statistic = field(repr=False, compare=False)
    _null: Host | None = field(repr=False, compare=False)
    _correction: Correction | None = field(repr=False, compare=False)

    @property
    def pvalue(self) -> float | None:
        """The permutation p-value where there is one, and else the asymptotic one."""
        return (
            self.pvalue_asymptotic if self.pvalue_permutation is None else self.pvalue_permutation
        )

    @cached_property
    def pvalue_corrected(self) -> float | None:
        """The asymptotic p-value corrected for the null's exact shape, computed on demand.

        Only the three linear tests have one, and only under the unrestricted null.
        """
        if self._correction is None or not isinstance(self._form, Linear):
            return None
        return self._correction.tail(self._form, self.statistic)

    @cached_property
    def null_distribution(self) -> Host | None:
        """The statistic under the first 1,000,000 resamples at most; None where none were kept."""
        if self._null is None:
            return None
        return read_only(self._form.values(*self._null.astype(np.int64)))

    def to_dict(self) -> dict[str, float | None]:
        """Return the statistic and its p-values."""
        names = "statistic", "pvalue", "pvalue_asymptotic", "pvalue_permutation", "pvalue_corrected"
        return {name: getattr(self, name) for name in names}


def plain(value: Any) -> Any:
    """Return a label as a JSON type."""
    finite = not isinstance(value, float) or np.isfinite(value)
    return value if isinstance(value, str | int | float) and finite else str(value)


@dataclass(frozen=True, repr=False)
class EdgeCountResult(_Lazy):
    """The five edge-count tests on one graph. ``print`` shows all of them.

    Attributes
    ----------
    statistic, pvalue : float
        Those of the chosen test.
    test : str
        The chosen test's name.
    tests : mapping
        For each name: ``statistic``, ``pvalue``, ``pvalue_asymptotic``, ``pvalue_permutation``,
        ``pvalue_corrected`` and ``null_distribution``.
    counts : mapping
        For "R", "R1", "R2" and "Rw": ``value``, ``mean``, ``sd`` and ``z``.
    effect_size : float
        (R_w - E R_w) / (p q |G|): near 0 for one distribution, near 1 for separate ones.
    names, sizes : tuple
        Of the two samples.
    graph : Graph
    kappa : float
    n_resamples : int
        The labellings counted.
    exact : bool
        Whether those were all the labellings there are.
    n_strata, n_subjects : int or None
        Of a restricted design.
    seed : int
        Reproduces this result when passed as ``rng``.
    backend : str
    """

    statistic: float
    pvalue: float
    test: str
    effect_size: float
    names: tuple[Any, Any]
    sizes: tuple[int, int]
    graph: Graph
    kappa: float
    n_resamples: int
    exact: bool
    n_strata: int | None
    n_subjects: int | None
    seed: int
    backend: str = field(compare=False)
    _tests: dict[str, Outcome] = field(hash=False)
    _counts: Mapping[str, Count] = field(hash=False)
    _design: Design = field(repr=False, compare=False)
    _notes: tuple[str, ...] = ()

    @property
    def tests(self) -> Mapping[str, Outcome]:
        return MappingProxyType(self._tests)

    @property
    def counts(self) -> Mapping[str, Count]:
        return MappingProxyType(dict(self._counts))

    @property
    def notes(self) -> tuple[str, ...]:
        """Advice about the data, such as a feature that dominates the distances."""
        return self.graph._origin.notes + self._notes

    @property
    def matched(self) -> Mapping[str, str]:
        """How the labels, strata and subjects found their rows: by "name" or by "order"."""
        return MappingProxyType(dict(getattr(self._design, "matched", {})))

    @property
    def rows(self) -> Host:
        """The rows of the pooled sample that were used: all of them, unless equalized."""
        rows = self._design.rows
        return read_only(np.arange(self.graph.n_nodes) if rows is None else rows)

    @property
    def strata(self) -> Host:
        """For each row used, the number of the block within which its label moved."""
        return read_only(self._design.stratum_of[self._design.unit_of])

    @cached_property
    def local_scores(self) -> Host:
        """For each observation, the z-score of its number of neighbours from its own sample."""
        return read_only(local_scores(self.graph.edges, self._design))

    @cached_property
    def pvalue_crossmatch(self) -> float | None:
        """Rosenbaum's exact p-value, on a 1-MDP under the unrestricted null; else None."""
        matching = self.graph.degrees.max() == 1 and len(self.graph.edges) == sum(self.sizes) // 2
        if not matching or self._design.restricted:
            return None
        return crossmatch_pvalue(int(self._counts["R"].value), *self.sizes)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types, without the graph's arrays or the null distributions."""
        scalars = (
            *("statistic", "pvalue", "test", "effect_size", "pvalue_crossmatch", "kappa"),
            *("n_resamples", "exact", "n_strata", "n_subjects", "seed", "backend"),
        )
        graph = {
            name: getattr(self.graph, name) for name in ("kind", "k", "metric", "n_nodes", "seed")
        }
        return {
            **{name: getattr(self, name) for name in scalars},
            "names": [plain(name) for name in self.names],
            "sizes": list(self.sizes),
            "graph": {**graph, "n_edges": len(self.graph.edges)},
            "tests": {name: test.to_dict() for name, test in self._tests.items()},
            "counts": {name: asdict(count) for name, count in self._counts.items()},
            "matched": dict(self.matched),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        return (
            f"EdgeCountResult(test={self.test!r}, statistic={self.statistic:.4g}, "
            f"pvalue{report.relation(self.pvalue).replace(' ', '')})"
        )

    def __str__(self) -> str:
        return report.as_text(report.of_result(self))

    def _repr_html_(self) -> str:
        return report.as_html(report.of_result(self))


@dataclass(frozen=True, repr=False)
class SweepResult:
    """The tests for each k, from one graph and one set of permutations.

    Attributes
    ----------
    ks : tuple of int
        1 up to the graph's k.
    results : mapping
        For each k its `EdgeCountResult`, without null distributions.
    test : str
        The chosen test's name.
    best_k, statistic : int, float
        Where that test is most extreme, and its statistic there.
    pvalue : float
        The permutation p-value of that extreme over all k. It stays valid though k was chosen.
    """

    ks: tuple[int, ...]
    test: str
    best_k: int
    statistic: float
    pvalue: float
    _results: tuple[EdgeCountResult, ...]

    @property
    def results(self) -> Mapping[int, EdgeCountResult]:
        return MappingProxyType(dict(zip(self.ks, self._results, strict=True)))

    @property
    def seed(self) -> int:
        """Reproduces this result when passed as ``rng``."""
        return self._results[0].seed

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types."""
        scalars = {
            name: getattr(self, name) for name in ("test", "best_k", "statistic", "pvalue", "seed")
        }
        results = {str(k): result.to_dict() for k, result in self.results.items()}
        return {**scalars, "ks": list(self.ks), "results": results}

    def __repr__(self) -> str:
        return f"SweepResult(test={self.test!r}, best_k={self.best_k}, pvalue={self.pvalue:.4g})"

    def __str__(self) -> str:
        return report.as_text(report.of_sweep(self))

    def _repr_html_(self) -> str:
        return report.as_html(report.of_sweep(self))

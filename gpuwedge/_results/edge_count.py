"""The results of the two-sample tests and of the sweep over k."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, read_only
from gpuwedge._core.docstrings import documented
from gpuwedge._formulas import repeats
from gpuwedge._formulas.moments import Moments
from gpuwedge._formulas.splitting import Estimate, estimate_tail
from gpuwedge._formulas.statistics import Linear, Statistic, all_statistics
from gpuwedge._formulas.tails import HigherMoments, corrected_pvalue, crossmatch_pvalue
from gpuwedge._formulas.weights import WeightedEdges, local_scores, weighted_edges
from gpuwedge._inputs.options import check_run
from gpuwedge._results.base import NullCurve, Outcome, Printed, Result
from gpuwedge._results.stored import Stored
from gpuwedge._results.tail import TailEstimate
from gpuwedge._results.text import Report, format_p, relation
from gpuwedge._version import __version__

_CORRECTED_HOLDS = 1e-5  # below this it is an extrapolation
_ROUGH = 0.5  # a standard error of log10 p


@dataclass(frozen=True)
class Count(Stored):
    """An edge count with its null mean and standard deviation, and its z-score."""

    value: float
    mean: float
    sd: float
    z: float


@documented
@dataclass(frozen=True, repr=False)
class EdgeCountResult(Result):
    """The result of a two-sample test: five statistics of one graph. ``print`` shows them all.

    R1 and R2 count the edges within each sample, or sum their weights, and R those between.

    Attributes
    ----------
    test : str
        The name of the chosen test.
    statistic, pvalue : float
        Those of the chosen test. A small p-value is evidence that the two distributions differ.
    tests : mapping
        For each test's name: ``statistic``, ``pvalue``, ``pvalue_permutation``,
        ``pvalue_asymptotic``, ``pvalue_corrected`` and ``null_distribution``.
    counts : mapping
        For "R", "R1", "R2" and their weighted mean "Rw": the observed ``value``, its ``mean`` and
        ``sd`` under the null, and its z-score ``z``.
    effect_size : float
        Near 0 for one distribution, and near 1 for two that do not overlap.
    local_scores : ndarray
        For each observation, the z-score of its number of neighbours from its own sample.
    pvalue_crossmatch : float or None
        Rosenbaum's exact p-value, where the graph is one matching.
    kappa : float
        The weight of the location part in the max-type statistic.
    %(common fields)s

    See Also
    --------
    two_sample_test, edge_count_test, discrete_test, gpuwedge.plot.report

    Examples
    --------
    >>> import gpuwedge as gw
    >>> result = gw.two_sample_test([0, 1, 2], [3, 4, 5], k=1)
    >>> result.counts["R"].value, result.counts["R"].mean, result.pvalue
    (1, 3.0, 0.1)
    """

    test: str
    effect_size: float
    kappa: float
    _tests: dict[str, tuple[Any, ...]] = field(hash=False)
    """Each test's statistic, asymptotic p-value and permutation p-value."""
    _counts: dict[str, tuple[float, ...]] = field(hash=False)
    _moments: tuple[Any, ...] = field(compare=False)
    _within: tuple[float, float] = field(compare=False)
    """The observed (R1, R2), in the units of the moments."""
    _kept: Host | None = field(compare=False)
    """Those of the first resamples."""
    _method: str | None = None
    """From `discrete_test`, whose graph joins values: its method, and each row's value."""
    _value_of: Host | None = field(default=None, compare=False)

    @cached_property
    def _forms(self) -> dict[str, Statistic]:
        m, n = self._design.unit_counts
        return all_statistics(Moments(*self._moments), m, n, self.kappa)

    @cached_property
    def _plain_edges(self) -> WeightedEdges | None:
        """The edges, if all weigh the same and the null is unrestricted."""
        if self._design.restricted or self._method:
            return None
        edges = weighted_edges(self.graph)
        return edges if edges.weights is None else None

    @cached_property
    def _outcomes(self) -> dict[str, Outcome]:
        edges, outcomes = self._plain_edges, {}
        higher = edges and HigherMoments(edges.edges, edges.degrees, *self.sizes)
        for name, (statistic, asymptotic, permuted) in self._tests.items():
            form = self._forms[name]
            null = None if self._kept is None else partial(form.values, *self._kept)
            corrected = None
            if higher and isinstance(form, Linear):
                corrected = partial(corrected_pvalue, higher, form, statistic)
            outcomes[name] = Outcome(statistic, asymptotic, permuted, null, corrected)
        return outcomes

    @property
    def tests(self) -> Mapping[str, Outcome]:
        return MappingProxyType(self._outcomes)

    @property
    def counts(self) -> Mapping[str, Count]:
        return MappingProxyType({name: Count(*values) for name, values in self._counts.items()})

    @cached_property
    def local_scores(self) -> Host:
        """For each observation, the z-score of its number of neighbours from its own sample."""
        if self._method and self._value_of is not None:
            values = repeats.Repeats(self.graph.edges, np.bincount(self._value_of), self._method)
            return read_only(repeats.local_scores(values, self._value_of, self._design))
        return read_only(local_scores(weighted_edges(self.graph), self._design))

    @cached_property
    def pvalue_crossmatch(self) -> float | None:
        """Rosenbaum's exact p-value, on a 1-MDP under the unrestricted null; else None."""
        edges = self._plain_edges
        if edges is None or edges.degrees.max() != 1 or edges.total != sum(self.sizes) // 2:
            return None
        between = edges.total - int(sum(self._within))
        return crossmatch_pvalue(between, *self.sizes)

    def tail(
        self, *, backend: str = "auto", workers: int | None = None, progress: bool | None = None
    ) -> TailEstimate:
        """Estimate the chosen test's permutation p-value, far below 1 over the resamples.

        It uses multilevel splitting, with this result's seed, strata and subjects. Its time grows
        with the logarithm of 1 / p, and with the smaller sample. Below 1e-100 it gives a bound.

        Parameters
        ----------
        backend, workers, progress
            As for `two_sample_test`. It runs on the CPU, and they change no result.
        """
        if self._method:
            raise ValueError(
                "tail() needs a graph of the rows, and discrete_test has one of their values."
            )
        form = self._forms[self.test]
        estimate = Estimate(math.log10(self.pvalue) if self.exact else 0.0, 0.0, False)
        if form.informative and not self.exact:
            run = check_run(backend, workers, None, progress, rng=self.seed)
            estimate = estimate_tail(weighted_edges(self.graph), form, self._design, run)
        notes: tuple[str, ...] = ()
        if estimate.standard_error > _ROUGH:
            notes = (
                "The runs disagree, so the swaps mix badly here. Take only the order of size.",
            )
        return TailEstimate(*estimate, self.test, self.seed, __version__, notes)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types, without the graph's arrays or the null distributions."""
        scalars = "test", "effect_size", "pvalue_crossmatch", "kappa"
        return {
            **super().to_dict(),
            **{name: getattr(self, name) for name in scalars},
            **({"method": self._method} if self._method else {}),
            "tests": {name: test.to_dict() for name, test in self.tests.items()},
            "counts": {name: asdict(count) for name, count in self.counts.items()},
        }

    def __repr__(self) -> str:
        return (
            f"EdgeCountResult(test={self.test!r}, statistic={self.statistic:.4g}, "
            f"pvalue{relation(self.pvalue).replace(' ', '')})"
        )

    def _nulls(self) -> dict[str, NullCurve]:
        curves = {}
        for name in (self.test, *self.tests):
            test, form = self.tests[name], self._forms[name]
            span = (0.02, 12.0) if name == "generalized" else (-4.0, 4.0)
            if name == "maxtype" and form.tail(-1) > 1:
                span = 0.0, 4.0
            tail = form.tail if test.pvalue_asymptotic is not None and form.informative else None
            curves[name] = NullCurve(
                test.statistic, test.pvalue, test.null_distribution, tail, span
            )
        return curves

    def _remarks(self) -> str:
        remarks = [self._certainty(self.pvalue)]
        if self._method:
            remarks.append(f"The graph joins the distinct values; repeats count by {self._method}.")
        at_floor = not self.exact and self.pvalue * (self.n_resamples + 1) < 1.5
        corrected = self.tests[self.test].pvalue_corrected if at_floor else None
        if corrected is not None and corrected >= _CORRECTED_HOLDS:
            remarks.append(
                "With the null's exact shape taken into account, the tail is estimated as "
                f"pvalue_corrected {relation(corrected)}."
            )
        elif at_floor and (self.n_resamples or corrected is not None) and not self._method:
            remarks.append("tail() (--tail) estimates the permutation p-value, however small.")
        elif at_floor and self.n_resamples:
            remarks.append("More resamples would resolve a smaller one.")
        if self.pvalue_crossmatch is not None:
            remarks.append(f"Exact cross-match p {relation(self.pvalue_crossmatch)}.")
        return " ".join(remarks)

    def _report(self) -> Report:
        tests = [["test", "statistic", "permutation p", "asymptotic p"]]
        for name, (statistic, asymptotic, permuted) in self._tests.items():
            tests.append([name, f"{statistic:.4f}", format_p(permuted), format_p(asymptotic)])
        counts = [["count", "value", "mean", "sd", "z"]]
        for name, (value, mean, sd, z) in self._counts.items():
            written = f"{value:,}" if isinstance(value, int) else f"{value:,.2f}"
            counts.append([name, written, f"{mean:,.2f}", f"{sd:,.2f}", f"{z:.3f}"])
        return [
            f"Edge-count test ({self.test}): statistic = {self.statistic:.4f}, "
            f"p {relation(self.pvalue)}, effect size = {self.effect_size:.3f}\n{self._setting()}",
            tests,
            counts,
            self._remarks(),
            *self._listed_notes(),
        ]


@dataclass(frozen=True, repr=False)
class SweepResult(Printed):
    """The result of `sweep_k`: the tests for each k, from one graph and one set of permutations.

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
    seed : int
        Reproduces this result when passed as ``rng``.
    notes : tuple of str
        Advice about the data.

    See Also
    --------
    sweep_k, gpuwedge.plot.pvalues_by_k

    Examples
    --------
    >>> import gpuwedge as gw
    >>> sweep = gw.sweep_k(gw.build_graph(range(8), k=2), [0] * 4 + [1] * 4)
    >>> sweep.ks, sweep.results[1].counts["R"].value
    ((1, 2), 1)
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

    @property
    def version(self) -> str | None:
        """The version of gpuwedge that computed it."""
        return self._results[0].version

    @property
    def notes(self) -> tuple[str, ...]:
        """Advice about the data."""
        return self._results[-1].notes

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types."""
        scalars = {
            name: getattr(self, name)
            for name in ("test", "best_k", "statistic", "pvalue", "seed", "version")
        }
        results = {str(k): result.to_dict() for k, result in self.results.items()}
        return {**scalars, "ks": list(self.ks), "results": results}

    def __repr__(self) -> str:
        return f"SweepResult(test={self.test!r}, best_k={self.best_k}, pvalue={self.pvalue:.4g})"

    def _report(self) -> Report:
        last = self._results[-1]
        rows = [
            [str(k), *(format_p(test.pvalue) for test in result.tests.values())]
            for k, result in self.results.items()
        ]
        return [
            f"Edge-count test ({self.test}) at the best k = {self.best_k}: statistic = "
            f"{self.statistic:.4f}, p {relation(self.pvalue)} over all k\n{last._setting()}",
            [["k", *last.tests], *rows],
            last._certainty(self.pvalue),
            *last._listed_notes(),
        ]

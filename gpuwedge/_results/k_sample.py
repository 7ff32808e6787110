"""The result of the test of several samples."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, read_only
from gpuwedge._core.docstrings import documented
from gpuwedge._core.messages import short_names
from gpuwedge._formulas.statistics import normal_tail
from gpuwedge._results.base import ByName, GroupOutcome, NullCurve, Result, data_frame, plain
from gpuwedge._results.stored import Stored
from gpuwedge._results.text import Report, TextTable, format_p, relation

_MOST_PRINTED_GROUPS, _MOST_PRINTED_ROWS = 8, 15
_NAME_WIDTH = 18


@dataclass(frozen=True)
class Pair(Stored):
    """The weighted two-sample test of two groups. ``pvalue_adjusted`` is Holm's, over all pairs."""

    statistic: float
    pvalue: float
    effect_size: float
    pvalue_adjusted: float


@documented
@dataclass(frozen=True, repr=False)
class KSampleResult(Result):
    """The result of `k_sample_test`. ``print`` shows all of it.

    R_ab is the number of edges between groups a and b, or their summed weight.

    Attributes
    ----------
    test : str
        The name of the chosen test.
    statistic, pvalue : float
        Those of the chosen test. A small p-value is evidence that some of the groups differ.
    tests : mapping
        For each test's name: ``statistic``, ``pvalue``, ``pvalue_permutation``,
        ``pvalue_asymptotic``, ``df`` (of the χ² limit, or None) and ``null_distribution``.
    observed, expected, z : ndarray of shape (K, K)
        R_ab, its mean under the null, and its z-score. A group that keeps to itself has a large z
        on the diagonal. Two groups that lie apart have a negative one.
    pairs : mapping
        With ``compare``, for each pair of names ``a, b``: ``statistic``, ``pvalue``,
        ``effect_size``, and ``pvalue_adjusted``, which allows for all the pairs (Holm).
    %(common fields)s

    See Also
    --------
    k_sample_test, gpuwedge.plot.z_table

    Examples
    --------
    >>> import gpuwedge as gw
    >>> result = gw.k_sample_test(range(9), list("aaabbbccc"), k=1)
    >>> result.observed.tolist()
    [[2, 1, 0], [1, 2, 1], [0, 1, 2]]
    """

    test: str
    _tests: dict[str, tuple[Any, ...]] = field(hash=False)
    """Each test's statistic, asymptotic p-value, permutation p-value and degrees of freedom."""
    _tables: tuple[Host, Host, Host] = field(compare=False)
    _kept: Host | None = field(compare=False)
    _pairs: dict[tuple[Any, Any], tuple[float, ...]] = field(default_factory=dict, hash=False)

    @cached_property
    def _outcomes(self) -> dict[str, GroupOutcome]:
        nulls = [None] * len(self._tests) if self._kept is None else list(self._kept)
        return {
            name: GroupOutcome(statistic, asymptotic, permuted, null, None, df)
            for (name, (statistic, asymptotic, permuted, df)), null in zip(
                self._tests.items(), nulls, strict=True
            )
        }

    @property
    def tests(self) -> Mapping[str, GroupOutcome]:
        return MappingProxyType(self._outcomes)

    @property
    def observed(self) -> Host:
        return read_only(self._tables[0])

    @property
    def expected(self) -> Host:
        return read_only(self._tables[1])

    @property
    def z(self) -> Host:
        return read_only(self._tables[2])

    @cached_property
    def pairs(self) -> Mapping[tuple[Any, Any], Pair]:
        return ByName({names: Pair(*values) for names, values in self._pairs.items()}, True)

    def to_frame(self) -> Any:
        """Return the pairs as a pandas table, with one row for each."""
        rows, titles = (
            [(*a, *b) for a, b in self._pairs.items()],
            ["a", "b", *Pair.__dataclass_fields__],
        )
        return data_frame({title: [row[at] for row in rows] for at, title in enumerate(titles)})

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types, without the graph's arrays or the null distributions."""
        return {
            **super().to_dict(),
            "test": self.test,
            "tests": {name: test.to_dict() for name, test in self.tests.items()},
            **{name: getattr(self, name).tolist() for name in ("observed", "expected", "z")},
            "pairs": [
                {"a": plain(a), "b": plain(b), **asdict(pair)}
                for (a, b), pair in self.pairs.items()
            ],
        }

    def __repr__(self) -> str:
        return (
            f"KSampleResult(test={self.test!r}, groups={len(self.names)}, "
            f"statistic={self.statistic:.4g}, pvalue{relation(self.pvalue).replace(' ', '')})"
        )

    def _nulls(self) -> dict[str, NullCurve]:
        from scipy.special import chdtrc

        curves = {}
        for name in (self.test, *self.tests):
            test = self.tests[name]
            curve = NullCurve(test.statistic, test.pvalue, test.null_distribution)
            if test.pvalue_asymptotic is not None and test.df:
                reach = 5 * (2 * test.df) ** 0.5
                span = max(0.02, test.df - reach), test.df + reach
                curve = curve._replace(tail=partial(chdtrc, test.df), span=span)
            elif test.pvalue_asymptotic is not None and name == "weighted":
                curve = curve._replace(tail=normal_tail)
            curves[name] = curve
        return curves

    def _z_report(self) -> Report:
        names, z = short_names(self.names, _NAME_WIDTH), self.z
        if len(names) <= _MOST_PRINTED_GROUPS:
            rows = [
                [name, *(f"{value:.2f}" for value in row)]
                for name, row in zip(names, z, strict=True)
            ]
            title = "z-scores of the edges between groups (positive: more than by chance):"
            return [title, [["", *names], *rows]]
        order = np.argsort(-z.diagonal(), kind="stable")[:_MOST_PRINTED_ROWS]
        rows = [[names[at], f"{self.sizes[at]:,}", f"{z[at, at]:.2f}"] for at in order]
        return ["The groups that keep most to themselves:", [["group", "size", "z"], *rows]]

    def _pair_report(self) -> Report:
        if not self._pairs:
            return []
        ranked = sorted(self.pairs.items(), key=lambda item: (item[1].pvalue, -item[1].statistic))
        short = dict(zip(self.names, short_names(self.names, _NAME_WIDTH), strict=True))
        table: TextTable = [["pair", "statistic", "effect size", "p", "adjusted p"]]
        for (a, b), pair in ranked[:_MOST_PRINTED_ROWS]:
            pvalues = map(format_p, (pair.pvalue, pair.pvalue_adjusted))
            numbers = f"{pair.statistic:.4f}", f"{pair.effect_size:.3f}", *pvalues
            table.append([f"{short[a]} : {short[b]}", *numbers])
        n_significant = sum(pair.pvalue_adjusted <= 0.05 for _, pair in ranked)
        shown = f" The first {_MOST_PRINTED_ROWS} follow." * (len(ranked) > _MOST_PRINTED_ROWS)
        return [
            f"{n_significant:,} of {len(ranked):,} pairs have an adjusted p of at most "
            f"0.05.{shown}",
            table,
        ]

    def _report(self) -> Report:
        tests = [["test", "statistic", "df", "permutation p", "asymptotic p"]]
        for name, (statistic, asymptotic, permuted, df) in self._tests.items():
            pvalues = format_p(permuted), format_p(asymptotic)
            tests.append([name, f"{statistic:.4f}", "-" if df is None else f"{df:,}", *pvalues])
        return [
            f"Test of {len(self.names):,} samples ({self.test}): statistic = {self.statistic:.4f}, "
            f"p {relation(self.pvalue)}\n{self._setting()}",
            tests,
            *self._z_report(),
            *self._pair_report(),
            self._certainty(self.pvalue),
            *self._listed_notes(),
        ]

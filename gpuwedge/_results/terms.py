"""The result of `anova`."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from gpuwedge._core.messages import ALPHA
from gpuwedge._results.base import Printed, data_frame, save_result
from gpuwedge._results.clusters import Listing
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.findings import outdated
from gpuwedge._results.methods import methods_of_terms
from gpuwedge._results.text import Report, format_p


def _without_nan(figures: Mapping[str, Any]) -> dict[str, Any]:
    return {name: None if value != value else value for name, value in figures.items()}


@dataclass(frozen=True, repr=False, eq=False)
class Terms(Printed, Mapping[str, Comparison]):
    """The result of `anova`: a `Comparison` for each term's name. ``print`` shows their table.

    Attributes
    ----------
    formula : str
    sequential : bool
        Whether each term was tested given those before it.
    seed : int
        Reproduces this result when passed as ``rng``.
    notes : tuple of str
        Advice about the data, from all terms.
    reading : tuple of str
        What was assumed in reading any files.

    See Also
    --------
    anova, Comparison

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> data, age = np.random.default_rng(0).normal(size=(60, 5)), np.arange(60) / 7
    >>> terms = gw.anova(data + age[:, None], "age", {"age": age}, n_resamples=999, rng=1)
    >>> terms["age"].pvalue
    0.001
    """

    formula: str
    _results: dict[str, Comparison]
    _dfs: dict[str, int]
    reading: tuple[str, ...] = ()
    _command: str | None = None
    sequential: bool = False
    _sums_of_squares: dict[str, float] = field(default_factory=dict)
    _pvalues_permanova: dict[str, float | None] = field(default_factory=dict)
    _totals: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The further lines of the table, each with some of its columns."""

    def __getitem__(self, term: str) -> Comparison:
        return self._results[term]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def seed(self) -> int:
        return next(iter(self.values())).seed

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for result in self.values() for note in result.notes))

    @property
    def methods(self) -> str:
        """A paragraph for a paper: what was done to these data, with citations."""
        return methods_of_terms(self.formula, list(self.values()), self._given, self.reading)

    @property
    def _given(self) -> str:
        return "those before it" if self.sequential else "all those that do not contain it"

    @property
    def version(self) -> str | None:
        """The version of gpuwedge that computed it."""
        return next(iter(self.values())).version

    @property
    def _heading(self) -> str:
        return f"Which terms of {self.formula} have an effect?"

    def _sections(self, in_full: bool) -> list[tuple[str, Report]]:
        opening, *table = self._summary()
        notes = (f"Note: {note}" for note in self.notes)
        return [("Conclusion", [opening, *notes]), ("Terms", table), ("Method", [self.methods])]

    def _lines(self, totals: bool) -> list[dict[str, Any]]:
        lines = [
            {
                "term": name,
                "df": self._dfs[name],
                "sum_of_squares": self._sums_of_squares.get(name),
                "partial_r_squared": result.partial_r_squared,
                "pseudo_f": result.pseudo_f,
                "pvalue": result.pvalue,
                "pvalue_permanova": self._pvalues_permanova.get(name),
            }
            for name, result in self.items()
        ]
        if totals:
            lines += [{"term": name, **line} for name, line in self._totals.items()]
        return lines

    def _table(self, totals: bool = False) -> dict[str, list[Any]]:
        lines = self._lines(totals)
        columns = [column for column in lines[0] if totals or column != "sum_of_squares"]
        return {
            column: [math.nan if line.get(column) is None else line[column] for line in lines]
            for column in columns
        }

    def to_frame(self, totals: bool = False) -> Any:
        """Return a pandas table, with one row for each term.

        ``pvalue`` is the one to report. ``pvalue_permanova`` is that of vegan's ``adonis2``, to
        compare with published work. It is NaN above 3,000 rows, and for hundreds of columns.

        Parameters
        ----------
        totals : bool
            Add the sums of squares, and rows for any strata, the model, the residual and the total.
        """
        if totals and not self._totals:
            raise ValueError(f"gpuwedge {self.version} kept no totals. Run the analysis again.")
        return data_frame(self._table(totals))

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types."""
        terms = {}
        for line in self._lines(totals=False):
            figures = {name: line[name] for name in ("df", "sum_of_squares", "pvalue_permanova")}
            terms[line["term"]] = _without_nan(figures) | self[line["term"]].to_dict()
        return {
            "formula": self.formula,
            "sequential": self.sequential,
            "terms": terms,
            "totals": {name: _without_nan(line) for name, line in self._totals.items()},
            "seed": self.seed,
            "notes": list(self.notes),
            "reading": list(self.reading),
        }

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        subpeaks: int = 0,
        atlas: Any = None,
        underlay: Any = None,
    ) -> None:
        """Write a report, the table of terms, and each term's files. See `Comparison.save`."""
        save_result(self, folder, Listing(subpeaks, atlas), underlay)

    def __repr__(self) -> str:
        return f"Terms({self.formula!r})"

    def _summary(self) -> Report:
        rows = [
            [name, str(df), f"{share:.4f}", f"{f:.3f}", format_p(pvalue)]
            for name, df, share, f, pvalue, _ in zip(*self._table().values(), strict=True)
        ]
        named = [name for name, result in self.items() if result.pvalue <= ALPHA]
        opening = f"Terms with a p of at most {ALPHA}: {', '.join(named) or 'none'}."
        method = (
            f"Each term is tested given {self._given}. Its p-value is that of "
            "all parts, and not of the pseudo-F, and does not allow for the number of terms."
        )
        if any(result.adjust or result._question == "term" for result in self.values()):
            method += " The tests are approximate, since the other terms' effects are estimated."
        return [
            opening,
            [["term", "df", "partial R²", "pseudo-F", "p"], *rows],
            f"{method} Seed: {self.seed}.",
            *(sentence for result in self.values() for sentence in outdated(result)),
        ]

    def _report(self) -> Report:
        return [*self._summary(), *(f"Note: {note}" for note in self.notes)]

"""The result of `anova`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from gpuwedge._core.messages import ALPHA
from gpuwedge._output.files import save_result
from gpuwedge._output.text import Report, format_p
from gpuwedge._results.base import Printed, data_frame
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.methods import methods_of_terms


@dataclass(frozen=True, repr=False, eq=False)
class Terms(Printed, Mapping[str, Comparison]):
    """The result of `anova`: a `Comparison` for each term's name. ``print`` shows their table.

    Attributes
    ----------
    formula : str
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
        return methods_of_terms(self.formula, list(self.values()))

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

    def _table(self) -> dict[str, list[Any]]:
        figures = "partial_r_squared", "pseudo_f", "pvalue"
        table = {name: [getattr(result, name) for result in self.values()] for name in figures}
        return {"term": list(self), "df": list(self._dfs.values()), **table}

    def to_frame(self) -> Any:
        """Return a pandas table, with one row for each term."""
        return data_frame(self._table())

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types."""
        terms = {name: {"df": self._dfs[name]} | result.to_dict() for name, result in self.items()}
        about = {"seed": self.seed, "notes": list(self.notes), "reading": list(self.reading)}
        return {"formula": self.formula, "terms": terms, **about}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a report, the table of terms, and each term's files. See `Comparison.save`."""
        save_result(self, folder)

    def __repr__(self) -> str:
        return f"Terms({self.formula!r})"

    def _summary(self) -> Report:
        rows = [
            [name, str(df), f"{share:.4f}", f"{f:.3f}", format_p(pvalue)]
            for name, df, share, f, pvalue in zip(*self._table().values(), strict=True)
        ]
        named = [name for name, result in self.items() if result.pvalue <= ALPHA]
        opening = f"Terms with a p of at most {ALPHA}: {', '.join(named) or 'none'}."
        method = (
            "Each term is tested given all those that do not contain it. Its p-value is that of "
            "all parts, and not of the pseudo-F, and does not allow for the number of terms."
        )
        if len(self) > 1 or any(a._allowed_for or a.imbalance for a in self.values()):
            method += " The tests are approximate, since the other terms' effects are estimated."
        return [
            opening,
            [["term", "df", "partial R²", "pseudo-F", "p"], *rows],
            f"{method} Seed: {self.seed}.",
        ]

    def _report(self) -> Report:
        return [*self._summary(), *(f"Note: {note}" for note in self.notes)]

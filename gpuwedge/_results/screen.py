"""The results of `screen` and of `Reference.test`."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

from gpuwedge._core.messages import counted, short_names
from gpuwedge._results.base import Printed, data_frame, plain, save_result
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.text import Report, TextTable, format_p

_PRINTED = 20
_IN_A_REPORT = 200


def _json(value: Any) -> Any:
    return None if value is None or value != value else plain(value)


def _number(value: float) -> str:
    return "-" if value != value else f"{value:.3g}"


def _interval(low: float, high: float) -> str:
    return "-" if low != low else f"{low:.3g} to {high:.3g}"


@dataclass(frozen=True, repr=False, kw_only=True)
class _AgainstControl(Printed):
    """What both results have. They document it."""

    n_controls: int
    metric: str
    seed: int
    backend: str = field(compare=False)
    version: str = field(compare=False)
    notes: tuple[str, ...] = field(compare=False)

    def _about(self) -> dict[str, Any]:
        names = "n_controls", "metric", "seed", "backend", "version"
        return {name: getattr(self, name) for name in names} | {"notes": list(self.notes)}

    def _listed_notes(self) -> list[str]:
        return [f"Note: {note}" for note in self.notes]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a report, ``result.json`` and any table into a folder. See `Comparison.save`."""
        save_result(self, folder)


@dataclass(frozen=True, repr=False, kw_only=True)
class SampleResult(_AgainstControl):
    """The result of `Reference.test`: one row of a screen.

    Attributes
    ----------
    pvalue : float
        One permutation p-value over all parts. A small one is evidence of a difference.
    distance, low, high : float
        The unbiased energy distance from the reference, within strata, and its 95% interval.
    best : str
        The part with the strongest evidence.
    size, n_controls : int
        The rows of the sample that were used, and those of the reference.
    n_resamples : int
        The permutations that it took. A large p-value needs few.
    metric, seed, backend, version, notes
        As in a `Comparison`.

    See Also
    --------
    Reference, ScreenResult

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> rows = np.random.default_rng(0).normal(size=(530, 5))
    >>> result = gw.Reference(rows[:500], rng=1).test(rows[500:] + 1)
    >>> result.pvalue, result.low > 0
    (0.0001, True)
    """

    size: int
    pvalue: float
    n_resamples: int
    distance: float = field(compare=False)
    low: float = field(compare=False)
    high: float = field(compare=False)
    best: str

    def _row(self) -> dict[str, Any]:
        names = "size", "pvalue", "n_resamples", "distance", "low", "high", "best"
        return {name: getattr(self, name) for name in names}

    def to_frame(self) -> Any:
        """Return a pandas table of one row."""
        return data_frame({name: [value] for name, value in self._row().items()})

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types."""
        return {name: _json(value) for name, value in self._row().items()} | self._about()

    def __repr__(self) -> str:
        return f"SampleResult(size={self.size}, pvalue={self.pvalue:.4g}, best={self.best!r})"

    @property
    def _heading(self) -> str:
        return "Does the sample differ from the reference?"

    def _report(self) -> Report:
        figures = format_p(self.pvalue), _number(self.distance), _interval(self.low, self.high)
        return [
            [
                ["rows", "p", "distance", "95% interval", "best"],
                [f"{self.size:,}", *figures, self.best],
            ],
            f"Against {self.n_controls:,} rows of the reference, with {self.n_resamples:,} "
            f"permutations. The distance is the energy distance. Seed: {self.seed}.",
            *self._listed_notes(),
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScreenResult(_AgainstControl):
    """The result of `screen`. ``print`` shows the strongest groups, and `to_frame` has all.

    ``result[name]`` runs `compare` on that group and its controls, for the maps. That needs the
    data, which a pickle does not hold.

    Attributes
    ----------
    discoveries : tuple
        The groups that pass Benjamini and Hochberg's rule, the most distant first.
    control : name
    n_controls : int
    fdr : float
        The share of the discoveries that is expected to be false, at most.
    n_resamples : int
        The most permutations that one group could get.
    reading : tuple of str
        What was assumed in reading any files.
    metric, seed, backend, version, notes
        As in a `Comparison`.

    See Also
    --------
    screen, gpuwedge.plot.hits

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> rows = np.random.default_rng(0).normal(size=(560, 5))
    >>> rows[530:] += 1
    >>> hits = gw.screen(rows, ["NT"] * 500 + ["a"] * 30 + ["b"] * 30, control="NT", rng=1)
    >>> hits.discoveries
    ('b',)
    """

    _COLUMNS: ClassVar = (
        *("group", "size", "pvalue", "qvalue", "discovery", "n_resamples"),
        *("distance", "low", "high", "best"),
    )

    control: Any
    fdr: float
    n_resamples: int
    reading: tuple[str, ...] = ()
    _table: dict[str, list[Any]]
    _n_as_pairs: int
    """The groups that were tested as `compare` does."""
    _n_strata: int | None
    _has_subjects: bool
    _transform: str | None
    _standardized: bool
    _depth: int | None
    """To which the rows were rarefied."""
    _command: str | None = None
    _compare: Callable[[Any], Comparison] | None = None

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"_compare": None}

    def __getitem__(self, group: Any) -> Comparison:
        if group not in self:
            raise KeyError(group)
        if self._compare is None:
            raise ValueError(
                "A pickled screen does not hold its data. For one group's maps, call compare on "
                "its rows and the controls."
            )
        return self._compare(group)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._table["group"])

    def __len__(self) -> int:
        return len(self._table["group"])

    def _rows(self) -> list[dict[str, Any]]:
        rows = zip(*self._table.values(), strict=True)
        return [dict(zip(self._table, row, strict=True)) for row in rows]

    @property
    def discoveries(self) -> tuple[Any, ...]:
        return tuple(row["group"] for row in self._rows() if row["discovery"])

    def to_frame(self) -> Any:
        """Return a pandas table, with a row for each group and the strongest first.

        A discovery's ``pvalue`` is an upper bound, so discoveries are ranked by ``distance``.
        ``low`` and ``high`` are its 95% interval. A group that was not tested has NaN.
        """
        return data_frame(self._table)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types."""
        return {
            "control": plain(self.control),
            "fdr": self.fdr,
            "n_resamples": self.n_resamples,
            "groups": [{name: _json(value) for name, value in a.items()} for a in self._rows()],
            "reading": list(self.reading),
            **self._about(),
        }

    def __repr__(self) -> str:
        return f"ScreenResult(groups={len(self)}, discoveries={len(self.discoveries)})"

    @property
    def _n_tested(self) -> int:
        return sum(map(bool, self._table["n_resamples"]))

    @property
    def methods(self) -> str:
        """A paragraph for a paper: what was done to these data, with citations."""
        sentences = [
            f"Each of {counted(self._n_tested, 'group')} was compared with the control "
            f"{str(self.control)!r} ({self.n_controls:,} rows) by a permutation test (gpuwedge "
            f"{self.version}, seed {self.seed}), which combines weighted edge counts (Chen, Chen "
            "and Su, 2018), the energy statistic and any features' normal scores."
        ]
        if self._depth:
            sentences.append(f"Each row was rarefied to {self._depth:,} counts.")
        if self._transform:
            sentences.append(f"The counts were transformed ({self._transform}).")
        scaled = ", on standardized features" if self._standardized else ""
        sentences.append(f"The metric was {self.metric}{scaled}.")
        if self._n_strata:
            sentences.append(
                f"A group met only the controls of its own strata, of {self._n_strata:,}."
            )
        if self._has_subjects:
            sentences.append("The rows of a subject changed label together.")
        if self._n_as_pairs < self._n_tested:
            sentences.append("Scores and scales were fitted to controls that were set aside.")
        if self._n_tested < len(self):
            sentences.append(f"{counted(len(self) - self._n_tested, 'group')} could not be tested.")
        sentences.append(
            f"Permutations were added in stages, up to {self.n_resamples:,}, until the answer was "
            f"clear. The false discovery rate was held at {self.fdr:g} (Benjamini and Hochberg, "
            "1995). The size of an effect is the unbiased energy distance (Székely and Rizzo, "
            "2004), with a 95% jackknife interval."
        )
        return " ".join(sentences)

    @property
    def _heading(self) -> str:
        return f"Which groups differ from {str(self.control)!r}?"

    def _conclusion(self) -> str:
        return (
            f"{len(self.discoveries):,} of {counted(self._n_tested, 'group')} differ from "
            f"{str(self.control)!r} ({self.n_controls:,} rows), at a false discovery rate of "
            f"{self.fdr:g}."
        )

    def _listed(self, most: int) -> Report:
        rows = self._rows()[: min(most, self._n_tested)]
        table: TextTable = [["group", "size", "p", "q", "distance", "95% interval", "best"]]
        for name, row in zip(short_names((row["group"] for row in rows), 30), rows, strict=True):
            bound = "<= " if row["discovery"] else ""
            pvalues = (f"{bound}{row[column]:.2g}" for column in ("pvalue", "qvalue"))
            effect = _number(row["distance"]), _interval(row["low"], row["high"])
            table.append([name, f"{row['size']:,}", *pvalues, *effect, row["best"]])
        words = "A discovery's p-value is a bound, so its energy distance ranks it."
        if len(rows) < self._n_tested:
            words += f" The whole table has {len(self) - len(rows):,} more groups."
        return [table, f"{words} Seed: {self.seed}."]

    def _sections(self, in_full: bool) -> list[tuple[str, Report]]:
        return [
            ("Conclusion", [self._conclusion(), *self._listed_notes()]),
            ("Distance and evidence", []),
            ("Groups", self._listed(_IN_A_REPORT)),
            ("Method", [self.methods]),
        ]

    def _report(self) -> Report:
        return [self._conclusion(), *self._listed(_PRINTED), *self._listed_notes()]

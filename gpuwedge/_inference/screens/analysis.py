"""`screen` and `Reference.test`: which rows are compared, by which road, and the table of it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.messages import (
    DesignWarning,
    counted,
    holding_warnings,
    listing,
    progress_bar,
    warn,
)
from gpuwedge._core.run import Run
from gpuwedge._core.threads import serial_blas
from gpuwedge._distances.data import Data
from gpuwedge._engine import engine_for
from gpuwedge._inference.analyses import run_comparison
from gpuwedge._inference.checks import check_resamples
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.pvalues import benjamini_hochberg
from gpuwedge._inference.screens.control import Control, prepare, set_aside
from gpuwedge._inference.screens.meeting import Sample
from gpuwedge._inference.screens.roads import Finding, Task, against_control, as_a_pair
from gpuwedge._inference.screens.space import FAR
from gpuwedge._inference.screens.stages import Stopping, Verdict, cut_of, decide
from gpuwedge._inputs.design import check_subjects
from gpuwedge._inputs.labels import Factor
from gpuwedge._inputs.roles import type_columns
from gpuwedge._permutation import Engine, Spread
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.screen import SampleResult, ScreenResult
from gpuwedge._study import Measure, Study, labelled_rows, usable_rows
from gpuwedge._version import __version__

_FEWEST_RESAMPLES = 9999
_EXCEEDANCES = 5  # that a lone hit may have under the default, with the observed labels
_SECONDS_FOR_A_PAIR = 2e-8  # of rows, on the NumPy back end
_SECONDS_FOR_A_ROW = 1e-3  # of a sample, under its permutations
_SAMPLES_IN_A_TASK = 2
_SAMPLES_IN_A_LAUNCH = 256
_SHARE_FOR_NULLS = 0.25  # of the budget, so that open tests can go on where they stopped


class Screening:
    """Some groups of a data set, and its control. ``control`` is a code of the "labels"."""

    members: dict[int, Host]
    """By each group's code: its rows that have a control in their stratum."""

    @classmethod
    def of(
        cls,
        samples: Mapping[Any, Any],
        given: Mapping[str, Any],
        control: Any,
        measure: Measure,
        run: Run,
    ) -> "Screening":
        """Pool some samples, and find the control among their groups."""
        data, columns = labelled_rows(samples, given, measure, run, "groups")
        columns = type_columns(columns)
        data, kept, _, notes = usable_rows(data, columns)
        data.notes += notes
        labels = kept["labels"]
        if np.ndim(control) or control not in labels.values:
            raise ValueError(
                f"control must be one of the groups {listing(labels.values, 20)}; "
                f"got {control!r:.60}."
            )
        if "subjects" in kept:
            check_subjects(kept["subjects"], labels, kept.get("strata"))
        screening = cls(data, kept, labels.values.index(control), run)
        if len(screening.controls) < 2:
            raise ValueError(f"The control {control!r} has only one row. It needs two or more.")
        return screening

    def __init__(self, data: Data, columns: Mapping[str, Factor], control: int, run: Run) -> None:
        self.data = data
        self.columns = columns
        self.control = control
        self.run = run
        strata = columns.get("strata")
        self.strata = np.zeros(data.n, np.int64) if strata is None else strata.codes
        self.names = columns["labels"].values
        self.members = dict(groups_of(columns["labels"].codes))
        self.controls = self.members.pop(control)
        has_controls = np.isin(self.strata, self.strata[self.controls])
        self.given_sizes = {code: len(rows) for code, rows in self.members.items()}
        self.members = {code: rows[has_controls[rows]] for code, rows in self.members.items()}
        self._controls_in = np.bincount(self.strata[self.controls])

    def fault(self, code: int) -> str | None:
        """Say why a group cannot be tested, if it cannot."""
        rows = self.members[code]
        if not len(rows):
            return "no control in its strata"
        subjects = self.columns.get("subjects")
        if subjects is not None and len(np.unique(subjects.codes[rows])) < 2:
            return "only one subject"
        return "only one row" if len(rows) < 2 else None

    def is_small(self, code: int) -> bool:
        """Tell whether a group has fewer rows than the control has in its strata."""
        rows = self.members[code]
        return len(rows) < self._controls_in[np.unique(self.strata[rows])].sum()

    def sample(self, code: int) -> Sample:
        rows = self.members[code]
        rows = rows[np.argsort(self.strata[rows], kind="stable")]
        return Sample(self.data.full_rows(rows), self.strata[rows])

    def pair(self, code: int) -> Study:
        """Return the study of a group, and then of the controls in its strata."""
        rows = self.members[code]
        controls = self.controls[np.isin(self.strata[self.controls], self.strata[rows])]
        return Study.of_some_rows(self.data, self.columns, np.append(rows, controls), self.run)

    def comparison(self, name: Any) -> Comparison:
        """Do `compare` of one group and the control."""
        code = self.names.index(name)
        fault = self.fault(code)
        if fault is not None:
            raise ValueError(f"The group {name!r} has {fault}, so it cannot be compared.")
        pair = self.pair(code)
        return run_comparison(replace(pair, run=replace(pair.run, client=None)), Choices())


def check_values(data: Data, run: Run) -> None:
    """Refuse at once a value or a row that the metric cannot take."""
    if data.builtin is not None:
        engine = engine_for(replace(run.quiet(), backend="numpy", client=None), None, 0)
        engine.searching(data, run.keys.ties, lambda *_: None)


def engine_of(run: Run, n_controls: int, n_others: int) -> Engine:
    """Choose where to prepare a control, and to test so many other rows against it."""
    pairs = n_controls * (n_controls + n_others)
    return engine_for(run, None, _SECONDS_FOR_A_PAIR * pairs + _SECONDS_FOR_A_ROW * n_others)


def prepared(data: Data, rows: Host, strata: Host, run: Run, engine: Engine) -> Control | None:
    """Prepare some rows as a control, if their number and the metric allow."""
    is_aside = set_aside(data, strata, run)
    if is_aside is None:
        return None
    return engine.on_backend(
        lambda backend: prepare(
            data, rows, strata, is_aside, run, backend if backend.is_gpu else backend.host
        )
    )


class _Tests:
    """Runs the groups' tests, and keeps what they found."""

    def __init__(
        self, screening: Screening, most: int, engine: Engine, spread: Spread | None
    ) -> None:
        self._screening = screening
        self._most = most
        self._spread = spread
        self._task_size = _SAMPLES_IN_A_TASK
        if engine.is_gpu or screening.run.client is not None:
            fitting = screening.run.host_memory // (200 * len(screening.controls))
            self._task_size = max(
                1, min(_SAMPLES_IN_A_LAUNCH, fitting, len(screening.members) // 8)
            )
        self._room = _SHARE_FOR_NULLS * screening.run.host_memory
        self.findings: dict[int, Finding] = {}
        self.errors: dict[int, str] = {}
        self.warnings: dict[int, list[str]] = {}
        self.as_pairs: set[int] = set()

    def run(self, codes: Sequence[int], enough: float) -> dict[int, Verdict]:
        """Test some groups, until each one's p-value is final or at most ``enough``."""
        stopping = Stopping(self._most, enough)
        title = "close calls" if self.findings else "groups"
        with progress_bar(self._screening.run.progress, title, len(codes)) as advance:
            for n_done in self._run(codes, stopping):
                advance(n_done)
        return {code: self.findings[code].verdict for code in codes if code in self.findings}

    def _run(self, codes: Sequence[int], stopping: Stopping) -> Iterator[int]:
        screening = self._screening
        small = [code for code in codes if self._spread and screening.is_small(code)]
        if small and self._spread is not None:
            size = self._task_size
            batches = [small[at : at + size] for at in range(0, len(small), size)]
            tasks = (self._task(batch, stopping) for batch in batches)
            for at, findings in self._spread(against_control, tasks):
                for code, finding in zip(batches[at], findings, strict=True):
                    self._keep(code, finding)
                yield len(findings)
        for code in sorted({*codes} - {*small}):
            self._test_pair(code, stopping)
            yield 1

    def _task(self, codes: Sequence[int], stopping: Stopping) -> Task:
        samples = [self._screening.sample(code) for code in codes]
        return Task(samples, stopping, [self.findings.get(code) for code in codes])

    def _keep(self, code: int, finding: Finding) -> None:
        """Keep a finding. Where its null finds no room, a later round draws that again."""
        earlier = self.findings.get(code)
        if earlier is not None and earlier.null is not None:
            self._room += earlier.null.nbytes
        if finding.null is not None and finding.null.nbytes <= self._room:
            self._room -= finding.null.nbytes
        else:
            finding = finding._replace(null=None)
        self.findings[code] = finding

    def _test_pair(self, code: int, stopping: Stopping) -> None:
        with holding_warnings() as held:
            try:
                self.findings[code] = as_a_pair(self._screening.pair(code), stopping)
            except ValueError as error:
                self.errors[code] = str(error)
                return
        self.as_pairs.add(code)
        if held:
            self.warnings[code] = held


def _far_note(n_far: int) -> list[str]:
    if not n_far:
        return []
    return [
        f"{counted(n_far, 'row')} lay over {FAR} times as far from the controls' centre as is "
        "usual, and were brought in to there. The tests hold, but a distance may be too small. "
        "Check for a code that stands for a missing value."
    ]


def _partial_note(screening: Screening, codes: Sequence[int]) -> list[str]:
    lost = {code: screening.given_sizes[code] - len(screening.members[code]) for code in codes}
    names = [screening.names[code] for code in codes if lost[code]]
    if not names:
        return []
    return [
        f"Left out {counted(sum(lost.values()), 'row')} of {listing(names)}, in strata that have "
        "no control."
    ]


def _notes(screening: Screening, tests: _Tests, faults: Mapping[int, str]) -> list[str]:
    """Say which groups were not tested, or only in part."""
    names = screening.names
    notes = []
    for fault in dict.fromkeys(faults.values()):
        untested = [names[code] for code in faults if faults[code] == fault]
        notes.append(
            f"Did not test {counted(len(untested), 'group')} with {fault}: {listing(untested)}."
        )
    if tests.errors:
        untested = [names[code] for code in tests.errors]
        first = next(iter(tests.errors.values()))
        notes.append(f"Could not test {listing(untested)}. For {untested[0]!r}: {first}")
    notes += _partial_note(screening, list(tests.findings))
    if tests.warnings:
        warned = [names[code] for code in tests.warnings]
        first = next(iter(tests.warnings.values()))[0]
        notes.append(f"There was a warning for {listing(warned, 4)}. For {warned[0]!r}: {first}")
    return notes


def _check_fdr(fdr: object) -> float:
    if not isinstance(fdr, Real) or isinstance(fdr, bool) or not 0 < float(fdr) < 1:
        raise ValueError(f"fdr must be a number between 0 and 1, such as 0.05; got {fdr!r:.60}.")
    return float(fdr)


def _table(
    screening: Screening, findings: Mapping[int, Finding], fdr: float
) -> dict[str, list[Any]]:
    """Return a row for each group, the strongest first. Those that were not tested come last."""
    codes = sorted(findings)
    pvalues = np.array([findings[code].verdict.pvalue for code in codes])
    cut = cut_of(pvalues, fdr)
    qvalues = dict(zip(codes, benjamini_hochberg(pvalues).tolist(), strict=True))

    # A discovery's p-value is only a bound, so its distance ranks it.
    def rank(code: int) -> tuple[float, float]:
        finding = findings[code]
        distance = np.nan_to_num(finding.distance.value, nan=-math.inf)
        return max(finding.verdict.pvalue, cut), -distance

    rows: list[tuple[Any, ...]] = []
    for code in sorted(codes, key=rank):
        verdict = findings[code].verdict
        distance = findings[code].distance
        test = verdict.pvalue, qvalues[code], verdict.pvalue <= cut, verdict.n_resamples
        size = len(screening.members[code])
        rows.append((screening.names[code], size, *test, *distance, verdict.best))
    for code in sorted(screening.members.keys() - findings.keys()):
        nothing = math.nan, math.nan, False, 0, math.nan, math.nan, math.nan, None
        rows.append((screening.names[code], screening.given_sizes[code], *nothing))
    return dict(zip(ScreenResult._COLUMNS, map(list, zip(*rows, strict=True)), strict=True))


def _about(screening: Screening, engine: Engine, notes: Sequence[str]) -> dict[str, Any]:
    """Return the fields that both results have."""
    data = screening.data
    of_columns = (note for column in screening.columns.values() for note in column.notes)
    return {
        "n_controls": len(screening.controls),
        "metric": data.name,
        "seed": screening.run.seed,
        "backend": engine.name,
        "version": __version__,
        "notes": tuple(dict.fromkeys([*data.advice(), *of_columns, *notes])),
    }


def run_screen(screening: Screening, fdr: object, n_resamples: object) -> ScreenResult:
    """Do `screen`."""
    level = _check_fdr(fdr)
    faults = {code: fault for code in screening.members if (fault := screening.fault(code))}
    codes = [code for code in screening.members if code not in faults]
    if not codes:
        reasons = " or ".join(dict.fromkeys(faults.values())) or "no rows"
        raise ValueError(f"No group can be tested: each one beside the control has {reasons}.")
    if n_resamples is None:
        n_resamples = max(_FEWEST_RESAMPLES, math.ceil(_EXCEEDANCES * len(codes) / level) - 1)
    most = check_resamples(n_resamples)

    data = screening.data
    run = screening.run
    controls = screening.controls
    check_values(data, run)
    engine = engine_of(run, len(controls), data.n - len(controls))
    with serial_blas():
        control = None
        if "subjects" not in screening.columns:
            control = prepared(data, controls, screening.strata[controls], run, engine)
        with engine.holding(control) as spread:
            tests = _Tests(screening, most, engine, spread if control else None)
            decide(tests.run(codes, enough=level), level, tests.run)
    if not tests.findings:
        raise ValueError(f"No group can be tested. {next(iter(tests.errors.values()))}")

    notes = _notes(screening, tests, faults)
    n_far = sum(finding.n_far for finding in tests.findings.values())
    notes += _far_note(n_far + (control.n_far if control else 0))
    if 1 / (most + 1) > level / len(tests.findings):
        notes.append(
            f"With {most:,} resamples a lone hit among {len(tests.findings):,} groups cannot be a "
            "discovery. Leave n_resamples (--resamples) at its default."
        )
    for note in notes:
        warn(note, DesignWarning)

    strata = screening.columns.get("strata")
    return ScreenResult(
        control=screening.names[screening.control],
        fdr=level,
        n_resamples=most,
        _table=_table(screening, tests.findings, level),
        _n_as_pairs=len(tests.as_pairs),
        _n_strata=None if strata is None else len(strata.values),
        _has_subjects="subjects" in screening.columns,
        _transform=data.transform,
        _standardized=data.standardize,
        _depth=data.depth,
        _compare=screening.comparison,
        **_about(screening, engine, notes),
    )


def run_sample(screening: Screening, control: Control | None, n_resamples: object) -> SampleResult:
    """Do `Reference.test`. The screening has one group."""
    stopping = Stopping(check_resamples(n_resamples))
    (code,) = screening.members
    fault = screening.fault(code)
    if fault is not None:
        raise ValueError(f"The sample has {fault}, so it cannot be tested.")

    size = len(screening.members[code])
    engine = engine_of(screening.run, 0, size * max(1, len(screening.controls) // 1000))
    notes = _partial_note(screening, [code])
    with serial_blas():
        if control is None or not screening.is_small(code):
            finding = as_a_pair(screening.pair(code), stopping)
        else:
            check_values(screening.data.subset(screening.members[code]), screening.run)
            task = Task([screening.sample(code)], stopping)
            (finding,) = engine.on_backend(lambda backend: against_control(control, task, backend))
            notes += _far_note(finding.n_far + control.n_far)
    for note in notes:
        warn(note, DesignWarning)
    return SampleResult(
        size=size,
        pvalue=finding.verdict.pvalue,
        n_resamples=finding.verdict.n_resamples,
        distance=finding.distance.value,
        low=finding.distance.low,
        high=finding.distance.high,
        best=finding.verdict.best,
        **_about(screening, engine, notes),
    )

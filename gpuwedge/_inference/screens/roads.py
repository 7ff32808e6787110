"""The two ways to test a sample: against the prepared control, or as `compare` would."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.order import shuffled
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.run import FormsRun
from gpuwedge._inference.least_squares import mean_matrix
from gpuwedge._inference.measure.geometry import MOST_DENSE, Geometry, measure
from gpuwedge._inference.nulls.groups import permute_groups
from gpuwedge._inference.parts import permuted
from gpuwedge._inference.parts.evidence import weigh
from gpuwedge._inference.parts.table import PARTS
from gpuwedge._inference.pvalues import combine
from gpuwedge._inference.question import Question
from gpuwedge._inference.screens import energy
from gpuwedge._inference.screens.control import Control, held
from gpuwedge._inference.screens.meeting import PART_NAMES, Meeting, Sample
from gpuwedge._inference.screens.stages import Stopping, Verdict
from gpuwedge._inputs.design import Design
from gpuwedge._study import Study

_FIRST_STAGE = 200
_FIRST_PAIRWISE_STAGE = 512  # a run of forms goes on in blocks of this many


class Finding(NamedTuple):
    """What one sample showed."""

    verdict: Verdict
    distance: energy.Estimate
    n_far: int = 0
    null: Host | None = None
    """Each part's statistics under the permutations so far, from which an open test can go on."""


class Task(NamedTuple):
    """Some samples to test against the control."""

    samples: Sequence[Sample]
    stopping: Stopping
    earlier: Sequence[Finding | None] = ()
    """What each one has shown already."""


def against_control(control: Control, task: Task, backend: Backend) -> list[Finding]:
    """Test some samples. In each stage, those that go on share a launch."""
    stopping = task.stopping
    measuring = backend if backend.is_gpu else backend.host
    controls = held(control.coordinates, measuring)
    meetings = [Meeting(control, sample, controls, measuring) for sample in task.samples]
    sums_of = backend.subset_sums(control.table, [meeting.pool for meeting in meetings])
    weights = np.array([PARTS[name].weight for name in PART_NAMES])
    observed = [meeting.observed() for meeting in meetings]

    nulls = {at: np.empty((len(weights), 0)) for at in range(len(meetings))}
    verdicts: dict[int, Verdict] = {}
    for at, finding in enumerate(task.earlier):
        if finding is not None and finding.null is not None:
            nulls[at] = finding.null
            verdicts[at] = finding.verdict

    def is_due(at: int, size: int) -> bool:
        if at not in verdicts:
            return True
        return verdicts[at].n_resamples < size and not stopping.is_done(verdicts[at])

    n_done = 0
    for size in stopping.sizes(_FIRST_STAGE):
        due = [at for at in nulls if is_due(at, size)]
        for at, sums in zip(due, sums_of(due, n_done, size) if due else (), strict=True):
            nulls[at] = np.hstack([nulls[at], meetings[at].statistics(sums)])
            combined = combine(observed[at], list(nulls[at]), weights, exact=False)
            best = PART_NAMES[combined.best]
            verdicts[at] = stopping.judge(combined.pvalue, size, best, verdicts.get(at))
            if verdicts[at].is_final:
                del nulls[at]
        n_done = size
    return [
        Finding(verdicts[at], a.distance, a.n_far, nulls.get(at)) for at, a in enumerate(meetings)
    ]


def _rows_for_distance(design: Design, key: np.uint64) -> Host:
    """Return at most as many rows as a matrix may have. The smaller group keeps all that it can."""
    rows = shuffled(key, len(design.unit_of))
    smaller, larger = sorted((rows[at] for _, at in groups_of(design.samples.codes[rows])), key=len)
    smaller = smaller[: MOST_DENSE // 2]
    return np.sort(np.append(smaller, larger[: MOST_DENSE - len(smaller)]))


def _distance(geometry: Geometry, design: Design, rows: Host) -> energy.Estimate:
    """Return the energy distance of the first group. A subject counts once."""
    lengths = geometry.lengths
    if lengths.matrix is not None:
        rows = np.arange(lengths.n)
    distances = lengths.report(lengths.among(rows) if lengths.matrix is None else lengths.matrix)
    unit = float(distances.max()) or 1.0  # so that no square overflows
    units, unit_of = np.unique(design.unit_of[rows], return_inverse=True)
    means = mean_matrix(unit_of)
    distances = means @ (means @ (distances / unit)).T
    np.fill_diagonal(distances, 0)

    in_sample = design.group_of_unit[units] == 0
    strata = design.stratum_of[units]
    mixed = [at for _, at in groups_of(strata) if 0 < in_sample[at].sum() < len(at)]
    if not energy.needs_pairs_of_strata(np.array([in_sample[at].sum() for at in mixed])):
        sums = [energy.Sums.of(distances[np.ix_(at, at)], in_sample[at]) for at in mixed]
        return energy.within_strata(sums).times(unit)
    kept = np.concatenate(mixed)
    estimate = energy.across_strata(distances[np.ix_(kept, kept)], in_sample[kept], strata[kept])
    return estimate.times(unit)


def as_a_pair(pair: Study, stopping: Stopping) -> Finding:
    """Test a study whose first group is the sample, by the parts of `compare`."""
    choices = Choices(n_resamples=stopping.most)
    pair = pair.equalized_if_needed(choices.equalize)
    question = Question.of_groups(pair, {})
    null = permute_groups(question, choices)
    parts = permuted.choose_parts(question, null, choices)
    engine = null.engine(choices)
    rows = _rows_for_distance(pair.design, pair.run.keys.pilot)
    geometry = measure(null.rows, pair.run, engine, sets=[rows], score=null.score)
    distance = _distance(geometry, pair.design, rows)

    run = FormsRun(
        permuted.forms_of_parts(geometry, null, parts, engine), null.resampling(), engine
    )
    del geometry

    # Only the whole of an enumeration gives a valid p-value.
    scheme = null.study.scheme
    stopping = stopping._replace(most=scheme.size)
    verdict = None
    for size in stopping.sizes(scheme.size if scheme.exact else _FIRST_PAIRWISE_STAGE):
        combined = weigh(parts, [run.advance(size)]).combined
        verdict = stopping.judge(combined.pvalue, size, list(parts.by_name)[combined.best], verdict)
        if stopping.is_done(verdict):
            break
    assert verdict is not None
    return Finding(verdict, distance)

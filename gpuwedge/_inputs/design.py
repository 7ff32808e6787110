"""The study design: what carries a label, and where labels may move."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import ALPHA, DesignWarning, listing, warn
from gpuwedge._inputs.labels import Factor, Samples, as_factor


@dataclass(frozen=True)
class Design:
    """The permutation null. A *unit* is a subject, or else one observation.

    Units are numbered stratum by stratum. Without restrictions there is a single stratum.
    """

    samples: Samples
    unit_of: Host  # for each observation
    counts: Host  # the units of each stratum (a row) in each sample (a column)
    has_subjects: bool
    n_strata: int | None = None
    """The strata that the user gave. Equalizing may cut them into more."""
    matched: Mapping[str, str] = field(default_factory=dict)
    """How the labels, strata and subjects found their rows."""
    rows: Host | None = None
    """After equalizing, the rows that were kept out of ``n_given``."""
    n_given: int | None = None
    notes: tuple[str, ...] = ()
    """What was assumed in joining."""

    @cached_property
    def sizes(self) -> Host:
        """The units in each stratum."""
        return self.counts.sum(axis=1)

    @property
    def firsts(self) -> Host:
        """The units of each stratum in sample 1."""
        return self.counts[:, 0]

    @property
    def restricted(self) -> bool:
        return self.has_subjects or len(self.counts) > 1

    @property
    def n_units(self) -> int:
        return int(self.sizes.sum())

    @cached_property
    def unit_counts(self) -> tuple[int, ...]:
        """The units in each sample."""
        return tuple(self.counts.sum(axis=0).tolist())

    @property
    def movable(self) -> int:
        """The units without their stratum's commonest label. Of two samples, the smaller one."""
        return int((self.sizes - self.counts.max(axis=1)).sum())

    @property
    def stratum_of(self) -> Host:
        """The stratum of each unit."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def group_of_unit(self) -> Host:
        """The sample of each unit, from 0."""
        group = np.empty(self.n_units, np.int64)
        group[self.unit_of] = self.samples.codes
        return group

    def n_labellings(self, most: int) -> int | None:
        """Return the number of labellings, or None where it is above ``most``."""
        if self.movable > most.bit_length():  # each movable unit at least doubles the number
            return None
        mixed = self.counts[self.counts.max(axis=1) < self.sizes]
        total = math.prod(map(multinomial, mixed.tolist()))
        return total if total <= most else None

    def least_pvalue(self, n_resamples: int) -> float:
        """Return the smallest p-value that any data could give, where that is above 1e-9.

        Groups of one size in every stratum can swap all their labels, which no statistic notices.
        """
        twins = np.unique(self.counts, axis=1, return_counts=True)[1].tolist()
        alike = math.prod(map(math.factorial, twins))
        ways = self.n_labellings(10**9 * alike) if alike < 10**9 else None
        of_design = alike / ways if ways else 0.0
        sampled = n_resamples and self.n_labellings(n_resamples) is None
        return max(of_design, 1 / (n_resamples + 1)) if sampled else of_design

    def stuck_groups(self) -> list[Any]:
        """Return the groups that share no stratum with another group."""
        shared = (self.counts > 0) & (self.counts < self.sizes[:, None])
        return [self.samples.names[group] for group in np.flatnonzero(~shared.any(axis=0))]


def multinomial(counts: Sequence[int]) -> int:
    """Return the number of ways to give so many units each label."""
    return math.prod(map(math.comb, accumulate(counts), counts))


def arrange(samples: Samples, stratum: Host, unit: Host | None) -> Design:
    """Make the design of rows with these codes of their strata and their subjects."""
    size, groups = len(stratum), len(samples.names)
    leader = np.arange(size) if unit is None else np.unique(unit, return_index=True)[1]
    stratum = stratum[leader]
    cells = stratum * groups + samples.codes[leader]
    counts = np.bincount(cells, minlength=(stratum.max() + 1) * groups).reshape(-1, groups)
    number = np.empty(len(leader), np.int32)
    number[np.argsort(stratum, kind="stable")] = np.arange(len(leader))
    unit_of = number if unit is None else number[unit]
    return Design(samples, unit_of, counts, has_subjects=len(leader) < size)


def with_strata(design: Design, strata: Host) -> Design:
    """Return the same rows and subjects in other strata, which are given for each row."""
    other = arrange(design.samples, np.unique(strata, return_inverse=True)[1], design.unit_of)
    return replace(design, unit_of=other.unit_of, counts=other.counts)


def design_of_rows(design: Design, rows: Host) -> Design:
    """Return the design that some rows would have if they were given alone, in this order."""
    units = design.unit_of[rows]
    labels, strata, subjects = (
        as_factor("", codes, len(rows))
        for codes in (design.samples.codes[rows], design.stratum_of[units], units)
    )
    names = tuple(design.samples.names[code] for code in labels.values)
    samples = Samples(labels.codes.astype(design.samples.codes.dtype), names)
    n_strata = len(strata.values) if design.n_strata and len(strata.values) > 1 else None
    part = arrange(samples, strata.codes, subjects.codes)
    return replace(part, matched=design.matched, n_strata=n_strata)


def _check_subjects(subjects: Factor, samples: Samples, stratum: Host) -> None:
    unit = subjects.codes
    leader = np.unique(unit, return_index=True)[1][unit]
    if (split := samples.codes != samples.codes[leader]).any():
        raise ValueError(
            f"Subject {subjects.values[unit[split.argmax()]]!r} has rows in "
            f"{'both' if len(samples.names) == 2 else 'several'} samples. "
            "subjects= is for subjects that each belong to one sample. Where each is measured "
            "under both conditions, pass them as strata= instead; and if a measurement has many "
            "rows, as a library of cells does, pass the measurements as subjects= too (--strata "
            "donor --subjects library). Where different subjects share a name, rename them."
        )
    if (split := stratum != stratum[leader]).any():
        raise ValueError(
            f"Subject {subjects.values[unit[split.argmax()]]!r} has rows in several strata. "
            "Subjects must nest in strata: merge those strata, or rename subjects that share a "
            "name."
        )


def _warn_of_lone_rows(strata: Factor) -> None:
    if lone := [strata.values[code] for code in np.flatnonzero(np.bincount(strata.codes) == 1)]:
        warn(
            f"strata has only one row in {listing(lone)}, so that row's label can never move. If "
            "this is a misspelling, or a heading that was read as a value, mend it.",
            DesignWarning,
        )


def as_design(samples: Samples, strata: Factor | None, subjects: Factor | None) -> Design:
    """Check the strata and the subjects against the labels."""
    size, given = len(samples.codes), {"strata": strata, "subjects": subjects}
    factors = {name: factor for name, factor in given.items() if factor is not None}
    stratum = factors["strata"].codes if "strata" in factors else np.zeros(size, np.int64)
    if "subjects" in factors:
        _check_subjects(factors["subjects"], samples, stratum)
    design = arrange(samples, stratum, factors["subjects"].codes if "subjects" in factors else None)
    if not design.movable:
        raise ValueError(
            "No label can move: every stratum holds one sample only. strata= is for blocks that "
            "hold both samples, such as sites or pairs. For blocks of rows that share a label, "
            "such as a subject's scans, use subjects=."
        )
    for name, units in zip(samples.names, design.unit_counts, strict=True):
        if units < 2:
            raise ValueError(
                f"Sample {name!r} has only one subject, so its effect cannot be told from that "
                "subject's. With subjects=, each sample needs at least two."
            )
    if "strata" in factors:
        _warn_of_lone_rows(factors["strata"])
    return replace(design, n_strata=len(design.sizes) if len(design.sizes) > 1 else None)


def floor_note(design: Design, n_resamples: int) -> str | None:
    """Say so if no data could give a p-value of 0.05."""
    least = design.least_pvalue(n_resamples)
    if least <= ALPHA:
        return None
    if least > design.least_pvalue(0):
        return f"With {n_resamples} resamples no p-value can reach {ALPHA}. Use more."
    return (
        f"This design has only {design.n_labellings(10**12):,} labellings, so no p-value can be "
        f"below {least:.3g}, and none can reach {ALPHA}. It needs more "
        f"{'subjects, or larger strata' if design.restricted else 'observations'}."
    )


def design_notes(
    design: Design, n_resamples: int, strict: bool, imbalance: str | None
) -> tuple[str, ...]:
    """Warn about a design whose p-value misleads, and return the warnings as notes.

    The size of a plain sample is there for all to see. Unless ``strict``, it gets only a note.
    """
    notes = []
    if imbalance is not None:
        notes.append(
            f"{imbalance} Use equalize=True (--equalize). It thins the rows before the graph is "
            "built, so a given graph must be rebuilt: pass the data itself, with subjects= and "
            "equalize=True."
        )
    if design.movable and (stuck := design.stuck_groups()):
        notes.append(
            f"No stratum holds {listing(stuck)} together with another group. Those labels can "
            "never move, so the p-value says nothing about them."
        )
    floor = floor_note(design, n_resamples)
    hidden = floor and (strict or (design.restricted and design.least_pvalue(0) > ALPHA))
    for note in [*notes, floor] if hidden else notes:
        warn(str(note), DesignWarning)
    return (*notes, floor) if floor else tuple(notes)

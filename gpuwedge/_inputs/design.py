"""The study design: what carries a label, and where labels may move.

Subjects with unequal numbers of rows
-------------------------------------
Permuting whole subjects also tests whether the groups' subjects differ in *size*, their number of
rows. `equalize` removes that difference. It sorts the subjects of each stratum into *bins* of
similar size, and thins every subject to the smallest size in its bin. Labels then move only within
a bin. The bins depend on sizes and labels alone, so given those, the test is exact.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.messages import ALPHA, DesignWarning, listing, warn
from gpuwedge._core.order import word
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
    is_one_sided: bool = False
    """The test tells an arrangement from its reverse."""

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
    def n_free_rows(self) -> int:
        """The rows in strata that hold more than one label."""
        is_mixed = self.counts.max(axis=1) < self.sizes
        return int(is_mixed[self.stratum_of][self.unit_of].sum())

    @property
    def stratum_of(self) -> Host:
        """The stratum of each unit."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def stratum_of_row(self) -> Host:
        return self.stratum_of[self.unit_of]

    @property
    def group_of_unit(self) -> Host:
        """The sample of each unit, from 0."""
        group = np.empty(self.n_units, np.int64)
        group[self.unit_of] = self.samples.codes
        return group

    def n_permutations(self, most: int) -> int | None:
        """Return the number of permutations, or None where it is above ``most``."""
        if self.movable > most.bit_length():  # each movable unit at least doubles the number
            return None
        mixed = self.counts[self.counts.max(axis=1) < self.sizes]
        total = math.prod(map(multinomial, mixed.tolist()))
        return total if total <= most else None

    def least_pvalue(self, n_resamples: int) -> float:
        """Return the smallest p-value that any data could give, where that is above 1e-9.

        Groups of one size in every stratum can swap all their labels, which no statistic notices.
        The levels of a number can at most be reversed.
        """
        twins = np.unique(self.counts, axis=1, return_counts=True)[1].tolist()
        alike = math.prod(map(math.factorial, twins))
        if self.samples.are_levels:
            alike = 1 + np.array_equal(self.counts, self.counts[:, ::-1])
        if self.is_one_sided:
            alike = 1
        ways = self.n_permutations(10**9 * alike) if alike < 10**9 else None
        of_design = alike / ways if ways else 0.0
        sampled = n_resamples and self.n_permutations(n_resamples) is None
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


def check_subjects(subjects: Factor, labels: Factor | Samples, strata: Factor | None) -> None:
    """Refuse a subject that has rows in several groups, or in several strata."""
    unit = subjects.codes
    leader = np.unique(unit, return_index=True)[1][unit]
    if (split := labels.codes != labels.codes[leader]).any():
        raise ValueError(
            f"Subject {subjects.values[unit[split.argmax()]]!r} has rows in "
            f"{'both' if labels.codes.max() == 1 else 'several'} samples. "
            "subjects= is for subjects that each belong to one sample. Where each is measured "
            "under both conditions, pass them as strata= instead; and if a measurement has many "
            "rows, as a library of cells does, pass the measurements as subjects= too (--strata "
            "donor --subjects library). Where different subjects share a name, rename them."
        )
    if strata is not None and (split := strata.codes != strata.codes[leader]).any():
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


def _arranged(samples: Samples, strata: Factor | None, subjects: Factor | None) -> Design:
    stratum = np.zeros(len(samples.codes), np.int64) if strata is None else strata.codes
    if subjects is not None:
        check_subjects(subjects, samples, strata)
    design = arrange(samples, stratum, None if subjects is None else subjects.codes)
    return replace(design, n_strata=len(design.sizes) if len(design.sizes) > 1 else None)


def as_design(samples: Samples, strata: Factor | None, subjects: Factor | None) -> Design:
    """Check the strata and the subjects against the labels."""
    design = _arranged(samples, strata, subjects)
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
    if strata is not None:
        _warn_of_lone_rows(strata)
    return design


def one_sample(n_rows: int) -> Samples:
    """Return the samples of rows that have no groups."""
    return Samples(np.zeros(n_rows, np.uint16), (None,), are_levels=True)


def design_without_groups(n_rows: int, strata: Factor | None, subjects: Factor | None) -> Design:
    """Check the strata and the subjects of an outcome, of a formula, or of one sample."""
    design = _arranged(one_sample(n_rows), strata, subjects)
    if design.n_units < 4:
        raise ValueError(f"A test needs at least four rows or subjects; got {design.n_units}.")
    if (design.sizes // 2).sum() < 2:
        raise ValueError(
            f"Nothing can move within the strata: {len(design.sizes):,} of them hold only "
            f"{design.n_units:,} rows or subjects. strata= is for blocks of several, such as sites."
        )
    if strata is not None:
        _warn_of_lone_rows(strata)
    return design


def relabelled(design: Design, samples: Samples) -> Design:
    """Return the same strata and subjects with other labels."""
    counts = arrange(samples, design.stratum_of_row, design.unit_of).counts
    return replace(design, samples=samples, counts=counts)


def floor_note(design: Design, n_resamples: int) -> str | None:
    """Say so if no data could give a p-value of 0.05."""
    least = design.least_pvalue(n_resamples)
    if least <= ALPHA:
        return None
    if least > design.least_pvalue(0):
        return f"With {n_resamples} resamples no p-value can reach {ALPHA}. Use more."
    return (
        f"This design has only {design.n_permutations(10**12):,} permutations, so no p-value can "
        f"be below {least:.3g}, and none can reach {ALPHA}. It needs more "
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
    if design.movable and not design.samples.are_levels and (stuck := design.stuck_groups()):
        notes.append(
            f"No stratum holds {listing(stuck)} together with another group. Those labels can "
            "never move, so the p-value says nothing about them."
        )
    floor = floor_note(design, n_resamples)
    hidden = floor and (strict or (design.restricted and design.least_pvalue(0) > ALPHA))
    for note in [*notes, floor] if hidden else notes:
        warn(str(note), DesignWarning)
    return (*notes, floor) if floor else tuple(notes)


# With sizes drawn alike for both groups, about one study in twelve passes one of these z-scores.
_MEAN_LIMIT, _SPREAD_LIMIT = 1.8, 2.4
_NEGLIGIBLE = 0.2  # the relative gap between the groups' sizes, times the root of all rows


def _bin_starts(sizes: Host, subjects: Host, every_group: bool) -> list[int]:
    """Cut rising sizes into the bins that keep the most information, by dynamic programming.

    ``subjects[i, g]`` counts the subjects of size ``sizes[i]`` in group g. A bin of t subjects is
    worth its pairs of subjects from different groups over t, as in a comparison of means. Fixing
    its group sizes costs one subject's share of that. More rows help too, but far less than more
    subjects do, so they enter by their square root. ``every_group``: each bin must hold all groups.
    """
    below = np.vstack([np.zeros(subjects.shape[1]), subjects.cumsum(axis=0)])
    best, start = np.zeros(len(sizes) + 1), np.zeros(len(sizes) + 1, np.int64)
    for stop in range(1, len(sizes) + 1):
        members = below[stop] - below[:stop]
        total = members.sum(axis=1)
        mixed_pairs = (total**2 - (members**2).sum(axis=1)) / 2
        worth = best[:stop] + mixed_pairs * (total - 1) / total**2 * np.sqrt(sizes[:stop])
        if every_group:
            worth[((members > 0) != (below[-1] > 0)).any(axis=1)] = -np.inf
        start[stop] = stop - 1 - worth[::-1].argmax()  # among equals, thin the least
        best[stop] = worth[start[stop]]
    starts = [int(start[-1])]
    while starts[-1]:
        starts.append(int(start[starts[-1]]))
    return starts[::-1]


def _bins(sizes: Host, subjects: Host) -> Host:
    """Return the start of each bin. Of several groups, the best bins may leave one to itself."""
    starts = np.array(_bin_starts(sizes, subjects, every_group=False))
    members, totals = np.add.reduceat(subjects, starts), subjects.sum(axis=0)
    in_company = members[np.count_nonzero(members, axis=1) > 1].sum(axis=0)
    if np.count_nonzero(totals) > 2 and (2 * in_company < totals).any():
        return np.array(_bin_starts(sizes, subjects, every_group=True))
    return starts


def _thinned_sizes(design: Design) -> Host:
    """Return the number of rows that each subject keeps."""
    sizes, group = np.bincount(design.unit_of), design.group_of_unit
    kept = sizes.copy()
    for _, members in groups_of(design.stratum_of):
        distinct, place = np.unique(sizes[members], return_inverse=True)
        if len(distinct) > 1:
            subjects = np.zeros((len(distinct), int(group.max()) + 1))
            np.add.at(subjects, (place, group[members]), 1)
            starts = _bins(distinct, subjects)
            kept[members] = distinct[starts[np.searchsorted(starts, place, side="right") - 1]]
    return kept


def equalize(design: Design, key: np.uint64) -> Design:
    """Return the design of a random choice of rows, in which only equal subjects trade labels."""
    unit, kept = design.unit_of, _thinned_sizes(design)
    order = np.lexsort((word(key, np.arange(len(unit))), unit))
    rank_in_subject = np.arange(len(unit)) - np.searchsorted(unit[order], unit[order])
    rows = np.sort(order[rank_in_subject < kept[unit[order]]])
    unit = unit[rows]
    bins = np.unique(design.stratum_of * (kept.max() + 1) + kept, return_inverse=True)[1]
    # Numbering the subjects as before leaves a design of equal subjects just as it was.
    thinned = arrange(design.samples.take(rows), bins[unit], unit)
    return replace(
        thinned,
        matched=design.matched,
        n_strata=design.n_strata,
        notes=design.notes,
        rows=rows,
        n_given=len(design.unit_of),
    )


def split_at_medians(design: Design, values: Host) -> Design:
    """Label each stratum's lower and upper half of units by some values of the rows.

    Thinning and `size_imbalance` ask whether two sets of subjects differ in size. Of an outcome,
    these are the two.
    """
    leaders = np.unique(design.unit_of, return_index=True)[1]
    order = np.lexsort((values[leaders], design.stratum_of))
    first_of_upper = np.cumsum(design.sizes) - design.sizes // 2
    is_upper = np.empty(design.n_units, np.uint16)
    is_upper[order] = np.arange(design.n_units) >= first_of_upper[design.stratum_of]
    return relabelled(design, Samples(is_upper[design.unit_of], ("lower", "upper")))


def _largest_z(values: Host, design: Design) -> float:
    """Return how far a group's total of the subjects' values is from its permutation mean."""
    stratum, group, sizes = design.stratum_of, design.group_of_unit, design.sizes
    centred = values - (np.bincount(stratum, values) / sizes)[stratum]
    scatter = np.bincount(stratum, centred**2) / (sizes * np.maximum(sizes - 1, 1))
    variance = scatter @ (design.counts * (sizes[:, None] - design.counts))
    z = np.abs(np.bincount(group, centred)) / np.sqrt(np.maximum(variance, 1e-9))
    # The largest of many groups' z-scores is larger by chance alone.
    return float(z.max() - np.sqrt(2 * np.log(len(z))) + np.sqrt(2 * np.log(2)))


def size_imbalance(design: Design) -> str | None:
    """Describe the subjects' sizes, if they differ between the groups by more than chance."""
    if not design.has_subjects or design.samples.are_levels:
        return None
    sizes = np.bincount(design.unit_of).astype(np.float64)
    if sizes.std() / sizes.mean() * np.sqrt(sizes.sum()) < _NEGLIGIBLE:
        return None
    logs = np.log(sizes)
    typical = (np.bincount(design.stratum_of, logs) / design.sizes)[design.stratum_of]
    in_mean = max(_largest_z(sizes, design), _largest_z(logs, design))
    if in_mean < _MEAN_LIMIT and _largest_z(abs(logs - typical), design) < _SPREAD_LIMIT:
        return None
    of_groups = [sizes[members] for _, members in groups_of(design.group_of_unit)]
    order = np.argsort([group_sizes.mean() for group_sizes in of_groups], kind="stable")
    ranges = (
        f"{_range(of_groups[group])} in {design.samples.names[group]!r}"
        for group in (order[0], order[-1])
    )
    return (
        f"The subjects' numbers of rows differ between the groups: {', and '.join(ranges)}. "
        "That alone can give a small p-value."
    )


def _range(sizes: Host) -> str:
    low, high = int(sizes.min()), int(sizes.max())
    return f"{low:,}" if low == high else f"{low:,} to {high:,} (mean {sizes.mean():,.1f})"

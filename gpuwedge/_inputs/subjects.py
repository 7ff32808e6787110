"""Subjects with unequal numbers of rows.

Permuting whole subjects also tests whether the groups' subjects differ in *size*, their number of
rows. `equalize` removes that difference. It sorts the subjects of each stratum into *bins* of
similar size, and thins every subject to the smallest size in its bin. Labels then move only within
a bin. The bins depend on sizes and labels alone, so given those, the test is exact.
"""

from dataclasses import replace

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.splitmix import word
from gpuwedge._inputs.design import Design, arrange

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
    if not design.has_subjects:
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
    order = np.argsort([own.mean() for own in of_groups], kind="stable")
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

"""The study design: what carries a label, and where labels may move."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.labels import Samples, factorize


@dataclass(frozen=True)
class Design:
    """The permutation null. A *unit* is a subject, or else one observation.

    Units are numbered stratum by stratum. Without restrictions there is a single stratum.
    """

    samples: Samples
    unit_of: Host  # for each observation
    sizes: Host  # units in each stratum
    firsts: Host  # of those, the units in sample 1
    has_subjects: bool

    @cached_property
    def restricted(self) -> bool:
        return self.has_subjects or len(self.sizes) > 1

    @property
    def n_units(self) -> int:
        return int(self.sizes.sum())

    @cached_property
    def unit_counts(self) -> tuple[int, int]:
        """The units in each sample."""
        first = int(self.firsts.sum())
        return first, self.n_units - first

    @property
    def movable(self) -> int:
        """The units with their stratum's rarer label: the smaller sample, if unrestricted."""
        return int(np.minimum(self.firsts, self.sizes - self.firsts).sum())

    @property
    def stratum_of(self) -> Host:
        """The stratum of each unit."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def n_labellings(self, most: int) -> int | None:
        """Return the number of labellings, or None where it is above ``most``."""
        rare = np.minimum(self.firsts, self.sizes - self.firsts)
        if self.movable > most.bit_length():  # C(n, r) >= 2**r for r <= n / 2
            return None
        free = rare > 0
        total = math.prod(map(math.comb, self.sizes[free].tolist(), rare[free].tolist()))
        return total if total <= most else None


def as_design(samples: Samples, strata: Any = None, subjects: Any = None) -> Design:
    """Check strata and subjects against the labels."""
    size = len(samples.in_first)
    stratum = np.zeros(size, np.int64) if strata is None else factorize("strata", strata, size)[0]
    unit = leader = np.arange(size)
    if subjects is not None:
        unit, names = factorize("subjects", subjects, size)
        leader = np.unique(unit, return_index=True)[1]
        if (split := samples.in_first != samples.in_first[leader][unit]).any():
            raise ValueError(
                f"Subject {names[unit[split.argmax()]]!r} has rows in both samples. subjects= is "
                "for subjects that each belong to one sample. Where each is measured under both "
                "conditions, pass them as strata= instead; where different subjects share a "
                "name, rename them."
            )
        if (split := stratum != stratum[leader][unit]).any():
            raise ValueError(
                f"Subject {names[unit[split.argmax()]]!r} has rows in several strata. Subjects "
                "must nest in strata: merge those strata, or rename subjects that share a name."
            )
    stratum, in_first = stratum[leader], samples.in_first[leader]
    sizes = np.bincount(stratum)
    firsts = np.bincount(stratum[in_first], minlength=len(sizes))
    if ((firsts == 0) | (firsts == sizes)).all():
        raise ValueError(
            "No label can move: every stratum holds one sample only. strata= is for blocks that "
            "hold both samples, such as sites or pairs. For blocks of rows that share a label, "
            "such as a subject's scans, use subjects=."
        )
    number = np.empty(len(leader), np.int32)
    number[np.argsort(stratum, kind="stable")] = np.arange(len(leader))
    design = Design(samples, number[unit], sizes, firsts, has_subjects=len(leader) < size)
    for name, units in zip(samples.names, design.unit_counts, strict=True):
        if units < 2:
            raise ValueError(
                f"Sample {name!r} has only one subject, so its effect cannot be told from that "
                "subject's. With subjects=, each sample needs at least two."
            )
    return design

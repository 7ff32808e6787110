"""From the parts' statistics to one p-value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwedge._core.messages import DesignWarning, warn
from gpuwedge._inference.forms.max_t import MapValues
from gpuwedge._inference.forms.run import Resampled
from gpuwedge._inference.nulls.permutations import View
from gpuwedge._inference.pvalues import Combined, combine


class Part(NamedTuple):
    """One statistic of a test."""

    kind: str
    """Its name in the table of parts."""
    weight: float
    meaning: str
    view: View | None = None


class Parts(NamedTuple):
    """The parts of a test by their names, and notes on those that it cannot have."""

    by_name: dict[str, Part]
    notes: tuple[str, ...]


class Evidence(NamedTuple):
    """What the resamples showed."""

    parts: Parts
    resampled: Resampled
    combined: Combined


def _weakest(runs: Sequence[Resampled]) -> Resampled:
    """Merge some runs of the same forms, so that each p-value is the largest of theirs."""
    first = runs[0]
    if len(runs) == 1:
        return first

    # As many of the larger quantiles reach a value as do in the run where more do.
    null = {name: np.max([np.sort(run.null[name]) for run in runs], axis=0) for name in first.null}
    maps = {
        name: MapValues(*np.max([run.maps[name] for run in runs], axis=0)) for name in first.maps
    }
    return first._replace(null=null, maps=maps)


def weigh(parts: Parts, runs: Sequence[Resampled]) -> Evidence:
    """Combine the parts within each run. Of several runs, the largest p-value counts."""
    weights = np.array([part.weight for part in parts.by_name.values()])
    combinations = []
    for run in runs:
        observed = np.array([run.observed[name] for name in parts.by_name])
        null = [run.null[name] for name in parts.by_name]
        combinations.append(combine(observed, null, weights, run.scheme.exact))
    combined = Combined.least_of(combinations)
    if not any(z for z, _, _ in combined.parts):
        warn("No part varies with the labels, so the data says nothing about them.", DesignWarning)
    return Evidence(parts, _weakest(runs), combined)

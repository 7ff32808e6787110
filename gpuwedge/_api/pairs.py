"""The two-sample tests that follow a test of several samples."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from gpuwedge._api.two_samples import run_two_samples
from gpuwedge._core.arrays import groups_of
from gpuwedge._core.messages import DesignWarning, counted, holding_warnings, listing, warn
from gpuwedge._core.progress import progress_bar
from gpuwedge._graphs.build import GraphOptions
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.combine import holm
from gpuwedge._results.k_sample import KSampleResult
from gpuwedge._study import Study

_ALPHA = 0.05


def check_compare(compare: Any, names: tuple[Any, ...]) -> list[tuple[int, int]]:
    """Return the pairs of groups that were asked for."""
    if compare is None:
        return []
    if isinstance(compare, str) and compare == "all":
        return list(combinations(range(len(names)), 2))
    several = isinstance(compare, Iterable) and not isinstance(compare, str | bytes)
    wanted = list(compare) if several else [compare]
    if not wanted or any(name not in names for name in wanted):
        raise ValueError(
            f"compare must be 'all', or list some of the groups {listing(names, 20)}; got "
            f"{listing(name for name in wanted if name not in names) or 'an empty list'}."
        )
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    for b in map(names.index, wanted):
        for a in range(len(names)):
            if a != b:
                pairs.setdefault(frozenset((a, b)), (a, b))
    return list(pairs.values())


def with_pairs(
    result: KSampleResult,
    pairs: list[tuple[int, int]],
    study: Study,
    options: GraphOptions,
    resamples: int,
    equalize: bool,
) -> KSampleResult:
    """Test each pair of groups, and add those to the result."""
    members, names = dict(groups_of(study.design.samples.codes)), result.names

    def test(a: int, b: int) -> tuple[float, float, float]:
        pair = study.of_rows(np.append(members[a], members[b]))
        if not pair.design.movable:
            warn(
                "No stratum holds both groups, so they cannot be compared. It is given p = 1.",
                DesignWarning,
            )
            return 0.0, 1.0, 0.0
        found = run_two_samples(pair.equalized(equalize), options, "weighted", 1.0, resamples)
        return found.statistic, found.pvalue, found.effect_size

    found, warned = {}, {}
    with progress_bar(study.call.run.progress, "pairs", len(pairs)) as advance:
        for a, b in pairs:
            with holding_warnings() as held:
                try:
                    found[names[a], names[b]] = test(a, b)
                except ValueError as error:
                    raise ValueError(
                        f"Comparing {names[a]!r} with {names[b]!r}: {error}"
                    ) from error
            if held:
                warned[names[a], names[b]] = held[0]
            advance(1)
    notes = []
    if warned:
        pair, message = next(iter(warned.items()))
        notes.append(
            f"{counted(len(warned), 'pair')} of groups had a warning: {listing(warned, 4)}. For "
            f"{pair!r}: {message}"
        )
    if resamples and len(pairs) > _ALPHA * (resamples + 1):
        notes.append(
            f"With {counted(len(pairs), 'pair')} and {resamples:,} resamples, an adjusted p-value "
            f"can hardly reach {_ALPHA}. Use at least n_resamples={100 * len(pairs)}."
        )
    for note in notes:
        warn(note, DesignWarning)
    if isinstance(study.source, Graph):
        notes.append(
            "Each pair was tested on the part of the given graph that joins its two groups. That "
            "has fewer edges than a graph of their own, and so less power. Pass the data to avoid "
            "it."
        )
    adjusted = holm(np.array([pvalue for _, pvalue, _ in found.values()])).tolist()
    table: dict[Any, Any] = {
        pair: (*own, p) for (pair, own), p in zip(found.items(), adjusted, strict=True)
    }
    return replace(result, _pairs=table, _notes=(*result._notes, *notes))

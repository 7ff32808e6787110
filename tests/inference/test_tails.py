"""Counted tail events against a comparison of exact thresholds, one permutation at a time."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuwedge._backends.choose import choose
from gpuwedge._core.run import Run
from gpuwedge._formulas.statistics import NAMES, all_statistics
from gpuwedge._permutation import ExactTails, TailEvent
from tests.conftest import open_place
from tests.reference import moments_of_degrees


@pytest.fixture(scope="module", params=["numpy", "numba"])
def backend(request):
    return choose(Run(open_place(request.param, None).backend), None, 0)


def nested_graphs(rng, nodes, kappa, regular, weight=1):
    """Return the statistics of two graphs, and counts about as the null would give them."""
    degrees = 2 * np.cumsum(rng.integers(1, 4, (2, 1 if regular else nodes)), axis=0)
    m = int(rng.choice([nodes // 2, nodes // 5]))
    moments = [
        moments_of_degrees(row, m, nodes - m, weight)
        for row in np.broadcast_to(degrees, (2, nodes))
    ]
    counts = np.array(
        [
            [
                rng.normal(mean / each.scale, variance**0.5 / each.scale, 2560).round().clip(0)
                for mean, variance in zip(each.means, each.variances, strict=True)
            ]
            for each in moments
        ],
        np.int32 if weight == 1 else np.int64,
    )
    if regular:  # R1 - R2 is then constant
        for pair, each in zip(counts, moments, strict=True):
            pair[1] = pair[0] + (each.means[1] - each.means[0]) // each.scale
    return [all_statistics(each, m, nodes - m, kappa) for each in moments], counts


def hits(events, counts, size, backend):
    tails = ExactTails(tuple(events), int(counts.sum(axis=1).max()), 0)
    return tails.counter(backend)(counts, size, 0)[0].tolist()


@given(
    seed=st.integers(0, 2**32),
    nodes=st.sampled_from([30, 300, 200_000]),
    size=st.sampled_from([1, 63, 64, 130, 2100]),
    kappa=st.sampled_from([1.0, 1.14]),
    regular=st.booleans(),
    weight=st.sampled_from([1, 1, 2**29 + 1]),
)
def test_hits_equal_a_plain_comparison(backend, seed, nodes, size, kappa, regular, weight):
    rng = np.random.default_rng(seed)
    forms, counts = nested_graphs(rng, nodes, kappa, regular, weight)
    events, expected = [], []
    for name in NAMES:
        levels = [
            [Fraction(*form[name].threshold(*pair)) for pair in pairs.T[:size].tolist()]
            for form, pairs in zip(forms, counts, strict=True)
        ]
        chosen = rng.integers(size)
        for stops, nudge in product(([1], [0, 1]), (-1, 0, 1)):
            # A level that some permutation has, or one that float64 cannot tell from it.
            level = levels[stops[0]][chosen] + Fraction(nudge, 10**40)
            parts = tuple((stop, forms[stop][name]) for stop in stops)
            events.append(TailEvent(parts, level.as_integer_ratio()))
            expected.append(sum(any(levels[s][i] >= level for s in stops) for i in range(size)))
    assert hits(events, counts, size, backend) == expected


@pytest.mark.parametrize("nodes", [300, 200_000])
def test_levels_beyond_any_count_do_not_wrap_around(backend, nodes, rng):
    (forms, _), counts = nested_graphs(rng, nodes, 1.0, regular=False)
    events = [TailEvent(((0, forms[n]),), (s * 10**60, 1)) for n in NAMES for s in (1, -1)]
    assert hits(events, counts, 100, backend) == [0, 100] * len(NAMES)

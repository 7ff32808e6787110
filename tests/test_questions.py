"""Marked regions against a comparison of exact levels, one labelling at a time."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuwedge._backends.choose import choose
from gpuwedge._core.run import Run
from gpuwedge._inference.moments import unrestricted_moments
from gpuwedge._inference.questions import Judge, Question
from gpuwedge._inference.statistics import NAMES, all_statistics
from tests.conftest import open_place


@pytest.fixture(scope="module", params=["numpy", "numba"])
def backend(request):
    return choose(Run(open_place(request.param, None).backend), None, 0)


def nested_graphs(rng, nodes, kappa, regular, degree):
    """Return the statistics of two graphs, and counts about as the null would give them."""
    degrees = 2 * np.cumsum(rng.integers(1, degree + 1, (2, 1 if regular else nodes)), axis=0)
    m = int(rng.choice([nodes // 2, nodes // 5]))
    moments = unrestricted_moments(np.broadcast_to(degrees, (2, nodes)), m, nodes - m)
    counts = np.array(
        [
            [
                rng.normal(mean / each.scale, variance**0.5 / each.scale, 2560).round().clip(0)
                for mean, variance in zip(each.means, each.variances, strict=True)
            ]
            for each in moments
        ],
        np.int32,
    )
    if regular:  # R1 - R2 is then constant
        for pair, each in zip(counts, moments, strict=True):
            pair[1] = pair[0] + (each.means[1] - each.means[0]) // each.scale
    return [all_statistics(each, m, nodes - m, kappa) for each in moments], counts


@given(
    seed=st.integers(0, 2**32),
    nodes=st.sampled_from([30, 300, 200_000]),
    size=st.sampled_from([1, 63, 64, 130, 2100]),
    kappa=st.sampled_from([1.0, 1.14]),
    regular=st.booleans(),
)
def test_hits_equal_a_plain_comparison(backend, seed, nodes, size, kappa, regular):
    rng = np.random.default_rng(seed)
    forms, counts = nested_graphs(rng, nodes, kappa, regular, degree=3)
    questions, expected = [], []
    for name in NAMES:
        levels = [
            [Fraction(*form[name].level(*pair)) for pair in pairs.T[:size].tolist()]
            for form, pairs in zip(forms, counts, strict=True)
        ]
        chosen = rng.integers(size)
        for stops, nudge in product(([1], [0, 1]), (-1, 0, 1)):
            # A level that some labelling has, or one that float64 cannot tell from it.
            level = levels[stops[0]][chosen] + Fraction(nudge, 10**40)
            parts = tuple((stop, forms[stop][name]) for stop in stops)
            questions.append(Question(parts, level.as_integer_ratio()))
            expected.append(sum(any(levels[s][i] >= level for s in stops) for i in range(size)))
    judge = Judge(questions, nodes * int(counts.sum(axis=1).max()), backend)
    assert judge.hits(counts, size).tolist() == expected


@pytest.mark.parametrize("nodes", [300, 200_000])
def test_levels_beyond_any_count_do_not_wrap_around(backend, nodes, rng):
    (forms, _), counts = nested_graphs(rng, nodes, 1.0, regular=False, degree=3)
    questions = [Question(((0, forms[n]),), (s * 10**60, 1)) for n in NAMES for s in (1, -1)]
    judge = Judge(questions, nodes * int(counts.sum(axis=1).max()), backend)
    assert judge.hits(counts, 100).tolist() == [0, 100] * len(NAMES)

"""The restricted moments against their definition."""

from collections import Counter
from fractions import Fraction
from functools import cache
from itertools import combinations, product
from math import perm, prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuwedge as gw
from gpuwedge._formulas.moments import restricted_moments
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inputs.design import as_design
from gpuwedge._inputs.labels import as_factor
from gpuwedge._inputs.roles import as_samples

pytestmark = pytest.mark.filterwarnings("ignore:strata has only one row|The subjects' numbers")


def by_definition(edges, weights, design):
    """Sum the chances that each edge, and each pair of edges, lies within the samples."""
    stratum, sizes, firsts = design.stratum_of, design.sizes.tolist(), design.firsts.tolist()

    @cache
    def in_stratum(s, ones, zeros):
        ways = perm(firsts[s], ones) * perm(sizes[s] - firsts[s], zeros)
        return Fraction(ways, perm(sizes[s], ones + zeros))

    def chance(first, second):
        ones, zeros = (Counter(stratum[list(units)].tolist()) for units in (first, second))
        return 0 if first & second else prod(in_stratum(s, ones[s], zeros[s]) for s in ones | zeros)

    ends, none = [set(pair) for pair in design.unit_of[edges].tolist()], set()
    each = list(zip(ends, weights.tolist(), strict=True))
    pairs = [(e, f, v * w) for (e, v), (f, w) in product(each, each)]
    a, b = sum(w * chance(e, none) for e, w in each), sum(w * chance(none, e) for e, w in each)
    return (
        a,
        b,
        sum(w * chance(e | f, none) for e, f, w in pairs) - a * a,
        sum(w * chance(none, e | f) for e, f, w in pairs) - b * b,
        sum(w * chance(e, f) for e, f, w in pairs) - a * b,
    )


@given(
    seed=st.integers(0, 2**32),
    sizes=st.lists(st.sampled_from([1, 2, 2, 3, 4, 7, 7, 101, 211, 307, 1009, 2003]), max_size=9),
    rows=st.integers(1, 3),
    size=st.integers(0, 12),
    largest=st.sampled_from([1, 5, 2**40]),
)
def test_moments_equal_the_definition(seed, sizes, rows, size, largest):
    rng, sizes = np.random.default_rng(seed), [*sizes, 5]
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    first = np.append(rng.random(len(stratum) - 5) < 0.4, [True, False, True, False, False])
    subject = rng.permutation(np.repeat(range(len(first)), rng.integers(1, rows + 1, len(first))))
    labels, *blocks = (
        as_factor("given", values, len(subject))
        for values in (first[subject], stratum[subject], subject)
    )
    design = as_design(as_samples(labels), *blocks)
    # Edges among a few subjects of each stratum, so that they meet, repeat and loop.
    few = np.flatnonzero(subject - np.searchsorted(stratum, stratum[subject]) < 4)
    pairs = rng.permutation(list(combinations(rng.permutation(few)[:10], 2)))
    edges = pairs[:size]
    weights = rng.integers(1, largest + 1, len(edges))
    graph = WeightedEdges(edges, len(subject), None if largest == 1 else weights)
    scale, means, variances, covariance = restricted_moments(graph, design)
    exact = [Fraction(x, scale) for x in means]
    exact += [Fraction(x, scale**2) for x in (*variances, covariance)]
    assert tuple(exact) == by_definition(edges, weights, design)


@pytest.mark.parametrize("n_strata", [9, 1500])
def test_a_large_sweep_equals_one_test_for_each_k(n_strata, rng):
    graph, subjects = gw.build_graph(rng.normal(size=(6000, 2)), k=7), rng.integers(9000, size=6000)
    labels, strata = rng.random(9000)[subjects] < 0.3, rng.integers(n_strata, size=9000)[subjects]
    options = {"n_resamples": 99, "rng": 0, "strata": strata, "subjects": subjects}
    for k, result in gw.sweep_k(graph, labels, **options).results.items():
        assert result == gw.edge_count_test(graph.up_to(k), labels, **options)

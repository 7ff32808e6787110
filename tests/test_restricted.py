"""Each way to the restricted moments, against their definition."""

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
from gpuwedge._core.arrays import spans
from gpuwedge._inference import digits, margins, restricted
from gpuwedge._inputs.design import as_design
from gpuwedge._inputs.labels import as_factor, as_samples

pytestmark = pytest.mark.filterwarnings("ignore:strata has only one row|The subjects' numbers")

WAYS = {
    "cells": (margins.from_cells, {}),
    "cells, two levels at a time": (margins.from_cells, {"spans": lambda size, _: spans(size, 2)}),
    "cells in digits": (margins.from_cells, {"MANY": -(10**9)}),
    "cells in digits, in small pieces": (margins.from_cells, {"MANY": -(10**9), "_AT_ONCE": 2**12}),
    "table": (margins.from_table, {}),
    "table of integers": (margins.from_table, {"_EXACT_IN_FLOAT64": 0}),
}


def by_definition(edges, design):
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
    pairs = list(product(ends, ends))
    a, b = sum(chance(e, none) for e in ends), sum(chance(none, e) for e in ends)
    return (
        a,
        b,
        sum(chance(e | f, none) for e, f in pairs) - a * a,
        sum(chance(none, e | f) for e, f in pairs) - b * b,
        sum(chance(e, f) for e, f in pairs) - a * b,
    )


@pytest.mark.parametrize("way", WAYS)
@given(
    seed=st.integers(0, 2**32),
    sizes=st.lists(st.sampled_from([1, 2, 2, 3, 4, 7, 7, 101, 211, 307, 1009, 2003]), max_size=9),
    rows=st.integers(1, 3),
    stops=st.lists(st.integers(0, 12), min_size=1, max_size=5).map(sorted),
)
def test_nested_graphs_equal_the_definition(way, seed, sizes, rows, stops):
    rng, sizes = np.random.default_rng(seed), [*sizes, 5]
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    first = np.append(rng.random(len(stratum) - 5) < 0.4, [True, False, True, False, False])
    subject = rng.permutation(np.repeat(range(len(first)), rng.integers(1, rows + 1, len(first))))
    design = as_design(
        as_samples(as_factor("labels", first[subject], len(subject))), stratum[subject], subject
    )
    # Edges among a few subjects of each stratum, so that they meet, repeat and loop.
    few = np.flatnonzero(subject - np.searchsorted(stratum, stratum[subject]) < 4)
    pairs = rng.permutation(list(combinations(rng.permutation(few)[:10], 2)))
    stops = [min(stop, len(pairs)) for stop in stops]
    edges = pairs[: stops[-1]]
    function, constants = WAYS[way]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(restricted, "sum_margins", function)
        for name, value in constants.items():
            patch.setattr(margins if hasattr(margins, name) else digits, name, value)
        found = restricted.restricted_moments(edges, stops, design)
    for stop, (scale, means, variances, covariance) in zip(stops, found, strict=True):
        exact = [Fraction(x, scale) for x in means]
        exact += [Fraction(x, scale**2) for x in (*variances, covariance)]
        assert tuple(exact) == by_definition(edges[:stop], design)


@pytest.mark.parametrize("n_strata", [2, 9, 60, 1500])
def test_a_large_sweep_equals_one_test_for_each_k(n_strata, rng):
    graph, subjects = gw.build_graph(rng.normal(size=(6000, 2)), k=7), rng.integers(9000, size=6000)
    labels, strata = rng.random(9000)[subjects] < 0.3, rng.integers(n_strata, size=9000)[subjects]
    options = {"n_resamples": 99, "rng": 0, "strata": strata, "subjects": subjects}
    for k, result in gw.sweep_k(graph, labels, **options).results.items():
        assert result == gw.edge_count_test(graph.up_to(k), labels, **options)

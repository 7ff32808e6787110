"""Exact moments where labels move only within strata, and whole subjects at a time.

Let X_u say whether unit u is in sample 1, and w_uv count the edges between two units. Then

    R1 = sum w_uv X_u X_v + sum loops_u X_u,        R1 - R2 = sum degree_u X_u - |G|.

R1 splits into uncorrelated parts (Hoeffding's decomposition): a linear one, and one for each pair
of strata, from which the row and column effects of w have been taken. R1 - R2 is linear, so R2
has the same parts of the second kind.

Nested graphs take one pass together. An edge's *level* is the first graph that holds it, and each
sum is built from what the levels add to it.
"""

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inference.cells import Cells
from gpuwedge._inference.margins import Ends, sum_margins
from gpuwedge._inference.moments import Moments, between_units
from gpuwedge._inference.strata import Strata
from gpuwedge._inputs.design import Design


def restricted_moments(edges: Host, stops: list[int], design: Design) -> list[Moments]:
    """Return the moments of (R1, R2) under the design's null, for the edges up to each stop."""
    levels = len(stops)
    strata = Strata(design, levels)
    times, scale, linear_scale = strata.times, strata.scale, strata.linear_scale
    u, v = between_units(edges, strata.unit_of)
    level = np.repeat(np.arange(levels), np.diff(stops, prepend=0))
    is_loop = u == v
    loops = Ends(u[is_loop], strata.of_unit[u[is_loop]], level[is_loop])
    if len(loops.unit):
        u, v, level = u[~is_loop], v[~is_loop], level[~is_loop]
    s, t = strata.of_unit[u], strata.of_unit[v]
    joint = Cells.of(s, t, level, strata.count, levels)  # the edges from stratum to stratum
    margins = sum_margins(strata, [Ends(u, t, level), Ends(v, s, level)], loops)

    edge_counts = w_squared = joint.x, joint.y, joint.level, joint.added
    of_loops = strata.expected(loops.into, loops.level, 1)
    mean = strata.weigh(*edge_counts, times["share"], times["share"], times["both"])
    mean += of_loops * scale
    of_degrees = 2 * of_loops + sum(strata.expected(end, *edge_counts[2:]) for end in joint[:2])
    if design.has_subjects:
        w = Cells.of(u, v, level, design.n_units, levels)
        w_squared = strata.of_unit[w.x], strata.of_unit[w.y], w.level, w.squared
    # Three sums of squares make each part: of w, of its margins, and of its total.
    spread, each = times["spread"], times["spread_each"]
    rest = (
        strata.weigh(*w_squared, spread, spread, times["split"])
        + strata.weigh(*margins.squares, spread, -each, times["split_margins"])
        + strata.weigh(*edge_counts[:3], joint.squared, each, each, times["split_total"])
    )

    of_slope, with_difference, of_difference = margins.linear
    common = scale * linear_scale
    first = mean * linear_scale // scale
    second = first - of_degrees * linear_scale + np.array(stops, object) * common
    variance = rest * linear_scale**2 + of_slope * scale
    shared, other = with_difference * common, of_difference * common * linear_scale
    columns = first, second, variance, variance - 2 * shared + other, variance - shared
    return [Moments(common, row[:2], row[2:4], row[4]) for row in zip(*columns, strict=True)]

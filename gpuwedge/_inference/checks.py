"""Warnings about results that do not mean what they seem to."""

from collections.abc import Sequence

import numpy as np

from gpuwedge._core.arrays import Host, to_host
from gpuwedge._core.messages import DesignWarning, warn, warn_of_time
from gpuwedge._core.run import require_memory
from gpuwedge._distances.data import Data
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.options import check_count

# Within these limits bench/levels.py finds every test's 5% level between 2.5% and 7.5%.
LEAST_SAMPLE = 10
MOST_HUB_SHARE = 0.2

_FEW_EDGES = 5  # expected between two groups, as for any χ² test of a table
_MANY_REPEATS = 0.1  # the share of rows that have a twin
_MANY_ROWS = 1000
_BYTES_FOR_A_RESAMPLE = 150
_MANY_GROUPS = 250
_SHORTEST_RUN = 10  # rows of one group in turn, on average, from which the order may be time
_SURELY = 4  # standard deviations


def hub_share(strengths: Host) -> float:
    """Return the largest node's share of the squared degrees, or of the squared strengths."""
    squares = strengths.astype(np.float64) ** 2
    return float(squares.max() / squares.sum()) if squares.any() else 0.0


def check_group_count(n_groups: int, seconds: float) -> None:
    """Refuse so many groups that their table does not fit, and warn of the time that many take."""
    work = f"Comparing {n_groups:,} groups"
    advice = "Are the labels really groups?"
    require_memory(400 * n_groups**2, work, advice)
    if n_groups >= _MANY_GROUPS:
        warn_of_time(work, seconds, f"{advice} If so, fewer resamples are quicker.")


def check_resamples(n_resamples: object) -> int:
    """Return their number, if the parts' statistics under them all fit in memory."""
    resamples = check_count("n_resamples", n_resamples, 1)
    require_memory(_BYTES_FOR_A_RESAMPLE * resamples, f"n_resamples={resamples:,}", "Use fewer.")
    return resamples


def graph_notes(graph: Graph) -> tuple[str, ...]:
    """Name another test where it suits the data better than a two-sample test on this graph."""
    notes = []
    twins = 0 if graph.lengths is None else len(np.unique(graph.edges[graph.lengths == 0]))
    repeated = twins / graph.n_nodes
    if repeated >= _MANY_REPEATS:
        notes.append(
            f"{repeated:.0%} of the rows are repeats of others, so the graph and the result depend "
            "on the seed that breaks ties. discrete_test (--discrete) needs no tie-breaking."
        )
    if graph.n_nodes >= _MANY_ROWS and graph.kind != "given":
        notes.append(
            "In samples this large, near neighbours can miss a small shift of the whole "
            "distribution. compare and multiscale_test (--multiscale) look for that too."
        )
    return tuple(notes)


def _least_movable(design: Design) -> int:
    """Return the fewest units that any one sample can trade with the others."""
    return int(np.minimum(design.counts, design.sizes[:, None] - design.counts).sum(axis=0).min())


def check_test(design: Design, name: str, informative: bool, strengths: Host | None = None) -> None:
    """Warn about the chosen test. Pass the nodes' ``strengths`` if its p-value is asymptotic."""
    if not informative:
        warn(
            f"The graph says nothing about the samples: the {name} statistic is the same under "
            "every permutation, as on a complete or an empty graph. It is reported as 0 with p = "
            "1. Use a smaller k, or another graph.",
            DesignWarning,
        )
    elif strengths is not None and _least_movable(design) < LEAST_SAMPLE:
        movable = _least_movable(design)
        warn(
            f"The asymptotic p-value is unreliable where the smaller sample has only {movable} "
            f"observations that can change label (fewer than {LEAST_SAMPLE}). "
            "Use permutations: n_resamples=9999.",
            DesignWarning,
        )
    elif strengths is not None and hub_share(strengths) > MOST_HUB_SHARE:
        warn(
            f"The asymptotic p-value is unreliable on a graph dominated by hubs: one node has "
            f"{2 * strengths.max() / strengths.sum():.0%} of the edges. "
            "Use permutations: n_resamples=9999.",
            DesignWarning,
        )


def check_sparse_table(expected_edges: Host) -> None:
    """Warn about a χ² p-value where some pairs of groups expect few edges."""
    fewest = expected_edges[expected_edges > 0].min(initial=_FEW_EDGES)
    if fewest < _FEW_EDGES:
        warn(
            f"The asymptotic p-value is unreliable where a pair of groups expects only "
            f"{fewest:.2g} edges (fewer than {_FEW_EDGES}). Use permutations: n_resamples=9999.",
            DesignWarning,
        )


def far_note(data: Data, far: Sequence[int]) -> tuple[str, ...]:
    """Name the rows that lie very far from all others."""
    if not len(far):
        return ()
    more = f" and {len(far) - 4:,} more" if len(far) > 4 else ""
    return (
        f"Far from all other rows: {', '.join(map(data.describe_row, far[:4]))}{more}. The wide "
        "scale limits their weight. Check them for a code that stands for a missing value.",
    )


def check_serial_dependence(graph: Graph, design: Design, data: Data) -> tuple[str, ...]:
    """Warn if the groups are runs of rows, and each row resembles the next: a time series.

    Rows in one stratum and group are exchangeable under the null. So an edge between two of them
    should be no likelier where one follows the other.
    """
    codes = design.samples.codes.astype(np.int64)
    if design.has_subjects or np.count_nonzero(np.diff(codes)) > len(codes) / _SHORTEST_RUN:
        return ()
    cells = np.unique(design.stratum_of_row * len(codes) + codes, return_inverse=True)[1]
    first, second = graph.edges.T
    within = cells[first] == cells[second]

    # The share of each cell's pairs that are edges gives the edges expected between next rows.
    sizes = np.bincount(cells)
    n_pairs = np.maximum(sizes * (sizes - 1) / 2, 1)
    chances = np.bincount(cells[first[within]], minlength=len(sizes)) / n_pairs
    expected = chances[cells[1:][np.diff(cells) == 0]].sum()
    observed = np.count_nonzero(within & (second - first == 1))
    if observed < expected + _SURELY * np.sqrt(expected) + 5 or _is_sorted(data, cells):
        return ()
    note = (
        "The groups are runs of rows, and each row resembles the next, as in a time series. Such "
        "rows are not independent, so the p-value may be far too small. Let labels move by blocks "
        "that are, as with subjects=day (--subjects)."
    )
    warn(note, DesignWarning)
    return (note,)


def _is_sorted(data: Data, cells: Host) -> bool:
    """Tell rows that were sorted by their first feature, which is no sign of dependence."""
    if data.rows is None or data.rows.is_sparse:
        return False
    feature = to_host(data.rows.take(slice(0, data.n), slice(0, 1)))[:, 0] * 1.0
    steps = np.diff(feature)[np.diff(cells) == 0]
    return data.d == 1 and bool((steps >= 0).all() or (steps <= 0).all())

"""The graph in two dimensions."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.options import check_choice
from gpuwedge._results.base import Result
from gpuwedge.plot import _projection
from gpuwedge.plot._style import (
    GREY,
    RED,
    axes_for,
    group_legend,
    matplotlib,
    palette,
)

_MOST_NODES, _MOST_EDGES = 20_000, 2500


def _draw_edges(ax: Any, segments: Host, between: Host, weights: Host | None, on_top: bool) -> None:
    widths = np.full(len(segments), 0.6)
    if weights is not None and weights.any():
        widths = 0.15 + 1.2 * weights / weights.max()
    alpha = np.clip(300 / (len(segments) + 1), 0.15, 0.8)
    for chosen, shade in ((~between, GREY), (between, RED)):
        lines = matplotlib("collections").LineCollection(segments[chosen], colors=shade)
        lines.set(linewidth=widths[chosen], alpha=alpha, zorder=3 if on_top else 1)
        ax.add_collection(lines)


def graph(result: Result, data: Any = None, *, color: str = "sample", ax: Any = None) -> Any:
    """Draw the graph in two dimensions, with the edges between the samples marked.

    Heavier edges are wider. Of a large graph, 20,000 nodes and 2,500 edges are drawn at random, and
    the title says so. A node of `discrete_test` is a value, coloured by the mean of its copies.

    Parameters
    ----------
    result : EdgeCountResult, KSampleResult or MultiscaleResult
    data : array_like or tuple, optional
        The pooled observations, or ``(x, y)``. They are placed by the distances that were tested,
        along their principal axes. Without data the layout comes from the graph.
    color : {"sample", "local_scores"}
        What the colours of the nodes show. Only two samples have local scores.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    report : All the plots on one page.

    Examples
    --------
    >>> import gpuwedge as gw
    >>> result = gw.two_sample_test(range(20), range(10, 40), rng=1)
    >>> gw.plot.graph(result).get_title()
    'Graph'
    """
    ax = axes_for(ax, result, Result)
    check_choice(
        "color", color, ["sample", *["local_scores"] * hasattr(type(result), "local_scores")]
    )
    whole, groups, rng = result.graph, result._design.samples.codes, np.random.default_rng(0)
    n, size, value_of = whole.n_nodes, len(whole.edges), getattr(result, "_value_of", None)
    node_of = np.arange(n) if value_of is None else value_of
    row_of = np.unique(node_of, return_index=True)[1]
    drawn = rng.choice(size, min(size, _MOST_EDGES), replace=False)
    edges = whole.edges[drawn]
    nodes = np.union1d(rng.choice(n, min(n, _MOST_NODES), replace=False), edges)
    if data is None or whole.metric == "callable":
        places, axis = _projection.from_graph(whole, nodes)
    else:
        places, axis = _projection.from_data(data, row_of[nodes], result._design, whole._origin)

    def of_nodes(values: Host) -> Host:
        return np.bincount(node_of, values) / np.bincount(node_of)

    ends = of_nodes(groups).round()[edges]
    weights = None if whole.weights is None else whole.weights[drawn]
    segments = places[np.searchsorted(nodes, edges)]
    _draw_edges(ax, segments, ends[:, 0] != ends[:, 1], weights, on_top=len(nodes) >= 2000)
    order = rng.permutation(len(nodes))  # so that no sample covers another
    style = {"s": np.clip(6000 / len(nodes), 1.5, 30), "linewidths": 0, "zorder": 2}
    between = matplotlib("lines").Line2D([], [], color=RED), "edge between samples"
    if color == "sample":
        channels = palette(len(result.names)).T
        colours = np.column_stack([of_nodes(channel[groups]) for channel in channels]).clip(0, 1)
        ax.scatter(*places[order].T, c=colours[nodes[order]], rasterized=True, **style)
    else:
        scores = of_nodes(getattr(result, color))[nodes[order]]
        dots = ax.scatter(*places[order].T, c=scores, rasterized=True, **style)
        ax.figure.colorbar(dots, ax=ax, label="local score")
    part = f" ({len(edges):,} of {size:,} edges)" if len(edges) < size else ""
    ax.set(title=f"Graph{part}", xlabel=f"{axis} 1", ylabel=f"{axis} 2")
    group_legend(ax, result.names if color == "sample" else (), between)
    return ax

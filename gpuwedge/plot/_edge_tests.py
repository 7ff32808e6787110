"""An edge test's graph, null distribution, counts and sweep."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, spans, to_host
from gpuwedge._core.messages import holding_warnings
from gpuwedge._distances.data import Data
from gpuwedge._distances.landmarks import Plane
from gpuwedge._distances.search import Search
from gpuwedge._engine import engine_for, matrix_work
from gpuwedge._formulas.statistics import MaxType
from gpuwedge._graphs.graph import Graph, Origin
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.options import check_choice, check_run
from gpuwedge._output.style import (
    BLUE,
    GREY,
    PLAIN_TEXT,
    RED,
    group_legend,
    legend,
    matplotlib,
    palette,
    short,
)
from gpuwedge._results.base import Result
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._results.k_sample import KSampleResult
from gpuwedge._results.text import relation
from gpuwedge.plot._axes import axes_for

_FITTED_ROWS = 400
_MOST_FEATURES = 20_000  # evenly spaced ones stand in for more
_PIVOTS, _LANDMARKS = 40, 200


def _plane(fitted: Host) -> tuple[Host, Host]:
    """Return the centre and the first two principal axes of some rows."""
    centre = fitted.mean(axis=0)
    centred = (fitted - centre) / (np.abs(fitted - centre).max() or 1)
    axes = centred.T @ np.linalg.eigh(centred @ centred.T)[1][:, :-3:-1]
    return centre, axes / np.maximum(np.linalg.norm(axes, axis=0), 1e-300)


def _evenly(size: int, most: int) -> Host:
    return np.linspace(0, size - 1, min(size, most)).astype(np.int64)


def _by_distances(data: Data, nodes: Host) -> Host:
    def job(search: Search, _: object) -> Host:
        landmarks = _evenly(search.n, _LANDMARKS)
        place = Plane.fit(search.among(landmarks))
        return search.to_landmarks(landmarks, lambda lengths: (place(lengths),))[0]

    part, run = data.representatives(nodes), check_run("auto", None, None, False)
    with holding_warnings():  # the test has given them
        engine = engine_for(run, part.like, matrix_work(part.n * _LANDMARKS, part.d))
        return engine.searching(part, np.uint64(0), job)


def from_data(data: Any, nodes: Host, design: Design, origin: Origin) -> tuple[Host, str]:
    """Return the places of some rows, and the axes' name. A tuple holds the samples in turn."""
    samples = {f"data[{at}]": a for at, a in enumerate(data if isinstance(data, tuple) else [data])}
    metric = "euclidean" if origin.metric in (None, "precomputed") else str(origin.metric)
    with holding_warnings():
        pooled = Data(samples, metric, origin.standardized)
    rows, n = pooled.rows, len(design.unit_of)
    assert rows is not None
    if design.rows is not None and rows.n == design.n_given:
        nodes = design.rows[nodes]
    elif rows.n != n:
        raise ValueError(f"data has {rows.n:,} observations, but the graph has {n:,} nodes.")
    if origin.standardized or metric not in ("euclidean", "sqeuclidean"):
        space = f"{'standardized ' if origin.standardized else ''}{metric}"
        return _by_distances(pooled, nodes), f"{space} axis"
    stride = -(-rows.d // _MOST_FEATURES)

    def block(index: Host) -> Host:
        pieces = (rows.take(index[span]) for span in spans(len(index), 2**23 // rows.d))
        return np.concatenate([to_host(piece)[:, ::stride].astype(float) for piece in pieces])

    if rows.d == 2:
        return block(nodes), "feature"
    if rows.d == 1:
        return np.column_stack([block(nodes), np.random.default_rng(0).random(len(nodes))]), "axis"
    centre, axes = _plane(block(_evenly(n, _FITTED_ROWS)))
    places = [(block(nodes[span]) - centre) @ axes for span in spans(len(nodes), _FITTED_ROWS)]
    return np.concatenate(places), "principal component"


def from_graph(graph: Graph, nodes: Host) -> tuple[Host, str]:
    """Place nodes by their numbers of steps to a few pivots: landmark scaling."""
    from scipy.sparse.csgraph import shortest_path

    adjacency, columns = graph.to_sparse(), []
    for pivot in _evenly(graph.n_nodes, _PIVOTS):
        steps = shortest_path(adjacency, "D", unweighted=True, indices=pivot)[nodes]
        reached = np.isfinite(steps)
        columns.append(np.where(reached, steps, steps[reached].max(initial=0) + 2) ** 2)
    table = np.column_stack(columns)
    table -= table.mean(axis=1, keepdims=True)
    centre, axes = _plane(table[_evenly(len(table), _FITTED_ROWS)])
    return (table - centre) @ axes, "graph layout"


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
        places, axis = from_graph(whole, nodes)
    else:
        places, axis = from_data(data, row_of[nodes], result._design, whole._origin)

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


def _bins(null: Host) -> Host:
    """Return bin edges that hold equally many of a discrete statistic's values."""
    distinct = np.unique(null.round(9))
    if len(distinct) < 2:
        return distinct[0] + np.array([-0.5, 0.5])
    step = np.diff(distinct).min()
    width = step * np.ceil(np.ptp(distinct) / step / 50)
    return np.arange(distinct[0] - step / 2, distinct[-1] + width, width)


def null_distribution(result: Result, *, statistic: str | None = None, ax: Any = None) -> Any:
    """Draw a statistic's permutation null, its asymptotic curve and the observed value.

    Parameters
    ----------
    result : EdgeCountResult, KSampleResult or MultiscaleResult
    statistic : str, optional
        The name of a test or of a part. By default, the result's chosen test or its best part.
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
    >>> gw.plot.null_distribution(result).get_xlabel()
    'weighted statistic'
    """
    ax = axes_for(ax, result, Result)
    nulls, shown = result._nulls(), {}
    name = check_choice("statistic", statistic or next(iter(nulls)), nulls)
    observed, pvalue, null, tail, span = nulls[name]
    if null is not None:
        bars = ax.hist(null, _bins(null), density=True, color=GREY, alpha=0.6)[2]
        shown[f"{len(null):,} permutations"] = bars[0]
    if tail is not None:
        edges = np.linspace(*span, 300)
        density = np.abs(np.diff(list(map(tail, edges))) / np.diff(edges))
        shown["asymptotic"] = ax.plot((edges[1:] + edges[:-1]) / 2, density, color=BLUE)[0]
    shown["observed"] = ax.axvline(observed, color=RED, linewidth=2)
    verdict = "" if pvalue is None else f": p {relation(pvalue)}"
    ax.set(
        xlabel=f"{name} statistic",
        ylabel="density",
        title=f"PermutationScheme distribution{verdict}",
    )
    legend(ax, list(shown.values()), list(shown))
    return ax


_MOST_RESAMPLES = 4000


def plane(result: EdgeCountResult, *, ax: Any = None) -> Any:
    """Draw (Z_w, Z_diff). A difference in location shows to the right, one in spread up or down.

    Parameters
    ----------
    result : EdgeCountResult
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
    >>> gw.plot.plane(result).get_title()
    'Location or spread?'
    """
    ax = axes_for(ax, result, EdgeCountResult)
    form, shown = result._forms["maxtype"], {}
    assert isinstance(form, MaxType)

    if result._kept is not None:
        sums = result._kept[:, :_MOST_RESAMPLES]
        cloud = [part.values(*sums) for part in (form.weighted, form.difference)]
        shown["permutations"] = ax.scatter(*cloud, s=6, color=GREY, alpha=0.4, linewidths=0)
    if not result._design.restricted and form.difference.informative:
        angle, radius = np.linspace(0, 2 * np.pi, 200), np.sqrt(-2 * np.log(0.05))
        circle = ax.plot(radius * np.cos(angle), radius * np.sin(angle), color=BLUE)
        shown["95% asymptotic"] = circle[0]
    observed = [result.tests["weighted"].statistic], [form.difference.values(*result._within)]
    shown["observed"] = ax.scatter(*observed, s=140, marker="*", color=RED, zorder=3)
    for line in (ax.axhline, ax.axvline):
        line(0, color=GREY, linewidth=0.6, zorder=0)
    ax.set(title="Location or spread?", xlabel="$Z_w$ (right: locations differ)")
    ax.set_ylabel(f"Z diff (up: {short(result.names[0])} is tighter)", **PLAIN_TEXT)
    legend(ax, list(shown.values()), list(shown))
    return ax


def pvalues_by_k(sweep: SweepResult, *, ax: Any = None) -> Any:
    """Draw each test's p-value against k.

    Parameters
    ----------
    sweep : SweepResult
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
    >>> sweep = gw.sweep_k(gw.build_graph(range(30)), [0] * 15 + [1] * 15)
    >>> gw.plot.pvalues_by_k(sweep).get_xlabel()
    'k'
    """
    ax = axes_for(ax, sweep, SweepResult)
    results, shown = list(sweep.results.values()), {}
    for name, marker in zip(results[0].tests, "sov^D", strict=True):
        pvalues = [result.tests[name].pvalue for result in results]
        style = {"linewidth": 2.5, "zorder": 3} if name == sweep.test else {"linewidth": 1}
        shown[name] = ax.plot(sweep.ks, pvalues, marker=marker, markersize=4, **style)[0]
    shown["0.05"] = ax.axhline(0.05, color=GREY, linestyle="--", linewidth=1)
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(
        yscale="log", xlabel="k", ylabel="p-value", ylim=(0.5 / (results[0].n_resamples + 1), 1.5)
    )
    ax.set_title(f"Best k = {sweep.best_k}: p {relation(sweep.pvalue)} over all k")
    legend(ax, list(shown.values()), list(shown))
    return ax


_MOST_NUMBERED, _MOST_NAMED = 7, 30


def z_table(result: KSampleResult, *, ax: Any = None) -> Any:
    """Draw the z-score of the edges between each two groups.

    Red is more edges than random labels would give, and blue is fewer. A group that keeps to itself
    is red on the diagonal, and two groups that lie apart are blue.

    Parameters
    ----------
    result : KSampleResult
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
    >>> result = gw.k_sample_test(range(30), [0] * 10 + [1] * 10 + [2] * 10)
    >>> gw.plot.z_table(result).get_title()
    'Edges between groups'
    """
    ax = axes_for(ax, result, KSampleResult)
    z, size = result.z, len(result.names)
    limit = max(3.0, np.abs(z).max())
    image = ax.imshow(z, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="z-score", shrink=0.8)
    ticks = range(0, size, -(-size // _MOST_NAMED))
    names = short(result.names)[:: ticks.step]
    ax.set_xticks(ticks, names, rotation=45, ha="right", fontsize=8, **PLAIN_TEXT)
    ax.set_yticks(ticks, names, fontsize=8, **PLAIN_TEXT)
    if size <= _MOST_NUMBERED:
        for (a, b), value in np.ndenumerate(z):
            shade = "white" if abs(value) > 0.6 * limit else "black"
            ax.text(
                b,
                a,
                f"{value:.{int(limit < 10)}f}",
                ha="center",
                va="center",
                color=shade,
                fontsize=8,
            )
    ax.set_title("Edges between groups")
    return ax

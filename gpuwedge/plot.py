"""Pictures of results. Each function draws on ``ax``, or on a new figure, and returns the Axes.

They need matplotlib, which the extra ``plot`` installs.
"""

from typing import Any

import numpy as np

from gpuwedge import _projection
from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra, printable
from gpuwedge._inference.statistics import MaxType
from gpuwedge._inputs.options import check_choice
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._results.report import relation

__all__ = ["graph", "null_distribution", "plane", "pvalues_by_k", "report"]

_BLUE, _ORANGE, _RED, _GREY = "#0072B2", "#E69F00", "#B2182B", "#9A9A9A"
_MOST_NODES, _MOST_EDGES, _MOST_RESAMPLES = 20_000, 2500, 4000


def _matplotlib(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plot", "Plotting")


def _axes(ax: Any, result: object, kind: type) -> Any:
    if not isinstance(result, kind):
        raise TypeError(f"This plot needs a {kind.__name__}; got {type(result).__name__}.")
    if ax is None:
        ax = _matplotlib("pyplot").subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Any, handles: list[Any], labels: list[str]) -> None:
    """Add a legend below the axes, whose labels are never read as markup."""
    style = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "frameon": False, "fontsize": 9}
    legend = ax.legend(handles, ["x"] * len(labels), ncols=3, **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def _short(name: object) -> str:
    text = printable(str(name))
    return text if len(text) <= 24 else f"…{text[-23:]}"


def _bins(null: Host) -> Host:
    """Return bin edges that hold equally many of a discrete statistic's values."""
    distinct = np.unique(null.round(9))
    if len(distinct) < 2:
        return distinct[0] + np.array([-0.5, 0.5])
    step = np.diff(distinct).min()
    width = step * np.ceil(np.ptp(distinct) / step / 50)
    return np.arange(distinct[0] - step / 2, distinct[-1] + width, width)


def null_distribution(
    result: EdgeCountResult, *, statistic: str | None = None, ax: Any = None
) -> Any:
    """Draw a statistic's permutation null, its asymptotic curve and the observed value.

    ``statistic`` is by default the result's chosen test.
    """
    ax = _axes(ax, result, EdgeCountResult)
    name = check_choice("statistic", statistic or result.test, result.tests)
    test, form, shown = result.tests[name], result._forms[name], {}
    low, high = (0.02, 12.0) if name == "generalized" else (-4.0, 4.0)
    if (null := test.null_distribution) is not None:
        bars = ax.hist(null, _bins(null), density=True, color=_GREY, alpha=0.6)[2]
        shown[f"{len(null):,} permutations"] = bars[0]
    if test.pvalue_asymptotic is not None and form.informative:
        edges = np.linspace(0.0 if name == "maxtype" and form.tail(-1) > 1 else low, high, 300)
        density = np.abs(np.diff([form.tail(edge) for edge in edges]) / np.diff(edges))
        shown["asymptotic"] = ax.plot((edges[1:] + edges[:-1]) / 2, density, color=_BLUE)[0]
    shown["observed"] = ax.axvline(test.statistic, color=_RED, linewidth=2)
    verdict = "" if test.pvalue is None else f": p {relation(test.pvalue)}"
    ax.set(xlabel=f"{name} statistic", ylabel="density", title=f"Null distribution{verdict}")
    _legend(ax, list(shown.values()), list(shown))
    return ax


def plane(result: EdgeCountResult, *, ax: Any = None) -> Any:
    """Draw (Z_w, Z_diff). A difference in location shows to the right, one in spread up or down."""
    ax = _axes(ax, result, EdgeCountResult)
    form, shown = result._forms["maxtype"], {}
    assert isinstance(form, MaxType)

    if result._kept is not None:
        sums = result._kept[:, :_MOST_RESAMPLES]
        cloud = [part.values(*sums) for part in (form.weighted, form.difference)]
        shown["permutations"] = ax.scatter(*cloud, s=6, color=_GREY, alpha=0.4, linewidths=0)
    if not result._design.restricted and form.difference.informative:
        angle, radius = np.linspace(0, 2 * np.pi, 200), np.sqrt(-2 * np.log(0.05))
        circle = ax.plot(radius * np.cos(angle), radius * np.sin(angle), color=_BLUE)
        shown["95% asymptotic"] = circle[0]
    observed = [result.tests["weighted"].statistic], [form.difference.values(*result._within)]
    shown["observed"] = ax.scatter(*observed, s=140, marker="*", color=_RED, zorder=3)
    for line in (ax.axhline, ax.axvline):
        line(0, color=_GREY, linewidth=0.6, zorder=0)
    ax.set(title="Location or spread?", xlabel="$Z_w$ (right: locations differ)")
    ax.set_ylabel(
        f"Z diff (up: {_short(result.names[0])} is tighter)", parse_math=False, usetex=False
    )
    _legend(ax, list(shown.values()), list(shown))
    return ax


def pvalues_by_k(sweep: SweepResult, *, ax: Any = None) -> Any:
    """Draw each test's p-value against k."""
    ax = _axes(ax, sweep, SweepResult)
    results, shown = list(sweep.results.values()), {}
    for name, marker in zip(results[0].tests, "sov^D", strict=True):
        pvalues = [result.tests[name].pvalue for result in results]
        style = {"linewidth": 2.5, "zorder": 3} if name == sweep.test else {"linewidth": 1}
        shown[name] = ax.plot(sweep.ks, pvalues, marker=marker, markersize=4, **style)[0]
    shown["0.05"] = ax.axhline(0.05, color=_GREY, linestyle="--", linewidth=1)
    ax.xaxis.set_major_locator(_matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(
        yscale="log", xlabel="k", ylabel="p-value", ylim=(0.5 / (results[0].n_resamples + 1), 1.5)
    )
    ax.set_title(f"Best k = {sweep.best_k}: p {relation(sweep.pvalue)} over all k")
    _legend(ax, list(shown.values()), list(shown))
    return ax


def graph(
    result: EdgeCountResult, data: Any = None, *, color: str = "sample", ax: Any = None
) -> Any:
    """Draw the graph in two dimensions, with the edges between the samples marked.

    Parameters
    ----------
    result : EdgeCountResult
    data : array_like or tuple, optional
        The pooled observations, or ``(x, y)``. Two features are drawn as they are, and more by
        their principal components. Without data the layout comes from the graph.
    color : {"sample", "local_scores"}
    ax : Axes, optional

    Notes
    -----
    Of a large graph, 20,000 nodes and 2,500 edges are drawn at random, and the title says so.
    """
    ax = _axes(ax, result, EdgeCountResult)
    check_choice("color", color, ("sample", "local_scores"))
    n, in_first, rng = (
        result.graph.n_nodes,
        result._design.samples.in_first,
        np.random.default_rng(0),
    )
    size = len(result.graph.edges)
    edges = result.graph.edges[rng.choice(size, min(size, _MOST_EDGES), replace=False)]
    nodes = np.union1d(rng.choice(n, min(n, _MOST_NODES), replace=False), edges)
    if data is None:
        places, axis = _projection.from_graph(result.graph, nodes)
    else:
        places, axis = _projection.from_data(data, n, nodes, result._design)
    between = in_first[edges[:, 0]] != in_first[edges[:, 1]]
    segments, alpha = (
        places[np.searchsorted(nodes, edges)],
        np.clip(300 / (len(edges) + 1), 0.15, 0.8),
    )
    for chosen, shade in ((~between, _GREY), (between, _RED)):
        lines = _matplotlib("collections").LineCollection(segments[chosen], colors=shade)
        lines.set(linewidth=0.6, alpha=alpha, zorder=1 if len(nodes) < 2000 else 3)
        ax.add_collection(lines)
    order = rng.permutation(len(nodes))  # so that neither sample covers the other
    style = {
        "s": np.clip(6000 / len(nodes), 1.5, 30),
        "linewidths": 0,
        "zorder": 2,
        "rasterized": True,
    }
    line = _matplotlib("lines").Line2D
    handles, labels = [line([], [], color=_RED)], ["edge between samples"]
    if color == "sample":
        ax.scatter(*places[order].T, c=np.where(in_first[nodes[order]], _BLUE, _ORANGE), **style)
        handles += [line([], [], color=c, marker="o", linestyle="") for c in (_BLUE, _ORANGE)]
        labels += map(_short, result.names)
    else:
        dots = ax.scatter(*places[order].T, c=result.local_scores[nodes[order]], **style)
        ax.figure.colorbar(dots, ax=ax, label="local score")
    part = f" ({len(edges):,} of {size:,} edges)" if len(edges) < size else ""
    ax.set(title=f"Graph{part}", xlabel=f"{axis} 1", ylabel=f"{axis} 2")
    _legend(ax, handles, labels)
    return ax


def report(result: EdgeCountResult, data: Any = None, sweep: SweepResult | None = None) -> Any:
    """Return a Figure with all the plots on one page. It needs no display: call its ``savefig``."""
    figure = _matplotlib("figure").Figure((11, 9) if sweep else (16, 4.8), layout="constrained")
    axes = figure.subplots(*((2, 2) if sweep else (1, 3))).ravel()
    graph(result, data, ax=axes[0])
    null_distribution(result, ax=axes[1])
    plane(result, ax=axes[2])
    if sweep:
        pvalues_by_k(sweep, ax=axes[3])
    first, second = (
        f"{_short(a)} ({b:,})" for a, b in zip(result.names, result.sizes, strict=True)
    )
    title = f"{first} against {second}: effect size {result.effect_size:.3f}"
    figure.suptitle(title, parse_math=False, usetex=False, fontweight="bold")
    return figure

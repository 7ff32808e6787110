"""Plots of the five two-sample tests."""

from typing import Any

import numpy as np

from gpuwedge._formulas.statistics import MaxType
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._results.report import relation
from gpuwedge.plot._style import BLUE, GREY, PLAIN_TEXT, RED, axes_for, legend, matplotlib, short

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

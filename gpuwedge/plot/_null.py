"""The null distribution of a statistic."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.options import check_choice
from gpuwedge._results.base import Result
from gpuwedge._results.report import relation
from gpuwedge.plot._style import BLUE, GREY, RED, axes_for, legend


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

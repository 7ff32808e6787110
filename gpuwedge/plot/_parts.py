"""The parts of a comparison, or of the multiscale test."""

from typing import Any

import numpy as np

from gpuwedge._results.comparison import Comparison
from gpuwedge._results.multiscale import MultiscaleResult
from gpuwedge._results.report import relation
from gpuwedge.plot._style import BLUE, GREY, RED, axes_for, legend


def parts(result: Comparison | MultiscaleResult, *, ax: Any = None) -> Any:
    """Draw each part's z-score beside the range that random labels give.

    Parameters
    ----------
    result : Comparison or MultiscaleResult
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
    >>> result = gw.multiscale_test(range(20), range(10, 40), rng=1)
    >>> gw.plot.parts(result).get_title()
    'Which kind of difference?'
    """
    ax = axes_for(ax, result, (Comparison, MultiscaleResult))
    found, places = result.parts, np.arange(len(result.parts))
    if isinstance(result, Comparison):
        low, high = np.transpose([result._view["ranges"][name] for name in found])
    else:
        low, high = np.quantile(np.asarray(result._kept), [0.025, 0.975], axis=1)
    usual = ax.hlines(places, low, high, color=GREY, linewidth=10, alpha=0.6)
    colours = [RED if name == result.best else BLUE for name in found]
    z = [part.statistic for part in found.values()]
    observed = ax.scatter(z, places, s=140, marker="*", c=colours, zorder=3)
    labels = [
        f"{name.replace('_', ' ')}\nadjusted p {relation(part.pvalue_adjusted)}"
        for name, part in found.items()
    ]
    ax.set_yticks(places, labels, fontsize=10 if len(found) <= 4 else 8)
    ax.set(title="Which kind of difference?", xlabel="z-score", ylim=(len(places) - 0.5, -0.5))
    legend(ax, [usual, observed], ["95% of permutations", "observed"])
    return ax

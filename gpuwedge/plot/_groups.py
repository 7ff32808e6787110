"""The table of z-scores of several samples."""

from typing import Any

import numpy as np

from gpuwedge._results.k_sample import KSampleResult
from gpuwedge.plot._style import PLAIN_TEXT, axes_for, short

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

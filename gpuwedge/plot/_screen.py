"""The groups of a screen."""

from typing import Any

from gpuwedge._output.screen_figure import draw_hits
from gpuwedge._results.screen import ScreenResult
from gpuwedge.plot._axes import axes_for


def hits(result: ScreenResult, *, ax: Any = None) -> Any:
    """Draw each group's distance from the control against its p-value.

    Parameters
    ----------
    result : ScreenResult
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gpuwedge as gw
    >>> result = gw.screen({"NT": range(40), "a": range(30, 60)}, control="NT")
    >>> gw.plot.hits(result).get_ylabel()
    'energy distance from NT'
    """
    ax = axes_for(ax, result, ScreenResult)
    draw_hits(result, ax)
    return ax

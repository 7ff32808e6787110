"""A comparison's parts, features, observations, pairs and subsets."""

from typing import Any

import numpy as np

from gpuwedge._inputs.options import check_choice
from gpuwedge._output.figures import draw_features, draw_follow_ups, draw_observations, draw_parts
from gpuwedge._output.map_figures import channel_axis
from gpuwedge._output.time_figure import draw_time_course
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.multiscale import MultiscaleResult
from gpuwedge.plot._axes import axes_for


def observations(result: Comparison, *, color: str = "score", ax: Any = None) -> Any:
    """Draw the observations along the two principal axes of the distances that were tested.

    Of more than 5,000, a random 5,000 are drawn, and those with the strongest scores.

    Parameters
    ----------
    result : Comparison
    color : {"score", "group"}
        What the colours show. Under "score", those with an adjusted p of at most 0.05 are ringed.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gpuwedge as gw
    >>> result = gw.compare({"x": range(20), "y": range(10, 40)})
    >>> gw.plot.observations(result, color="group").get_title()
    'Observations by group'
    """
    ax = axes_for(ax, result, Comparison)
    check_choice("color", color, ["score", "group"])
    return draw_observations(result, color, ax)


def pairs(result: Comparison, *, ax: Any = None) -> Any:
    """Draw the p-values of the pairs of groups, the strongest 30 at most.

    Parameters
    ----------
    result : Comparison
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gpuwedge as gw
    >>> result = gw.compare(range(30), [0] * 10 + [1] * 10 + [2] * 10, pairs="all")
    >>> gw.plot.pairs(result).get_title()
    'Pairs'
    """
    ax = axes_for(ax, result, Comparison)
    return draw_follow_ups(result.pairs, "pairs", ax)


def subsets(result: Comparison, *, ax: Any = None) -> Any:
    """Draw the p-values within the values of ``by``, the strongest 30 at most.

    Parameters
    ----------
    result : Comparison
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gpuwedge as gw
    >>> result = gw.compare(range(40), [0] * 20 + [1] * 20, by=["odd", "even"] * 20)
    >>> gw.plot.subsets(result).get_title()
    'Subsets'
    """
    ax = axes_for(ax, result, Comparison)
    return draw_follow_ups(result.subsets, "subsets", ax)


def features(result: Comparison, *, ax: Any = None) -> Any:
    """Draw where among the features the groups differ.

    For scans and pictures that is the map of z-scores through its peak, over the mean image.
    Otherwise it is the leading features' distributions in each group.

    Parameters
    ----------
    result : Comparison
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> x, y = np.random.default_rng(0).normal(size=(2, 40, 5))
    >>> gw.plot.features(gw.compare({"x": x + 1, "y": y})).get_title()[:20]
    'The leading features'
    """
    if isinstance(result, Comparison) and result.features is None:
        raise ValueError(
            "This comparison has no features to draw: distances and objects have none."
        )
    ax = axes_for(ax, result, Comparison)
    return draw_features(result, ax)


def time_course(result: Comparison, *, ax: Any = None) -> Any:
    """Draw each group's mean over time at the leading channel, and shade where they differ.

    Parameters
    ----------
    result : Comparison
        Of observations that are channels by times: with named channels, or their ``adjacency``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> x, y = np.random.default_rng(0).normal(size=(2, 20, 3, 50))
    >>> x[:, 1, 20:30] += 2
    >>> result = gw.compare({"x": x, "y": y}, adjacency=np.ones((3, 3)), cluster_p=0.01, rng=1)
    >>> gw.plot.time_course(result).get_title().splitlines()[0]
    'Channel 1'
    """
    features = getattr(result, "features", None)
    if isinstance(result, Comparison) and (features is None or channel_axis(features) is None):
        raise ValueError(
            "A time course needs observations that are channels by times. Name the channels, as "
            "xarray can, or give their adjacency."
        )
    return draw_time_course(result, axes_for(ax, result, Comparison))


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
    if isinstance(result, Comparison):
        return draw_parts(result, ax)
    return draw_parts(result, ax, np.quantile(np.asarray(result._kept), [0.025, 0.975], axis=1))

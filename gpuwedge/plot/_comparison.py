"""A comparison's observations, pairs and subsets."""

from typing import Any

import numpy as np

from gpuwedge._inputs.options import check_choice
from gpuwedge._results.comparison import Comparison, FollowUps
from gpuwedge.plot._style import (
    BLUE,
    GREY,
    PLAIN_TEXT,
    RED,
    axes_for,
    group_legend,
    legend,
    palette,
    short,
)

_MOST_ROWS = 30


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
    rows, places, found = result._view["rows"], result._view["places"], result.observations
    style = {"s": np.clip(9000 / len(rows), 4, 36), "rasterized": True}
    if color == "group":
        order = np.random.default_rng(0).permutation(len(rows))  # so that no group covers another
        colours = palette(len(result.names))[result._design.samples.codes[rows[order]]]
        ax.scatter(*places[order].T, c=colours, linewidths=0, **style)
        group_legend(ax, result.names)
    else:
        order = np.argsort(np.abs(found.score[rows]))
        scores, ringed = found.score[rows[order]], found.pvalue_adjusted[rows[order]] <= 0.05
        limit, two = max(4.0, np.abs(scores).max()), len(result.names) == 2
        scale = {"cmap": "coolwarm", "vmin": -limit} if two else {"cmap": "YlOrRd", "vmin": 0}
        rings = {"edgecolors": "black", "linewidths": 0.4 * ringed}
        dots = ax.scatter(*places[order].T, c=scores, vmax=limit, **scale, **rings, **style)
        label = f"z: more of {short(result.names)[0]}" if two else "score"
        ax.figure.colorbar(dots, ax=ax, shrink=0.8).ax.yaxis.label.set(text=label, **PLAIN_TEXT)
    ax.set(title=f"Observations by {color}", xticks=[], yticks=[])
    return ax


def _follow_ups(found: FollowUps, kind: str, ax: Any) -> Any:
    if not found:
        raise ValueError(f"This comparison has no {kind}.")
    ranked = sorted(found.items(), key=lambda item: (item[1].pvalue, -item[1].statistic))[
        :_MOST_ROWS
    ]
    keys = [key if kind == "pairs" else (key,) for key, _ in ranked]
    names = list(dict.fromkeys(name for key in keys for name in key))
    shown, places = dict(zip(names, short(names), strict=True)), np.arange(len(keys))
    own, adjusted = (
        np.array([getattr(a, name) for _, a in ranked]) for name in ("pvalue", "pvalue_adjusted")
    )
    ax.hlines(places, own, adjusted, color=GREY, linewidth=1)
    plain = ax.scatter(own, places, s=16, c=GREY, zorder=2)
    dots = ax.scatter(adjusted, places, s=45, c=np.where(adjusted <= 0.05, RED, BLUE), zorder=3)
    level = ax.axvline(0.05, color="black", linestyle=":", linewidth=1)
    ax.set_yticks(
        places, [" : ".join(map(shown.__getitem__, key)) for key in keys], fontsize=9, **PLAIN_TEXT
    )
    part = f": the strongest {len(keys)} of {len(found):,}" if len(found) > len(keys) else ""
    ax.set(title=f"{kind.title()}{part}", xscale="log", xlim=(min(own.min(), 0.02) / 2, 1.3))
    ax.set_ylim(len(keys) - 0.5, -0.5)
    legend(ax, [plain, dots, level], ["p", "adjusted p", "0.05"])
    return ax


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
    return _follow_ups(result.pairs, "pairs", ax)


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
    return _follow_ups(result.subsets, "subsets", ax)

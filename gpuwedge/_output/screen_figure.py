"""The figure of a screen: each group's distance against its p-value."""

from typing import Any

import numpy as np

from gpuwedge._output.style import GREY, PLAIN_TEXT, RED, short
from gpuwedge._results.screen import ScreenResult

_NAMED = 8
_MOST_INTERVALS = 100


def draw_hits(result: ScreenResult, ax: Any) -> None:
    """Discoveries are red, and the most distant are named."""
    table = {name: np.array(result._table[name]) for name in ("distance", "low", "high", "pvalue")}
    is_hit = np.array(result._table["discovery"])
    distance = table["distance"]
    evidence = -np.log10(table["pvalue"])
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.scatter(
        evidence[~is_hit], distance[~is_hit], s=12, color=GREY, linewidths=0, label="other groups"
    )
    label = f"discoveries at an FDR of {result.fdr:g}; p is at most this"
    ax.scatter(
        evidence[is_hit], distance[is_hit], s=26, color=RED, marker=">", linewidths=0, label=label
    )
    if is_hit.sum() <= _MOST_INTERVALS:
        ends = table["low"][is_hit], table["high"][is_hit]
        ax.vlines(evidence[is_hit], *ends, color=RED, alpha=0.15, linewidth=0.8)
    ax.set_xlim(0, 1.3 * max(np.nanmax(evidence), 1))

    # The names go down the right side, in the order of the table.
    named = np.flatnonzero(is_hit & np.isfinite(distance))[:_NAMED]
    names = short([result._table["group"][at] for at in named], 16)
    line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "relpos": (0, 0.5)}
    for place, (at, name) in enumerate(zip(named, names, strict=True)):
        point = evidence[at], distance[at]
        where = {"xytext": (0.85, 0.95 - 0.07 * place), "textcoords": "axes fraction"}
        ax.annotate(name, point, **where, arrowprops=line, fontsize=9, va="center", **PLAIN_TEXT)
    ax.set_xlabel("\N{MINUS SIGN}log10 p")
    ax.set_ylabel(f"energy distance from {short([result.control])[0]}", **PLAIN_TEXT)
    ax.legend(frameon=False, loc="upper left", fontsize=9)

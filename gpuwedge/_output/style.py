"""What the plots share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra, short_names

BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#B2182B", "#9A9A9A"
_MOST_NAMED = 20
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps a user's names from being read as markup."""


def matplotlib(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plot", "Plotting")


def legend(ax: Any, handles: list[Any], labels: list[str]) -> None:
    """Add a legend below the axes, whose labels are never read as markup."""
    below = matplotlib("transforms").offset_copy(ax.transAxes, ax.figure, y=-36, units="points")
    longest = max(map(len, labels))
    columns = max(1, min(len(labels), 52 // (longest + 5), 4))
    style = {"frameon": False, "fontsize": 9 if len(labels) < 8 else 8, "columnspacing": 0.8}
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    box = ax.legend(
        handles, ["x"] * len(labels), ncols=columns, handletextpad=0.3, **style, **place
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN_TEXT)


def palette(size: int) -> Host:
    """Return a colour for each group. Neighbours in the list differ most."""
    if size == 2:
        return matplotlib("colors").to_rgba_array([BLUE, ORANGE])
    order = np.r_[0:20:2, 1:20:2]  # the strong colours, and then their pale twins
    return matplotlib("cm").tab20(order[np.arange(size) % _MOST_NAMED])


def signed_colours(result: Any, z: Host) -> dict[str, Any]:
    """Return a scale for z-scores. Of two groups, each end has the colour of the higher one."""
    limit = max(4.0, float(np.abs(z).max()))
    if result.reference is None and z.min() >= 0:
        return {"cmap": "Reds", "vmin": 0, "vmax": limit}
    ends = [BLUE, RED]
    if result.reference is not None:
        ends = [BLUE, ORANGE] if result.reference == result.names[0] else [ORANGE, BLUE]
    colours = matplotlib("colors").LinearSegmentedColormap.from_list("", [ends[0], "0.96", ends[1]])
    return {"cmap": colours, "vmin": -limit, "vmax": limit}


def contrast(result: Any) -> str:
    """Say what a positive value means."""
    if result.reference is not None:
        return " less ".join(short([result._other_group, result.reference], 14))
    words = {
        "groups": "between the groups",
        "outcome": "with {}",
        "symmetry": "less {}",
        "mean": "less {}",
        "term": "of {}",
    }
    return words[result._question].format(*short([result._tested]))


def colour_bar(ax: Any, scale: Any, result: Any, place: Any = None, name: str = "z-score") -> None:
    """Add the scale of some statistic beside some axes, or in a ``place`` of its own."""
    bar = (ax or place).figure.colorbar(
        scale, cax=place, ax=ax, **{} if place else {"shrink": 0.75}
    )
    bar.ax.yaxis.label.set(text=f"{name}, {contrast(result)}", **PLAIN_TEXT)


def group_legend(ax: Any, names: Sequence[object], *others: tuple[Any, str]) -> None:
    """Name each group's colour, unless the colours repeat. ``others`` are more entries."""
    line, entries = matplotlib("lines").Line2D, list(others)
    if len(names) <= _MOST_NAMED:
        dots = (
            line([], [], color=colour, marker="o", linestyle="") for colour in palette(len(names))
        )
        entries += zip(dots, short(names, 21), strict=True)
    if entries:
        legend(ax, [handle for handle, _ in entries], [label for _, label in entries])


def short(names: Iterable[object], width: int = 24) -> list[str]:
    return short_names(names, width)

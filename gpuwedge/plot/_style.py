"""What the plots share."""

from collections.abc import Iterable
from typing import Any

from gpuwedge._core.messages import import_extra, short_names
from gpuwedge._results.base import Result

BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#B2182B", "#9A9A9A"
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps a user's names from being read as markup."""


def matplotlib(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plot", "Plotting")


def axes_for(ax: Any, result: object, kind: type) -> Any:
    if not isinstance(result, kind):
        wanted = "a test's result" if kind is Result else f"a {kind.__name__}"
        raise TypeError(f"This plot needs {wanted}; got {type(result).__name__}.")
    if ax is None:
        ax = matplotlib("pyplot").subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Any, handles: list[Any], labels: list[str]) -> None:
    """Add a legend below the axes, whose labels are never read as markup."""
    style = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "frameon": False, "fontsize": 9}
    box = ax.legend(handles, ["x"] * len(labels), ncols=3, **style)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN_TEXT)


def short(names: Iterable[object]) -> list[str]:
    return short_names(names, 24)

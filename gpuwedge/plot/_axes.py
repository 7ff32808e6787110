"""The axes that a plot draws on."""

from typing import Any

from gpuwedge._output.style import matplotlib
from gpuwedge._results.base import Result


def axes_for(ax: Any, result: object, kind: type | tuple[type, ...]) -> Any:
    if not isinstance(result, kind):
        kinds = " or ".join(each.__name__ for each in (kind if isinstance(kind, tuple) else [kind]))
        wanted = "a test's result" if kind is Result else f"a {kinds}"
        raise TypeError(f"This plot needs {wanted}; got {type(result).__name__}.")
    if ax is None:
        ax = matplotlib("pyplot").subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax

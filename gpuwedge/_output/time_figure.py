"""The time course of the leading channel, where each observation is channels by times."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._output.map_figures import channel_axis, standing_out
from gpuwedge._output.style import BLUE, GREY, PLAIN_TEXT, contrast, legend, palette, short
from gpuwedge._results.comparison import Comparison

_MOST_GROUPS = 8


def _courses(result: Comparison, mapped: Any) -> list[tuple[str, Any, Host, Host]]:
    """Return each line's label and colour, and for each feature its value and 95% margin."""
    from scipy.special import stdtrit

    if result._question != "groups" or len(result.names) > _MOST_GROUPS:
        return [(contrast(result), BLUE, mapped.difference, (mapped.high - mapped.low) / 2)]
    with np.errstate(divide="ignore", invalid="ignore"):
        sds = np.nan_to_num(mapped.difference / mapped.cohens_d)
    sizes = np.array(result._design.unit_counts)
    factors = stdtrit(max(sizes.sum() - len(sizes), 1), 0.975) / np.sqrt(sizes)
    margins = [sds * factor for factor in factors]
    names = short(result.names, 21)
    return list(zip(names, palette(len(names)), mapped.means.values(), margins, strict=True))


def draw_time_course(result: Comparison, ax: Any) -> Any:
    mapped: Any = result.features
    layout = mapped._where
    axis = channel_axis(mapped)
    assert axis is not None
    channel = layout.places(mapped._leading(1))[0][axis]
    names: Any = layout.axes or (None, None)
    given_times = names[1 - axis]
    has_times = given_times is not None and isinstance(given_times[0], int | float)
    times = np.array(given_times if has_times else range(layout.shape[1 - axis]), float)

    def along_time(values: Host) -> Host:
        return layout.unfolded(values * 1.0, np.nan).take(channel, axis)

    handles = []
    labels = []
    for label, colour, values, margins in _courses(result, mapped):
        course = along_time(values)
        band = along_time(margins)
        ax.fill_between(times, course - band, course + band, color=colour, alpha=0.2, linewidth=0)
        handles += ax.plot(times, course, color=colour)
        labels.append(label)

    # Each time stands for the span to halfway its neighbours, so that a lone one shows.
    marked, by = standing_out(mapped)
    edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    changes = np.flatnonzero(np.diff(along_time(marked) == 1, prepend=False, append=False))
    stretches = [
        ax.axvspan(*edges[ends], color=GREY, alpha=0.3, linewidth=0, zorder=0)
        for ends in changes.reshape(-1, 2)
    ]
    if stretches:
        handles.append(stretches[0])
        labels.append(by)
    legend(ax, handles, labels)

    name = channel if names[axis] is None else short([names[axis][channel]])[0]
    ax.set_title(f"Channel {name}\nWith 95% intervals", fontsize=11, **PLAIN_TEXT)
    ax.set(xlabel="time" if has_times else "time (index)", xlim=(times.min(), times.max()))
    ax.set_ylabel("mean" if len(labels) - bool(stretches) > 1 else "difference")
    return ax

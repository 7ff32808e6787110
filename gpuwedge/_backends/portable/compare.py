"""Counting the labellings whose sums lie in regions, on the sums' own device."""

from collections.abc import Iterator

import numpy as np

from gpuwedge._backends.regions import Ellipse, Membership, Regions
from gpuwedge._core.arrays import Array, cast, namespace, spans, to_host

_STEP = 2**14  # labellings compared at a time on the host: their temporaries stay in the cache


def _values(sums: Array, regions: Regions) -> Iterator[tuple[int, float, float, Array]]:
    for event, row, low, high, a, b in regions.lines.tolist():
        yield int(event), low, high, sums[int(row), 0, :] * a + sums[int(row), 1, :] * b
    for event, row, low, high, *ellipse in regions.ellipses.tolist():
        values = Ellipse(*ellipse).values(sums[int(row), 0, :], sums[int(row), 1, :])
        yield int(event), low, high, values


def compare(sums: Array, size: int, regions: Regions) -> Membership:
    """Do `Backend.compare`."""
    xp = namespace(sums)
    hits, events, labellings = np.zeros(regions.n_events, np.int64), [], []
    for span in spans(size, _STEP if xp is np else size):
        part = cast(sums[:, :, span], "float64")
        never = part[0, 0, :] < 0
        sure, possible = [never] * regions.n_events, [never] * regions.n_events
        for event, low, high, values in _values(part, regions):
            sure[event] = sure[event] | (values >= high)
            if low < high:
                possible[event] = possible[event] | (values >= low)
        inside = xp.stack(sure)
        hits += to_host(xp.count_nonzero(inside, axis=1))
        undecided = xp.reshape(xp.stack(possible) & ~inside, (-1,))
        own, columns = np.divmod(to_host(xp.nonzero(undecided)[0]), part.shape[2])
        events.append(own)
        labellings.append(span.start + columns)
    return Membership(hits, np.concatenate(events), np.concatenate(labellings))

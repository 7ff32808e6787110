"""Each group's *dispersion*: the mean distance between two of its rows."""

from collections.abc import Callable

import numpy as np

from gpuwedge._core.arrays import Host, groups_of, spans
from gpuwedge._core.splitmix import shuffled
from gpuwedge._distances.search import Search

_SAMPLED, _FEWEST = 2000, 50  # rows in all, and of one group, where there is no whole matrix
_ROWS_AT_ONCE = 128


def dispersions(
    search: Search, lengths: Host | None, codes: Host, key: np.uint64
) -> tuple[tuple[float, float], ...]:
    """Return each group's dispersion and its standard error. ``lengths`` is all, if held."""
    found, most = [], max(_FEWEST, _SAMPLED // (int(codes.max()) + 1))
    for _, rows in groups_of(codes):
        own = lengths
        if own is None:
            own = search.among(np.sort(rows[shuffled(key, len(rows))[:most]]))
            rows = np.arange(len(own))
        means = _row_means(own, rows, search.report)
        unit = means.max() or 1.0
        error = 2 * (means / unit).std() * unit / np.sqrt(len(means))  # of a mean over pairs
        found.append((float(means.mean()), float(error)))
    return tuple(found)


def _row_means(lengths: Host, rows: Host, report: Callable[[Host], Host]) -> Host:
    blocks = (lengths[rows[span]][:, rows] for span in spans(len(rows), _ROWS_AT_ONCE))
    return report(np.concatenate([block.sum(axis=1) for block in blocks]) / (len(rows) - 1))

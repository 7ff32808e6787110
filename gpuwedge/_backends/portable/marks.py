"""Marking the labellings whose counts lie in regions, on the host."""

import numpy as np

from gpuwedge._backends.regions import Ellipse, Regions
from gpuwedge._core.arrays import Host, spans

_STEP = 2**14  # labellings compared at a time: their temporaries stay in the cache


def mark(counts: Host, regions: Regions) -> Host:
    """Do `Backend.mark`."""
    marks = np.zeros((regions.rows, counts.shape[2] // 8), np.uint8)
    for span in spans(counts.shape[2], _STEP):
        pairs = counts[:, :, span].astype(regions.lines.dtype, copy=False)
        bits = marks[:, span.start // 8 : span.stop // 8]
        for row, stop, a, b, least in regions.lines.tolist():
            beyond = a * pairs[stop, 0] + b * pairs[stop, 1] >= least
            bits[row] |= np.packbits(beyond, bitorder="little")
        for row, rim, stop, low, high, *ellipse in regions.ellipses.tolist():
            values = Ellipse(*ellipse).values(*pairs[int(stop)])
            beyond = values > high
            bits[int(row)] |= np.packbits(beyond, bitorder="little")
            bits[int(rim)] |= np.packbits((values >= low) ^ beyond, bitorder="little")
    return marks.view("<u8")

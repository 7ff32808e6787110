"""Warnings about data that is valid, and is probably not what the user means."""

from collections.abc import Mapping

import numpy as np

from gpuwedge._core.arrays import spans
from gpuwedge._core.messages import InputWarning, listing, warn
from gpuwedge._inputs.containers import Observations
from gpuwedge._inputs.labels import Samples
from gpuwedge._inputs.rows import Rows

_MOST_LABELS = 4
_BLOCK = 2**20  # entries read at a time


def check_embeddings(samples: Mapping[str, Observations]) -> None:
    """Warn where each sample brings an embedding of its own, whose axes need not be the others'."""
    bases = [sample.basis for sample in samples.values() if sample.basis]
    if len(bases) > 1 and (len(set(bases)) > 1 or bases[0][1] is None):
        fault = (
            "have different loadings" if all(b[1] for b in bases) else "may differ in their axes"
        )
        warn(
            f"Each of {listing(samples)} has its own {bases[0][0]!r}, and those {fault}. "
            "Embeddings that were fitted apart differ even where the cells do not. Join the "
            "samples first, and compute one embedding of all the cells.",
            InputWarning,
        )


def check_second_sample(rows: Rows) -> None:
    """Warn where y looks like the labels of x, and not like a second sample."""
    if rows.d != 1 or len(rows.parts) != 2 or 2 * rows.starts[1] != rows.n:
        return
    x, y = (np.unique(rows.read(half)) for half in spans(rows.n, rows.n // 2))
    if 2 <= len(y) <= _MOST_LABELS and (y == np.round(y)).all() and len(x) >= 3 * len(y):
        warn(
            f"{rows.names[1]} looks like labels: it has one value for each row of {rows.names[0]}, "
            f"and only {listing(y.tolist())}. It was taken as the second sample. To compare "
            "labelled rows, use compare(values, labels).",
            InputWarning,
        )


def check_presence(rows: Rows, samples: Samples) -> None:
    """Warn of a column that one sample lacks wholly, which Gower's distance allows."""
    present = np.zeros((len(samples.names), rows.d), bool)
    for span in spans(rows.n, _BLOCK // rows.d):
        if present.all():
            return
        values = rows.read(span)
        np.logical_or.at(present, samples.codes[span], values == values)
    for group, column in np.argwhere(~present & present.any(axis=0))[:1].tolist():
        warn(
            f"Sample {samples.names[group]!r} has no value at all in {rows.name_column(column)}. "
            "Its distances are then means over other columns than the other samples' are, which "
            "can hide a difference, or fake one. Leave that column out.",
            InputWarning,
        )

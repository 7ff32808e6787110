"""The centre that one sample is tested against: a number, a row, or a scan."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, to_host
from gpuwedge._inputs.containers import unpack
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.names import reordering


def _with_names(against: Any) -> tuple[Any, list[Any] | None]:
    """Return the values, and any names: a dict's keys, a row's headings, or a column's index."""
    if isinstance(against, Mapping):
        return unpack("against", list(against.values())).values, list(against)
    is_number = not hasattr(against, "__len__") or getattr(against, "ndim", None) == 0
    table = unpack("against", [against] if is_number else against)
    if table.features is not None and len(table.values) == 1:
        return table.values, list(table.features)
    if hasattr(against, "index") and not callable(against.index):
        return table.values, list(against.index)
    named = [names for names in table.rows if not names.counting]
    return table.values, list(named[0].text) if named else None


def read_centre(
    against: Any, n_features: int, layout: Layout | None, columns: Sequence[Any] | None
) -> Host:
    """Return a value for each feature. ``columns`` are the features' names, if they have any."""
    values, names = _with_names(against)
    centre = to_host(values).astype(np.float64)
    if layout is not None and layout.mask is not None and centre.shape == layout.shape:
        centre = centre[layout.mask]
    elif names is not None and columns and centre.size == len(names):
        fault = "against and data must have the same columns"
        centre = centre.ravel()[reordering(fault, names, columns) or slice(None)]
    if centre.size not in (1, n_features) or not np.isfinite(centre).all():
        raise ValueError(
            f"against must be a finite number, or one for each of the {n_features:,} features; got "
            f"shape {centre.shape}."
        )
    return np.broadcast_to(centre.ravel(), n_features)

"""The centre that one sample is tested against: a number, a row, or a scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, to_host
from gpuwedge._inputs.containers import unpack
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.names import reordering


def read_centre(
    against: Any, n_features: int, layout: Layout | None, columns: Sequence[Any] | None
) -> Host:
    """Return a value for each feature. ``columns`` are the features' names, if they have any."""
    values = against if np.ndim(against) else [against]
    centre = to_host(unpack("against", values).values).astype(np.float64)
    has_names = hasattr(against, "index") and not callable(against.index)
    if layout is not None and layout.mask is not None and centre.shape == layout.shape:
        centre = centre[layout.mask]
    elif has_names and columns:
        fault = "against and data must have the same columns"
        centre = centre[reordering(fault, list(against.index), columns) or slice(None)]
    if centre.size not in (1, n_features) or not np.isfinite(centre).all():
        raise ValueError(
            f"against must be a finite number, or one for each of the {n_features:,} features; got "
            f"shape {centre.shape}."
        )
    return np.broadcast_to(centre.ravel(), n_features)

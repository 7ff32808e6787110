"""Exact sums of non-negative integers."""

import numpy as np

from gpuwedge._core.arrays import Host


def exact_products(a: Host, b: Host) -> Host:
    """Return ``a * b``, as Python integers where the products' sum could overflow int64."""
    if object not in (a.dtype, b.dtype) and (
        not len(a) or int(a.max()) * int(b.max()) * len(a) < 2**63
    ):
        return a.astype(np.int64, copy=False) * b
    return a.astype(object) * b.astype(object)


def exact_dot(a: Host, b: Host) -> int:
    """Return the dot product, without overflow."""
    return int(exact_products(a, b).sum())


def sum_at(places: Host, values: Host, size: int) -> Host:
    """Return the sum of the values at each of ``size`` places. NumPy's bincount would round."""
    sums = np.zeros(size, values.dtype)
    np.add.at(sums, places, values)
    return sums


def sum_by(keys: Host, values: Host) -> tuple[Host, Host]:
    """Return the distinct keys whose values are not all zero, and the sum of each one's values."""
    if not len(keys):
        return keys, values
    if (top := int(keys.max())) < 2 * len(keys):
        sums = sum_at(keys, values, top + 1)
        distinct = np.flatnonzero(sums != 0)
        return distinct, sums[distinct]
    order = np.argsort(keys)
    keys = keys[order]
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    return keys[starts], np.add.reduceat(values[order], starts)

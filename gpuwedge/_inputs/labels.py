"""Labels of any kind, turned into codes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, is_foreign, to_host
from gpuwedge._core.messages import listing


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def factorize(name: str, values: Any, size: int) -> tuple[Host, list[Any]]:
    """Return codes that count from 0 in order of first appearance, and the distinct values."""
    if isinstance(values, str | bytes | Mapping | set) or not hasattr(values, "__getitem__"):
        raise TypeError(
            f"{name} must be a sequence of one value an observation; got {values!r:.60}."
        )
    if isinstance(values, list | tuple):
        array = np.fromiter(values, object, len(values))  # keeps 1 and "1" apart
    else:
        array = to_host(values) if is_foreign(values) else np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (size,):
        raise ValueError(
            f"{name} needs one value for each of the {size} observations; got shape {array.shape}."
        )
    if array.dtype == object:
        seen: dict[Any, int] = {}
        try:
            codes = np.array([seen.setdefault(item, len(seen)) for item in array], np.int64)
        except TypeError as error:
            raise TypeError(f"{name} must hold single values ({error}).") from error
        distinct = [item.item() if isinstance(item, np.generic) else item for item in seen]
    else:
        unique, first, inverse = np.unique(array, return_index=True, return_inverse=True)
        order = np.argsort(first)
        codes, distinct = np.argsort(order)[inverse], unique[order].tolist()
    missing = np.array([_is_missing(item) for item in distinct])[codes]
    if np.ma.is_masked(values):
        missing |= np.ma.getmaskarray(values).reshape(size)
    if missing.any():
        raise ValueError(
            f"{name} has a missing value at position {missing.argmax()}. "
            "Fill it in, or drop that observation."
        )
    return codes, distinct


@dataclass(frozen=True)
class Samples:
    """Which observations form sample 1, and what the two samples are called."""

    in_first: Host
    names: tuple[Any, Any]

    def __post_init__(self) -> None:
        for name, size in zip(self.names, self.sizes, strict=True):
            if size < 2:
                raise ValueError(
                    f"Sample {name!r} has only one observation; each sample needs at least two."
                )

    @cached_property
    def sizes(self) -> tuple[int, int]:
        first = int(np.count_nonzero(self.in_first))
        return first, len(self.in_first) - first


def as_samples(labels: Any, size: int) -> Samples:
    """Split observations by their labels. Sample 1 is the value that appears first."""
    codes, distinct = factorize("labels", labels, size)
    if len(distinct) != 2:
        raise ValueError(
            f"labels must hold exactly two distinct values; found {len(distinct)}: "
            f"{listing(distinct)}."
        )
    return Samples(codes == 0, (distinct[0], distinct[1]))

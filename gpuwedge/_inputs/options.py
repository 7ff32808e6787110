"""Checks of the scalar arguments."""

import math
import re
import secrets
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpuwedge._core.messages import listing
from gpuwedge._core.run import Run, usable_cpus

BACKENDS = ("auto", "cupy", "numba", "numpy", "array_api")
_SEED_BITS = 53  # so that a drawn seed survives a JSON reader that has only doubles


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return the value if it is one of the choices."""
    if isinstance(value, str) and value in choices:
        return value
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {listing(choices, 30)}; got {value!r:.60}.")


def check_count(name: str, value: Any, least: int) -> int:
    """Return a whole number that is at least ``least``. Floats such as 1e6 are accepted."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number; got {value!r:.60}.")
    whole = isinstance(value, Integral) or float(value).is_integer()
    number = int(value) if whole else None  # type: ignore[call-overload]
    if number is None or not least <= number < 2**62:
        raise ValueError(f"{name} must be a whole number from {least} up to 2**62; got {value}.")
    return number


def check_flag(name: str, value: object) -> bool:
    """Return True or False, and refuse what is merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r:.60}.")
    return bool(value)


def check_kappa(kappa: Any) -> float:
    """Return the weight of Z_w in the max-type statistic."""
    if isinstance(kappa, bool) or not isinstance(kappa, Real):
        raise TypeError(f"kappa must be a number; got {kappa!r:.60}.")
    if not 0 < float(kappa) < math.inf:
        raise ValueError(f"kappa must be positive and finite; got {kappa}.")
    return float(kappa)


def check_seed(rng: object) -> int:
    """Return the integer that stands for ``rng``."""
    if rng is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**_SEED_BITS, dtype=np.int64))
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**_SEED_BITS))
    if isinstance(rng, bool) or not isinstance(rng, Integral):
        raise TypeError(
            "rng must be an int, None, or NumPy's Generator, SeedSequence or RandomState; "
            f"got {rng!r:.60}."
        )
    if int(rng) < 0:
        raise ValueError(f"rng must not be negative; got {rng}.")
    return int(rng)


def check_size(name: str, value: object) -> int:
    """Return a number of bytes, which may be given as text such as "512MB"."""
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
        if match is None:
            raise ValueError(f"{name} must be a size such as '512MB'; got {value!r}.")
        power = " kmgt".index(match[2] or " ")
        value = int(float(match[1]) * (1024 if match[3] else 1000) ** power)
    return check_count(f"{name} (in bytes)", value, 1)


def check_run(
    backend: object,
    workers: object,
    working_memory: object,
    progress: object,
    client: Any = None,
    rng: object = 0,
) -> Run:
    """Return the run keywords as one checked object."""
    return Run(
        backend=check_choice("backend", backend, BACKENDS),
        workers=usable_cpus() if workers is None else check_count("workers", workers, 1),
        working_memory=None
        if working_memory is None
        else check_size("working_memory", working_memory),
        progress=None if progress is None else check_flag("progress", progress),
        client=client,
        seed=check_seed(rng),
    )

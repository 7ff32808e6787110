"""What works on this machine."""

import platform
from importlib import metadata

from gpuwedge._backends import cuda
from gpuwedge._backends.choose import numba_problem
from gpuwedge._core.run import usable_cpus
from gpuwedge._version import __version__

_EXTRAS = {
    "brains": ["nilearn"],
    "cells": ["anndata", "h5py"],
    "dask": ["distributed"],
    "formula": ["formulaic"],
    "io": ["imagecodecs", "nibabel", "openpyxl", "pillow", "pyarrow", "tifffile"],
    "mdp": ["rustworkx"],
    "plot": ["matplotlib"],
    "tfce": ["tfce"],
}


def _installed(name: str) -> str:
    try:
        return f"{name} {metadata.version(name)}"
    except metadata.PackageNotFoundError:
        return f"{name} missing"


def show_config() -> None:
    """Print which back ends work on this machine, why the others do not, and the versions.

    ``gpuwedge info`` prints the same. Where there is a GPU, this runs its self-check.

    Examples
    --------
    >>> import gpuwedge as gw
    >>> gw.show_config()  # doctest: +ELLIPSIS
    gpuwedge ...
      numpy      works
    ...
    """
    gpu, cpu = cuda.problem(None), numba_problem()
    on_gpu = f"unavailable: {gpu.cause} {gpu.fix}" if gpu else f"works: {cuda.describe()}"
    lines = [
        f"gpuwedge {__version__}, Python {platform.python_version()}, {usable_cpus()} CPUs",
        ", ".join(map(_installed, ("numpy", "scipy", "numba", "array-api-compat"))),
        "Back ends:",
        f"  cupy       {on_gpu}",
        f"  numba      {f'unavailable: {cpu}' if cpu else 'works'}",
        "  numpy      works",
        "  array_api  works, on the input's own device",
        "Extras:",
        *(f"  {extra:<10} {', '.join(map(_installed, names))}" for extra, names in _EXTRAS.items()),
    ]
    print("\n".join(lines))

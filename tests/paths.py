"""The fast paths, a record of those that a process takes, and thresholds that small inputs pass."""

import os
from contextlib import ExitStack
from functools import wraps
from math import inf
from pkgutil import resolve_name
from unittest import mock

EVERYWHERE = "numpy numba array_api cupy"

# For each path: the function that is it, and the back ends that have it.
PATHS = {
    "screen": ("_distances.screen:Screen.least", "numba"),
    "projection": ("_distances.screen:Projection.__call__", "numba"),
    "tree": ("_backends.cpu.tree:Tree.__call__", "numba"),
    "products": ("_distances.bounds:LowerBounds.strip", "numpy array_api cupy"),
    "absolute bounds": ("_distances.bounds:AbsoluteBounds.strip", "numba"),
    "second search": ("_graphs.trees:_Effort.lengthen", EVERYWHERE),
    "gaps": ("_distances.bounds:Gaps.to_other_groups", EVERYWHERE),
    "sparse bounds": ("_distances.sparse:SparseBounds.strip", EVERYWHERE),
    "blocks": ("_distances.search:LocalSearch.improve", EVERYWHERE),
    "landmarks": ("_distances.landmarks:Embedding.__call__", EVERYWHERE),
    "look-up": ("_backends.cpu.lookup:LookUp._prepared", "numba"),
    "recoding": ("_backends.batches:Recoding.__call__", EVERYWHERE),
    "subsets": ("_inference.screens.meeting:Meeting.statistics", EVERYWHERE),
    "enumeration": ("_backends.permutations:PermutationScheme.enumeration", EVERYWHERE),
}
ONLY_IN_ONE_PROCESS = {"tree", "gaps"}

THRESHOLDS = {
    "_distances.screen:_CELL": 16,
    "_distances.screen:_FITTED": 20,
    "_distances.screen:_PROBED": 28,
    "_distances.screen:_QUERIES": 10,
    "_distances.bounds:_CELL_CENTRE_ROWS": 8,
    "_graphs.approximate:BLOCK": 32,
    "_graphs.approximate:_FEW_BLOCKS": 2,
    "_inference.measure.geometry:MOST_DENSE": 150,
    "_inference.measure.geometry:MOST_LANDMARKS": 40,
}

_taken = set()
_patches = ExitStack()


def _replace(target, change):
    """A target that has been renamed is an error."""
    module, _, dotted = target.partition(":")
    owner, _, name = dotted.rpartition(".")
    holder = resolve_name(f"gpuwedge.{module}:{owner}")
    _patches.enter_context(mock.patch.object(holder, name, change(getattr(holder, name))))


def _recording(path, function):
    @wraps(function)
    def recorded(*arguments, **options):
        _taken.add(path)
        return function(*arguments, **options)

    return recorded


def watch():
    """Lower the thresholds in this process, and record its paths."""
    if os.environ.get("GPUWEDGE_SIMULATOR"):
        resolve_name("tests.cuda.simulator:install")()
    for target, value in THRESHOLDS.items():
        _replace(target, lambda _, value=value: value)
    _replace(  # among few rows a projection never pays
        "_distances.screen:choose_projection",
        lambda choose: lambda rows, width, _, steps: choose(rows, width, inf, steps),
    )
    for path, (target, _) in PATHS.items():
        _replace(target, lambda function, path=path: _recording(path, function))


def stop_watching():
    _patches.close()


def taken():
    """Return the paths since the last call."""
    paths = set(_taken)
    _taken.clear()
    return paths

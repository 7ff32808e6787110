"""Do two samples come from the same distribution? Exact graph-based tests, on a CPU or a GPU.

`two_sample_test` is the whole test. `build_graph` and `edge_count_test` are its two halves, and
`sweep_k` tries every k at once. `gpuwedge.io` reads files, and `gpuwedge.plot` draws results.

Inside, data flows one way: `_inputs`, `_distances`, `_graphs`, `_inference`. The few hot operations
are in `_backends`, and `_cluster` runs the same tasks on Dask.
"""

import importlib as _importlib

from gpuwedge._api import (
    build_graph,
    edge_count_test,
    pairwise_distances,
    sweep_k,
    two_sample_test,
)
from gpuwedge._config import show_config
from gpuwedge._graphs.graph import Graph
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._version import __version__

__all__ = [
    "EdgeCountResult",
    "Graph",
    "SweepResult",
    "__version__",
    "build_graph",
    "edge_count_test",
    "pairwise_distances",
    "show_config",
    "sweep_k",
    "two_sample_test",
]


def __getattr__(name: str) -> object:
    if name in ("io", "plot"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Do samples come from the same distribution? Graph-based tests, on a CPU or a GPU.

- `compare`: two or more groups: whether they differ, where, and after allowing for what
- `associate`: whether the rows depend on a number; `anova`: on each term of a formula
- `screen`: each of many groups against one control; `Reference`: samples that arrive one by one
- `two_sample_test`: two samples, by the weighted edge-count test of Chen, Chen and Su
- `multiscale_test`: two samples, by that and the energy test together
- `discrete_test`: two samples with many repeated rows
- `k_sample_test`: more than two samples

`build_graph` and `edge_count_test` are the two halves of `two_sample_test`, and `sweep_k` tries
every k at once. `gpuwedge.io` reads files, and `gpuwedge.plot` draws results.
"""

import importlib as _importlib

from gpuwedge._api.compare import anova, associate, compare
from gpuwedge._api.edge_tests import (
    discrete_test,
    edge_count_test,
    k_sample_test,
    multiscale_test,
    sweep_k,
    two_sample_test,
)
from gpuwedge._api.graphs import build_graph, pairwise_distances
from gpuwedge._api.screen import Reference, screen
from gpuwedge._config import show_config
from gpuwedge._core.messages import DesignWarning, InputWarning, PerformanceWarning
from gpuwedge._graphs.graph import Graph
from gpuwedge._output import files as _files  # noqa: F401 (it tells results how to save)
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._results.k_sample import KSampleResult
from gpuwedge._results.maps import FeatureMap, ObservationMap
from gpuwedge._results.multiscale import MultiscaleResult
from gpuwedge._results.screen import SampleResult, ScreenResult
from gpuwedge._results.tail import TailEstimate
from gpuwedge._results.terms import Terms
from gpuwedge._version import __version__

__all__ = [
    "Comparison",
    "DesignWarning",
    "EdgeCountResult",
    "FeatureMap",
    "Graph",
    "InputWarning",
    "KSampleResult",
    "MultiscaleResult",
    "ObservationMap",
    "PerformanceWarning",
    "Reference",
    "SampleResult",
    "ScreenResult",
    "SweepResult",
    "TailEstimate",
    "Terms",
    "__version__",
    "anova",
    "associate",
    "build_graph",
    "compare",
    "discrete_test",
    "edge_count_test",
    "k_sample_test",
    "multiscale_test",
    "pairwise_distances",
    "screen",
    "show_config",
    "sweep_k",
    "two_sample_test",
]


def __getattr__(name: str) -> object:
    if name in ("io", "plot"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

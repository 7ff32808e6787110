"""The steps that the public functions share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuwedge._backends.choose import stays_on_gpu
from gpuwedge._core.arrays import device_kind, is_foreign
from gpuwedge._core.run import Run
from gpuwedge._core.splitmix import Keys
from gpuwedge._distances.data import Data
from gpuwedge._distances.metrics import METRICS, check_metric
from gpuwedge._engine import Engine, engine_for, graph_work, permutation_work
from gpuwedge._graphs.build import Recipe, build
from gpuwedge._graphs.graph import Graph, Origin
from gpuwedge._inference import run as driver
from gpuwedge._inputs.design import Design, as_design
from gpuwedge._inputs.frames import library
from gpuwedge._inputs.labels import Samples
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.options import check_flag
from gpuwedge._inputs.subjects import equalize
from gpuwedge._inputs.values import host_copy

MetricLike: TypeAlias = str | Callable[[Any, Any], float]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None
Result = TypeVar("Result")


def pooled_data(
    samples: dict[str, Any], metric: Any, standardize: Any, run: Run, precomputed: bool = False
) -> Data:
    """Check the samples. ``precomputed``: they may be one matrix of distances."""
    metric, standardize = check_metric(metric, precomputed), check_flag("standardize", standardize)
    held = {
        name: v.data if library(v) == "xarray" and hasattr(v, "variable") else v
        for name, v in samples.items()
    }
    on_gpu = {name: array for name, array in held.items() if device_kind(array) == "cuda"}
    built_in = isinstance(metric, str) and metric in METRICS
    if on_gpu and not (built_in and stays_on_gpu(next(iter(on_gpu.values())), run)):
        samples = dict(samples)
        for name, array in on_gpu.items():
            copy = host_copy(array)
            samples[name] = copy if array is samples[name] else samples[name].copy(data=copy)
    return Data(samples, metric, standardize)


def design_of_two(data: Data, strata: Any, subjects: Any) -> Design:
    """Return the design where the data came as x and y."""
    samples = Samples(np.repeat(np.arange(2, dtype=np.uint8), data.sizes), ("x", "y"))
    strata, subjects = data.annotation("strata", strata), data.annotation("subjects", subjects)
    return as_design(samples, strata, subjects, data.names)


def equalized(data: Data, design: Design, wanted: object, seed: int) -> tuple[Data, Design]:
    """Thin the subjects' rows, if that is wanted."""
    if not check_flag("equalize", wanted):
        return data, design
    if "subjects" not in design.matched:
        raise ValueError(
            "equalize=True (--equalize) thins the rows of subjects, so it needs subjects= "
            "(--subjects)."
        )
    design = equalize(design, Keys.from_seed(seed).thinning)
    assert design.rows is not None
    return data if len(design.rows) == data.n else data.subset(design.rows), design


def node_names(graph: object) -> list[Names]:
    """Return what names the nodes of a graph that a user passed."""
    if not isinstance(graph, Graph):
        raise TypeError(
            f"graph must be a Graph; got {type(graph).__name__}. Make one with build_graph, "
            "Graph(edges, n_nodes), Graph.from_adjacency or Graph.from_networkx."
        )
    return [] if graph._origin.names is None else [graph._origin.names]


@dataclass(frozen=True)
class Call:
    """How one call runs, and its seed."""

    run: Run
    seed: int

    def engine(self, data: Data, recipe: Recipe, resamples: int = 0, cost: int = 1) -> Engine:
        """Choose where to build a graph and to permute. ``cost`` is against two plain samples."""
        permuting = cost * permutation_work(data.n, recipe.k * data.n, resamples)
        return engine_for(self.run, data.like, graph_work(data, recipe) + permuting)

    def origin(self, data: Data, recipe: Recipe) -> Origin:
        """Return what a graph remembers of how it was built."""
        names = next(iter(data.names), None)
        built = recipe.kind, recipe.k, data.name, self.seed
        return Origin(*built, data.advice(), names, recipe.weights, recipe.approximate)

    def build(self, data: Data, recipe: Recipe, engine: Engine | None = None) -> Graph:
        """Build a graph."""
        origin = self.origin(data, recipe)
        return (engine or self.engine(data, recipe)).searching(
            data,
            Keys.from_seed(self.seed).ties,
            lambda search, backend: build(search, recipe, origin, backend, self.run),
        )

    def analyse(
        self, problem: driver.Problem[Result], graph: Graph, labels: Any = None, cost: int = 1
    ) -> Result:
        """Run a test on a graph that is built. Labels on a device take it there."""
        cost *= 1 if graph.weights is None else 4
        work = cost * permutation_work(
            graph.n_nodes, len(graph.edges), problem.settings.n_resamples
        )
        like = labels if is_foreign(labels) else None
        return driver.run(problem, engine_for(self.run, like, work))

    def quiet(self) -> "Call":
        """Return the same call without progress bars."""
        return replace(self, run=replace(self.run, progress=False))

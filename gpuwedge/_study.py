"""A study: what is compared, under which design, and how the call runs.

Every public function and the command line make one `Study`, and hand it to an analysis in `_api`.

How the observations get there
------------------------------
A file becomes an `io.Dataset`. That, or any other container, is unpacked to `Observations`: values
with the names of their rows and features. The samples' observations are stacked as `Rows`. `Data`
pairs those with a metric. A back end then holds them as `Points`, in the metric's coordinates.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuwedge._backends.choose import stays_on_gpu
from gpuwedge._core.arrays import Host, device_kind, is_foreign
from gpuwedge._core.run import Run
from gpuwedge._core.splitmix import Keys
from gpuwedge._distances.data import Data
from gpuwedge._distances.doubts import check_presence, check_second_sample
from gpuwedge._distances.metrics import METRICS, check_metric
from gpuwedge._engine import Engine, engine_for, graph_work, permutation_work
from gpuwedge._graphs.build import Recipe, build
from gpuwedge._graphs.graph import Graph, Origin
from gpuwedge._inference import run as driver
from gpuwedge._inference.run import Settings, check_settings
from gpuwedge._inputs.columns import refuse_turned, split_columns
from gpuwedge._inputs.design import Design, as_design, design_of_rows
from gpuwedge._inputs.frames import library
from gpuwedge._inputs.labels import Factor, as_factor, as_groups, as_samples
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.options import check_flag, check_run, check_seed
from gpuwedge._inputs.subjects import equalize
from gpuwedge._inputs.values import host_copy

MetricLike: TypeAlias = str | Callable[[Any, Any], float]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None
Result = TypeVar("Result")


@dataclass(frozen=True)
class Call:
    """How one call runs, and its seed."""

    run: Run
    seed: int
    keep: Callable[[Graph], None] | None = None
    """Is given the graph as soon as there is one, so that it can be saved before the test."""

    @classmethod
    def of(cls, rng: object, *run: Any) -> "Call":
        """Check the seed, and the run keywords in the order of `check_run`."""
        return cls(check_run(*run), check_seed(rng))

    @property
    def keys(self) -> Keys:
        return Keys.from_seed(self.seed)

    def engine(self, data: Data, recipe: Recipe, resamples: int = 0, cost: int = 1) -> Engine:
        """Choose where to build a graph and to permute. ``cost`` is against two plain samples."""
        permuting = cost * permutation_work(data.n, recipe.k * data.n, resamples)
        return engine_for(self.run, data.like, graph_work(data, recipe) + permuting)

    def origin(self, data: Data, recipe: Recipe) -> Origin:
        """Return what a graph remembers of how it was built."""
        names = next(iter(data.names), None)
        return Origin(
            kind=recipe.kind,
            k=recipe.k,
            metric=data.name,
            seed=self.seed,
            notes=data.advice(),
            names=names,
            weights=recipe.weights,
            approximate=recipe.approximate,
            standardized=data.standardize,
        )

    def build(self, data: Data, recipe: Recipe, engine: Engine | None = None) -> Graph:
        """Build a graph."""
        origin = self.origin(data, recipe)
        graph = (engine or self.engine(data, recipe)).searching(
            data,
            self.keys.ties,
            lambda search, backend: build(search, recipe, origin, backend, self.run),
        )
        return self.kept(graph)

    def kept(self, graph: Graph) -> Graph:
        """Pass a graph through `keep`."""
        if self.keep is not None:
            self.keep(graph)
        return graph

    def quiet(self) -> "Call":
        """Return the call of a follow-up test, which shows no progress and keeps no graph."""
        return Call(replace(self.run, progress=False), self.seed)


def pooled_data(
    samples: Mapping[str, Any], metric: Any, standardize: Any, run: Run, precomputed: bool = False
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


def features_of(
    samples: Mapping[str, Any], given: Mapping[str, Any], metric: Any, standardize: Any, run: Run
) -> tuple[Data, Mapping[str, Any]]:
    """Pool the samples without their keys and the columns that ``given`` names. Look those up."""
    has_features = isinstance(metric, str) and metric != "precomputed"
    samples, given, notes = split_columns(samples, given, has_features)
    data = pooled_data(samples, metric, standardize, run, len(samples) == 1)
    data.notes += notes
    return data, given


def _node_names(graph: object) -> list[Names]:
    if not isinstance(graph, Graph):
        raise TypeError(
            f"graph must be a Graph; got {type(graph).__name__}. Make one with build_graph, "
            "Graph(edges, n_nodes), Graph.from_adjacency or Graph.from_networkx."
        )
    return [] if graph._origin.names is None else [graph._origin.names]


def _design(given: Mapping[str, Any], size: int, rows: list[Names], many: bool) -> Design:
    labels = as_factor("labels", given["labels"], size, rows)
    samples = as_groups(labels) if many else as_samples(labels)
    design = as_design(samples, given.get("strata"), given.get("subjects"), rows)
    return replace(design, notes=labels.notes + design.notes)


@dataclass(frozen=True)
class Study:
    """Observations or their graph, with a design.

    The constructors take ``given``: the "labels", "strata" and "subjects" as the user gave them.
    ``many`` allows more than two groups.
    """

    source: Data | Graph
    design: Design
    call: Call
    like: Any = None
    """Labels on a device, which take the test of a given graph there."""

    @classmethod
    def of_graph(
        cls, graph: Any, given: Mapping[str, Any], call: Call, many: bool = False
    ) -> "Study":
        """Join the labels to a graph's nodes."""
        rows, labels = _node_names(graph), given["labels"]
        design = _design(given, graph.n_nodes, rows, many)
        return cls(graph, design, call, labels if is_foreign(labels) else None)

    @classmethod
    def of_samples(
        cls,
        samples: Mapping[str, Any],
        given: Mapping[str, Any],
        metric: Any,
        standardize: Any,
        call: Call,
        many: bool = False,
    ) -> "Study":
        """Pool some samples. Without labels, each sample is a group."""
        data, given = features_of(samples, given, metric, standardize, call.run)
        given = {name: data.annotation(name, value) for name, value in given.items()}
        if "labels" in given:
            refuse_turned(given["labels"], data.rows.columns if data.rows else None, data.n)
        else:
            codes = np.repeat(np.arange(len(samples)), data.sizes)
            given["labels"] = Factor(codes, list(samples))
            if data.rows is not None:
                check_second_sample(data.rows)
        design = _design(given, data.n, data.names, many)
        if data.rows is not None and data.name == "gower":
            check_presence(data.rows, design.samples)
        return cls(data, design, call)

    @property
    def data(self) -> Data:
        assert isinstance(self.source, Data)
        return self.source

    def equalized(self, wanted: object) -> "Study":
        """Thin the subjects' rows, if that is wanted."""
        if not check_flag("equalize", wanted):
            return self
        if "subjects" not in self.design.matched:
            raise ValueError(
                "equalize=True (--equalize) thins the rows of subjects, so it needs subjects= "
                "(--subjects)."
            )
        design, data = equalize(self.design, self.call.keys.thinning), self.data
        assert design.rows is not None
        kept = data if len(design.rows) == data.n else data.subset(design.rows)
        return replace(self, source=kept, design=design)

    def of_rows(self, rows: Host) -> "Study":
        """Return the follow-up study of some rows, in the given order."""
        source = self.source
        part = _sub_graph(source, rows) if isinstance(source, Graph) else source.subset(rows)
        return Study(part, design_of_rows(self.design, rows), self.call.quiet())

    def settings(self, n_resamples: object, least: int = 0) -> Settings:
        """Check the number of resamples, and warn about the design."""
        return check_settings(self.design, n_resamples, self.call.seed, least)

    def analyse(self, problem: driver.Problem[Result], graph: Graph, cost: int = 1) -> Result:
        """Run a test on a graph that is built. ``cost`` is against two plain samples."""
        cost *= 1 if graph.weights is None else 4
        resamples = problem.settings.n_resamples
        work = cost * permutation_work(graph.n_nodes, len(graph.edges), resamples)
        return driver.run(problem, engine_for(self.call.run, self.like, work))


def _sub_graph(graph: Graph, rows: Host) -> Graph:
    number = np.full(graph.n_nodes, -1)
    number[rows] = np.arange(len(rows))
    inside = (number[graph.edges] >= 0).all(axis=1)
    weights = None if graph.weights is None else graph.weights[inside]
    return Graph(number[graph.edges[inside]], len(rows), weights)

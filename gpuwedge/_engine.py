"""Where the work of one call runs: on a back end of this process, or on a cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from gpuwedge._backends.choose import (
    Outcome,
    choose,
    for_distances,
    full_gpu_message,
    run_on,
    with_fallback,
)
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array
from gpuwedge._core.messages import PerformanceWarning, warn
from gpuwedge._core.run import Run, is_out_of_memory
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.data import Data, distance_matrix
from gpuwedge._distances.search import Search, has_tree
from gpuwedge._distances.sparse import stays_sparse
from gpuwedge._graphs.approximate import is_worthwhile
from gpuwedge._graphs.build import GraphOptions, build
from gpuwedge._graphs.graph import Graph, Origin
from gpuwedge._permutation import Engine, Plan, Resampler, Spread, Tally, merge_tallies


class LocalEngine:
    """The `Engine` of this process."""

    def __init__(self, run: Run, like: Array | None, work: float, host_work: float = 0.0) -> None:
        self._run = run
        self._like = like
        self._work = (work, host_work)
        self._choose()

    def _choose(self) -> None:
        self._backend = choose(self._run, self._like, *self._work)
        self._measuring = for_distances(self._backend, self._run, self._like)
        self.name = self._backend.name
        self.is_gpu = self._backend.is_gpu

    def on_backend(self, job: Callable[[Backend], Outcome], float64: bool = True) -> Outcome:
        def attempt() -> Outcome:
            backend = self._measuring if float64 else self._backend
            return run_on(backend, lambda: job(backend))

        try:
            return with_fallback(attempt, self._choose)
        except (MemoryError, RuntimeError) as error:
            if not self.is_gpu or not is_out_of_memory(error):
                raise
            warn(full_gpu_message(error), PerformanceWarning)
        self._run = replace(self._run, backend=self._backend.host.name)
        self._like = None
        self._choose()
        return self.on_backend(job, float64)

    def distances(self, data: Data, like: Array | None) -> Array:
        return self.on_backend(lambda backend: distance_matrix(data, like, backend, self._run))

    def searching(
        self, data: Data, key: np.uint64, job: Callable[[Search, Backend], Outcome]
    ) -> Outcome:
        return self.on_backend(lambda backend: job(data.search(key, backend, self._run), backend))

    def tally(self, plan: Plan, span: slice) -> Tally:
        def job(backend: Backend) -> Tally:
            tallies = Resampler(plan, backend).run(span)
            return merge_tallies(tallies, plan, span, self._run.progress)

        return self.on_backend(job, hasattr(plan.job, "needs_float64"))

    @contextmanager
    def holding(self, shared: Any) -> Iterator[Spread]:
        def spread(function: Callable[..., Any], tasks: Iterable[Any]) -> Iterator[tuple[int, Any]]:
            def run_some(some: list[Any], backend: Backend) -> list[Any]:
                return map_tasks(
                    lambda task: function(shared, task, backend), some, backend.threads
                )

            # A few at a time, so that a failed kernel or a full GPU repeats only those.
            waiting = iter(tasks)
            n_done = 0
            while some := list(islice(waiting, 1 if self.is_gpu else 32 * self._run.workers)):
                yield from enumerate(self.on_backend(partial(run_some, some)), n_done)
                n_done += len(some)

        yield spread


def engine_for(run: Run, like: Array | None, work: float, host_work: float = 0.0) -> Engine:
    """Return the engine that the run keywords ask for. See `choose`."""
    if run.client is None:
        return LocalEngine(run, like, work, host_work)
    from gpuwedge._cluster.engine import ClusterEngine

    return ClusterEngine(run, work, LocalEngine(replace(run, backend="auto"), None, min(1.0, work)))


def matrix_work(pairs: int, d: int) -> float:
    """Estimate the seconds of exact distances on the NumPy back end, as measured on two cores."""
    return 3e-9 * pairs * (d + 4)


def graph_work(data: Data, options: GraphOptions) -> float:
    """Estimate the seconds of a graph on the NumPy back end, less what no back end saves."""
    n = data.n
    metric = data.builtin
    if data.name == "braycurtis":
        return matrix_work(n * n // 2, data.d) / 3
    if metric is None:
        return 0.0 if data.name != "precomputed" else 5e-9 * n * n
    if options.approximate and is_worthwhile(options.kind, options.k, n):
        return matrix_work(n * (500 if metric.is_product else 4000), data.d + 100)
    if options.kind == "mdp" or options.algorithm == "prim" or not metric.is_product:
        return matrix_work(n * n // 2, data.d)
    return 0.01 + 4e-9 * n * n + matrix_work(n * (2 * options.k + 6), data.d + 100)


def is_built_on_host(data: Data, options: GraphOptions) -> bool:
    """Tell whether a GPU would leave this graph's search to the host."""
    if data.name == "braycurtis":  # that of counts runs there
        return options.approximate
    if data.rows is None or data.builtin is None or stays_sparse(data.rows, data.builtin):
        return True
    in_blocks = options.approximate and is_worthwhile(options.kind, options.k, data.n)
    return in_blocks or has_tree(data.builtin, data.n, data.d)


def permutation_work(n: int, edges: int, resamples: int) -> float:
    """Estimate the seconds of a permutation run on the NumPy back end."""
    return resamples * (1e-7 + 2e-9 * n + 5e-10 * edges)


def graph_engine(
    run: Run, data: Data, options: GraphOptions, resamples: int = 0, cost: int = 1
) -> Engine:
    """Choose where to build a graph and to permute. ``cost`` is against two plain samples."""
    permuting = cost * permutation_work(data.n, options.k * data.n, resamples)
    building = graph_work(data, options)
    on_host = building if is_built_on_host(data, options) else 0.0
    return engine_for(run, data.like, building + permuting, on_host)


def origin_of(data: Data, options: GraphOptions, seed: int) -> Origin:
    """Return what a graph remembers of how it was built."""
    return Origin(
        kind=options.kind,
        k=options.k,
        metric=data.name,
        seed=seed,
        notes=data.advice(),
        names=next(iter(data.names), None),
        weights=options.weights,
        approximate=options.approximate,
        standardized=data.standardize,
    )


def graph_of(data: Data, options: GraphOptions, run: Run, engine: Engine | None = None) -> Graph:
    """Build a graph."""
    origin = origin_of(data, options, run.seed)
    return (engine or graph_engine(run, data, options)).searching(
        data, run.keys.ties, lambda search, backend: build(search, options, origin, backend, run)
    )

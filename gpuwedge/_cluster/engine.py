"""The `Engine` of a Dask cluster."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpuwedge._backends.choose import Outcome, choose, run_on
from gpuwedge._backends.permutations import BLOCK
from gpuwedge._backends.protocol import Backend
from gpuwedge._cluster import tasks
from gpuwedge._cluster.search import ClusterSearch
from gpuwedge._cluster.session import Session
from gpuwedge._core.arrays import Array
from gpuwedge._core.run import DEFAULT_MEMORY, Run
from gpuwedge._distances.data import Data
from gpuwedge._distances.pairwise import deliver, matrix_sides, require_matrix
from gpuwedge._distances.search import Search
from gpuwedge._permutation.driver import Plan, Tally, merge_tallies

_TASKS_PER_THREAD = 8
_TASK_SECONDS = 1.0
_STEPS_A_SECOND = 2**35  # of one core, which is assumed until a worker has been timed
_BUDGET_SHARE = 4  # scratch arrays take at most this part of a worker's memory


class ClusterEngine:
    """The client keeps the graph algorithms and the moments; the workers do the rest.

    Workers measure the built-in metrics only. ``local`` is the client's own engine, for the others.
    """

    name = "dask"
    is_gpu = False

    def __init__(self, run: Run, work: float, local: Any) -> None:
        self._run, self._work, self._local = run, work, local
        Session(run.client)  # refuses a bad client at once

    def _worker(self, session: Session) -> tasks.Worker:
        budget = self._run.working_memory
        limit = session.least_memory()
        if budget is None and limit is not None and limit // _BUDGET_SHARE < DEFAULT_MEMORY:
            budget = limit // _BUDGET_SHARE
        return tasks.Worker(Run(self._run.backend, 1, budget), self._work)

    def _search(self, data: Data, key: np.uint64, session: Session) -> ClusterSearch:
        return ClusterSearch(data, key, session, self._worker(session), self._run.progress)

    def on_backend(self, job: Callable[[Backend], Outcome]) -> Outcome:
        return self._local.on_backend(job)

    def distances(self, data: Data, like: Array | None) -> Array:
        if data.builtin is None:
            return self._local.distances(data, like)
        require_matrix(data)
        with Session(self._run.client) as session:
            search = self._search(data, np.uint64(0), session)
            return deliver(search.report(search.block(*matrix_sides(data))), like)

    def searching(
        self, data: Data, key: np.uint64, job: Callable[[Search, Backend], Outcome]
    ) -> Outcome:
        if data.builtin is None:
            return self._local.searching(data, key, job)
        # The client has only forests to find: never enough work to start a GPU for.
        backend = choose(replace(self._run, backend="auto"), None, min(1.0, 1e-5 * data.n))
        with Session(self._run.client) as session:
            search = self._search(data, key, session)
            return run_on(backend, lambda: job(search, backend))

    def tally(self, plan: Plan) -> Tally:
        total = plan.scheme.size
        with Session(self._run.client) as session:
            shared, worker = session.share(plan), self._worker(session)
            share = total // (_TASKS_PER_THREAD * session.threads())
            rates: dict[str, float] = {}

            def jobs() -> Iterator[tuple[Any, ...]]:
                # Any worker may get any task, so the slowest one sets their size.
                start = 0
                while start < total:
                    rate = min(rates.values(), default=_STEPS_A_SECOND / plan.job.steps)
                    step = (min(share, int(rate * _TASK_SECONDS)) // BLOCK + 1) * BLOCK
                    yield None, tasks.tally, shared, slice(start, min(start + step, total)), worker
                    start += step

            def tallies() -> Iterator[Tally]:
                for _, future in session.run(jobs()):
                    found, address, rate = future.result()
                    rates[address] = rate
                    yield found

            return merge_tallies(tallies(), plan, slice(0, total), self._run.progress)

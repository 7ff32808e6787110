"""What the host does while a GPU builds a graph, measured without a GPU.

The simulator's *dry* mode runs no kernel, so all the time that is left is the host's. But a dry
device finds no neighbours. Each of its answers is therefore replaced by a recorded one.

An exact search of a million rows takes a CPU a quarter of an hour. The record is made from the
approximate nearest neighbours instead, as if all other pairs were infinitely far apart.
"""

import importlib.util
import sys
from functools import partial
from unittest import mock

import numpy as np

from bench.checks import Checked, require
from bench.common import gaussian, in_new_process, medians, mst, ratio
from gpuwedge._distances.candidates import exact_lists
from gpuwedge._distances.data import Data
from gpuwedge._distances.search import LocalSearch


def _nearest_in(graph):
    """Return a `Search.nearest` that knows only a graph's edges."""
    owners, others = np.concatenate([graph.edges, graph.edges[:, ::-1]]).astype(np.int32).T
    lengths = np.tile(graph.lengths, 2)
    order = np.argsort(lengths)
    order = order[np.argsort(owners[order], kind="stable")]
    owners, others, lengths = owners[order], others[order], lengths[order]

    def nearest(search, rows, width, groups, *_):
        rows = np.arange(search.n, dtype=np.int32) if rows is None else rows
        place = np.full(search.n, -1)
        place[rows] = np.arange(len(rows))
        found = np.flatnonzero((place[owners] >= 0) & (groups[owners] != groups[others]))
        rank = np.arange(len(found)) - np.searchsorted(owners[found], owners[found])
        found, rank = found[rank < width], rank[rank < width]
        shape, slots = (len(rows), width), (place[owners[found]], width - 1 - rank)
        listed, ids = np.full(shape, np.inf), np.full(shape, -1, np.int32)
        listed[slots], ids[slots] = lengths[found], others[found]
        return exact_lists(rows, listed, ids, search.key)

    return nearest


def _recording(function, record):
    def recorded(*arguments):
        record.append(function(*arguments))
        return record[-1]

    return recorded


def _replaying(function, record):
    answers = iter(record)

    def replayed(*arguments):
        function(*arguments)
        return next(answers)

    return replayed


def host_seconds(n):
    """Return the times of the host's steps on two threads and on one, and of the yardstick."""
    from tests.cuda import simulator

    simulator.install()
    from tests.cuda.gpus import gpu, put

    data, lists, scalings = gaussian(n, 100, np.float32), [], []
    nearest = _nearest_in(mst(data, kind="knn", k=20, approximate=True)())
    with (
        mock.patch.object(LocalSearch, "nearest", _recording(nearest, lists)),
        mock.patch.object(LocalSearch, "gaps", return_value=None),
        mock.patch.object(Data, "scaling", _recording(Data.scaling, scalings)),
    ):
        expected = mst(data)()

    def dry(workers):
        with (
            mock.patch.object(LocalSearch, "nearest", _replaying(LocalSearch.nearest, lists)),
            mock.patch.object(LocalSearch, "gaps", return_value=None),
            mock.patch.object(Data, "scaling", return_value=scalings[0]),
        ):
            return mst(on_device, backend="cupy", workers=workers)()

    with gpu(total=40 * 10**9, dry=True):
        on_device = put(data)
        lengths = lists[0].lengths.ravel()
        jobs = (
            Checked(
                partial(dry, workers),
                lambda graph: require(
                    np.array_equal(graph.edges, expected.edges), "the replayed graph"
                ),
            )
            for workers in (2, 1)
        )
        return medians(*jobs, lambda: np.argsort(lengths), repeats=3)


def host(quick):
    if importlib.util.find_spec("cupy") is None:
        print("skipped the host's steps: run make test-cuda first", file=sys.stderr)
        return
    n = 10**5 if quick else 10**6
    (two, one, sort), _ = in_new_process(f"from bench.host import *; found = host_seconds({n})")
    job = f"the host's steps beside a GPU, 5-MST, {n:,} x 100"
    yield ratio(job, "time / argsort of the lists' lengths", two, sort, "<= 2.1, goal 1.5")
    yield ratio(job, "one thread / two", one, two)

"""The gain that the host leaves possible: one core's time for a job, over the host's beside a GPU.

The job runs on the simulated device, whose own time is counted and taken off. So this is the gain
of an infinitely fast GPU, and no GPU's time. Two things would take the simulator hours:

- Exact distances. Their kernel is launched *dry*, without running, and the CPU's fills the tile in.
- The permutations. They are launched dry too, and their tally is that of the run on the CPU.
"""

import importlib.util
import sys
import time
import warnings
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import gpuwedge as gw
from bench.checks import require
from bench.common import gaussian, in_new_process, ratio
from bench.comparisons import cells, counts_of_taxa, scans
from gpuwedge._backends.cuda.backend import CudaBackend
from gpuwedge._core.run import Run
from gpuwedge._distances.features import Features
from gpuwedge._engine import LocalEngine
from gpuwedge._inference.forms.form import Coded
from gpuwedge._inference.forms.max_t import MaxT
from gpuwedge._inference.forms.regressors import Indicators
from gpuwedge._inference.forms.run import Resampling, resample
from gpuwedge._inference.measure.blocks import Blocks
from gpuwedge._inference.measure.scores import score_features
from gpuwedge._study import Measure, Study


def _halves(data, **options):
    return partial(gw.compare, data, np.arange(data.shape[0]) % 2, **options)


def _outcome(data):
    return partial(gw.associate, data, np.sin(np.arange(len(data))))


def _maps(counts, rng, backend, workers, progress):
    """Score sparse features, and map them. Their distances would stay on the host."""
    run = Run(backend, workers, progress=progress, seed=rng)
    labels = np.arange(counts.shape[0]) % 2
    study = Study.of_samples({"data": counts}, {"labels": labels}, Measure(), run).resampled(9999)
    blocks = Blocks(study.design, run)
    groups = Indicators.of(blocks, study.scheme)
    engine = LocalEngine(run, None, work=100)
    scores = engine.on_backend(partial(score_features, Features(study.data), blocks, "ranks", run))
    forms = {name: Coded(MaxT.of(columns, groups)) for name, columns in scores._asdict().items()}
    maps = resample(forms, Resampling.of_labels(study.design, study.scheme), engine).maps
    return np.array(list(maps.values())).tolist()


# Each job is made from a divisor of its size, and comes with its target.
JOBS = {
    "compare, 3,000 x 100": (lambda by: _halves(gaussian(3000 // by, 100)), 5),
    "compare, 200 x 100,000": (lambda by: _halves(gaussian(200, 100_000 // by)), 6),
    "Bray-Curtis, 2,000 x 1,000": (
        lambda by: _halves(counts_of_taxa(2000 // by, 1000), metric="braycurtis"),
        4,
    ),
    "cluster mass, 40 scans of 64,000 voxels": (
        lambda by: _halves(scans(40 // by), cluster_threshold=3.1),
        4,
    ),
    "TFCE, the same, 999 permutations": (
        lambda by: _halves(scans(40 // by), tfce=True, n_resamples=999),
        4,
    ),
    "the maps of 20,000 x 20,000 sparse cells": (
        lambda by: partial(_maps, cells(20_000 // by, 20_000)[0]),
        4,
    ),
    "associate, 20,000 x 100": (lambda by: _outcome(gaussian(20_000 // by, 100)), 6),
}


@contextmanager
def _dry(machine):
    machine.set(dry=True)
    try:
        yield
    finally:
        machine.set(dry=False)


def _times(job):
    """Return the CPU seconds of a job on one core, and those of the host beside the device."""
    from tests.cuda.gpus import gpu

    tally = LocalEngine.tally
    tile_sums = CudaBackend.tile_sums
    tallies = []

    def recorded(*arguments):
        tallies.append(tally(*arguments))
        return tallies[-1]

    def replayed(engine, *arguments):
        if not engine.is_gpu:
            tallies.pop(0)
            return tally(engine, *arguments)
        with _dry(machine):
            tally(engine, *arguments)
        return tallies.pop(0)

    def filled_in(backend, left, right, term):
        with _dry(machine):
            tile = tile_sums(backend, left, right, term)
        with machine.busy():
            tile.set(backend.host.tile_sums(left.get(), right.get(), term))
        return tile

    run = partial(job, rng=0, workers=1, progress=False)
    start = time.process_time()
    with mock.patch.object(LocalEngine, "tally", recorded):
        expected = run(backend="numba")
    one_core = time.process_time() - start

    with (
        gpu(total=16 * 10**9) as machine,
        mock.patch.object(LocalEngine, "tally", replayed),
        mock.patch.object(CudaBackend, "tile_sums", filled_in),
    ):
        start = time.process_time()
        found = run(backend="cupy")
        host = time.process_time() - start - machine.counts.nanoseconds / 1e9
        on_device = bool(machine.launches)
    require(found == expected and on_device, "the device's result")
    return one_core, host


def times_of(name, quick):
    from tests.cuda import simulator

    simulator.install()
    make = JOBS[name][0]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        _times(make(5))  # this loads the kernels
        return _times(make(5 if quick else 1))


def gains(quick):
    if importlib.util.find_spec("cupy") is None:
        print("skipped the host's share: run make test-cuda first", file=sys.stderr)
        return
    for name, (_, target) in JOBS.items():
        times, _ = in_new_process(f"from bench.gains import *; found = times_of({name!r}, {quick})")
        yield ratio(name, "one core / the host beside a GPU", *times, f">= {target}")

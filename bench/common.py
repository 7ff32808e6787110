"""Timing, the floor, and the rows of the report."""

import importlib.util
import json
import os
import re
import statistics
import subprocess
import sys
import textwrap
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import gpuwedge as gw
from bench.checks import (
    FIRST_PERMUTATIONS,
    PLAIN,
    Checked,
    check_graph,
    check_on_first_rows,
    check_permutations,
    require,
)
from gpuwedge._core.run import usable_cpus

OUT = Path("out")
_peaks = []


@dataclass
class Row:
    """One measured figure. ``target`` is such as "<= 3", or None.

    Where a goal is out of reach, the target guards today's figure, as in "<= 3.6, goal 3".
    """

    job: str
    measure: str
    value: float
    target: str | None = None
    times: tuple = ()

    @property
    def met(self):
        sign, limit = self.target.partition(",")[0].split()
        return self.value <= float(limit) if sign == "<=" else self.value >= float(limit)

    def __str__(self):
        target = self.target.replace("<=", "≤").replace(">=", "≥") if self.target else ""
        target += " **missed**" if self.target and not self.met else ""
        value = f"{self.value:,.0f}" if abs(self.value) >= 100 else f"{self.value:.3g}"
        times = " / ".join(f"{seconds:.3g}" for seconds in self.times)
        return f"| {self.job} | {self.measure} | {value} | {target} | {times} |"


HEADER = "| job | measure | figure | target | seconds |\n|---|---|--:|---|--:|"


def ratio(job, measure, above, below, target=None):
    if target and min(above, below) <= 0:  # as a difference of two times may be
        raise ValueError(f"{job}: noise drowned a time; got {above:.3g} and {below:.3g} seconds.")
    return Row(job, measure, above / below, target, (above, below))


def seconds(function):
    """Time one call. An answer of ours must come with its check, which is not timed."""
    start = time.perf_counter()
    answer = function()
    elapsed = time.perf_counter() - start
    _peaks.append(memory("VmHWM"))
    if isinstance(function, Checked):
        function.check(answer)
    elif isinstance(answer, gw.Graph) or hasattr(answer, "seed"):
        raise TypeError("This job's answer is not checked. Make it a Checked.")
    return elapsed


def peak_memory():
    """Return this process's peak in bytes, as it was before the last job's check."""
    return _peaks[-1] if _peaks else memory("VmHWM")


def medians(*functions, repeats=5, warm=True):
    """Time functions in turn, so that a drift of the machine reaches all alike."""
    rounds = [[seconds(function) for function in functions] for _ in range(warm + repeats)]
    return [statistics.median(times) for times in zip(*rounds[warm:], strict=True)]


def gaussian(n, d, dtype=np.float64):
    return np.random.default_rng(0).standard_normal((n, d), dtype)


def floor_of(data, cpus=None):
    """Return the float32 product over the upper triangle, on all cores, at its best tile size."""
    x, cpus = np.ascontiguousarray(data, np.float32), cpus or usable_cpus()

    def product(x, edge, threads):
        def strip(start):
            left, out = x[start : start + edge], np.empty(edge * edge, np.float32)
            for other in range(start, len(x), edge):
                right = x[other : other + edge]
                np.matmul(left, right.T, out=out[: len(left) * len(right)].reshape(len(left), -1))

        with threadpool_limits(cpus // threads), ThreadPoolExecutor(threads) as pool:
            list(pool.map(strip, range(0, len(x), edge)))

    plans = [(256, cpus), (512, cpus), (1024, cpus), (2048, 1)]
    trial = x[:20_000]
    best = min(plans, key=lambda plan: min(seconds(lambda: product(trial, *plan)) for _ in "ab"))
    time.sleep(0.3)  # BLAS threads spin for a while
    return lambda: product(x, *best)


def mst(data, **options):
    run = partial(gw.build_graph, data, rng=0, progress=False, **{"k": 5, **options})
    return Checked(run, partial(check_graph, data=data))


def whole_test(data, function=gw.two_sample_test, **options):
    """Test the first half of the rows against the second."""

    def test(rows, **run):
        return function(*np.split(data[rows], 2), **{"rng": 0, "progress": False} | options | run)

    def check(result):
        if function is not gw.discrete_test:  # whose nodes are values
            check_graph(result.graph, data)
        if function is not gw.two_sample_test:
            check_on_first_rows(test, len(data), result.backend)
        elif result.n_resamples:
            labels = np.arange(len(data)) < len(data) // 2
            check_permutations(result, _plain_test(result.graph, labels))

    return Checked(partial(test, slice(None)), check)


def labelled_test(function, data, labels, **options):
    """Run `compare` or the like. Options that are arrays have a value for each row."""

    def test(rows, **run):
        of_rows = {a: b[rows] for a, b in options.items() if isinstance(b, np.ndarray)}
        chosen = data if isinstance(rows, slice) else data[rows]
        defaults = {"rng": 0, "progress": False}
        return function(chosen, labels[rows], **defaults | options | of_rows | run)

    def check(result):
        if "covariates" not in options and len(result.rows) == len(labels):
            check_graph(result.graph, data)
        check_on_first_rows(test, len(labels), result.backend)

    return Checked(partial(test, slice(None)), check)


def random_graph(n, m):
    """Return a graph of 5N random edges, and labels with m in sample 1."""
    rng = np.random.default_rng(0)
    pairs = np.sort(rng.integers(n, size=(6 * n, 2)), axis=1)
    pairs = rng.permutation(np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0))[: 5 * n]
    return gw.Graph(pairs, n), rng.permutation(n) < m


def _plain_test(graph, labels, function=gw.edge_count_test, **options):
    return function(graph, labels, **options | PLAIN, n_resamples=FIRST_PERMUTATIONS, rng=0)


def permuting(graph, labels, resamples, function=gw.edge_count_test, **options):
    run = partial(function, graph, labels, rng=0, progress=False, **options)

    def check(result):
        plain = _plain_test(graph, labels, function, **options)
        if function is gw.sweep_k:  # which keeps no null
            require(run(n_resamples=FIRST_PERMUTATIONS) == plain, "the sweep")
        else:
            check_permutations(result, plain)

    return Checked(partial(run, n_resamples=resamples), check)


def installed(module):
    if importlib.util.find_spec(module) is None:
        print(f"skipped: {module} is not installed", file=sys.stderr)
        return False
    return True


def memory(field):
    """Return one of Linux's figures for this process, in bytes. Elsewhere, None."""
    if sys.platform != "linux":
        return None
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def in_new_process(code):
    """Run code that sets ``found``. Return that, and the process's peak memory in bytes."""
    report = "print(json.dumps([found, peak_memory()]))"
    code = f"from bench.common import *\nfound = None\n{textwrap.dedent(code)}\n{report}"
    # An installed package has its bytecode. Without it, each import would time Python's compiler.
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, env=env)
    return json.loads(done.stdout)


def table(header, rows):
    """Print a Markdown table as its rows arrive."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def quiet_and_serial():
    warnings.simplefilter("ignore")
    threadpool_limits(1)


@contextmanager
def rejection_rates():
    """Yield a function that runs trials on all cores, and gives each p-value's share up to 0.05."""
    with ProcessPoolExecutor(usable_cpus(), initializer=quiet_and_serial) as pool:

        def rates(function, times, **setting):
            pvalues = pool.map(partial(function, **setting), range(times), chunksize=5)
            return (np.array(list(pvalues)) <= 0.05).mean(axis=0)

        yield rates

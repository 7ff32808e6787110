"""`compare` and `associate` beside release 0.3.0, which is taken from the git history.

Both must give one answer.
"""

import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from bench.checks import require
from bench.common import OUT, Row, gaussian, ratio
from bench.comparisons import cells, counts_of_taxa, scans
from bench.real import digits, patches

RELEASE = "58d85b5"
RUN = """
import hashlib, importlib.util, json, pickle, re, sys, time
from pathlib import Path
import gpuwedge as gw

if importlib.util.find_spec("cupy"):
    import cupy  # a large job looks for a GPU
with open(sys.argv[1], "rb") as file:
    name, data, labels, repeats, options = pickle.load(file)
function = getattr(gw, name)
options |= {"rng": 0, "progress": False}
some = {a: b[:3600] if a == "subjects" else b for a, b in options.items()}
some |= {"n_resamples": 99, "backend": "numba"}
function(data[:3600, :1000], labels[:3600], **some)  # loads the kernels
times = []
for _ in range(repeats):
    result = None
    start = time.perf_counter()
    result = function(data, labels, **options)
    times.append(time.perf_counter() - start)
seconds = min(times)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
maps = result.features.pvalue_adjusted, result.features.pvalue, result.observations.pvalue_adjusted
digest = hashlib.sha256(b"".join(values.tobytes() for values in maps)).hexdigest()
parts = [part.pvalue for part in result.parts.values()]
print(json.dumps([seconds, peak, [result.pvalue, parts, digest]]))
"""


def _checkout():
    if not (folder := OUT / "release-0.3.0").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "gpuwedge"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def _run(folder, job):
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", RUN, job], cwd=folder, env=env)
    )


_NO_SLOWER = 0.9  # as far as a shared machine can tell


def _beside(name, target, data, n_groups=2, repeats=3, memory="<= 1.1", **options):
    """Without groups, the job is `associate`."""
    rows = np.arange(data.shape[0])
    function, labels = ("compare", rows % n_groups) if n_groups else ("associate", np.sin(rows))
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.pickle")
        job.write_bytes(pickle.dumps((function, data, labels, repeats, options)))
        (then, old_peak, expected), (now, peak, answer) = _run(_checkout(), job), _run(".", job)
    require(answer == expected, f"{name}, beside 0.3.0")
    yield ratio(f"{function}, {name}", "time at 0.3.0 / time", then, now, f">= {target}")
    yield Row(f"{function}, {name}", "peak memory / that at 0.3.0", peak / old_peak, memory)


def release(quick):
    yield from _beside("3,000 x 100", 1.3, gaussian(3000, 100))
    if quick:
        return
    yield from _beside("200 x 100,000", 1.2, gaussian(200, 100_000))
    taxa = counts_of_taxa(2000, 1000)
    yield from _beside("Bray-Curtis, 2,000 x 1,000", 1.5, taxa, metric="braycurtis")
    # Batches of half the size would meet this goal for memory, and take an eighth longer.
    yield from _beside("20,000 x 100", 1.3, gaussian(20_000, 100), None, 1, "<= 1.25, goal 1.1")
    once = partial(_beside, target=_NO_SLOWER, repeats=1)
    yield from once("cluster mass, 40 scans", data=scans(40), cluster_threshold=3.1)
    yield from once("TFCE, 999 permutations", data=scans(40), tfce=True, n_resamples=999)
    yield from once("2,000 x 20,000 sparse cells", data=cells(2000, 20_000)[0])
    yield from once("300 x 100, 999,999 resamples", data=gaussian(300, 100), n_resamples=999_999)
    yield from once("100,000 x 100", data=gaussian(100_000, 100))
    yield from once("10,000 digits", data=digits(10_000))
    yield from once("3,000 patches", data=patches(3000))


def large_release(quick):
    if not quick:
        once = partial(_beside, target=_NO_SLOWER, repeats=1)
        counts, donors = cells(50_000, 20_000)
        yield from once("50,000 x 20,000 sparse cells of 12 donors", data=counts, subjects=donors)
        data = gaussian(10**6, 100, "f4")
        yield from once("1,000,000 x 100 float32, approximate", data=data, approximate=True)

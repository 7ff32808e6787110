"""`compare` beside release 0.2.0, which is taken from the git history.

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
from pathlib import Path

import numpy as np

from bench.checks import require
from bench.common import OUT, Row, gaussian, ratio
from bench.comparisons import cells
from bench.real import digits, patches

RELEASE = "22a9aac"
RUN = """
import hashlib, importlib.util, json, pickle, re, sys, time
from pathlib import Path
import gpuwedge as gw

if importlib.util.find_spec("cupy"):
    import cupy  # a large job looks for a GPU
with open(sys.argv[1], "rb") as file:
    data, groups, options = pickle.load(file)
options |= {"rng": 0, "progress": False}
some = {a: b[:3600] if a == "subjects" else b for a, b in options.items()}
some |= {"n_resamples": 99, "backend": "numba"}
gw.compare(data[:3600, :1000], groups[:3600], **some)  # loads the kernels
start = time.perf_counter()
result = gw.compare(data, groups, **options)
seconds = time.perf_counter() - start
peak = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
maps = result.features.pvalue_adjusted, result.features.pvalue, result.observations.pvalue_adjusted
digest = hashlib.sha256(b"".join(values.tobytes() for values in maps)).hexdigest()
parts = [part.pvalue for part in result.parts.values()]
print(json.dumps([seconds, peak, [result.pvalue, parts, digest]]))
"""


def _checkout():
    if not (folder := OUT / "release-0.2.0").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "gpuwedge"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def _run(folder, job):
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", RUN, job], cwd=folder, env=env)
    )


def _beside(name, target, data, n_groups=2, **options):
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.pickle")
        job.write_bytes(pickle.dumps((data, np.arange(data.shape[0]) % n_groups, options)))
        (then, old_peak, expected), (now, peak, answer) = _run(_checkout(), job), _run(".", job)
    require(answer == expected, f"{name}, beside 0.2.0")
    yield ratio(f"compare, {name}", "time at 0.2.0 / time", then, now, target and f">= {target}")
    yield Row(f"compare, {name}", "peak memory / that at 0.2.0", peak / old_peak, "<= 1")


def release(quick):
    yield from _beside("3,000 x 100", 2, gaussian(3000, 100))
    if quick:
        return
    yield from _beside("3,000 x 100 in 8 groups", 3.5, gaussian(3000, 100), 8)
    yield from _beside("300 x 100, 999,999 resamples", 4, gaussian(300, 100), n_resamples=999_999)
    yield from _beside("100,000 x 100", 2, gaussian(100_000, 100))
    yield from _beside("200 x 100,000", 3.5, gaussian(200, 100_000))
    yield from _beside("10,000 x 768", 2, gaussian(10_000, 768))
    yield from _beside("10,000 digits", 2, digits(10_000))
    yield from _beside("3,000 patches", 2, patches(3000))


def large_release(quick):
    if not quick:
        counts, donors = cells(50_000, 20_000)
        yield from _beside("50,000 x 20,000 sparse cells of 12 donors", 3, counts, subjects=donors)
        data = gaussian(10**6, 100, "f4")
        yield from _beside("1,000,000 x 100 float32, approximate", 3, data, approximate=True)

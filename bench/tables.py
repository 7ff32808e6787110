"""Reading a long CSV file, against pandas. Each reader runs in a new process."""

import tempfile
from pathlib import Path

import numpy as np

import gpuwedge as gw
from bench.checks import require
from bench.common import Row, gaussian, in_new_process, installed, ratio


def tables(quick):
    if not installed("pandas"):
        return
    n = 100_000 if quick else 500_000
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "table.csv")
        header = ",".join(f"f{column}" for column in range(20))
        np.savetxt(path, gaussian(n, 20), "%.6f", ",", header=header, comments="")
        require(np.allclose(gw.io.read(path).values, gaussian(n, 20), atol=1e-6), "the table")
        readers = [
            f"import pyarrow.csv\nfound = seconds(lambda: gw.io.read({path!r}))",
            f"import pandas\nfound = seconds(lambda: pandas.read_csv({path!r}))",
        ]
        ours, theirs = np.median([list(map(in_new_process, readers)) for _ in range(3)], axis=0)
    job = f"CSV of {n:,} x 20"
    yield ratio(job, "time / pandas.read_csv", ours[0], theirs[0], "<= 2")
    yield Row(job, "peak memory / pandas.read_csv", ours[1] / theirs[1], "<= 2")

"""Figures that need a process of their own: peak memory, and the first call. Memory needs Linux."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.common import Row, floor_of, gaussian, in_new_process, medians, ratio, seconds


def processes(quick):
    yield _first_call()
    if sys.platform != "linux":
        return
    n = 40_000 if quick else 200_000
    in_new_process("whole_test(gaussian(9000, 100))()")  # fills the kernel cache
    whole = f"found = seconds(whole_test(gaussian({n}, 100)))"
    floor = floor_of(gaussian(n, 100))
    runs = [(*in_new_process(whole), seconds(floor)) for _ in range(1 if quick else 3)]
    time, peak, least = np.median(runs, axis=0)
    job = f"whole test, {n:,} x 100, 9,999 permutations"
    yield ratio(job, "time / floor", time, least, "<= 2")
    yield Row(job, "peak GB", peak / 1e9, "<= 1.5")
    peak = in_new_process(f"seconds(mst(gaussian({5 * n}, 3)))")[1]
    yield Row(f"5-MST, {5 * n:,} x 3", "peak GB", peak / 1e9, "<= 3")
    many = 10**7 if quick else 10**8
    few, more = (
        in_new_process(f"seconds(permuting(*random_graph(300, 90), {b}))")[1] for b in (10**6, many)
    )
    yield Row(
        f"{many:,} permutations, N = 300", "peak MB above 1,000,000", (more - few) / 1e6, "<= 50"
    )
    yield _memory_map(120 if quick else 1000)
    yield _interrupt()


def _first_call():
    ours = (
        "import numpy as np, gpuwedge as gw\n"
        "gw.two_sample_test(*np.random.default_rng(0).normal(size=(2, 150, 50)))"
    )

    def start(code):
        with tempfile.TemporaryDirectory() as cache:
            subprocess.run(
                [sys.executable, "-c", code],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
            )

    times = medians(lambda: start(ours), lambda: start("import scipy.stats"))
    return ratio(
        "new process, empty cache, 300 x 50", "time / import scipy.stats", *times, "<= 1.5"
    )


def _memory_map(images):
    with tempfile.TemporaryDirectory() as folder:
        path, rng = Path(folder) / "stack.npy", np.random.default_rng(0)
        stack = np.lib.format.open_memmap(path, "w+", np.uint8, (images, 2000, 2000))
        for image in stack:
            image[:] = rng.integers(256, size=image.shape, dtype=np.uint8)
        del stack, image
        (time, peak), _ = in_new_process(f"""
            import threading
            own = []

            def watch():
                while True:
                    own.append(memory("RssAnon"))
                    time.sleep(0.005)

            threading.Thread(target=watch, daemon=True).start()
            stack = np.load({str(path)!r}, mmap_mode="r")
            found = seconds(whole_test(stack)), max(own)
        """)
    job = f"whole test, mapped uint8 stack, {images:,} x 2,000 x 2,000"
    return Row(job, "peak anonymous GB", peak / 1e9, "<= 1", (time,))


def _interrupt():
    waits, _ = in_new_process("""
        import os, signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        found = []
        for job in [
            mst(gaussian(200_000, 100)),
            mst(gaussian(2000, 50_000, np.float32)),
            mst(gaussian(10**6, 3)),
            permuting(*random_graph(10**6, 300_000), 10**9),
        ]:
            for delay in (0.4, 0.8, 1.2):
                timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
                start = time.perf_counter()
                try:
                    timer.start()
                    job()
                    time.sleep(delay)
                except KeyboardInterrupt:
                    while threading.active_count() > 1:
                        time.sleep(0.005)
                    found.append(time.perf_counter() - start - delay)
    """)
    return Row(
        "Ctrl-C in four large jobs", "longest wait for all threads, seconds", max(waits), "<= 1"
    )

"""How calls behave in a process: threads, forks, signals, imports and global state."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import gpuwedge as gw
from gpuwedge._core.run import usable_memory
from tests.conftest import need

ROOT = Path(__file__).parents[1]
SETUP = """
import sys, numpy as np, gpuwedge as gw
x, y = np.random.default_rng(0).normal(size=(2, 150, 50))
"""


def python(code, cwd=ROOT, **environment):
    """Run code in a new process, with gpuwedge and two samples at hand."""
    command = [sys.executable, "-c", SETUP + textwrap.dedent(code)]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=os.environ | environment, timeout=240
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_small_job_imports_nothing_heavy():
    heavy = {"numba", "cupy", "scipy", "tqdm"}
    code = f"print(gw.two_sample_test(x, y).backend, *{heavy} & set(sys.modules))"
    assert python(code).stdout.split() == ["numpy"]


def test_a_large_job_takes_the_tuned_path():
    need("numba")
    assert python("print(gw.two_sample_test(x, y, n_resamples=10**6).backend)").stdout == "numba\n"


def test_everything_works_without_numba():
    code = """
        sys.modules["numba"] = None
        print(gw.two_sample_test(x, y, n_resamples=5 * 10**5).backend)
        try:
            gw.build_graph(x, backend="numba")
        except RuntimeError as error:
            print(error)
    """
    backend, error = python(code).stdout.splitlines()
    assert backend == "numpy"
    assert "pip install numba" in error


@pytest.mark.slow
@pytest.mark.long
def test_an_install_with_no_writable_cache_compiles_and_says_so(tmp_path):
    need("numba")
    shutil.copytree(
        ROOT / "gpuwedge", tmp_path / "gpuwedge", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = tmp_path / "gpuwedge" / "_backends" / "cpu" / "__pycache__"
    blocked.touch()  # a file where the folder would be: this stops root as well
    code = """
        print(gw.__file__)
        graph, labels = gw.build_graph(x), np.arange(150) < 60
        tuned = gw.edge_count_test(graph, labels, backend="numba", rng=0, progress=True)
        assert tuned == gw.edge_count_test(graph, labels, backend="numpy", rng=0)
    """
    code = "import gpuwedge._backends.cpu.jit as jit; jit._PATIENCE = 0.05" + textwrap.dedent(code)
    done = python(
        code, tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR=""
    )
    assert done.stdout.startswith(str(tmp_path))
    assert done.stderr.count("compiling CPU kernels") == 1


_PERMUTE_WITH_NUMBA = """
    graph, labels = gw.build_graph(x), np.arange(150) < 60
    tuned, plain = (gw.edge_count_test(graph, labels, backend=a, rng=0) for a in ("numba", "numpy"))
    print(tuned == plain)
"""


@pytest.mark.slow
@pytest.mark.long
def test_an_upgrade_never_runs_the_old_cached_kernels(tmp_path):
    need("numba")
    package = tmp_path / "gpuwedge"
    shutil.copytree(ROOT / "gpuwedge", package, ignore=shutil.ignore_patterns("__pycache__"))
    constants, version = package / "_core" / "order.py", package / "_version.py"
    today = {path: path.read_text() for path in (constants, version)}
    # The earlier release differs only in a constant that the kernels inline.
    assert "0x94D049BB133111EB" in today[constants]
    constants.write_text(today[constants].replace("0x94D049BB133111EB", "0x94D049BB133111E"))
    version.write_text('__version__ = "0.0"')
    assert python(_PERMUTE_WITH_NUMBA, tmp_path, NUMBA_CACHE_DIR="").stdout == "True\n"
    assert list(package.rglob("*.nbc"))
    for path, text in today.items():
        path.write_text(text)
    assert python(_PERMUTE_WITH_NUMBA, tmp_path, NUMBA_CACHE_DIR="").stdout == "True\n"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.slow
@pytest.mark.long
def test_a_full_or_damaged_cache_is_done_without(tmp_path):
    need("numba")
    full = "\n    import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    options = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = python(full + _PERMUTE_WITH_NUMBA, **options)
    assert (done.stdout, done.stderr) == ("True\n", "")
    assert not list(tmp_path.rglob("*.nbc"))
    indices = list(tmp_path.rglob("*.nbi"))
    assert indices
    for index in indices:
        index.write_bytes(b"")
    done = python(_PERMUTE_WITH_NUMBA, **options)
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_a_blas_that_loads_during_a_call_is_limited_too():
    code = """
        from threadpoolctl import threadpool_info
        gw.two_sample_test(x, y)
        assert "scipy" not in sys.modules

        def watch(frame, event, _):
            if event == "call" and frame.f_code.co_name == "solve_triangular":
                print(*{pool["num_threads"] for pool in threadpool_info()})

        sys.setprofile(watch)
        gw.compare({"x": x, "y": y}, n_resamples=99, workers=1)
        sys.setprofile(None)
        print(*{pool["num_threads"] for pool in threadpool_info()})
    """
    during, after = python(code, OPENBLAS_NUM_THREADS="2").stdout.splitlines()
    assert (during, after) == ("1", str(min(2, os.cpu_count())))


def test_calls_from_several_threads_agree_and_leave_no_trace(rng):
    x, y = rng.normal(size=(2, 700, 20))

    def call(_):
        return gw.two_sample_test(x, y, n_resamples=20_000, rng=0, workers=2)

    def state():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        pools = sorted((pool["filepath"], pool["num_threads"]) for pool in threadpool_info())
        return (
            pools,
            legacy,
            np.geterr(),
            dict(os.environ),
            list(warnings.filters),
            threading.active_count(),
        )

    expected, before = call(0), state()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, range(8))) == [expected] * 8
    assert state()[:-1] == before[:-1]
    assert state()[-1] <= before[-1]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_calls_work_after_a_fork():
    python("""
        import multiprocessing
        def call(_):
            return gw.two_sample_test(x, y, n_resamples=10**6, rng=0, workers=2).pvalue
        expected = call(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map(call, range(2)) == [expected] * 2
    """)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.parametrize(
    "job", ["gw.two_sample_test(x, y, n_resamples=10**12)", "gw.build_graph(np.tile(x, (5000, 1)))"]
)
@pytest.mark.slow
def test_ctrl_c_stops_a_job_that_would_take_hours(job):
    code = SETUP + textwrap.dedent(f"""
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        gw.two_sample_test(x, y, n_resamples=10**6)
        print(flush=True)
        {job}
    """)
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, cwd=ROOT
    ) as process:
        try:
            process.stdout.readline()
            time.sleep(1.5)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.slow
def test_ctrl_c_while_numba_loads_leaves_it_usable():
    need("numba")
    done = python("""
        import os, signal, time
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sent = []

        def interrupt(event, arguments):
            if event == "import" and arguments[0] == "numba.core.decorators" and not sent:
                sent.append(os.kill(os.getpid(), signal.SIGINT))
                time.sleep(0.2)

        sys.addaudithook(interrupt)
        try:
            gw.build_graph(x, backend="numba")
        except KeyboardInterrupt:
            print("interrupted")
        print(gw.two_sample_test(x, y, backend="numba").backend)
    """)
    assert done.stdout.split() == ["interrupted", "numba"]


def test_progress_is_shown_when_asked_for_and_only_then(capsys, rng):
    x, y = rng.normal(size=(2, 60, 20))
    gw.two_sample_test(x, y)
    assert capsys.readouterr() == ("", "")
    gw.two_sample_test(x, y, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "distances: 100%" in err
    assert "permutations: 100%" in err


@pytest.mark.slow
@pytest.mark.parametrize("function", ["compare", "multiscale_test"])
def test_all_distances_of_3000_rows_keep_near_a_small_budget(function, rng):
    x, y = rng.normal(size=(2, 1500, 20))
    samples = [{"x": x, "y": y}] if function == "compare" else [x, y]
    call = partial(getattr(gw, function), *samples, n_resamples=99, rng=0, backend="numpy")
    expected = call()
    tracemalloc.start()
    try:
        assert call(working_memory="16MB") == expected
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3 * 16e6  # the distances alone are 72 MB


@pytest.mark.parametrize(
    ("function", "options", "what"),
    [
        (gw.compare, {}, "5,000 groups"),
        (gw.k_sample_test, {}, "5,000 groups"),
        (gw.compare, {"covariates": (np.arange(20_000) // 10).astype(str)}, "2,000 categories"),
    ],
)
def test_thousands_of_groups_or_categories_say_at_once_how_long_they_take(function, options, what):
    labels = (np.arange(20_000) % (2 if options else 5000)).astype(str)
    with (
        warnings.catch_warnings(action="error"),
        mock.patch("gpuwedge._core.run.usable_memory", return_value=2**36),
        pytest.raises(gw.PerformanceWarning, match=rf"{what}.* will take roughly \d"),
    ):
        function(np.sin(np.arange(20_000.0)), labels, **options)


def test_the_memory_is_known_on_this_system():
    assert 2**28 < usable_memory() < 2**48

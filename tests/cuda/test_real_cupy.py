"""What can be checked with the real CuPy and no GPU. It is imported only in other processes."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.conftest import skip
from tests.test_process import ROOT, python

SOURCES = sorted((ROOT / "gpuwedge" / "_backends" / "cuda").glob("*.cu"))


pytestmark = pytest.mark.needs("cupy")


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.name)
def test_each_file_compiles_alone_without_spills(source, architecture):
    command = [sys.executable, "-m", "tests.cuda.nvrtc_report", source, architecture]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    if "libnvrtc" in done.stderr:
        skip("NVRTC is not installed")
    assert done.returncode == 0, done.stdout + done.stderr
    frames = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", done.stdout
    )
    assert set(frames) == {("0", "0", "0")}
    assert "warning" not in done.stdout


def test_the_stand_in_offers_only_what_cupy_has():
    done = python("""
        import inspect, re, types
        import array_api_compat.cupy, cupy
        from tests.cuda import standin

        def keywords(function):
            if hasattr(function, "keywords"):
                return function.keywords
            named = inspect.signature(function).parameters.values()
            return [p.name for p in named if p.kind == p.POSITIONAL_OR_KEYWORD and p.name != "self"]

        def compare(ours, real):
            for name, member in vars(ours).items():
                if name.startswith("_") and (not name.endswith("__") or name in PYTHONS):
                    continue
                theirs = getattr(real, name)
                print(name)
                if isinstance(member, types.SimpleNamespace | type) and member is not np.dtype:
                    if getattr(member, "__module__", "types").split(".")[0] != "numpy":
                        compare(member, theirs)
                elif inspect.isfunction(member) and not name.startswith("__"):
                    try:
                        known = str(inspect.signature(theirs))
                    except (TypeError, ValueError):  # compiled: its first line is its signature
                        known = theirs.__doc__.strip().splitlines()[0]
                    for keyword in keywords(member):
                        assert re.search(rf"\\b{keyword}\\b", known), (name, keyword, known)

        PYTHONS = {"__dict__", "__weakref__", "__firstlineno__", "__static_attributes__"}
        compare(standin.cupy, cupy)
        compare(standin.namespace, array_api_compat.cupy)
        compare(standin._pool, cupy.cuda.MemoryPool)
        assert cupy.cuda.get_allocator() == cupy.get_default_memory_pool().malloc
        assert "options += ('-ftz=true',)" in inspect.getsource(cupy.cuda.compiler)
        assert "options" in cupy.RawKernel.__doc__.splitlines()[0]
        assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
        assert hasattr(cupy.ndarray, "device") and hasattr(cupy.cuda.Device, "id")
    """)
    assert {"RawKernel", "mem_info", "driverGetVersion", "concat", "get_limit"} <= set(
        done.stdout.split()
    )


def test_without_a_driver_auto_is_silent_and_cupy_explains():
    if shutil.which("nvidia-smi"):
        pytest.skip("this machine has a driver")
    done = python("""
        from gpuwedge._backends import choose
        choose._START_GPU = 0
        print(gw.two_sample_test(x, y).backend, "cupy" in sys.modules)
        try:
            gw.two_sample_test(x, y, backend="cupy")
        except RuntimeError as error:
            print(error)
        gw.show_config()
    """)
    first, error, *config = done.stdout.splitlines()
    assert (first, done.stderr) == ("numpy True", "")
    assert "No NVIDIA driver" in error
    assert "nvidia-smi" in error
    assert any("cupy" in line and "unavailable: No NVIDIA driver" in line for line in config)

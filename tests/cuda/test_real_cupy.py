"""The real CuPy with neither a GPU nor the simulator. It is imported only in other processes."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.conftest import skip
from tests.test_process import ROOT, python

SOURCES = sorted((ROOT / "gpuwedge" / "_backends" / "cuda").glob("*.cu"))


pytestmark = pytest.mark.needs("cupy")


@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.name)
@pytest.mark.slow
def test_each_file_compiles_alone_without_spills(source):
    architectures = ["sm_75", "sm_80", "sm_90"]
    command = [sys.executable, "-m", "tests.cuda.nvrtc_report", source, *architectures]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    if "libnvrtc" in done.stderr:
        skip("NVRTC is not installed")
    assert done.returncode == 0, done.stdout + done.stderr
    frames = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", done.stdout
    )
    assert set(frames) == {("0", "0", "0")}
    assert "warning" not in done.stdout
    assert sorted(set(re.findall(r"sm_\d+", done.stdout))) == architectures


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

"""The one command for a GPU, from end to end."""

import subprocess
import sys

import pytest

from tests.conftest import need
from tests.test_process import ROOT


def run(path, *flags):
    command = [sys.executable, "-m", "bench.gpu_report", "--output", path, *flags]
    return subprocess.run(command, cwd=ROOT, capture_output=True).returncode, path.read_text(
        "utf-8"
    )


@pytest.mark.gpu
@pytest.mark.simulator
def test_on_the_simulator_it_says_that_its_times_mean_nothing(tmp_path):
    need("numba")  # the CPU path that the report compares with
    tests = "test_every_dtype and gpu-host"
    status, text = run(tmp_path / "report.md", "--simulator", "--tests", tests)
    assert status == 0, text
    for part in ("times mean nothing", "Self-check: passed", "8 passed", "| TFCE, ", "| screen, "):
        assert part in text


@pytest.mark.gpu
@pytest.mark.simulator
def test_it_stops_when_its_time_is_up(tmp_path):
    status, text = run(tmp_path / "report.md", "--simulator", "--seconds", "1")
    assert (status, text.count("time was up")) == (0, 3), text


def test_without_a_gpu_it_fails_and_says_why(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    status, text = run(tmp_path / "report.md")
    assert (status, "Self-check: not passed" in text, "|" in text) == (1, True, False)

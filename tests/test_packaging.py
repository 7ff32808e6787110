"""The wheel holds the whole package, and works away from the checkout."""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._core.messages import install_command
from tests.conftest import need

ROOT = Path(__file__).parents[1]


@pytest.fixture
def site(tmp_path, monkeypatch):
    """The folder into which a new wheel is unpacked."""
    monkeypatch.chdir(ROOT)
    with zipfile.ZipFile(tmp_path / need("hatchling.build").build_wheel(str(tmp_path))) as wheel:
        wheel.extractall(tmp_path / "site")
    return tmp_path / "site"


def python(site, *arguments):
    environment = os.environ | {"PYTHONPATH": str(site)}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=site.parent, env=environment, text=True)


def test_each_install_hint_names_the_packages_of_its_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for extra, requirements in project["optional-dependencies"].items():
        if extra != "all":
            names = [requirement.partition(">=")[0] for requirement in requirements]
            assert shlex.split(install_command(extra)) == ["pip", "install", *names]


def test_one_version_is_recorded_everywhere(tmp_path):
    result, version = gw.compare(range(20), [0, 1] * 10, n_resamples=99), gw.__version__
    result.save(tmp_path)
    result.graph.save(tmp_path / "graph.npz")
    assert result.version == result.to_dict()["version"] == version
    assert json.loads(str(np.load(tmp_path / "graph.npz")["header"]))["release"] == version
    assert f"gpuwedge {version}" in (tmp_path / "report.html").read_text("utf-8")
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {version}\n" in (ROOT / "docs" / "releases.md").read_text("utf-8")


@pytest.mark.slow
def test_the_wheel_is_whole_and_runs_elsewhere(site):
    kinds = "*.py", "*.cu", "py.typed"
    sources = {p.as_posix() for kind in kinds for p in Path("gpuwedge").rglob(kind)}
    assert {"gpuwedge/py.typed", "gpuwedge/_backends/cuda/counts.cu"} < sources
    assert [source for source in sources if not (site / source).exists()] == []
    test = "gw.two_sample_test([0, 1, 2], [3, 4, 5])"
    out = python(site, "-c", f"import gpuwedge as gw; print(gw.__file__); print({test}.pvalue)")
    assert out.splitlines() == [str(site / "gpuwedge" / "__init__.py"), "0.1"]


@pytest.mark.slow
def test_the_wheel_reaches_a_walk_throughs_conclusion(site):
    text = (ROOT / "docs" / "imaging.md").read_text("utf-8")
    script = re.search(r"^python (examples/\S+)$", text, re.M)[1]
    command, shown = re.search(
        r"^gpuwedge (.*--out.*)\n```\s+```text\n([^`]*)", text, re.M
    ).groups()
    python(site, ROOT / script)
    # The NumPy back end spares the test a fresh compilation of every kernel.
    printed = python(site, "-m", "gpuwedge", *shlex.split(command), "--backend", "numpy")
    for part in shown.split("...\n"):
        assert " ".join(part.split()) in " ".join(printed.split())
    assert "data:image/png" in (site.parent / "report" / "report.html").read_text("utf-8")

"""The wheel holds the whole package, and works away from the checkout."""

import subprocess
import sys
import zipfile
from pathlib import Path

from tests.conftest import need

ROOT = Path(__file__).parents[1]


def test_the_wheel_is_whole_and_runs_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    with zipfile.ZipFile(tmp_path / need("hatchling.build").build_wheel(str(tmp_path))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = set(wheel.namelist())
    kinds = "*.py", "*.cu", "py.typed"
    sources = {p.as_posix() for kind in kinds for p in Path("gpuwedge").rglob(kind)}
    assert {"gpuwedge/py.typed", "gpuwedge/_backends/cuda/counts.cu"} < sources <= names
    test = "gw.two_sample_test([0, 1, 2], [3, 4, 5])"
    code = f"import gpuwedge as gw; print(gw.__file__); print({test}.pvalue)"
    out = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path / "site", text=True)
    assert out.splitlines() == [str(tmp_path / "site" / "gpuwedge" / "__init__.py"), "0.1"]

"""Run the self-check, the device tests and the GPU benchmarks, and write one short report."""

import argparse
import io
import os
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import gpuwedge as gw
from bench.common import HEADER, OUT
from bench.elsewhere import gpu
from gpuwedge._backends import cuda

ROOT = Path(__file__).parents[1]
SIMULATED = "**This ran on the simulator, not on a GPU. Its times mean nothing.**"


def _versions():
    with redirect_stdout(io.StringIO()) as printed:
        gw.show_config()
    return printed.getvalue().partition("Extras:")[0].rstrip()


def _tests(options):
    """Return whether the device tests passed, and the end of what pytest printed."""
    command = [sys.executable, "-m", "pytest", "-q", "-m", "gpu", "--tb=no", "-k", options.tests]
    environment = os.environ | ({"GPUWEDGE_SIMULATOR": "1"} if options.simulator else {})
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    lines = [line for line in done.stdout.splitlines() if line and not line.endswith("%]")]
    return done.returncode == 0, "\n".join(lines[-12:]) or done.stderr


def report(options):
    """Yield the report's parts as they are ready, each with whether all is well."""
    yield f"# gpuwedge on a GPU\n\n{SIMULATED if options.simulator else ''}".strip(), True
    problem = cuda.problem(None)
    yield f"\n```\n{_versions()}\n```", True
    if problem:
        yield f"\nSelf-check: not passed. {problem.cause} {problem.fix}", False
        return
    yield f"\nSelf-check: passed, on {cuda.describe()}.", True
    passed, summary = _tests(options)
    yield f"\nDevice tests: {'passed' if passed else 'FAILED'}.\n\n```\n{summary}\n```", passed
    yield f"\n{HEADER}", True
    for row in gpu(options.quick, 200 if options.simulator else None):
        row.target = None if options.quick or options.simulator else row.target
        yield str(row), True


def main():
    parser = argparse.ArgumentParser("python -m bench.gpu_report", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller jobs, without targets")
    parser.add_argument("--simulator", action="store_true", help="try this command without a GPU")
    parser.add_argument("--tests", default="", help="only the tests that match, as for pytest -k")
    parser.add_argument("--output", type=Path, default=OUT / "gpu-report.md")
    options, fine = parser.parse_args(), True
    if options.simulator:
        from tests.cuda import simulator

        simulator.install()
    options.output.parent.mkdir(parents=True, exist_ok=True)
    with options.output.open("w", encoding="utf-8") as file:
        for part, well in report(options):
            fine &= well
            for target in (sys.stdout, file):
                print(part, file=target, flush=True)
    print(f"\nWrote {options.output}")
    return 0 if fine else 1


if __name__ == "__main__":
    sys.exit(main())

"""Check and time a real GPU in eight minutes, and write one short report.

It runs from a checkout, installs nothing, and needs no network. The most telling checks come first.
Each stage has a process of its own, which is stopped when its time is up.
"""

import argparse
import importlib.util
import io
import os
import subprocess
import sys
import threading
import time
from contextlib import redirect_stdout
from pathlib import Path

import gpuwedge as gw
from bench.common import HEADER, OUT
from bench.gpu import gpu
from gpuwedge._backends import cuda

ROOT = Path(__file__).parents[1]
SIMULATED = "**This ran on the simulator, not on a GPU. Its times mean nothing.**"
_SECONDS = 460  # in all, which leaves time to start and to stop
_FIRST_TESTS = "tests/cuda/test_on_device.py", "tests/test_paths.py"
_SHARE_OF_FIRST_TESTS = 0.2
_SHARE_OF_TIMINGS = 0.7  # of what is left then
_SIMULATED_ROWS = 200
_NO_TESTS_CHOSEN = 5  # pytest's exit status


def _versions():
    with redirect_stdout(io.StringIO()) as printed:
        gw.show_config()
    return printed.getvalue().partition("Extras:")[0].rstrip()


class Stage:
    """Python in a process of its own. Iterate for the lines that it prints."""

    def __init__(self, arguments, seconds, options):
        self._command = [sys.executable, "-u", *arguments]
        self._seconds = max(seconds, 1)
        self._environment = os.environ | ({"GPUWEDGE_SIMULATOR": "1"} if options.simulator else {})
        self.ran_out = self.failed = False

    def __iter__(self):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(self._command, cwd=ROOT, env=self._environment, **streams) as process:

            def stop():
                self.ran_out = True
                process.kill()

            timer = threading.Timer(self._seconds, stop)
            timer.start()
            try:
                yield from (line.rstrip() for line in process.stdout)
            finally:
                timer.cancel()
        self.failed = process.returncode not in (0, _NO_TESTS_CHOSEN) and not self.ran_out


def _tests(title, chosen, seconds, options):
    """Return a paragraph on some tests, and whether none failed."""
    if lacking := [a for a in ("pytest", "hypothesis") if not importlib.util.find_spec(a)]:
        return f"\n{title}: skipped, since {lacking[0]} is not installed.", True
    flags = "-o", "addopts=", "-p", "no:zarr", "-v", "--tb=no", "-m", "gpu", "-k", options.tests
    stage = Stage(["-m", "pytest", *flags, *chosen], seconds, options)
    lines = list(stage)
    counts = {a: sum(f" {a.upper()}" in b for b in lines) for a in ("passed", "skipped")}
    failures = [line for line in lines if "::" in line and (" FAILED" in line or " ERROR" in line)]
    has_failed = bool(failures) or stage.failed
    summary = f"{counts['passed']} passed, {len(failures)} failed, {counts['skipped']} skipped"
    summary += "; then the time was up." if stage.ran_out else "."
    details = failures[:12] or (lines[-12:] if has_failed else [])
    details += [line for line in lines if line.startswith("Left out")]
    return "\n".join([f"\n{title}: {summary}", *(f"\n    {a}" for a in details)]), not has_failed


def _timings(seconds, options):
    flags = ["--quick"] * options.quick + ["--simulator"] * options.simulator
    stage = Stage(["-m", "bench.gpu_report", "--rows", *flags], seconds, options)
    yield f"\n{HEADER}", True
    for line in stage:
        yield line, True
    yield "\nThe time was up before the last row." * stage.ran_out, not stage.failed


def report(options):
    """Yield the report's parts as they are ready, each with whether all is well."""
    end = time.monotonic() + options.seconds

    def left():
        return end - time.monotonic()

    yield f"# gpuwedge on a GPU\n\n{SIMULATED if options.simulator else ''}".strip(), True
    problem = cuda.problem(None)
    yield f"\n```\n{_versions()}\n```", True
    if problem:
        yield f"\nSelf-check: not passed. {problem.cause} {problem.fix}", False
        return
    yield f"\nSelf-check: passed, on {cuda.describe()}.", True
    yield _tests("Kernels and paths", _FIRST_TESTS, _SHARE_OF_FIRST_TESTS * left(), options)
    yield from _timings(_SHARE_OF_TIMINGS * left(), options)
    yield _tests("Other tests", [f"--ignore={path}" for path in _FIRST_TESTS], left(), options)


def _print_rows(options):
    for row in gpu(options.quick, _SIMULATED_ROWS if options.simulator else None):
        row.target = None if options.quick or options.simulator else row.target
        print(row)


def main():
    parser = argparse.ArgumentParser("python -m bench.gpu_report", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller jobs, without targets")
    parser.add_argument("--simulator", action="store_true", help="try this command without a GPU")
    parser.add_argument("--tests", default="", help="only the tests that match, as for pytest -k")
    parser.add_argument("--seconds", type=float, default=_SECONDS, help="the time for all")
    parser.add_argument("--rows", action="store_true", help="only print the table's rows")
    parser.add_argument("--output", type=Path, default=OUT / "gpu-report.md")
    options = parser.parse_args()
    if options.simulator:
        from tests.cuda import simulator

        simulator.install()
    if options.rows:
        return _print_rows(options)

    fine = True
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

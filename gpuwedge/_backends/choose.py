"""Which back end runs a job."""

import sys
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from gpuwedge._backends import cuda
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._backends.protocol import Backend, KernelError, failed_kernels
from gpuwedge._core.arrays import Array, device_kind, has_float64
from gpuwedge._core.messages import PerformanceWarning, warn
from gpuwedge._core.run import Run, is_out_of_memory
from gpuwedge._core.threads import import_whole

Outcome = TypeVar("Outcome")

_CPU = "gpuwedge._backends.cpu"

# A job's *work* is an estimate of its seconds on the NumPy back end.
_LOAD_NUMBA = 0.6  # to import Numba and load cached kernels
_START_GPU = 20.0  # the tuned CPU path then takes about as long as starting CUDA does
_USE_GPU = 2.0
_LEAST_MEMORY = 2**20

_small_jobs = threading.local()
_told_to_install = threading.Event()


def _give_up(error: KernelError) -> None:
    file, cause = error.args
    failed_kernels[file] = cause
    warn(
        f"A CPU kernel does not compile with this Numba ({cause}). Slower code gives the same "
        "result instead. An earlier Numba, or a later gpuwedge, may mend it.",
        PerformanceWarning,
    )


def numba_problem() -> str | None:
    """Return why the tuned CPU back end cannot run, if it cannot."""
    try:
        import_whole(_CPU)
    except (ImportError, OSError) as error:
        return f"Numba did not import ({error}). Install it with: pip install numba"
    except (AttributeError, TypeError) as error:
        if "import" not in failed_kernels:
            _give_up(KernelError("import", str(error)))
    if causes := [cause for file, cause in failed_kernels.items() if file != "screen"]:
        return f"The kernels do not compile with this Numba ({causes[0]})."
    if sys.modules["numba"].config.DISABLE_JIT:
        return "Numba's compiler is switched off. Unset NUMBA_DISABLE_JIT."
    return None


def _on_host(work: float) -> str:
    """Load Numba once the jobs done without it have cost as much as loading it does."""
    _small_jobs.work = getattr(_small_jobs, "work", 0.0) + work
    worth_it = work > 0 and (_CPU in sys.modules or _small_jobs.work > _LOAD_NUMBA)
    return "numba" if worth_it and numba_problem() is None else "numpy"


def _gpu_works(like: Array | None) -> bool:
    """Warn about a GPU that is broken, and once about one that holds the input but lacks CuPy."""
    problem = cuda.problem(like)
    if problem and not problem.absent:
        warn(
            f"The GPU is not used: {problem.cause} Running on the CPU instead.", PerformanceWarning
        )
    elif problem and device_kind(like) == "cuda" and not _told_to_install.is_set():
        _told_to_install.set()
        warn(
            f"The input is on a GPU, but is copied to the CPU: {problem.cause} {problem.fix}",
            PerformanceWarning,
        )
    return problem is None


def full_gpu_message(error: BaseException) -> str:
    """Say that a job that has begun on a GPU goes on without it."""
    return f"The GPU's memory is too small for this job ({error}). Running on the CPU instead."


def _require_gpu(like: Array | None) -> None:
    if problem := cuda.problem(like):
        raise RuntimeError(f"backend='cupy' cannot run: {problem.cause} {problem.fix}")


def stays_on_gpu(array: Array, run: Run) -> bool:
    """Tell whether to work on a CUDA array where it is. If not, nothing but a copy may touch it."""
    if run.client is not None or run.backend in ("numba", "numpy"):
        return False
    if run.backend == "cupy":
        _require_gpu(array)
    return run.backend != "auto" or _gpu_works(array)


def _automatic(like: Array | None, work: float, host_work: float) -> str:
    kind = device_kind(like)
    large = work - host_work > (_USE_GPU if cuda.started() else _START_GPU)
    if (kind == "cuda" or (kind == "host" and large)) and _gpu_works(like):
        return "cupy"
    if kind == "other":
        return "array_api"
    return _on_host(work)


def choose(run: Run, like: Array | None, work: float, host_work: float = 0.0) -> Backend:
    """Return the named back end, or the fastest.

    ``like`` shows where the input is. ``host_work`` is the part of the work that no GPU would take.
    """
    name = _automatic(like, work, host_work) if run.backend == "auto" else run.backend
    if name == "cupy":
        _require_gpu(like)
        host = choose(replace(run, backend=_on_host(work)), None, work)
        return cuda.open_backend(run, like, host)
    if name == "numba":
        if reason := numba_problem():
            raise RuntimeError(f"backend='numba' cannot run: {reason}")
        return sys.modules[_CPU].CpuBackend(run)
    return PortableBackend(run, name, like if name == "array_api" else None)


def for_distances(backend: Backend, run: Run, like: Array | None) -> Backend:
    """Return a back end with float64, which exact distances need and Apple's GPUs lack."""
    lacking = backend.name == "array_api" and like is not None and not has_float64(like)
    return PortableBackend(run, backend.name) if lacking else backend


def with_fallback(job: Callable[[], Outcome], choose_again: Callable[[], object]) -> Outcome:
    """Run a job, and once more without each kernel that fails to compile."""
    while True:
        try:
            return job()
        except KernelError as error:
            if error.args[0] in failed_kernels:
                raise
            _give_up(error)
            choose_again()


def run_on(backend: Backend, job: Callable[[], Outcome]) -> Outcome:
    """Run a job in the back end's session, again with half the budget if memory runs out."""
    with backend.session():
        while True:
            # Read these first: a job lowers a budget by what it keeps on the device.
            budgets = {each: each.memory for each in (backend, backend.host)}
            try:
                return job()
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error) or budgets[backend] <= _LEAST_MEMORY:
                    raise
            for each, budget in budgets.items():
                each.memory = budget // 2

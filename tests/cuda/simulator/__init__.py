"""Two simulated GPUs, on which the unmodified CuPy runs.

CuPy does not link to CUDA. It takes each CUDA function from a table of pointers, which the
packages cuda-bindings and nvmath fill. `install` points those entries at our own functions, in this
process only, before CuPy is imported. A function that we leave alone fails as without a driver.

A kernel takes this way, whether it is one of gpuwedge's or one of CuPy's own:

    CUDA source  --NVRTC-->  PTX  --ptx.py-->  C  --gcc-->  a function that threads.cpp calls

NVRTC is NVIDIA's real compiler, which needs no GPU. PTX is its assembly language.

| file                      | its job                                                   |
|---------------------------|-----------------------------------------------------------|
| machine.py, machine.h     | what a test sets, and the counts that it reads back       |
| tables.py                 | puts our functions in CuPy's tables                       |
| runtime.cpp               | devices, memory, copies and streams                       |
| threads.cpp               | runs a launch, one thread of the grid at a time           |
| ptx.py, instructions.py   | translate a module of PTX, and one instruction            |
| ptx.h                     | what the translated code calls                            |
| libraries.py              | matrix products and sorting, which NVIDIA ships compiled  |
| build.py                  | calls gcc, and keeps what it made                         |

What it shows: wrong results, bad launches, reads beyond an array or of host memory, a lack of
memory, and the exact numbers of launches and bytes.
What it cannot show: speed, and races between threads or streams, since all work runs in turn.
It runs neither cuBLAS, Thrust, CUB nor RMM.
"""

import os
import sys

from tests.cuda.simulator.build import BUILD
from tests.cuda.simulator.machine import simulated

__all__ = ["install", "is_installed", "simulated"]

_TABLES = f"{__name__}.tables"


def is_installed():
    return _TABLES in sys.modules


def install():
    """Give this process two simulated GPUs."""
    if is_installed():
        return
    if "cupy" in sys.modules:
        raise RuntimeError("Install the simulator before CuPy is imported.")
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"  # rather than machine code for some GPU
    os.environ["CUPY_CACHE_DIR"] = str(BUILD / "ptx")
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is shipped as machine code
    from tests.cuda.simulator import libraries, tables

    tables.replace_entries()
    libraries.replace_sorting()

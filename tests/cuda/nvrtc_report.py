"""Compiles a CUDA file with the real NVRTC, which needs no device, and prints its log."""

import sys
from pathlib import Path

from cupy_backends.cuda.libs import nvrtc

from gpuwedge._backends.launch import OPTIONS

if __name__ == "__main__":
    path, architecture = Path(sys.argv[1]), sys.argv[2]
    program = nvrtc.createProgram(path.read_text(), path.name, [], [])
    try:
        added_by_cupy = ["-ftz=true", f"-arch={architecture}"]
        nvrtc.compileProgram(program, [*OPTIONS, *added_by_cupy, "--ptxas-options=-v"])
    finally:
        print(nvrtc.getProgramLog(program))
    assert nvrtc.getCUBIN(program)

"""Compiles a CUDA file for some architectures with the real NVRTC, and prints its logs."""

import sys
from pathlib import Path

from cupy_backends.cuda.libs import nvrtc

from gpuwedge._backends.launch import OPTIONS


def report(path, architecture):
    program = nvrtc.createProgram(path.read_text(), path.name, [], [])
    try:
        added_by_cupy = ["-ftz=true", f"-arch={architecture}"]
        nvrtc.compileProgram(program, [*OPTIONS, *added_by_cupy, "--ptxas-options=-v"])
    finally:
        print(nvrtc.getProgramLog(program))
    assert nvrtc.getCUBIN(program)


if __name__ == "__main__":
    for architecture in sys.argv[2:]:
        report(Path(sys.argv[1]), architecture)

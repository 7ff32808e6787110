"""CUDA source compiled for the host against emulator.h, with the signature of each kernel.

This shows what the simulator cannot: other orders of the threads, a read one byte beyond an array,
and an argument of the wrong type, which CuPy would pass on unchecked.
"""

import ctypes
import hashlib
import os
import re
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

HEADER = Path(__file__).with_name("emulator.h")
BUILD = Path(__file__).parents[2] / "build" / "host-kernels"
SANITIZE = ("-fsanitize=address", "--param=asan-stack=0", "-g")  # fibers have their own stacks

_TYPES = {
    "int": np.int32,
    "long long": np.int64,
    "unsigned short": np.uint16,
    "u64": np.uint64,
    "float": np.float32,
    "double": np.float64,
    "void": None,
}


class Kernel(NamedTuple):
    function: object
    most_threads: int
    parameters: list  # of (name, dtype or None, is a pointer)


def _parameter(text):
    kind, star, name = re.fullmatch(r"\s*(?:const )?([\w ]+?)\s*(\*?)\s*(\w+)\s*", text).groups()
    return name, _TYPES[kind], bool(star)


def _compile(source, *options):
    command = ["g++", "-std=c++17", *options, "-x", "c++", "-"]
    done = subprocess.run(command, input=source, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


@cache
def build(source, sanitize=False):
    """Return the kernels of a file by name."""
    pattern = r"__launch_bounds__\((\d+)[^)]*\)\s*(\w+)\(([^)]*)\)"
    found = re.findall(pattern, _compile(source, "-E", "-P"))
    whole = "\n".join([HEADER.read_text(), source, *(f"EXPORT({name})" for _, name, _ in found)])
    options = (
        "-O1",
        "-shared",
        "-fPIC",
        "-ffp-contract=off",
        "-fno-strict-aliasing",
        "-fcf-protection=none",
    )
    options += SANITIZE if sanitize else ()
    path = BUILD / f"{hashlib.sha256(repr((whole, options)).encode()).hexdigest()[:20]}.so"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        _compile(whole, *options, "-o", str(draft))
        draft.replace(path)
    library = ctypes.PyDLL(str(path))  # keeps the GIL: there is one set of fibers
    kernels = {}
    for most, name, parameters in found:
        function = getattr(library, f"launch_{name}")
        function.restype = ctypes.c_char_p
        kernels[name] = Kernel(function, int(most), list(map(_parameter, parameters.split(","))))
    return kernels


def launcher(source, name, order, sanitize):
    """Return what stands for a ``cupy.RawKernel``. It runs on host copies of the arrays."""
    import cupy

    kernel = build(source, sanitize)[name]

    def launch(grid, block, arguments):
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= kernel.most_threads) or threads % 32:
            raise ValueError(f"{name}: bad grid {grid} or block {block}")
        cells, copies = [], []
        for value, (parameter, dtype, pointer) in zip(arguments, kernel.parameters, strict=True):
            if not isinstance(value, cupy.ndarray if pointer else np.generic):
                raise TypeError(f"{name}: {parameter} is a {type(value).__name__}")
            if dtype is not None and value.dtype != dtype:
                raise TypeError(f"{name}: {parameter} is {value.dtype}, not {dtype.__name__}")
            if pointer and not value.flags.c_contiguous:
                raise ValueError(f"{name}: {parameter} is not contiguous")
            if pointer:
                copies.append((value, value.get().copy()))
            cells.append(np.array(copies[-1][1].ctypes.data if pointer else value))
        addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        if error := kernel.function(blocks, threads, addresses, order):
            raise RuntimeError(f"{name}: {error.decode()}")
        for value, copy in copies:
            value.set(copy)

    return launch

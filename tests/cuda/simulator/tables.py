"""Pointing CuPy's tables of CUDA functions at the simulator's."""

import ctypes
import importlib
import traceback

from tests.cuda.simulator import libraries
from tests.cuda.simulator.build import library_of
from tests.cuda.simulator.machine import the_machine
from tests.cuda.simulator.ptx import translate

_MODULES = (
    "cuda.bindings.cyruntime",
    "cuda.bindings.cydriver",
    "nvmath.bindings.cycublas",
    "nvmath.bindings.cycusparse",
)
_SHARED = {  # functions of runtime.cpp, and all that each stands for
    "succeed": """cudaGetLastError cudaEventRecord cudaEventDestroy cudaEventQuery cudaStreamDestroy
        cudaStreamQuery cudaStreamWaitEvent cuModuleUnload cuCtxSetCurrent cublasDestroy
        cublasSetStream cusparseDestroyMatDescr""",
    "wait_for_device": "cudaStreamSynchronize cudaDeviceSynchronize cudaEventSynchronize",
    "new_handle": """cudaEventCreate cudaEventCreateWithFlags cudaStreamCreate cublasCreate
        cudaStreamCreateWithFlags cudaStreamCreateWithPriority cusparseCreateMatDescr""",
    "own_cudaMemset": "cudaMemsetAsync",
    "own_cudaMemcpyPeer": "cudaMemcpyPeerAsync",
}
_INVALID_PTX = 218


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_void_p), ctypes.c_char_p)
def _load_module(handle, ptx):
    try:
        handle[0] = ctypes.CDLL(library_of(ptx.decode(), ["gcc", "-O1", "-xc"], translate))._handle
    except Exception:  # no exception can pass through CuPy's C code
        traceback.print_exc()
        return _INVALID_PTX
    return 0


def _capsule_like(old, function):
    """Cython exports a function as a *capsule*: a pointer, with the signature as its name."""
    address, python = ctypes.c_void_p, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(address, python)(("PyCapsule_GetName", ctypes.pythonapi))
    new = ctypes.PYFUNCTYPE(python, address, address, address)(("PyCapsule_New", ctypes.pythonapi))
    return new(ctypes.cast(function, address), name_of(old), None)


def replace_entries():
    library = the_machine().library
    ours = {name: library[own] for own, names in _SHARED.items() for name in names.split()}
    ours |= {"cuModuleLoadData": _load_module, "cublasGemmEx": libraries.product}
    for module in _MODULES:
        table = importlib.import_module(module).__pyx_capi__
        for name, old in table.items():
            if function := ours.get(name) or getattr(library, f"own_{name}", None):
                table[name] = _capsule_like(old, function)
    importlib.import_module("cupy")
    importlib.import_module("cupy_backends.cuda.libs.cublas")  # or CuPy would look for libcublas

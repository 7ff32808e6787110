"""A strict stand-in for CuPy, whose kernels run on the host.

It refuses what a GPU would refuse or get wrong: implicit conversion to NumPy, mixed host and device
operands, arrays of another device, and launches that do not fit the kernel's signature. Like CuPy,
it takes float32 subnormals for zero, and needs its compiler for every operation but a plain copy.
"""

import ctypes
import operator
import sys
import threading
import weakref
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace
from unittest import mock

import array_api_compat
import numpy as np

from gpuwedge._backends import cuda
from gpuwedge._backends.cuda import kernels
from tests.cuda import host_kernels


@dataclass
class Machine:
    """What tests set, and what they read back."""

    total: int = 2**30  # bytes
    reported: int | None = None  # what mem_info claims to be free
    pool_limit: int = 0
    product_bits: int = 24  # of a float32 operand; TF32 keeps 11
    product_rounds: bool = False  # rather than truncates
    broken_compiler: bool = False
    cached: int = 0  # bytes in another library's cache
    rmm: bool = False  # CuPy allocates from that cache
    order: int = 2
    sanitize: bool = False
    driver_error: str | None = None
    edit: object = None  # changes a kernel's source before it is compiled
    current: int = 0
    stream: str = "default"
    used: int = 0
    events: Counter = field(default_factory=Counter)
    launches: list = field(default_factory=list)  # of (kernel, threads, device, stream)


machine = Machine()


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else device

    def __enter__(self):
        self._outer, machine.current = machine.current, self.id
        return self

    def __exit__(self, *_):
        machine.current = self._outer

    def __eq__(self, other):
        return self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    @property
    def mem_info(self):
        free = machine.total - max(machine.used, machine.cached) if machine.rmm else _room()
        if not free:
            raise CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
        return machine.reported or free, machine.total


class Stream:
    def __init__(self, name):
        self._name = name

    @classmethod
    def from_external(cls, obj):
        return cls(obj.__cuda_stream__()[1])

    def __enter__(self):
        self._outer, machine.stream = machine.stream, self._name

    def __exit__(self, *_):
        machine.stream = self._outer

    def synchronize(self):
        machine.events["synchronisations"] += 1


def _room():
    return machine.total - machine.used - (0 if machine.rmm else machine.cached)


def _needs_a_kernel():
    if machine.broken_compiler:
        raise RuntimeError("nvrtc: error: failed to open libnvrtc-builtins.so")
    if threading.current_thread().name.startswith("gpuwedge"):
        raise AssertionError("Another thread has neither the caller's device nor its stream")


def _flushed(value):
    if isinstance(value, np.ndarray) and value.dtype == np.float32:
        return np.where(np.abs(value) < np.finfo(np.float32).tiny, np.float32(0), value)
    return value


def _free(owner, size):
    owner.used -= size


def _new(values):
    values = np.asarray(values)
    if values.nbytes > _room():
        machine.events["out of memory"] += 1
        raise OutOfMemoryError(f"Out of memory allocating {values.nbytes} bytes")
    machine.used += values.nbytes
    array = ndarray(values, machine.current)
    weakref.finalize(array, _free, machine, values.nbytes)
    return array


def _operand(value):
    if isinstance(value, ndarray):
        if value.device.id != machine.current:
            raise ValueError("The array is not on the current device")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type numpy.ndarray beside a device array")
    return type(value)(map(_operand, value)) if isinstance(value, list | tuple) else value


def _on_device(function):
    def call(*arguments, **keywords):
        _needs_a_kernel()
        operands = _operand(arguments)
        if function not in (np.take, np.concat, np.stack):  # these only move bits
            operands = map(_flushed, operands)
        found = function(*operands, **keywords)
        return tuple(map(_new, found)) if isinstance(found, tuple) else _new(found)

    return call


def _in_place(function):
    def call(self, other):
        function(_operand(self), _operand(other))
        return self

    return call


def _matmul(left, right):
    machine.events[f"{left.dtype} products"] += 1
    if left.dtype == np.float32:
        step = 2 ** (24 - machine.product_bits)
        bits = (x.view(np.int32) + step // 2 * machine.product_rounds for x in (left, right))
        left, right = ((x & -step).view(np.float32) for x in bits)
    return left @ right


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, device, base=None):
        self._values, self.device, self._base = values, Device(device), base

    def _view(self, values):
        return ndarray(
            np.asarray(values), self.device.id, self if self._base is None else self._base
        )

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    dtype = property(lambda self: self._values.dtype)
    base = property(lambda self: self._base)
    strides = property(lambda self: self._values.strides)
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))
    flags = property(lambda self: self._values.flags)
    T = property(lambda self: self._view(self._values.T))
    astype = _on_device(np.ndarray.astype)
    __matmul__ = _on_device(_matmul)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __dlpack_device__(self):
        return 2, self.device.id

    def get(self, order="C"):
        if not (self.flags.c_contiguous or (order == "A" and self.flags.f_contiguous)):
            _needs_a_kernel()
        machine.events.update({"synchronisations": 1, "bytes to host": self._values.nbytes})
        return self._values.copy(order)

    def view(self, dtype):
        return self._view(self._values.view(dtype))

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    def __getitem__(self, index):
        return self._view(self._values[_operand(index)])

    def __setitem__(self, index, value):
        _operand(self)[_operand(index)] = _operand(value)


for _name in [
    "abs",
    "add",
    "sub",
    "mul",
    "truediv",
    "and",
    "or",
    "invert",
    "rshift",
    "eq",
    "ne",
    "lt",
    "gt",
    "ge",
]:
    setattr(ndarray, f"__{_name}__", _on_device(getattr(operator, f"__{_name}__")))
for _name in ("iadd", "itruediv"):
    setattr(ndarray, f"__{_name}__", _in_place(getattr(operator, _name)))


class RawKernel:
    def __init__(self, code, name, options=()):
        _needs_a_kernel()
        code = machine.edit(code) if machine.edit else code
        self._name, self._kernel = name, host_kernels.build(code, machine.sanitize)[name]

    def __call__(self, grid, block, args):
        _needs_a_kernel()
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= self._kernel.most_threads) or threads % 32:
            raise ValueError(f"{self._name}: bad grid {grid} or block {block}")
        if len(args) != len(self._kernel.parameters):
            raise TypeError(f"{self._name}: {len(args)} arguments")
        cells = []
        for value, (name, dtype, pointer) in zip(args, self._kernel.parameters, strict=True):
            if not isinstance(value, ndarray if pointer else np.generic):
                raise TypeError(f"{self._name}: {name} is a {type(value).__name__}")
            if dtype is not None and value.dtype != dtype:
                raise TypeError(f"{self._name}: {name} is {value.dtype}, not {dtype.__name__}")
            if pointer and not value.flags.c_contiguous:
                raise ValueError(f"{self._name}: {name} is not contiguous")
            cells.append(np.array(_operand(value).ctypes.data if pointer else value))
        machine.launches.append((self._name, blocks * threads, machine.current, machine.stream))
        addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        if error := self._kernel.function(blocks, threads, addresses, machine.order):
            raise CUDARuntimeError(f"{self._name}: {error.decode()}")


def asarray(a, device=None):
    if isinstance(a, ndarray):
        return a
    machine.events["bytes to device"] += a.nbytes
    with Device(device and device.id):
        return _new(a.copy(order="K"))


def empty(shape, dtype, device=None):
    with Device(device and device.id):
        return _new(np.full(shape, 77, dtype))  # never the zeros that a kernel might count on


def zeros(shape, dtype):
    return _new(np.zeros(shape, dtype))


def ascontiguousarray(a):
    return a if _operand(a).flags.c_contiguous else _new(_operand(a).copy())


def astype(x, dtype, copy=True):
    return x if x.dtype == dtype and not copy else x.astype(dtype)


def reshape(x, shape):
    values = x._values.reshape(shape)
    return x._view(values) if np.may_share_memory(values, x._values) else _new(values)


def _device_count():
    if machine.driver_error:
        raise CUDARuntimeError(machine.driver_error)
    return 2


def _module(name, **members):
    module = ModuleType(name)
    vars(module).update(members)
    return module


def _taking(function, *keywords):
    """Offer a NumPy function on the device, with only these keywords."""

    def call(*arguments, **given):
        assert set(given) <= set(keywords), given
        return _on_device(function)(*arguments, **given)

    call.keywords = keywords
    return call


def _synchronising(function):
    """The size of such a function's output must reach the host."""

    def call(x, /):
        machine.events["synchronisations"] += 1
        return function(x)

    return call


_pool = SimpleNamespace(
    malloc=object(),
    free_bytes=lambda: 0,
    used_bytes=lambda: machine.used,
    get_limit=lambda: machine.pool_limit,
)
cupy = _module(
    "cupy",
    __version__="stand-in",
    ndarray=ndarray,
    RawKernel=RawKernel,
    asarray=lambda a: asarray(a),
    empty=lambda shape, dtype: empty(shape, dtype),
    zeros=zeros,
    ascontiguousarray=ascontiguousarray,
    sqrt=_taking(np.sqrt),
    from_dlpack=lambda array, /: array.__dlpack__(stream=machine.stream),
    get_default_memory_pool=lambda: _pool,
    cuda=SimpleNamespace(
        Device=Device,
        Stream=Stream,
        get_allocator=lambda: object() if machine.rmm else _pool.malloc,
        get_current_stream=lambda: Stream(machine.stream),
        runtime=SimpleNamespace(
            CUDARuntimeError=CUDARuntimeError,
            getDevice=lambda: machine.current,
            getDeviceCount=_device_count,
            getDeviceProperties=lambda device: {
                "name": b"Stand-in",
                "totalGlobalMem": machine.total,
            },
            driverGetVersion=lambda: 12_000,
        ),
    ),
)
namespace = _module(
    "array_api_compat.cupy",
    asarray=lambda obj, /, device=None: asarray(obj, device),
    empty=empty,
    astype=lambda x, dtype, /, copy=True: astype(x, dtype, copy),
    reshape=lambda x, /, shape: reshape(x, shape),
    isdtype=lambda dtype, kind: np.isdtype(dtype, kind),
    **{name: getattr(np, name) for name in kernels.DTYPES},
    **{
        name: _taking(getattr(np, name))
        for name in [
            "abs",
            "all",
            "any",
            "round",
            "ones_like",
            "zeros_like",
            "maximum",
            "minimum",
            "where",
            "isnan",
        ]
    },
    **{
        name: _taking(getattr(np, name), "axis")
        for name in ["concat", "take", "max", "sort", "stack", "count_nonzero"]
    },
    nonzero=_synchronising(_taking(np.nonzero)),
    min=_taking(np.min, "axis", "keepdims"),
    sum=_taking(np.sum, "axis", "dtype"),
)


@contextmanager
def installed(checked=True, **settings):
    """Put the stand-in in CuPy's place. ``checked``: the self-check counts as passed."""
    global machine
    machine = Machine(**settings)
    kernels._kernel.cache_clear()
    names = {"cupy": cupy, "array_api_compat.cupy": namespace}
    before = {name: sys.modules.get(name) for name in names}
    sys.modules.update(names)
    try:
        with (
            mock.patch.object(array_api_compat, "cupy", namespace, create=True),
            mock.patch.object(cuda, "_checked", {0: None, 1: None} if checked else {}),
        ):
            yield machine
    finally:
        for name, module in before.items():
            sys.modules.pop(name)
            if module is not None:
                sys.modules[name] = module

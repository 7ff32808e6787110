"""What a test sets on the simulated GPUs, and the counts that it reads back. See machine.h."""

import ctypes
import gc
import time
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from tests.cuda.simulator.build import HERE, library_of

OLD_DRIVER, NO_DEVICE = 35, 100
"""Values for ``driver_error``."""

_SETTINGS = {
    "total": 2**30,
    "taken": 0,
    "reported": 0,
    "dry": False,
    "launches_fail": False,
    "driver_error": 0,
    "product_bits": 24,
    "product_rounds": False,
}
_COUNTS = (
    *("to_device", "to_host", "largest_to_host", "waits", "refusals"),
    *("float32_products", "float64_products", "tensor_products", "nanoseconds"),
)


class Launch(NamedTuple):
    kernel: str
    threads: int
    device: int
    stream: int


def _structure(names, *first):
    fields = [*first, *((name, ctypes.c_uint64) for name in names)]
    return type("Structure", (ctypes.Structure,), {"_fields_": fields})


class Machine:
    def __init__(self):
        source = "".join((HERE / name).read_text() for name in ("runtime.cpp", "threads.cpp"))
        path = library_of(source, ["g++", "-O2", "-std=c++17", "-xc++"])
        self.library = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)  # translated kernels link to it
        self.settings = _structure(_SETTINGS).in_dll(self.library, "settings")
        self.counts = _structure(_COUNTS).in_dll(self.library, "counts")
        record = _structure(Launch._fields[1:], ("kernel", ctypes.c_char_p))
        self.library.first_launch.restype = ctypes.POINTER(record)
        self.set(**_SETTINGS)

    def set(self, **settings):
        for name, value in settings.items():
            assert name in _SETTINGS, name
            setattr(self.settings, name, value)

    def count_afresh(self):
        self.library.forget_launches()
        for name in _COUNTS:
            setattr(self.counts, name, 0)

    @contextmanager
    def busy(self):
        """Count this thread's time as the device's."""
        before = self.counts.nanoseconds - time.thread_time_ns()
        try:
            yield
        finally:
            self.counts.nanoseconds = before + time.thread_time_ns()

    @property
    def launches(self):
        records = self.library.first_launch()[: self.library.number_of_launches()]
        return [Launch(r.kernel.decode(), r.threads, r.device, r.stream) for r in records]


the_machine = cache(Machine)


def _empty_the_pools():
    import cupy

    gc.collect()
    for device in range(2):
        with cupy.cuda.Device(device):
            cupy.get_default_memory_pool().free_all_blocks()


@contextmanager
def simulated(**settings):
    """Yield the machine with some settings, with nothing cached and nothing counted."""
    import cupy

    machine = the_machine()
    _empty_the_pools()
    free, total = cupy.cuda.Device(0).mem_info
    machine.set(**settings)
    machine.settings.total += total - free  # what earlier tests still hold does not count
    machine.count_afresh()
    try:
        yield machine
    finally:
        machine.set(**_SETTINGS)
        _empty_the_pools()

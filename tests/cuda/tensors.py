"""PyTorch's CUDA tensors, played by CPU tensors that keep its rules for devices and streams."""

import threading
from contextlib import contextmanager
from ctypes import c_uint64
from types import SimpleNamespace
from unittest import mock

import numpy as np

from tests.cuda.simulator.machine import the_machine

DEVICE, STREAM = 1, 7  # where the tensors are, and this thread's stream there


@contextmanager
def cuda_tensors():
    """Yield a maker of tensors. The machine's ``taken`` bytes stand for PyTorch's cache."""
    import cupy
    import torch

    machine, caller = the_machine(), threading.current_thread()
    state, lent = SimpleNamespace(device=0), []

    class CudaTensor(torch.Tensor):
        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            assert threading.current_thread() is caller, "another thread has another stream"
            return super().__torch_function__(function, types, args, kwargs)

        def __dlpack_device__(self):
            return 2, DEVICE

        def __dlpack__(self, stream, **options):
            if state.device != DEVICE:
                raise BufferError("Can't export tensors on a different CUDA device index.")
            assert stream == STREAM, "PyTorch could reuse this memory while a kernel reads it"
            values, storage = self.cpu().numpy(), self.cpu().untyped_storage()
            start, size = storage.data_ptr(), storage.nbytes()
            machine.library.lend(c_uint64(start), c_uint64(size), DEVICE)
            lent.append(storage)
            memory = cupy.cuda.UnownedMemory(start, size, storage, DEVICE)
            pointer = cupy.cuda.MemoryPointer(memory, values.ctypes.data - start)
            shared = cupy.ndarray(values.shape, values.dtype, pointer, values.strides)
            return shared.__dlpack__(stream=stream, **options)

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    @contextmanager
    def device(number):
        outer, state.device = state.device, number
        yield
        state.device = outer

    def empty(*args, plain=torch.empty, **options):
        return plain(*args, **options).as_subclass(CudaTensor)

    members = {
        "device": device,
        "current_stream": lambda number: SimpleNamespace(cuda_stream=STREAM * (number == DEVICE)),
        "is_initialized": lambda: True,
        "memory_reserved": lambda _: machine.settings.taken,
        "memory_allocated": lambda _: 0,
        "empty_cache": lambda: machine.set(taken=0),
    }
    try:
        with mock.patch.multiple(torch.cuda, **members), mock.patch.object(torch, "empty", empty):
            yield lambda values: torch.from_numpy(np.array(values)).as_subclass(CudaTensor)
    finally:
        for storage in lent:
            machine.library.lend(c_uint64(storage.data_ptr()), c_uint64(0), DEVICE)

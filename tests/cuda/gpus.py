"""The simulated GPUs as the tests use them."""

from contextlib import contextmanager
from importlib import resources
from unittest import mock

from gpuwedge._backends import cuda
from gpuwedge._backends import launch as kernels
from tests.cuda.simulator import simulated

RESIDENT = 108 * 2048  # the threads that an A100 holds


def source_of(file):
    return resources.files(cuda).joinpath(f"{file}.cu").read_text(encoding="utf-8")


def editing(old, new, which=0):
    """Return a change of one occurrence, in whichever file has it."""

    def edit(source):
        parts = source.split(old)
        if len(parts) == 1:
            return source
        return old.join(parts[: which + 1]) + new + old.join(parts[which + 1 :])

    return edit


@contextmanager
def gpu(checked=True, edit=None, **settings):
    """Yield the machine. ``checked``: the self-check counts as passed. ``edit`` changes kernels."""

    def edited(cupy, file, name):
        return cupy.RawKernel(edit(source_of(file)), name, options=kernels.OPTIONS)

    with (
        simulated(**settings) as machine,
        mock.patch.object(cuda, "_checked", {0: None, 1: None} if checked else {}),
        mock.patch.object(kernels, "_kernel", edited if edit else kernels._kernel),
    ):
        yield machine


def put(values, device=0):
    """Return a CuPy array."""
    import cupy

    with cupy.cuda.Device(device):
        return cupy.asarray(values)

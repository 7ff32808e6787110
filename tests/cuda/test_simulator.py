"""The simulator refuses what a GPU would refuse, and what it does not know."""

import numpy as np
import pytest

from tests.cuda.gpus import gpu, put
from tests.cuda.simulator import ptx

pytestmark = [pytest.mark.gpu, pytest.mark.simulator]


def kernel(body):
    import cupy

    return cupy.RawKernel(f'extern "C" __global__ void own(double* a) {{ {body} }}', "own")


def test_an_unknown_instruction_is_an_error():
    module = """
    .visible .entry own(.param .u64 own_param_0)
    {
        .reg .b32 %r<3>;
        INSTRUCTION %r1, %r2;
        ret;
    }
    """
    assert "own" in ptx.translate(module.replace("INSTRUCTION", "mov.u32"))
    with pytest.raises(NotImplementedError, match=r"movmatrix\.sync"):
        ptx.translate(module.replace("INSTRUCTION", "movmatrix.sync.aligned.m8n8.trans.b16"))
    with gpu(), pytest.raises(RuntimeError):
        kernel('asm volatile("nanosleep.u32 5;");')((1,), (1,), (put(np.ones(3)),))


def test_launches_and_bytes_are_counted():
    with gpu() as machine:
        values = put(np.arange(64.0))
        kernel("a[threadIdx.x + 32 * blockIdx.x] *= 2;")((2,), (32,), (values,))
        assert np.array_equal(values.get(), np.arange(64) * 2)
        assert machine.launches == [("own", 64, 0, 0)]
        assert (machine.counts.to_device, machine.counts.to_host) == (512, 512)


def test_a_read_of_memory_that_is_not_the_devices_is_an_error():
    with gpu(), pytest.raises(RuntimeError, match=r"(?i)illegal"):
        kernel("a[0] = a[1ll << 45];")((1,), (1,), (put(np.ones(3)),))

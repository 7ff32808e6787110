"""How much of a device's memory is ours to use. Other libraries' caches count as used in CUDA."""

import sys
from contextlib import suppress
from typing import Any

import numpy as np

from gpuwedge._core.run import is_out_of_memory


def _unused(cupy: Any) -> int:
    """Return the bytes that nothing holds. A full device cannot even tell."""
    try:
        return cupy.cuda.Device().mem_info[0]
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if not is_out_of_memory(error):
            raise
        return 0


def _release_pytorchs_cache(device: int, unused: int) -> None:
    """CuPy cannot take the blocks that PyTorch keeps for later, until PyTorch gives them back."""
    torch = sys.modules.get("torch")
    if torch is not None and torch.cuda.is_initialized():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        if cached > unused:
            torch.cuda.empty_cache()


def _largest_block(cupy: Any, most: int, least: int) -> int:
    """Try an allocator for its room, in halves. RMM's pool does not say how much it has left."""
    while most > least:
        with suppress(MemoryError):
            cupy.empty((most,), dtype=np.uint8)
            return most
        most //= 2
    return least


def available(cupy: Any, device: int) -> int:
    """Return the bytes that CuPy could allocate on a device."""
    with cupy.cuda.Device(device):
        _release_pytorchs_cache(device, _unused(cupy))
        unused, pool = _unused(cupy), cupy.get_default_memory_pool()
        if cupy.cuda.get_allocator() != pool.malloc:
            total = cupy.cuda.runtime.getDeviceProperties(device)["totalGlobalMem"]
            return _largest_block(cupy, total // 2, unused)
        room = unused + pool.free_bytes()
        return min(room, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else room

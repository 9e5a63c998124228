"""Finding CuPy and a GPU. Nothing else imports CuPy, so the package loads on a machine that has neither."""

from __future__ import annotations

import functools
import os
import socket
from collections.abc import Sequence
from typing import Any

import numpy as np

_WHO_NEEDS_IT = "Every worker needs CuPy and a GPU; a client of a cluster needs neither."
# dask-cuda spills before results fill this last share of the device.
_UNSPILLED_SHARE = 0.2
_REFUSED = {
    "CUPY_TF32": "rounds float32 products to 10 bits, which breaks the tolerance",
    "CUPY_CUDA_PER_THREAD_DEFAULT_STREAM": "would let a task read what another thread's task is still writing",
    "CUPY_ENABLE_UMP": "would let the host free an array that a kernel has yet to read",
}


def library() -> Any:
    """The ``cupy`` module, once it is known to have a GPU and its libraries. This makes no CUDA context."""
    try:
        import cupy
    except ImportError as error:
        raise RuntimeError(
            f"device 'cuda' needs CuPy, which cannot be imported on {socket.gethostname()} ({error}). "
            f"Install tlrdask[cuda12] or tlrdask[cuda13], to match the driver. {_WHO_NEEDS_IT}"
        ) from error
    return _checked(cupy)


@functools.cache
def _checked(cupy: Any) -> Any:
    try:
        problem = "" if cupy.cuda.runtime.getDeviceCount() else "no device is visible"
    except RuntimeError as error:
        problem = str(error)
    if problem:
        raise RuntimeError(
            f"device 'cuda' needs a GPU, and CuPy finds none on {socket.gethostname()} ({problem}). "
            f"Check nvidia-smi and CUDA_VISIBLE_DEVICES. {_WHO_NEEDS_IT}"
        )
    # CuPy loads each library at first use, which for cuSOLVER would be after the whole matrix had been built.
    loaders = {
        "NVRTC": lambda: cupy.cuda.nvrtc.getVersion(),
        "cuBLAS": extensions,
        "cuSOLVER": lambda: cupy.cuda.cusolver,
    }
    for name, load in loaders.items():
        try:
            load()
        except (ImportError, OSError, RuntimeError) as error:
            raise RuntimeError(
                f"CuPy cannot load {name} on {socket.gethostname()} ({error}). "
                "Install tlrdask[cuda12] or tlrdask[cuda13], which bring the CUDA libraries."
            ) from error
    for variable, harm in _REFUSED.items():
        if os.environ.get(variable, "0") not in ("", "0"):
            raise RuntimeError(f"{variable} {harm}: unset it")
    return cupy


def extensions() -> Any:
    """The ``cupyx`` module, with its triangular solver loaded."""
    import cupyx.scipy.linalg

    return cupyx


def free_bytes() -> int:
    """What the driver has left, and what the allocator holds unused."""
    xp = library()
    free, total = xp.cuda.runtime.memGetInfo()
    pool, allocator = xp.get_default_memory_pool(), xp.cuda.get_allocator()
    if allocator == pool.malloc:
        return max(1, free + pool.free_bytes())
    if getattr(allocator, "__name__", "") == "rmm_cupy_allocator":
        return max(1, _free_under_rmm(free))
    # The driver counts all of an unknown pool as used.
    return max(free, int(_UNSPILLED_SHARE * total))


def _free_under_rmm(free_in_driver: int) -> int:
    import rmm.mr
    import rmm.statistics

    # RMM counts only from the first such call on, which the back end makes when it starts.
    rmm.statistics.enable_statistics()
    counts = rmm.statistics.get_statistics()
    resource = rmm.mr.get_current_device_resource()
    while resource is not None:
        if isinstance(resource, rmm.mr.PoolMemoryResource):
            return free_in_driver + resource.pool_size() - counts.current_bytes
        resource = getattr(resource, "upstream_mr", None)
    # What has been freed lies in the driver, or else in a pool that does not tell its size.
    return max(free_in_driver, counts.peak_bytes - counts.current_bytes)


def mark() -> Any:
    """An event that has passed once everything launched so far has run."""
    event = library().cuda.Event(disable_timing=True)
    event.record()
    return event


def download(arrays: Sequence[Any], complete_at: Any) -> list[np.ndarray]:
    """Copies of contiguous arrays on the host, without waiting for what has been launched since the `mark`."""
    stream = library().cuda.Stream(non_blocking=True)
    stream.wait_event(complete_at)
    return [array.get(stream=stream) for array in arrays]

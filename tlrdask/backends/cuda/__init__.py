"""The CuPy back end: `primitives` turns each table into records (`tables`) for a launch (`launching`) of kernels/."""

from __future__ import annotations

import functools
from typing import Any

from tlrdask.backends.cuda import runtime
from tlrdask.backends.interface import Backend


def backend() -> Backend:
    """Raises `RuntimeError`, saying what is missing, where there is no CuPy or no GPU."""
    return _backend(runtime.library())


@functools.cache
def _backend(xp: Any) -> Backend:
    # Imported late, so that nothing is compiled on a machine that has no GPU.
    from tlrdask.backends.cuda.primitives import CudaBackend

    return CudaBackend(xp)

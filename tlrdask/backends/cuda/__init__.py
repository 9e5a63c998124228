"""The CuPy back end: `primitives` turns each table into records (`tables`) for a launch (`launching`) of kernels/."""

from __future__ import annotations

import functools
import threading
from typing import Any

from tlrdask.backends.cuda import known_answers, runtime
from tlrdask.backends.interface import Backend

# Of threads that start together, one compiles and tests.
_starting = threading.Lock()


def backend() -> Backend:
    """Raises `RuntimeError`, saying why, where there is no CuPy, no GPU, or one that gives wrong answers."""
    xp = runtime.library()
    with _starting:
        return _backend(xp)


@functools.cache
def _backend(xp: Any) -> Backend:
    # Imported late, so that nothing is compiled on a machine that has no GPU.
    from tlrdask.backends.cuda.primitives import CudaBackend

    started = CudaBackend(xp)
    known_answers.require(started)
    return started

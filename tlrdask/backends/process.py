"""Process-wide settings that tile work needs: single-threaded BLAS, and an allocator that keeps its pages."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import platform
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_lock = threading.Lock()
_holders = 0
_limiter: Any = None


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # It has its own BLAS, which must be loaded to be found.
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS threads from multiplying with Dask's. The last task out restores the user's setting."""
    global _holders, _limiter
    with _lock:
        if not _holders:
            _limiter = _blas().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limiter.restore_original_limits()


@functools.cache
def keep_freed_pages() -> None:
    """Stop glibc from returning each temporary to the system, only to fault it in again a moment later."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)

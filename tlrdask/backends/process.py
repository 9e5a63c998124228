"""What tile work needs of its process: single-threaded BLAS, an allocator that keeps its pages, and safe forks."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import os
import platform
import threading
from collections.abc import Callable, Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def after_fork(function: Callable[[], object]) -> None:
    """Call it in every forked child."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


def module_lock() -> threading.Lock:
    """A lock that is free in a forked child, where the thread that held it does not exist."""
    lock = threading.Lock()
    after_fork(lambda: lock.release() if lock.locked() else None)
    return lock


_lock = module_lock()
_holders = 0
_users_threads: list[int] = []


@functools.cache
def _libraries() -> list[Any]:
    importlib.import_module("scipy.linalg")  # It has its own BLAS, which must be loaded to be found.
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(counts: list[int]) -> None:
    if max(_users_threads, default=1) == 1:
        return
    for library, count in zip(_libraries(), counts, strict=True):
        # Newer threadpoolctl ignores every thread but the first to set OpenBLAS's limit, and tasks run on many.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS threads from multiplying with Dask's. The last task out restores the user's setting."""
    global _holders
    with _lock:
        if not _holders:
            _users_threads[:] = [library.num_threads for library in _libraries()]
            _set_threads([1] * len(_users_threads))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _set_threads(_users_threads)


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@functools.cache
def keep_freed_pages() -> None:
    """Stop glibc from returning each temporary to the system, only to fault it in again a moment later."""
    if libc := _glibc():
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)


def release_freed_pages() -> None:
    """Return to the system the free pages of all heaps, also those between blocks that are in use."""
    if libc := _glibc():
        libc.malloc_trim(0)

"""The process's helper threads, and how many of them a task may use. `tlrdask.backends.cpu.pool` is what they run.

Both sides talk through the *board*, an array of integers. A thread that calls primitives describes itself in a
*caller*, another such array.
"""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import sys
import threading
import weakref
from collections.abc import Callable, Iterator

import numpy as np

from tlrdask.backends.process import after_fork, module_lock

SCRATCH_BYTES = 2**24
"""Of each thread. Only what is touched takes memory."""
MOST_HELPERS = 255
SLOTS = 16
"""So many primitives can be shared at once."""

# The board. What changes often has two cache lines to itself.
RUNNING, LIMIT, HELPERS, STOPPING, YIELD = range(5)
SLOT_WORDS = 32
FIRST_SLOT = SLOT_WORDS
ASLEEP = FIRST_SLOT + SLOTS * SLOT_WORDS
LOCKS = ASLEEP + MOST_HELPERS

# A caller. An observer is a compiled function that takes the pool's place, for benchmarks.
BOARD, SCRATCH, THREADS, URGENT, OBSERVER = range(5)

_ALIGNMENT = 128

_allocated: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def _aligned(nbytes: int) -> np.ndarray:
    memory = np.empty(nbytes + _ALIGNMENT, np.uint8)
    _allocated[id(memory)] = memory
    return memory[-memory.ctypes.data % _ALIGNMENT :][:nbytes]


@atexit.register
def _keep_allocated() -> None:
    """The interpreter's exit frees a daemon thread's locals, even while that thread is in compiled code."""
    for memory in _allocated.valuerefs():
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(memory()))


def _yield_function() -> int:
    """The address of the system's call that offers the core to another thread."""
    function = ctypes.CDLL("kernel32").SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _held_lock() -> int:
    """One of CPython's own locks, on which compiled code can sleep on any system."""
    lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))()
    acquire = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)
    acquire(("PyThread_acquire_lock", ctypes.pythonapi))(lock, 0)
    return lock


class _Pool:
    """Helper i works only while i + the running tasks < the limit, so that together they stay within it."""

    def __init__(self) -> None:
        self.board = _aligned(8 * (LOCKS + MOST_HELPERS)).view(np.int64)
        self._lock = module_lock()
        self._serve: Callable[[int, int, int], None] | None = None
        self._reset()
        after_fork(self._reset)

    def _reset(self) -> None:
        self.board[:] = 0
        self.board[YIELD] = _yield_function()
        self._helpers: list[threading.Thread] = []
        self._limits: dict[int, int] = {}
        """Of each thread that is running a task."""

    def open(self, serve: Callable[[int, int, int], None], wake: Callable[[int, int], None]) -> None:
        """Called once the helpers' code is compiled."""
        with self._lock:
            self._serve = serve
            self._publish()
        # Compiled code is freed at exit, so no helper may still be in it.
        atexit.register(self._stop, wake)

    def enter(self, threads: int) -> None:
        with self._lock:
            self._limits[threading.get_ident()] = threads
            self._publish()

    def leave(self) -> None:
        with self._lock:
            self._limits.pop(threading.get_ident(), None)
            self._publish()

    def _publish(self) -> None:
        # Between two tasks the helpers go on waiting, for as long as they would within one.
        self.board[RUNNING] = max(1, len(self._limits))
        if self._limits:
            self.board[LIMIT] = max(self._limits.values())
        wanted = min(self.board[LIMIT] - 1, MOST_HELPERS)
        if len(self._helpers) < wanted and self._serve and not self.board[STOPPING]:
            with contextlib.suppress(RuntimeError):  # The system allows no more threads.
                while len(self._helpers) < wanted:
                    self._start_helper()

    def _start_helper(self) -> None:
        index = len(self._helpers)
        self.board[LOCKS + index] = _held_lock()
        helper = threading.Thread(target=self._help, args=(index,), name=f"tlrdask-helper-{index}", daemon=True)
        helper.start()
        self._helpers.append(helper)
        self.board[HELPERS] = len(self._helpers)

    def _help(self, index: int) -> None:
        assert self._serve is not None
        scratch = _aligned(SCRATCH_BYTES)
        self._serve(self.board.ctypes.data, index, scratch.ctypes.data)

    def _stop(self, wake: Callable[[int, int], None]) -> None:
        with self._lock:
            self.board[STOPPING] = 1
        wake(self.board.ctypes.data, len(self._helpers))
        for helper in self._helpers:
            helper.join()


POOL = _Pool()


class _Caller(threading.local):
    def __init__(self) -> None:
        self._scratch = _aligned(SCRATCH_BYTES)
        self.words = _aligned(8 * (OBSERVER + 1)).view(np.int64)
        self.words[:] = POOL.board.ctypes.data, self._scratch.ctypes.data, 1, 0, 0
        self.address = self.words.ctypes.data
        self.is_in_task = False

    @property
    def threads(self) -> int:
        return int(self.words[THREADS])


caller = _Caller()


@contextlib.contextmanager
def using_threads(threads: int, *, is_urgent: bool = False) -> Iterator[None]:
    """Let this thread's primitives use helpers, within so many threads for the process. Urgent ones come first."""
    if caller.is_in_task:
        yield
        return
    try:
        caller.is_in_task = True
        caller.words[THREADS] = threads
        caller.words[URGENT] = is_urgent
        POOL.enter(threads)
        yield
    finally:
        caller.is_in_task = False
        caller.words[THREADS] = 1
        POOL.leave()

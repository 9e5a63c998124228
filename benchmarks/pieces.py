"""Takes the pool's place on one thread: times every piece of every primitive, and works out more threads' time."""

from __future__ import annotations

import contextlib
import ctypes
import statistics
import time
from collections.abc import Iterator

import numpy as np
from numba import cfunc, int64, njit, types

from tlrdask.backends import threads
from tlrdask.backends.cpu.compiling import doubles, linked, words
from tlrdask.backends.cpu.intrinsics import call, record, stacked
from tlrdask.backends.cpu.pool import PART, Job, run_piece, share

COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64)
"""Of threads."""
# The seconds on each count; those spent here; and the hand-over, which is an input.
_SPENT, _HAND_OVER = len(COUNTS), len(COUNTS) + 1
_totals = np.zeros(_HAND_OVER + 1)
_TOTALS = _totals.ctypes.data
_CLOCK = ctypes.cast(ctypes.CDLL(None).clock_gettime, ctypes.c_void_p).value
_OF_THIS_THREAD, _MONOTONIC = time.CLOCK_THREAD_CPUTIME_ID, time.CLOCK_MONOTONIC


@njit
def _now(clock: int) -> float:
    moment = stacked((0, 0))
    call(_CLOCK, (clock, moment))
    return words(moment)[0] + 1e-9 * words(moment)[1]


@cfunc(types.void(int64, int64))
def _observe(job: int, scratch: int) -> None:
    entered, totals, pieces = _now(_OF_THIS_THREAD), doubles(_TOTALS), record(job, 1, Job).pieces
    seconds = np.empty(pieces)
    before = _now(_OF_THIS_THREAD)
    reading = before - entered
    for piece in range(pieces):
        run_piece(job, piece, scratch)
        after = _now(_OF_THIS_THREAD)
        seconds[piece] = max(after - before - min(reading, 1e-6), 0.0)
        before = after
    for at, count in enumerate(COUNTS):
        # The caller is thread 0, and takes from the front. Each helper starts a hand-over later, from the back.
        free_at = np.full(min(count, pieces), totals[_HAND_OVER])
        free_at[0], front, back = 0.0, 0, pieces - 1
        while front <= back:
            thread = free_at.argmin()
            free_at[thread] += seconds[back if thread else front]
            front, back = front + (thread == 0), back - (thread > 0)
        totals[at] += free_at.max()
    totals[_SPENT] += _now(_OF_THIS_THREAD) - entered


@contextlib.contextmanager
def observed(hand_over: float) -> Iterator[None]:
    _totals[_HAND_OVER] = hand_over
    threads.caller.words[threads.OBSERVER] = _observe.address
    try:
        yield
    finally:
        threads.caller.words[threads.OBSERVER] = 0


def take_totals() -> tuple[np.ndarray, float]:
    """Since the last call: the primitives' seconds on each of the `COUNTS`, and those that observing them took."""
    found = _totals.copy()
    _totals[:_HAND_OVER] = 0
    return found[:_SPENT], found[_SPENT]


_BUSY_SECONDS = 20e-6


def hand_over_seconds() -> float:
    """How much longer two threads take for a piece each than one takes for one."""

    @njit
    def shared(caller: int, pieces: int) -> float:
        costs, start = np.full(pieces, 8_000), _now(_MONOTONIC)
        share(caller, _busy, 0, costs)
        return _now(_MONOTONIC) - start

    with threads.using_threads(2):
        one, two = ([shared(threads.caller.address, pieces) for _ in range(2000)] for pieces in (1, 2))
    return max(statistics.median(two) - statistics.median(one), 0.0)


@linked(PART, cache=False)
def _busy(arguments: int, op: int, start: int, stop: int, whole: int, scratch: int) -> None:
    end = _now(_MONOTONIC) + _BUSY_SECONDS
    while not start and _now(_MONOTONIC) < end:
        pass

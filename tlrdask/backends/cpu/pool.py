"""One primitive on many threads, without the GIL.

A primitive gives the estimated nanoseconds of each of its operations. Laid end to end, they are cut into equal
*pieces*, so a piece has several small operations or a part of a large one:

    operations   |--0--|-1-|-------------2-------------|--3--|
    pieces       |    0    |    1    |    2    |    3    | 4 |

The caller posts the job in a slot of the board, and takes pieces from the front. Helpers take them from the back, so on
two threads a tile mostly stays with one core. The caller never waits for a helper to start, only for one to finish.

Every entry of a result is computed by one thread, in an order that does not depend on the cuts. So the bits are the
same on any number of threads.

Numba's own threading layers would not do: its work queue serves one caller, and GNU OpenMP does not survive a fork.
"""

from __future__ import annotations

import ctypes
from typing import Any, NamedTuple

import llvmlite.binding
from llvmlite import ir
from numba import int32, int64, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from tlrdask.backends import threads
from tlrdask.backends.cpu.compiling import COMPILE, entry, linked, words
from tlrdask.backends.cpu.intrinsics import add_to, call, exchange, load, pause, record, stacked, store

PART = types.void(*[int64] * 6)
"""(arguments, operation, start, stop, whole, scratch): do an operation from start / whole to stop / whole of it."""

_LEAST_PIECE = 8_000
"""Nanoseconds. Handing a piece over takes a few hundred."""
_PIECES_FOR_A_THREAD = 6
_URGENT_SLOTS = 4
_PAUSES = 16
_SPINS = 2_000
"""About two milliseconds, which bridge the Python between two primitives. Then a helper sleeps."""

# A slot. Its tickets are one word: the pieces taken from the front, those taken from the back, and their total.
_TICKETS, _JOB, _IS_TAKEN, _DONE = 0, 8, 16, 128
_FRONT, _BACK, _TOTAL = 1, 2**20, 2**40


class Job(NamedTuple):
    function: int
    arguments: int
    ends: int
    """The address of the operations' cumulative costs."""
    operations: int
    pieces: int


for _name in ("PyThread_acquire_lock", "PyThread_release_lock"):
    llvmlite.binding.add_symbol(f"tlrdask_{_name}", ctypes.cast(ctypes.pythonapi[_name], ctypes.c_void_p).value)
_acquire = types.ExternalFunction("tlrdask_PyThread_acquire_lock", int32(int64, int32))
_release = types.ExternalFunction("tlrdask_PyThread_release_lock", types.void(int64))


@njit(int64(int64, int64, int64, int64), forceinline=True, **COMPILE)
def cut(length: int, grain: int, position: int, whole: int) -> int:
    """Where the share position / whole of a length ends, in whole grains."""
    grains = (length + grain - 1) // grain
    return min(length, (grains * position + whole - 1) // whole * grain)


@linked(types.void(int64, int64, int64))
def run_piece(address: int, piece: int, scratch: int) -> None:
    job = record(address, 1, Job)
    ends = words(job.ends)
    total = ends[job.operations - 1]
    low = total * piece // job.pieces
    high = total * (piece + 1) // job.pieces
    op, last = 0, job.operations - 1
    while op < last:
        middle = (op + last) // 2
        op, last = (middle + 1, last) if ends[middle] <= low else (op, middle)
    start = ends[op - 1] if op else 0
    while start < high:
        cost = ends[op] - start
        if cost > total // job.pieces:
            call(job.function, (job.arguments, op, max(low - start, 0), min(high - start, cost), cost, scratch))
        elif cost and start >= low:
            call(job.function, (job.arguments, op, 0, 1, 1, scratch))
        start = ends[op]
        op += 1


@linked(int64(int64, int64, int64))
def _take(slot: int, end: int, scratch: int) -> int:
    """Run a piece from one end of a slot's job, and say if there was one.

    The job is read only once a ticket is drawn. It cannot end before that piece is done, so it is the right one.
    """
    tickets = load(slot + _TICKETS)
    if tickets % _BACK + tickets % _TOTAL // _BACK >= tickets // _TOTAL:
        return 0
    tickets = add_to(slot + _TICKETS, end)
    front, back, total = tickets % _BACK, tickets % _TOTAL // _BACK, tickets // _TOTAL
    if front + back >= total:
        return 0
    run_piece(load(slot + _JOB), front if end == _FRONT else total - 1 - back, scratch)
    add_to(slot + _DONE, 1)
    return 1


@linked(types.void(int64))
def _wait_a_moment(board: int) -> None:
    """Yielding lets another process have the core, or a helper that lost it in the middle of a piece."""
    for _ in range(_PAUSES):
        pause()
    call(words(board)[threads.YIELD], ())


@linked(types.void(int64, int64))
def _wake(board: int, helpers: int) -> None:
    for index in range(helpers):
        flag = board + 8 * (threads.ASLEEP + index)
        if load(flag) and exchange(flag, 0):
            _release(words(board)[threads.LOCKS + index])


@linked(types.void(*[int64] * 5))
def _share(caller: int, function: int, arguments: int, costs: int, operations: int) -> None:
    ends, own = words(costs), words(caller)
    for op in range(1, operations):
        ends[op] += ends[op - 1]
    if not operations:
        return
    board, scratch, limit = own[threads.BOARD], own[threads.SCRATCH], own[threads.THREADS]
    pieces = max(1, min(_PIECES_FOR_A_THREAD * limit, ends[operations - 1] // _LEAST_PIECE)) if limit > 1 else 1
    job = stacked(Job(function, arguments, costs, operations, pieces))
    if own[threads.OBSERVER]:
        call(own[threads.OBSERVER], (job, scratch))
        return
    helpers = min(load(board + 8 * threads.HELPERS), pieces - 1)
    for at in range(0 if own[threads.URGENT] else _URGENT_SLOTS, threads.SLOTS if helpers > 0 else 0):
        slot = board + 8 * (threads.FIRST_SLOT + at * threads.SLOT_WORDS)
        if not load(slot + _IS_TAKEN) and not exchange(slot + _IS_TAKEN, 1):
            store(slot + _JOB, job)
            store(slot + _DONE, 0)
            store(slot + _TICKETS, pieces * _TOTAL)
            while True:
                # Before each piece, since a task that ends meanwhile leaves its thread to a helper.
                _wake(board, min(helpers, limit - load(board + 8 * threads.RUNNING)))
                if not _take(slot, _FRONT, scratch):
                    break
            while load(slot + _DONE) < pieces:
                _wait_a_moment(board)
            store(slot + _IS_TAKEN, 0)
            return
    run_piece(stacked(Job(function, arguments, costs, operations, 1)), 0, scratch)


def _call_share(builder: Any, caller: Any, part: Any, arguments: Any, costs: Any, count: Any) -> None:
    word, module = ir.IntType(64), builder.module
    function = cgutils.get_or_insert_function(module, ir.FunctionType(ir.VoidType(), [word] * 6), part.symbol)
    shared = cgutils.get_or_insert_function(module, ir.FunctionType(ir.VoidType(), [word] * 5), _share.symbol)
    builder.call(shared, [caller, builder.ptrtoint(function, word), arguments, builder.ptrtoint(costs, word), count])


@intrinsic
def share(typing_context: Any, caller: Any, part: Any, arguments: Any, costs: Any) -> Any:
    """Run a `PART` for every operation that has a cost. ``arguments`` is an address. The costs are overwritten."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(costs)(context, builder, args[3])
        _call_share(builder, args[0], part, args[2], array.data, array.nitems)
        return context.get_dummy_value()

    return types.void(int64, part, int64, costs), generate


@intrinsic
def share_one(typing_context: Any, caller: Any, part: Any, arguments: Any, cost: Any) -> Any:
    """The same for a single operation."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _call_share(builder, args[0], part, args[2], cgutils.alloca_once_value(builder, args[3]), args[3].type(1))
        return context.get_dummy_value()

    return types.void(int64, part, int64, int64), generate


@entry(types.void(int64, int64, int64))
def serve(board: int, index: int, scratch: int) -> None:
    """The life of a helper. It looks at the slots in order, so urgent jobs come first."""
    spins = _SPINS
    while not load(board + 8 * threads.STOPPING):
        if spins >= _SPINS or index + load(board + 8 * threads.RUNNING) >= load(board + 8 * threads.LIMIT):
            store(board + 8 * (threads.ASLEEP + index), 1)
            # Whoever stops the pool after this look finds the flag.
            if not load(board + 8 * threads.STOPPING):
                _acquire(words(board)[threads.LOCKS + index], 1)
            spins = 0
            continue
        for at in range(threads.SLOTS):
            if _take(board + 8 * (threads.FIRST_SLOT + at * threads.SLOT_WORDS), _BACK, scratch):
                spins = 0
                break
        else:
            spins += 1
            _wait_a_moment(board)


@entry(types.void(int64, int64))
def wake(board: int, helpers: int) -> None:
    _wake(board, helpers)

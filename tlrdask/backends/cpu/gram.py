"""Batched pivoted Cholesky, and norms."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64, types

from tlrdask.backends.cpu.compiling import REORDER, doubles, entry, integers, linked, readable, singles
from tlrdask.backends.cpu.intrinsics import record, stacked
from tlrdask.backends.cpu.pool import PART, cut, share, share_one
from tlrdask.backends.cpu.simd import outer_strip

_STRIP = 32


class _Eliminations(NamedTuple):
    table: int
    operations: int
    floors: int
    resolution: float
    pivots: int
    width: int


class _Elimination(NamedTuple):
    size: int
    most: int
    gram: int
    factor: int
    transform: int


@linked(PART)
def _eliminate_one(arguments: int, tile: int, start: int, stop: int, whole: int, scratch: int) -> None:
    """Until the end the columns are in the order of the pivots, where F and T are triangles: a third of the work."""
    if start:
        return
    job = record(arguments, 1, _Eliminations)
    line = 8 * job.width
    left, spare, order = doubles(scratch), doubles(scratch + line), integers(scratch + 2 * line)
    pivots = doubles(job.pivots + tile * line)
    size, most, gram, factor, transform = record(job.table + 8 * tile, job.operations, _Elimination)
    floor, step = doubles(job.floors)[tile], 8 * size
    g, f, t, rank = doubles(gram), doubles(factor), doubles(transform), 0
    for i in range(size * size):
        f[i] = t[i] = 0.0
    for i in range(size):
        left[i], order[i] = g[i * size + i], i
        if not math.isfinite(left[i]):
            pivots[0], most = math.nan, 0
    while rank < min(size, most):
        chosen, pivot = rank, left[rank]
        for i in range(rank + 1, size):
            if left[i] >= pivot and (left[i] > pivot or order[i] < order[chosen]):
                chosen, pivot = i, left[i]
        if pivot <= floor:
            break
        floor, left[chosen] = max(floor, job.resolution * pivot), left[rank]
        order[rank], order[chosen] = order[chosen], order[rank]
        pivots[order[rank]], scale, row = pivot, 1 / math.sqrt(pivot), rank * size
        for i in range(rank):
            f[i * size + rank], f[i * size + chosen] = f[i * size + chosen], f[i * size + rank]
            spare[i] = f[i * size + rank]
        for i in range(rank, size):
            f[row + i] = scale * g[order[rank] * size + order[i]]
        t[row + rank] = scale
        # Whole vectors from the row's end back. What that puts before the diagonal is cleared at the end.
        first = max(0, size - (size - rank + 3) // 4 * 4)
        rows, weights = factor + 8 * first, scratch + line
        outer_strip(8, 8, 1, rows, 1, size - first, rank, rows + rank * step, 0, weights, 0, 8, rows, step, 0, -scale)
        for first in range(0, rank, _STRIP):
            rows, width, depth = transform + first * (step + 8), min(_STRIP, size - first), rank - first
            out = rows + depth * step
            outer_strip(8, 8, 1, rows, 1, width, depth, out, 0, weights + 8 * first, 0, 8, rows, step, 0, -scale)
        for i in range(rank, size):
            left[i] -= f[row + i] * f[row + i]
        rank += 1
    for row in range(rank):
        own, other = doubles(factor + row * step), doubles(transform + row * step)
        for i in range(size):
            spare[i], left[i] = own[i] if i >= row else 0.0, other[i]
        for i in range(size):
            own[order[i]], other[order[i]] = spare[i], left[i]


@entry(types.void(readable(int64, 2), readable(float64, 1), float64, float64[:, ::1], int64))
def eliminate(table: Any, floors: Any, resolution: float, pivots: Any, caller: int) -> None:
    """``pivots`` is zero on entry."""
    count = table.shape[1]
    costs = np.empty(count, np.int64)
    for op in range(count):
        size = table[0, op]
        costs[op] = size * (60 + size * (3 + size // 32))
    job = _Eliminations(table.ctypes.data, count, floors.ctypes.data, resolution, pivots.ctypes.data, pivots.shape[1])
    share(caller, _eliminate_one, stacked(job), costs)


class _Norms(NamedTuple):
    address: int
    rows: int
    length: int
    size: int
    out: int


@linked(PART, fastmath=REORDER)
def _norms_part(arguments: int, op: int, start: int, stop: int, whole: int, scratch: int) -> None:
    address, count, length, size, out = record(arguments, 1, _Norms)
    for i in range(cut(count, 1, start, whole), cut(count, 1, stop, whole)):
        narrow, wide, total = singles(address + 4 * i * length), doubles(address + 8 * i * length), 0.0
        for t in range(length):
            entry = narrow[t] if size == 4 else wide[t]
            total += entry * entry
        doubles(out)[i] = total


@entry(types.void(*[int64] * 6))
def squared_norms(rows: int, count: int, length: int, size: int, out: int, caller: int) -> None:
    share_one(caller, _norms_part, stacked(_Norms(rows, count, length, size, out)), 1 + count * length // 6)

"""The choices of cross approximation: pivots by batched Gaussian elimination, and probes by their distances."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64, types

from tlrdask.backends.cpu.compiling import REORDER, at, bits, doubles, entry, linked, readable, words
from tlrdask.backends.cpu.intrinsics import record, stacked
from tlrdask.backends.cpu.pool import PART, share
from tlrdask.backends.interface import HINTS

# With its place in its last bits, the largest of some numbers is the largest of integers, which vectorizes.
_PLACE = 2**24 - 1
_MAGNITUDE = 2**63 - 1 - _PLACE


class _Reductions(NamedTuple):
    table: int
    operations: int
    floors: int
    pivots: int
    width: int


class _Reduction(NamedTuple):
    rows: int
    columns: int
    matrix: int
    transform: int


@linked(PART, fastmath=REORDER)
def _reduce_one(arguments: int, op: int, start: int, stop: int, whole: int, scratch: int) -> None:
    if start:
        return
    job = record(arguments, 1, _Reductions)
    rows, columns, matrix, transform = record(job.table + 8 * op, job.operations, _Reduction)
    squares, floor, pivots = doubles(scratch), doubles(job.floors)[op], words(job.pivots + 8 * op * job.width)
    for i in range(rows):
        row, total = doubles(matrix + 8 * i * columns), 0.0
        for j in range(columns):
            total += row[j] * row[j]
        squares[i] = total
    pivots[0] = 0
    for step in range(rows):
        chosen = step
        for i in range(step, rows):
            if squares[i] > squares[chosen]:
                chosen = i
        if step == pivots[0] and squares[chosen] > floor:
            pivots[0] += 1
        if step == pivots[0] + HINTS or squares[chosen] == 0:
            break
        top, row = doubles(matrix + 8 * step * columns), doubles(matrix + 8 * chosen * columns)
        best = 0
        for j in range(columns):
            best = max(best, bits(row[j]) & _MAGNITUDE | (_PLACE - j))
        pivots[1 + step] = column = _PLACE - (best & _PLACE)
        scale = 1 / math.sqrt(abs(row[column]))
        for j in range(columns if chosen != step else 0):
            top[j], row[j] = row[j], top[j]
        for j in range(columns):
            top[j] *= scale
        inverse, own = 1 / top[column], doubles(transform + 8 * step * rows)
        for j in range(rows):
            own[j] = 0.0
        own[step] = inverse
        for i in range(step):
            weight = doubles(matrix)[i * columns + column] * inverse
            for j in range(i + 1):
                own[j] -= weight * doubles(transform)[i * rows + j]
        for i in range(step + 1, rows):
            row, total = doubles(matrix + 8 * i * columns), 0.0
            weight = row[column] * inverse
            for j in range(columns):
                row[j] = entry = row[j] - weight * top[j]
                total += entry * entry
            squares[i] = total


@entry(types.void(readable(int64, 2), readable(float64, 1), int64[:, ::1], int64))
def reduce_rows(table: Any, floors: Any, pivots: Any, caller: int) -> None:
    """``pivots`` is −1 on entry."""
    count = table.shape[1]
    costs = np.empty(count, np.int64)
    for op in range(count):
        costs[op] = 1 + table[0, op] ** 2 * table[1, op] // 16
    job = _Reductions(table.ctypes.data, count, floors.ctypes.data, pivots.ctypes.data, pivots.shape[1])
    share(caller, _reduce_one, stacked(job), costs)


_INTEGERS, _REALS = int64[::1], float64[:, ::1]


@entry(types.void(readable(float64, 3), float64[::1], _INTEGERS, _REALS, _REALS, *[_INTEGERS] * 4, types.bool_))
def visit(
    points: Any, inverse_scales: Any, own: Any, spacings: Any, closeness: Any, urgent: Any,
    tiles: Any, counts: Any, chosen: Any, replace: bool,
) -> None:  # fmt: skip
    """Lower the spacings of `Probes` by each chosen point in turn, and count the points that stay urgent.

    With ``replace``, the most urgent point takes the place of a negative choice, and of one that is not new.
    """
    _, axes, m = points.shape
    squares, turn = np.empty(m), 0
    for op in range(len(tiles)):
        tile = tiles[op]
        spacing, near = at(spacings, tile * m), at(closeness, tile * m)
        for _ in range(counts[op]):
            if replace and (chosen[turn] < 0 or spacing[chosen[turn]] == 0):
                best = 0
                for j in range(m):
                    best = max(best, bits(spacing[j] * near[j]) & _MAGNITUDE | (_PLACE - j))
                chosen[turn] = _PLACE - (best & _PLACE)
            for axis in range(axes):
                x, inverse = at(points, (own[tile] * axes + axis) * m), inverse_scales[axis]
                origin = x[chosen[turn]]
                for j in range(m):
                    squares[j] = ((x[j] - origin) * inverse) ** 2 + (squares[j] if axis else 0.0)
            for j in range(m):
                old, new = spacing[j], squares[j]
                spacing[j] = new if new < old else old  # Unlike `min`, it vectorizes.
            turn += 1
        count = 0
        for j in range(m):
            count += spacing[j] * near[j] > 1
        urgent[tile] = count

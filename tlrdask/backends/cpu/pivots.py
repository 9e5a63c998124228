"""The choices of cross approximation: pivots by batched Gaussian elimination, and probes by their distances."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64, types

from tlrdask.backends.cpu.compiling import REORDER, bits, doubles, entry, linked, readable, words
from tlrdask.backends.cpu.intrinsics import record, stacked
from tlrdask.backends.cpu.pool import PART, share
from tlrdask.backends.interface import HINTS

# With its place in its last bits, the largest of some numbers is the largest of integers, which vectorizes.
_PLACE = 2**24 - 1
_MAGNITUDE = 2**63 - 1 - _PLACE
_TOUCHING = 1e-200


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


class Places(NamedTuple):
    """The state of `tlrdask.compress.probes.Probes`, as addresses and sizes."""

    axes: int
    tile_size: int
    points: int
    inverse_scales: int
    own: int
    spacings: int
    closeness: int
    urgent: int


class _Facings(NamedTuple):
    places: int
    others: int
    low: int
    high: int


@linked(PART)
def _face_one(arguments: int, tile: int, start: int, stop: int, whole: int, scratch: int) -> None:
    if start:
        return
    job = record(arguments, 1, _Facings)
    axes, m, points, inverse_scales, own, spacings, closeness, urgent = record(job.places, 1, Places)
    spacing, near = doubles(spacings + 8 * tile * m), doubles(closeness + 8 * tile * m)
    first, other, diameter = words(own)[tile] * axes, words(job.others)[tile] * axes, 0.0
    for axis in range(axes):
        x, inverse = doubles(points + 8 * (first + axis) * m), doubles(inverse_scales)[axis]
        low, high = doubles(job.low)[other + axis], doubles(job.high)[other + axis]
        diameter += ((doubles(job.high)[first + axis] - doubles(job.low)[first + axis]) * inverse) ** 2
        for j in range(m):
            gap = x[j] - (low if x[j] < low else high if x[j] > high else x[j])
            near[j] = (gap * inverse) ** 2 + (near[j] if axis else _TOUCHING)
    count = 0
    for j in range(m):
        count += near[j] == _TOUCHING
        spacing[j], near[j] = diameter, 1 / near[j]
    words(urgent)[tile] = count


_INTEGERS, _REALS = readable(int64, 1), readable(float64, 2)


@entry(types.void(_INTEGERS, _INTEGERS, _REALS, _REALS, int64))
def face(places: Any, others: Any, low: Any, high: Any, caller: int) -> None:
    """Start the state of probes that face the clusters ``others``, given the corners of all clusters' boxes."""
    state, costs = record(places.ctypes.data, 1, Places), np.empty(len(others), np.int64)
    for op in range(len(others)):
        costs[op] = state.tile_size * (1 + state.axes)
    job = _Facings(places.ctypes.data, others.ctypes.data, low.ctypes.data, high.ctypes.data)
    share(caller, _face_one, stacked(job), costs)


class _Visits(NamedTuple):
    places: int
    tiles: int
    ends: int
    chosen: int
    replace: int


@linked(PART)
def _visit_one(arguments: int, op: int, start: int, stop: int, whole: int, scratch: int) -> None:
    if start:
        return
    job = record(arguments, 1, _Visits)
    axes, m, points, inverse_scales, own, spacings, closeness, urgent = record(job.places, 1, Places)
    tile, chosen, squares = words(job.tiles)[op], words(job.chosen), doubles(scratch)
    spacing, near = doubles(spacings + 8 * tile * m), doubles(closeness + 8 * tile * m)
    for turn in range(words(job.ends)[op - 1] if op else 0, words(job.ends)[op]):
        if job.replace and (chosen[turn] < 0 or spacing[chosen[turn]] == 0):
            best = 0
            for j in range(m):
                best = max(best, bits(spacing[j] * near[j]) & _MAGNITUDE | (_PLACE - j))
            chosen[turn] = _PLACE - (best & _PLACE)
        for axis in range(axes):
            x, inverse = doubles(points + 8 * (words(own)[tile] * axes + axis) * m), doubles(inverse_scales)[axis]
            origin = x[chosen[turn]]
            for j in range(m):
                squares[j] = ((x[j] - origin) * inverse) ** 2 + (squares[j] if axis else 0.0)
        for j in range(m):
            old, new = spacing[j], squares[j]
            spacing[j] = new if new < old else old  # Unlike `min`, it vectorizes.
    count = 0
    for j in range(m):
        count += spacing[j] * near[j] > 1
    words(urgent)[tile] = count


@entry(types.void(_INTEGERS, _INTEGERS, _INTEGERS, int64[::1], int64, int64))
def visit(places: Any, tiles: Any, ends: Any, chosen: Any, replace: int, caller: int) -> None:
    """Lower each tile's spacings by its chosen points, up to its end among them, and count those that stay urgent.

    With ``replace``, the most urgent point takes the place of a negative choice, and of one that is not new.
    """
    state, costs = record(places.ctypes.data, 1, Places), np.empty(len(tiles), np.int64)
    for op in range(len(tiles)):
        costs[op] = 1 + (1 + ends[op] - (ends[op - 1] if op else 0)) * state.tile_size * (1 + state.axes) // 8
    job = _Visits(places.ctypes.data, tiles.ctypes.data, ends.ctypes.data, chosen.ctypes.data, replace)
    share(caller, _visit_one, stacked(job), costs)

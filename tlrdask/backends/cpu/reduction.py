"""Batched Gaussian elimination, which picks the pivots of cross approximation."""

from __future__ import annotations

import math
from typing import Any

from numba import float64, int64, njit, types

from tlrdask.backends.cpu.compiling import COMPILE, REORDER, doubles, readable


@njit(types.void(readable(int64, 2), readable(float64, 1), int64[:, ::1], int64), fastmath=REORDER, **COMPILE)
def reduce_rows(table: Any, floors: Any, pivots: Any, scratch: int) -> None:
    """``pivots`` is −1 on entry, and ``scratch`` holds one of its rows."""
    squares = doubles(scratch)
    for op in range(table.shape[1]):
        rows, columns, matrix, transform = table[0, op], table[1, op], table[2, op], doubles(table[3, op])
        for i in range(rows):
            row, total = doubles(matrix + 8 * i * columns), 0.0
            for j in range(columns):
                total += row[j] * row[j]
            squares[i] = total
        for step in range(rows):
            chosen = step
            for i in range(step, rows):
                if squares[i] > squares[chosen]:
                    chosen = i
            if squares[chosen] <= floors[op]:
                break
            top, row = doubles(matrix + 8 * step * columns), doubles(matrix + 8 * chosen * columns)
            column, largest = 0, 0.0
            for j in range(columns):
                if abs(row[j]) > largest:
                    column, largest = j, abs(row[j])
            pivots[op, step], scale = column, 1 / math.sqrt(largest)
            for j in range(columns if chosen != step else 0):
                top[j], row[j] = row[j], top[j]
            for j in range(columns):
                top[j] *= scale
            inverse, own = 1 / top[column], doubles(table[3, op] + 8 * step * rows)
            for j in range(rows):
                own[j] = 0.0
            own[step] = inverse
            for i in range(step):
                weight = doubles(matrix)[i * columns + column] * inverse
                for j in range(i + 1):
                    own[j] -= weight * transform[i * rows + j]
            for i in range(step + 1, rows):
                row, total = doubles(matrix + 8 * i * columns), 0.0
                weight = row[column] * inverse
                for j in range(columns):
                    row[j] = entry = row[j] - weight * top[j]
                    total += entry * entry
                squares[i] = total

"""Batched pivoted Cholesky, and norms."""

from __future__ import annotations

import math
from typing import Any

from numba import float64, int64, njit, types

from tlrdask.backends.cpu.compiling import COMPILE, REORDER, doubles, readable, singles
from tlrdask.backends.cpu.simd import outer_strip


@njit(types.void(readable(int64, 2), readable(float64, 1), float64, float64[:, ::1], int64), **COMPILE)
def eliminate(table: Any, floors: Any, resolution: float, pivots: Any, scratch: int) -> None:
    """``pivots`` is zero on entry, and ``scratch`` holds one of its rows."""
    left = doubles(scratch)
    for tile in range(table.shape[1]):
        size, most, floor = table[0, tile], table[1, tile], floors[tile]
        gram, factor, transform, step = table[2, tile], table[3, tile], table[4, tile], 8 * size
        g, f, t = doubles(gram), doubles(factor), doubles(transform)
        for i in range(size * size):
            f[i] = t[i] = 0.0
        for i in range(size):
            left[i] = g[i * size + i]
            if not math.isfinite(left[i]):
                pivots[tile, 0], most = math.nan, 0
        for rank in range(min(size, most)):
            chosen, pivot = 0, left[0]
            for i in range(size):
                if left[i] > pivot:
                    chosen, pivot = i, left[i]
            if pivot <= floor:
                break
            floor = max(floor, resolution * pivot)
            pivots[tile, chosen], scale, row = pivot, 1 / math.sqrt(pivot), rank * size
            for i in range(size):
                f[row + i] = scale * g[chosen * size + i]
            t[row + chosen] = scale
            for rows in (factor, transform):
                out, weights = rows + rank * step, factor + 8 * chosen
                outer_strip(8, 8, 1, rows, 1, size, rank, out, 0, weights, 0, step, rows, step, 0, -scale)
            left[chosen] = 0.0
            for i in range(size):
                left[i] -= f[row + i] * f[row + i]


@njit(types.void(int64, int64, int64, float64[::1]), fastmath=REORDER, **COMPILE)
def squared_norms(address: int, size: int, length: int, out: Any) -> None:
    for i in range(len(out)):
        narrow, wide, total = singles(address + 4 * i * length), doubles(address + 8 * i * length), 0.0
        for t in range(length):
            entry = narrow[t] if size == 4 else wide[t]
            total += entry * entry
        out[i] = total

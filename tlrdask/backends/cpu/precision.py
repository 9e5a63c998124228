"""Compiled passes that weigh terms and sort them into float64 and float32."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import bool_, float32, float64, njit, types

from tlrdask.backends import NEGLIGIBLE
from tlrdask.backends.cpu.blas import COMPILE, at, copy, readable


@njit(float64[::1](readable(float64, 2)), fastmath={"reassoc", "contract"}, **COMPILE)
def squared_norms(stack: Any) -> Any:
    count, m = stack.shape
    out = np.empty(count)
    for i in range(count):
        row, total = at(stack, i * m), 0.0
        for t in range(m):
            total += row[t] * row[t]
        out[i] = total
    return out


@njit(
    types.UniTuple(types.intp, 2)(
        readable(float64, 2), readable(bool_, 1), float64[:, ::1], float32[:, ::1], types.intp, types.intp
    ),
    **COMPILE,
)
def deal(stack: Any, in_double: Any, double: Any, single: Any, doubles: int, singles: int) -> tuple[int, int]:
    """Add each row to the head or the tail, which have that many so far. Returns how many they have then."""
    count, m = stack.shape
    for i in range(count):
        row = at(stack, i * m)
        if in_double[doubles + singles]:
            copy(row, m, at(double, doubles * m))
            doubles += 1
        else:
            target = at(single, singles * m)
            for t in range(m):
                target[t] = (np.float32(row[t]) + NEGLIGIBLE) - NEGLIGIBLE
            singles += 1
    return doubles, singles

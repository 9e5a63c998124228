"""Compiled work on diagonal tiles, which are kept as packed lower triangles."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import float64, int64, njit, types

from tlrdask.backends.cpu.blas import COMPILE, LEFT, NO, TRANSPOSE, UPPER, at, copy, fortran, readable

_STACK = readable(float64, 2)
_PACKED = readable(float64, 1)
_FEW_VECTORS = 4
_PANEL = 128


@njit(types.bool_(float64[:, ::1]), **COMPILE)
def cholesky_in_place(matrix: Any) -> bool:
    status = np.empty(1, np.int32)
    fortran("potrf", (UPPER, len(matrix), matrix, len(matrix), status))
    # OpenBLAS does not stop at a NaN, but carries it to the last pivot.
    return status[0] == 0 and np.isfinite(matrix[-1, -1])


@njit(float64[::1](_STACK), **COMPILE)
def pack(matrix: Any) -> Any:
    size = len(matrix)
    packed = np.empty(size * (size + 1) // 2)
    for i in range(size):
        copy(at(matrix, i * size), i + 1, at(packed, i * (i + 1) // 2))
    return packed


@njit(float64[:, ::1](_PACKED, int64), **COMPILE)
def unpack(packed: Any, size: int) -> Any:
    matrix = np.empty((size, size))
    for i in range(size):
        copy(at(packed, i * (i + 1) // 2), i + 1, at(matrix, i * size))
        for j in range(i + 1, size):
            matrix[i, j] = 0.0
    return matrix


@njit(fastmath={"reassoc", "contract"}, **COMPILE)
def _substitute(packed: Any, x: Any, size: int, transposed: bool) -> None:
    """x ← L⁻¹ x or L⁻ᵀ x, reading four rows at a time, which draws more from memory than BLAS's one."""
    blocks = (size + 3) // 4
    for block in range(blocks):
        first = 4 * (blocks - 1 - block if transposed else block)
        last = min(first + 3, size - 1)
        i1, i2 = min(first + 1, last), min(first + 2, last)
        r0, r1 = at(packed, first * (first + 1) // 2), at(packed, i1 * (i1 + 1) // 2)
        r2, r3 = at(packed, i2 * (i2 + 1) // 2), at(packed, last * (last + 1) // 2)
        if transposed:
            for i in range(last, first - 1, -1):
                row = at(packed, i * (i + 1) // 2)
                x[i] /= row[i]
                for j in range(first, i):
                    x[j] -= row[j] * x[i]
            # In a short last block, a row that repeats counts once.
            w0, w1, w2, w3 = x[first], x[i1] * (i1 > first), x[i2] * (i2 > i1), x[last] * (last > i2)
            for j in range(first):
                x[j] -= w0 * r0[j] + w1 * r1[j] + w2 * r2[j] + w3 * r3[j]
        else:
            w0 = w1 = w2 = w3 = 0.0
            for j in range(first):
                w0, w1, w2, w3 = w0 + r0[j] * x[j], w1 + r1[j] * x[j], w2 + r2[j] * x[j], w3 + r3[j] * x[j]
            for i in range(first, last + 1):
                row, known = at(packed, i * (i + 1) // 2), (w0, w1, w2, w3)[i - first]
                for j in range(first, i):
                    known += row[j] * x[j]
                x[i] = (x[i] - known) / row[i]


@njit(types.void(_PACKED, float64[:, ::1], types.bool_), **COMPILE)
def solve_in_place(packed: Any, rows: Any, transposed: bool) -> None:
    """Panel by panel, each unpacked into the cache, so that most of the work is GEMM."""
    count, m = rows.shape
    if count <= _FEW_VECTORS:
        for i in range(count):
            _substitute(packed, at(rows, i * m), m, transposed)
        return
    panel, panels = np.empty((_PANEL, m)), (m + _PANEL - 1) // _PANEL
    for step in range(panels):
        start = _PANEL * (panels - 1 - step if transposed else step)
        width = min(_PANEL, m - start)
        for i in range(start, start + width):
            copy(at(packed, i * (i + 1) // 2), i + 1, at(panel, (i - start) * m))
        own = at(rows, start)
        if transposed:
            fortran("trsm", (LEFT, UPPER, NO, NO, width, count, 1.0, at(panel, start), m, own, m))
            fortran("gemm", (NO, NO, start, count, width, -1.0, panel, m, own, m, 1.0, rows, m))
        else:
            fortran("gemm", (TRANSPOSE, NO, width, count, start, -1.0, panel, m, rows, m, 1.0, own, m))
            fortran("trsm", (LEFT, UPPER, TRANSPOSE, NO, width, count, 1.0, at(panel, start), m, own, m))


@njit(types.void(_PACKED, float64[:, ::1], types.bool_), **COMPILE)
def multiply_in_place(packed: Any, rows: Any, transposed: bool) -> None:
    count, m = rows.shape
    option = NO if transposed else TRANSPOSE
    if count > _FEW_VECTORS:
        fortran("trmm", (LEFT, UPPER, option, NO, m, count, 1.0, unpack(packed, m), m, rows, m))
        return
    for i in range(count):
        fortran("tpmv", (UPPER, option, NO, m, packed, at(rows, i * m), 1))


@njit(float64[:, ::1](_PACKED, _STACK), **COMPILE)
def symmetric_by_row(packed: Any, rows: Any) -> Any:
    count, m = rows.shape
    out = np.empty((count, m))
    for i in range(count):
        fortran("spmv", (UPPER, m, 1.0, packed, at(rows, i * m), 1, 0.0, at(out, i * m), 1))
    return out

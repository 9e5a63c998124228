"""Compiled loops over the tiles of a strip. Blocks too small to repay a BLAS call are multiplied in place."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import float32, float64, int64, njit, types

from tlrdask.backends.blas import COMPILE, NO, TRANSPOSE, at, copy, fortran, readable

_REORDER = {"reassoc", "contract", "nsz"}
_REALS = (float32, float64)
_TABLE = readable(int64, 1)
_SMALL_CORE = 6000
_TINY_CORE = 12
_FEW_VECTORS = 4
_UPCAST_ROWS = 128


@njit(fastmath=_REORDER, **COMPILE)
def _inner_products(left: Any, rows: int, right: Any, columns: int, length: int, out: Any, zero: float) -> None:
    """out = left rightᵀ, three rows by three columns at a time so that the sums stay in registers."""
    for i in range(0, rows, 3):
        i1, i2 = min(i + 1, rows - 1), min(i + 2, rows - 1)
        for j in range(0, columns, 3):
            j1, j2 = min(j + 1, columns - 1), min(j + 2, columns - 1)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = zero
            for t in range(length):
                a0, a1, a2 = left[i * length + t], left[i1 * length + t], left[i2 * length + t]
                b0, b1, b2 = right[j * length + t], right[j1 * length + t], right[j2 * length + t]
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
            out[i * columns + j], out[i * columns + j1], out[i * columns + j2] = s00, s01, s02
            out[i1 * columns + j], out[i1 * columns + j1], out[i1 * columns + j2] = s10, s11, s12
            out[i2 * columns + j], out[i2 * columns + j1], out[i2 * columns + j2] = s20, s21, s22


@njit([real[::1](readable(real, 2), _TABLE, readable(real, 2), _TABLE) for real in _REALS], **COMPILE)
def cores(left: Any, left_counts: Any, right: Any, right_counts: Any) -> Any:
    """The blocks left_j right_jᵀ, one after another."""
    size = 0
    for j in range(len(left_counts)):
        size += left_counts[j] * right_counts[j]
    out = np.empty(size, left.dtype)
    m = left.shape[1]
    first_left = first_right = first_out = 0
    for j in range(len(left_counts)):
        rows, columns = left_counts[j], right_counts[j]
        a, b, c = at(left, first_left * m), at(right, first_right * m), at(out, first_out)
        if rows * columns > _SMALL_CORE:
            fortran("gemm", (TRANSPOSE, NO, columns, rows, m, 1.0, b, m, a, m, 0.0, c, columns))
        else:
            _inner_products(a, rows, b, columns, m, c, left.dtype.type(0))
        first_left, first_right, first_out = first_left + rows, first_right + columns, first_out + rows * columns
    return out


@njit(
    [types.void(readable(real, 1), _TABLE, _TABLE, types.bool_, readable(real, 2, "A"), real[:, :]) for real in _REALS],
    fastmath=_REORDER,
    **COMPILE,
)
def add_block_product(blocks: Any, out_counts: Any, x_counts: Any, transposed: bool, x: Any, out: Any) -> None:
    """out += C x for block-diagonal C, or for its transpose. Rows of x and out are contiguous."""
    width = x.shape[1]
    x_step, out_step = max(width, x.strides[0] // x.itemsize), max(width, out.strides[0] // out.itemsize)
    first_x = first_out = first_block = 0
    for j in range(len(out_counts)):
        rows, inner = out_counts[j], x_counts[j]
        block = at(blocks, first_block)
        if rows * inner > _TINY_CORE:
            option, step = (TRANSPOSE, rows) if transposed else (NO, inner)
            source, target = at(x, first_x * x_step), at(out, first_out * out_step)
            fortran("gemm", (NO, option, width, rows, inner, 1.0, source, x_step, block, step, 1.0, target, out_step))
        else:
            for i in range(rows):
                target = at(out, (first_out + i) * out_step)
                for k in range(inner):
                    source = at(x, (first_x + k) * x_step)
                    weight = block[k * rows + i] if transposed else block[i * inner + k]
                    for t in range(width):
                        target[t] += weight * source[t]
        first_x, first_out, first_block = first_x + inner, first_out + rows, first_block + rows * inner


@njit(
    [float64[:, ::1](readable(real, 2), _TABLE, _TABLE, readable(float64, 3)) for real in _REALS],
    fastmath=_REORDER,
    **COMPILE,
)
def pair(terms: Any, counts: Any, tiles: Any, vectors: Any) -> Any:
    _, k, m = vectors.shape
    out = np.empty((len(terms), k))
    wide = np.empty(_UPCAST_ROWS * m if k > _FEW_VECTORS else 0)
    stop = 0
    for j in range(len(counts)):
        start, stop = stop, stop + counts[j]
        x = at(vectors, tiles[j] * k * m)
        if k > _FEW_VECTORS:
            for first in range(start, stop, _UPCAST_ROWS):
                rows = min(_UPCAST_ROWS, stop - first)
                copy(at(terms, first * m), rows * m, at(wide, 0))
                fortran("gemm", (TRANSPOSE, NO, k, rows, m, 1.0, x, m, wide, m, 0.0, at(out, first * k), k))
            continue
        # Two terms at a time: one stream alone does not use a core's share of the memory's bandwidth.
        for i in range(start, stop, 2):
            next_i = min(i + 1, stop - 1)
            term, next_term = at(terms, i * m), at(terms, next_i * m)
            for column in range(k):
                total = next_total = 0.0
                for t in range(m):
                    total += term[t] * x[column * m + t]
                    next_total += next_term[t] * x[column * m + t]
                out[i, column], out[next_i, column] = total, next_total
    return out


@njit(
    [types.void(readable(real, 2), _TABLE, _TABLE, readable(float64, 2), float64[:, :, ::1]) for real in _REALS],
    fastmath=_REORDER,
    **COMPILE,
)
def spread(terms: Any, counts: Any, tiles: Any, weights: Any, vectors: Any) -> None:
    _, k, m = vectors.shape
    wide = np.empty(_UPCAST_ROWS * m if k > _FEW_VECTORS else 0)
    stop = 0
    for j in range(len(counts)):
        start, stop = stop, stop + counts[j]
        x = at(vectors, tiles[j] * k * m)
        if k > _FEW_VECTORS:
            for first in range(start, stop, _UPCAST_ROWS):
                rows = min(_UPCAST_ROWS, stop - first)
                copy(at(terms, first * m), rows * m, at(wide, 0))
                fortran("gemm", (NO, TRANSPOSE, m, k, rows, 1.0, wide, m, at(weights, first * k), k, 1.0, x, m))
            continue
        for i in range(start, stop, 2):
            next_i = min(i + 1, stop - 1)
            term, next_term = at(terms, i * m), at(terms, next_i * m)
            for column in range(k):
                weight, next_weight = weights[i, column], weights[next_i, column] if next_i > i else 0.0
                for t in range(m):
                    x[column * m + t] += weight * term[t] + next_weight * next_term[t]

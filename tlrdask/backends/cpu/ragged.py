"""Compiled loops over the tiles of a strip. Blocks too small to repay a BLAS call are multiplied in place."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import float32, float64, int64, njit, types

from tlrdask.backends.cpu.blas import COMPILE, NO, TRANSPOSE, at, copy, fortran, readable
from tlrdask.backends.cpu.simd import INNER_COLUMNS, INNER_ROWS, OUTER_ROWS, VECTOR_BYTES, inner_block, outer_block

_REORDER = {"reassoc", "contract", "nsz"}
_REALS = (float32, float64)
_TABLE = readable(int64, 1)
# Of C, x and the result. Only a core between two heads is float64.
_PRECISIONS = [(float64,) * 3, (float32,) * 3, (float32, float64, float32), (float32, float32, float64)]
_NARROW = 64
_FEW_VECTORS = 4
_UPCAST_ROWS = 128


@njit(types.uint8[::1](int64), **COMPILE)
def aligned_bytes(count: int) -> Any:
    """Numba aligns arrays to a vector, and NumPy does not. A load across two cache lines counts twice."""
    return np.empty(count, np.uint8)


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
        if min(rows, columns) > _NARROW or (m * left.itemsize < VECTOR_BYTES and rows * columns):
            a, b, c = at(left, first_left * m), at(right, first_right * m), at(out, first_out)
            fortran("gemm", (TRANSPOSE, NO, columns, rows, m, 1.0, b, m, a, m, 0.0, c, columns))
        else:
            # A block's rows lie far apart, as in `_far_rows`.
            gap = (rows + INNER_ROWS - 1) // INNER_ROWS
            for i in range(gap):
                for k in range(0, columns, INNER_COLUMNS):
                    shape = (rows - i + gap - 1) // gap, min(INNER_COLUMNS, columns - k), m
                    a, b = at(left, (first_left + i) * m), at(right, (first_right + k) * m)
                    inner_block(shape, a, b, at(out, first_out + i * columns + k), (gap * m, gap * columns))
        first_left, first_right, first_out = first_left + rows, first_right + columns, first_out + rows * columns
    return out


@njit(
    [
        types.void(readable(real, 1), _TABLE, _TABLE, types.bool_, readable(source, 2, "A"), target[:, :])
        for real, source, target in _PRECISIONS
    ],
    **COMPILE,
)
def add_block_product(blocks: Any, out_counts: Any, x_counts: Any, transposed: bool, x: Any, out: Any) -> None:
    """out += C x for block-diagonal C, or for its transpose, in C's precision. Rows of x and out are contiguous."""
    width, lanes = x.shape[1], VECTOR_BYTES // blocks.itemsize
    x_step, out_step = max(width, x.strides[0] // x.itemsize), max(width, out.strides[0] // out.itemsize)
    first_x = first_out = first_block = 0
    for j in range(len(out_counts)):
        rows, inner = out_counts[j], x_counts[j]
        steps = (1, rows) if transposed else (inner, 1)
        if width < lanes:
            for i in range(rows):
                for k in range(inner):
                    weight = blocks[first_block + i * steps[0] + k * steps[1]]
                    for t in range(width):
                        out[first_out + i, t] += weight * x[first_x + k, t]
        elif inner:
            for i in range(0, rows, OUTER_ROWS):
                for t in range(0, width, 2 * lanes):
                    shape = min(OUTER_ROWS, rows - i), min(2 * lanes, width - t), inner
                    source, target = at(x, first_x * x_step + t), at(out, (first_out + i) * out_step + t)
                    weights = at(blocks, first_block + i * steps[0])
                    outer_block(shape, weights, steps, source, target, (x_step, out_step))
        first_x, first_out, first_block = first_x + inner, first_out + rows, first_block + rows * inner


@njit(inline="always", **COMPILE)
def _far_rows(i: int, quarter: int, stop: int) -> tuple[int, int, int]:
    """Row i's counterparts in the other quarters, or i where there is none. Four long streams read twice as fast."""
    i1, i2, i3 = i + quarter, i + 2 * quarter, i + 3 * quarter
    return i1 if i1 < stop else i, i2 if i2 < stop else i, i3 if i3 < stop else i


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
        quarter = (stop - start + 3) // 4
        for i in range(start, start + quarter):
            i1, i2, i3 = _far_rows(i, quarter, stop)
            a, b, c, d = at(terms, i * m), at(terms, i1 * m), at(terms, i2 * m), at(terms, i3 * m)
            for column in range(k):
                s0 = s1 = s2 = s3 = 0.0
                for t in range(m):
                    entry = x[column * m + t]
                    s0, s1, s2, s3 = s0 + a[t] * entry, s1 + b[t] * entry, s2 + c[t] * entry, s3 + d[t] * entry
                out[i, column], out[i1, column], out[i2, column], out[i3, column] = s0, s1, s2, s3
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
        quarter = (stop - start + 3) // 4
        for i in range(start, start + quarter):
            i1, i2, i3 = _far_rows(i, quarter, stop)
            a, b, c, d = at(terms, i * m), at(terms, i1 * m), at(terms, i2 * m), at(terms, i3 * m)
            for column in range(k):
                w0, w1 = weights[i, column], weights[i1, column] * (i1 > i)
                w2, w3 = weights[i2, column] * (i2 > i), weights[i3, column] * (i3 > i)
                for t in range(m):
                    x[column * m + t] += w0 * a[t] + w1 * b[t] + w2 * c[t] + w3 * d[t]

"""Compiled work on diagonal tiles, which are kept as packed lower triangles."""

from __future__ import annotations

import math

import numpy as np
from numba import float64, int64, types

from tlrdask.backends.cpu.blas import NO, TRANSPOSE, UPPER, fortran
from tlrdask.backends.cpu.compiling import REORDER, doubles, entry, integers, linked, singles
from tlrdask.backends.cpu.copying import copy_block
from tlrdask.backends.cpu.simd import OUTER_ROWS, outer_strip
from tlrdask.backends.interface import NEGLIGIBLE

LANES_BYTES = 256
"""Of the vectors that are solved for side by side."""
LARGEST_IN_LANES = 2048
"""The lanes of a larger matrix leave the cache, and LAPACK factors it as fast."""


@linked(types.void(int64, int64, int64, float64))
def _divide(x: int, lanes: int, itemsize: int, pivot: float) -> None:
    if itemsize == 4:
        narrow, short = singles(x), np.float32(pivot)
        for t in range(lanes):
            narrow[t] = (narrow[t] / short + NEGLIGIBLE) - NEGLIGIBLE
    else:
        wide = doubles(x)
        for t in range(lanes):
            wide[t] /= pivot


@entry(types.bool_(*[int64] * 5))
def cholesky(matrix: int, size: int, itemsize: int, scratch: int, largest_in_lanes: int) -> bool:
    """Overwrite the lower triangle, and say if that worked. ``scratch`` takes `LANES_BYTES` for each row.

    A few rows at a time become lanes, as in `solve_stack`, and are solved for with the rows above and then each other.
    """
    if size > largest_in_lanes:
        if itemsize == 4:
            fortran("potrf", (UPPER, size, singles(matrix), size, integers(scratch)))
        else:
            fortran("potrf", (UPPER, size, doubles(matrix), size, integers(scratch)))
        return integers(scratch)[0] == 0
    step, line = LANES_BYTES, size * itemsize
    for start in range(0, size, step // itemsize):
        stop = min(size, start + step // itemsize)
        lanes, first = stop - start, 0
        copy_block(stop, lanes, scratch, step, itemsize, matrix + start * line, line, itemsize, 1, 0, 1.0)
        while first < stop:
            if first < start:
                rows, strip, across, along = min(OUTER_ROWS, start - first), matrix + first * line, line, itemsize
            else:
                rows, strip = min(OUTER_ROWS, stop - first), scratch + (first - start) * itemsize
                across, along = itemsize, step
            own = scratch + first * step
            outer_strip(
                itemsize, itemsize, 1, own, rows, lanes, first, own, step, strip, across, along, scratch, step, 0, -1.0
            )
            for i in range(rows):
                x, weights = own + i * step, strip + i * across + first * along
                outer_strip(itemsize, itemsize, 1, x, 1, lanes, i, x, 0, weights, 0, along, own, step, 0, -1.0)
                pivot = singles(weights + i * along)[0] if itemsize == 4 else doubles(weights + i * along)[0]
                if not 0 < pivot < math.inf:
                    return False
                _divide(x, lanes, itemsize, pivot if first < start else math.sqrt(pivot))
            first += rows
        copy_block(lanes, stop, matrix + start * line, line, itemsize, scratch, step, itemsize, 1, 0, 1.0)
    return True


@entry(types.void(*[int64] * 4, types.bool_))
def repack(packed: int, matrix: int, size: int, itemsize: int, packing: bool) -> None:
    for i in range(size):
        short, long = packed + 4 * i * (i + 1), matrix + itemsize * i * size
        if packing:
            copy_block(1, i + 1, short, 0, 8, long, 0, itemsize, 0, 0, 1.0)
        else:
            copy_block(1, i + 1, long, 0, itemsize, short, 0, 8, 0, 0, 1.0)
            for j in range((i + 1) * itemsize // 4, size * itemsize // 4):
                integers(long)[j] = 0


@entry(types.void(*[int64] * 4, types.bool_))
def multiply_vector(packed: int, size: int, x: int, symmetric_out: int, transposed: bool) -> None:
    """x ← L x or Lᵀ x; or, given a place for it, A x."""
    if symmetric_out:
        fortran("spmv", (UPPER, size, 1.0, doubles(packed), doubles(x), 1, 0.0, doubles(symmetric_out), 1))
    else:
        fortran("tpmv", (UPPER, NO if transposed else TRANSPOSE, NO, size, doubles(packed), doubles(x), 1))


@entry(types.void(int64, int64, int64, types.bool_), fastmath=REORDER)
def solve_vector(packed: int, size: int, vector: int, transposed: bool) -> None:
    """x ← L⁻¹ x or L⁻ᵀ x, reading four rows at a time, which draws more from memory than BLAS's one."""
    blocks, x = (size + 3) // 4, doubles(vector)
    for block in range(blocks):
        first = 4 * (blocks - 1 - block if transposed else block)
        last = min(first + 3, size - 1)
        i1, i2 = min(first + 1, last), min(first + 2, last)
        r0, r1 = doubles(packed + 4 * first * (first + 1)), doubles(packed + 4 * i1 * (i1 + 1))
        r2, r3 = doubles(packed + 4 * i2 * (i2 + 1)), doubles(packed + 4 * last * (last + 1))
        if transposed:
            for i in range(last, first - 1, -1):
                row = doubles(packed + 4 * i * (i + 1))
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
                row, known = doubles(packed + 4 * i * (i + 1)), (w0, w1, w2, w3)[i - first]
                for j in range(first, i):
                    known += row[j] * x[j]
                x[i] = (x[i] - known) / row[i]


@entry(types.void(*[int64] * 6, types.bool_, int64))
def solve_stack(
    packed: int, size: int, stack: int, out: int, count: int, itemsize: int, transposed: bool, scratch: int
) -> None:
    """The same for many vectors, which become the lanes of products with a few rows of L at a time.

    ``scratch`` takes `LANES_BYTES` and `OUTER_ROWS` entries for each row of L.
    """
    most, line, strip = LANES_BYTES // itemsize, size * itemsize, scratch + size * LANES_BYTES
    blocks = (size + OUTER_ROWS - 1) // OUTER_ROWS
    for start in range(0, count, most):
        vectors = min(most, count - start)
        # Whole vectors of lanes, the spare ones zero.
        step = (vectors * itemsize + 31) // 32 * 32
        lanes = step // itemsize
        for t in range(size * step // 8 if lanes > vectors else 0):
            doubles(scratch)[t] = 0.0
        copy_block(size, vectors, scratch, step, itemsize, stack + start * line, line, itemsize, 1, 0, 1.0)
        for block in range(blocks):
            first = OUTER_ROWS * (blocks - 1 - block if transposed else block)
            rows, own = min(OUTER_ROWS, size - first), scratch + first * step
            for i in range(first, first + rows):
                copy_block(1, i + 1, strip + (i - first) * line, 0, itemsize, packed + 4 * i * (i + 1), 0, 8, 0, 0, 1.0)
            if not transposed:
                ahead, pace = packed + 4 * (first + rows) * (first + rows + 1), 8 * rows * 64 // max(step, 64)
                outer_strip(
                    itemsize, itemsize, 1, ahead, rows, lanes, first, own, step,
                    strip, line, itemsize, scratch, step, pace, -1.0,
                )  # fmt: skip
            for turn in range(rows):
                i = rows - 1 - turn if transposed else turn
                x, pivot = own + i * step, strip + i * line + (first + i) * itemsize
                weights, along = (pivot + line, line) if transposed else (pivot - i * itemsize, itemsize)
                known = x + step if transposed else own
                outer_strip(itemsize, itemsize, 1, x, 1, lanes, turn, x, 0, weights, 0, along, known, step, 0, -1.0)
                _divide(x, lanes, itemsize, singles(pivot)[0] if itemsize == 4 else doubles(pivot)[0])
            for i in range(0, first if transposed else 0, OUTER_ROWS):
                outer_strip(
                    itemsize, itemsize, 1, own, OUTER_ROWS, lanes, rows, scratch + i * step, step,
                    strip + i * itemsize, itemsize, line, own, step, 0, -1.0,
                )  # fmt: skip
        copy_block(vectors, size, out + start * line, line, itemsize, scratch, step, itemsize, 1, 0, 1.0)

"""Compiled work on diagonal tiles, which are kept as packed lower triangles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import float64, int64, types

from tlrdask.backends.cpu.compiling import REORDER, doubles, entry, integers, linked, singles, words
from tlrdask.backends.cpu.copying import copy_block
from tlrdask.backends.cpu.intrinsics import record, stacked
from tlrdask.backends.cpu.pool import PART, cut, share, share_one
from tlrdask.backends.cpu.simd import OUTER_ROWS, VECTOR_BYTES, outer_strip
from tlrdask.backends.interface import NEGLIGIBLE
from tlrdask.backends.threads import SCRATCH_BYTES, THREADS

_LANES_BYTES = 256
"""Of the vectors that are solved for side by side."""
BANDS = 16
"""A product with a few vectors takes the rows in so many bands, each with a sum of its own."""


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


class _Cholesky(NamedTuple):
    matrix: int
    size: int
    itemsize: int
    height: int
    transposed: int
    """Each block of rows in turn, up to its diagonal, with a line of ``height`` entries for each column."""
    packed: int
    failed: int
    panel: int


@linked(int64(*[int64] * 7))
def _solve_panel(own: int, lanes: int, known: int, start: int, stop: int, step: int, itemsize: int) -> int:
    """These columns of a block of rows, given the block ``known`` that has their diagonal. Fails on a bad pivot."""
    for first in range(start, stop, OUTER_ROWS):
        rows, lines, weights = min(OUTER_ROWS, stop - first), own + first * step, known + (first - start) * itemsize
        outer_strip(
            itemsize, itemsize, 1, lines, rows, lanes, first, lines, step, weights, itemsize, step, own, step, 0, -1.0
        )
        for i in range(rows):
            x, recent = lines + i * step, weights + i * itemsize + first * step
            outer_strip(itemsize, itemsize, 1, x, 1, lanes, i, x, 0, recent, 0, step, lines, step, 0, -1.0)
            pivot = singles(recent + i * step)[0] if itemsize == 4 else doubles(recent + i * step)[0]
            if not 0 < pivot < math.inf:
                return 0
            _divide(x, lanes, itemsize, math.sqrt(pivot) if own == known else pivot)
    return 1


@linked(PART)
def _cholesky_part(arguments: int, block: int, begin: int, end: int, whole: int, scratch: int) -> None:
    """A block's share of a panel. The next block goes on to its diagonal, and the panel's own is written out."""
    if begin:
        return
    matrix, size, itemsize, height, transposed, packed, failed, panel = record(arguments, 1, _Cholesky)
    step, start = height * itemsize, block * height
    lanes = min(height, size - start)
    own = transposed + block * (block + 1) // 2 * height * step
    if panel < 0:
        source, line = matrix + start * size * itemsize, size * itemsize
        copy_block(start + lanes, lanes, own, step, itemsize, source, line, itemsize, 1, 0, 1.0)
    elif block > panel:
        known = transposed + panel * (panel + 1) // 2 * height * step
        _solve_panel(own, lanes, known, panel * height, (panel + 1) * height, step, itemsize)
    else:
        for first in range(0, start + lanes, height):
            for i in range(max(start, first), start + lanes):
                column, count = own + first * step + (i - start) * itemsize, min(height, i + 1 - first)
                row = doubles(packed + 4 * i * (i + 1) + 8 * first)
                for j in range(count):
                    row[j] = singles(column + j * step)[0] if itemsize == 4 else doubles(column + j * step)[0]
    if block == panel + 1 and not _solve_panel(own, lanes, own, start, start + lanes, step, itemsize):
        words(failed)[0] = 1


@entry(types.bool_(*[int64] * 7))
def cholesky(matrix: int, size: int, itemsize: int, height: int, transposed: int, packed: int, caller: int) -> bool:
    """Left-looking blocked Cholesky of a lower triangle into ``packed``. Says if it worked.

    Blocks of ``height`` rows are kept transposed, so that their rows are the lanes of the vector loops. The threads
    share the blocks below each panel of columns.
    """
    blocks = (size + height - 1) // height
    costs, failed = np.empty(blocks, np.int64), stacked((0,))
    for panel in range(-1, blocks):
        for block in range(blocks):
            if panel < 0 or block == panel:
                costs[block] = (block + 1) * height**2
            else:
                costs[block] = (block > panel) * (1 + (block == panel + 1)) * (panel + 2) * height**3 * itemsize // 256
        job = _Cholesky(matrix, size, itemsize, height, transposed, packed, failed, panel)
        share(caller, _cholesky_part, stacked(job), costs)
        if words(failed)[0]:
            return False
    return True


class _Repacking(NamedTuple):
    packed: int
    matrix: int
    size: int
    itemsize: int
    packing: int


@linked(PART)
def _repack_part(arguments: int, op: int, start: int, stop: int, whole: int, scratch: int) -> None:
    packed, matrix, size, itemsize, packing = record(arguments, 1, _Repacking)
    for i in range(cut(size, 1, start, whole), cut(size, 1, stop, whole)):
        short, long = packed + 4 * i * (i + 1), matrix + itemsize * i * size
        if packing:
            copy_block(1, i + 1, short, 0, 8, long, 0, itemsize, 0, 0, 1.0)
        else:
            copy_block(1, i + 1, long, 0, itemsize, short, 0, 8, 0, 0, 1.0)
            for j in range((i + 1) * itemsize // 4, size * itemsize // 4):
                integers(long)[j] = 0


@entry(types.void(*[int64] * 6))
def repack(packed: int, matrix: int, size: int, itemsize: int, packing: int, caller: int) -> None:
    share_one(caller, _repack_part, stacked(_Repacking(packed, matrix, size, itemsize, packing)), 1 + size * size // 3)


class _Vectors(NamedTuple):
    packed: int
    size: int
    vectors: int
    vector_count: int
    sums: int
    bands: int
    lower: int
    upper: int


@linked(PART, fastmath=REORDER)
def _multiply_band(arguments: int, band: int, start: int, stop: int, whole: int, scratch: int) -> None:
    if start:
        return
    packed, size, vectors, count, sums, bands, lower, upper = record(arguments, 1, _Vectors)
    for vector in range(count):
        x, y = doubles(vectors + 8 * vector * size), doubles(sums + 8 * (band * count + vector) * size)
        for i in range(int(size * math.sqrt(band / bands)), int(size * math.sqrt((band + 1) / bands))):
            row, own = doubles(packed + 4 * i * (i + 1)), x[i]
            total = row[i] * own
            if lower:
                for j in range(i):
                    total += row[j] * x[j]
            if upper:
                for j in range(i):
                    y[j] += row[j] * own
            y[i] = total


@entry(types.void(*[int64] * 9))
def multiply_vectors(
    packed: int, size: int, vectors: int, count: int, sums: int, bands: int, lower: int, upper: int, caller: int
) -> None:
    """L x, Lᵀ x, or with both flags A x: the sum over the first axis of ``sums``, which is zero on entry."""
    costs = np.empty(bands, np.int64)
    for band in range(bands):
        costs[band] = 1 + count * size * size // (4 * bands)
    share(caller, _multiply_band, stacked(_Vectors(packed, size, vectors, count, sums, bands, lower, upper)), costs)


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


class _Stack(NamedTuple):
    packed: int
    size: int
    stack: int
    out: int
    vector_count: int
    itemsize: int
    transposed: int
    grain: int


@linked(PART)
def _solve_part(arguments: int, op: int, begin: int, end: int, whole: int, scratch: int) -> None:
    packed, size, stack, out, count, itemsize, transposed, grain = record(arguments, 1, _Stack)
    lanes_bytes = min(_LANES_BYTES, (SCRATCH_BYTES // size - 8 * OUTER_ROWS) // 32 * 32)
    most, line, strip = lanes_bytes // itemsize, size * itemsize, scratch + size * lanes_bytes
    blocks = (size + OUTER_ROWS - 1) // OUTER_ROWS
    stop = cut(count, grain, end, whole)
    for start in range(cut(count, grain, begin, whole), stop, most):
        vectors = min(most, stop - start)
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


@entry(types.void(*[int64] * 8))
def solve_stack(
    packed: int, size: int, stack: int, out: int, count: int, itemsize: int, transposed: int, caller: int
) -> None:
    """The same for many vectors, which become the lanes of products with a few rows of L at a time."""
    # Each part converts all of L, so parts are narrow only where threads would otherwise be idle.
    is_narrow = count * itemsize < 4 * _LANES_BYTES * words(caller)[THREADS]
    grain = (2 * VECTOR_BYTES if is_narrow else _LANES_BYTES) // itemsize
    job = _Stack(packed, size, stack, out, count, itemsize, transposed, grain)
    share_one(caller, _solve_part, stacked(job), 1 + count * size * size * itemsize // 400)

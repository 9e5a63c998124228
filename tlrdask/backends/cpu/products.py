"""Ragged products. Large ones go to BLAS, and the others to `simd`, in pieces that stay in the cache."""

from __future__ import annotations

from typing import Any

from numba import float64, int64, types

from tlrdask.backends.cpu.blas import NO, TRANSPOSE, fortran
from tlrdask.backends.cpu.compiling import doubles, entry, linked, readable, singles
from tlrdask.backends.cpu.copying import copy_block
from tlrdask.backends.cpu.simd import INNER_COLUMNS, INNER_ROWS, OUTER_ROWS, VECTOR_BYTES, inner_block, outer_strip

_PIECE = 128 * 1024
"""Bytes of the operand that is read again and again."""
SCRATCH_BYTES = 4 * _PIECE
_LONGEST = 2048
_DEEPEST = 256
_STREAMS = 4
"""A product with one vector waits for memory, which serves a few long streams faster than one."""
NARROW = 128
"""Products with fewer rows or columns than this are faster without BLAS."""


@linked(types.void(*[int64] * 16, float64))
def _by_rows(
    rows: int, columns: int, depth: int, out: int, out_step: int, size: int, a: int, a_step: int, a_size: int,
    a_flag: int, b: int, b_step: int, b_size: int, b_flag: int, add: int, scratch: int, scale: float,
) -> None:  # fmt: skip
    """Each row of out as a sum of rows of b. Steps are in bytes, and a flag says that an operand is transposed."""
    strips = (rows + OUTER_ROWS - 1) // OUTER_ROWS
    a_row, a_column = (a_size, a_step) if a_flag else (a_step, a_size)
    converts = b_flag or b_size > size
    # With many rows, out leaves the cache between pieces, so they are narrow and deep.
    widest = _LONGEST if rows * columns * size <= 2 * _PIECE else 1024 // size
    for column in range(0, columns, widest):
        width = min(widest, columns - column)
        most = min(_DEEPEST, max(24, _PIECE // (width * size)))
        pieces, first = max(1, (depth + most - 1) // most), 0
        for piece in range(pieces):
            length = (depth - first) // (pieces - piece)
            right, step, stored = b + first * b_step + column * b_size, b_step, b_size
            # The next piece arrives while the strips of this one are computed.
            ahead, pace = (
                right + length * step,
                2 * VECTOR_BYTES * stored // (size * strips) * (0 < step <= 2 * width * stored),
            )
            if converts:
                source = b + column * b_step + first * b_size if b_flag else right
                right, step, stored, pace = scratch + _DEEPEST * 8 * OUTER_ROWS, width * size, size, 0
                copy_block(length, width, right, step, size, source, b_step, b_size, b_flag, 0, 1.0)
            row, adds = 0, add or piece
            for strip in range(strips):
                height = (rows - row) // (strips - strip)
                left, across, along = a + row * a_row + first * a_column, a_row, a_column
                if a_size != size:
                    copy_block(height, length, scratch, length * size, size, left, a_step, a_size, a_flag, 0, 1.0)
                    left, across, along = scratch, length * size, size
                target = out + row * out_step + column * size
                ahead = outer_strip(
                    size, stored, adds, ahead, height, width, length, target, out_step,
                    left, across, along, right, step, pace, scale,
                )  # fmt: skip
                row += height
            first += length


@linked(types.void(*[int64] * 14, float64))
def _by_dots(
    rows: int, columns: int, depth: int, out: int, out_row: int, size: int, a: int, a_step: int, a_size: int,
    b: int, b_step: int, b_size: int, add: int, scratch: int, scale: float,
) -> None:  # fmt: skip
    """Each entry of out as the dot product of two stored rows."""
    out_column = size
    symmetric = a == b and a_step == b_step and rows == columns and not add
    if columns > 4 * rows or (b_size < size and a_size == size):
        # It is a that streams by, and may be narrower than the result.
        rows, columns, out_row, out_column = columns, rows, out_column, out_row
        a, a_step, a_size, b, b_step, b_size = b, b_step, b_size, a, a_step, a_size
    for first in range(0, max(depth, 1), _LONGEST):
        length = min(_LONGEST, depth - first)
        line = max(length, 1) * size
        most = (2 * _PIECE // line) // INNER_COLUMNS * INNER_COLUMNS
        for column in range(0, columns, most):
            width = min(most, columns - column)
            right, right_step = b + column * b_step + first * b_size, b_step
            if b_size != size:
                copy_block(width, length, scratch + _PIECE, line, size, right, b_step, b_size, 0, 0, 1.0)
                right, right_step = scratch + _PIECE, line
            groups = (width + INNER_COLUMNS - 1) // INNER_COLUMNS
            for row in range(0, rows, INNER_ROWS):
                height = min(INNER_ROWS, rows - row)
                left, step, stored = a + row * a_step + first * a_size, a_step, a_size
                ahead, pace = left + INNER_ROWS * step, height * VECTOR_BYTES * stored // (2 * size * groups)
                if a_size > size:
                    copy_block(height, length, scratch, line, size, left, a_step, a_size, 0, 0, 1.0)
                    left, step, stored = scratch, line, size
                for j in range(0, min(width, row + height - column) if symmetric else width, INNER_COLUMNS):
                    target = out + row * out_row + (column + j) * out_column
                    ahead = inner_block(
                        size, stored, add or first, ahead, height, min(INNER_COLUMNS, width - j), length,
                        target, out_row, out_column, left, step, right + j * right_step, right_step, pace, scale,
                    )  # fmt: skip
    for row in range(1, rows if symmetric else 0):
        copy_block(row, 1, out + row * out_column, out_row, size, out + row * out_row, out_column, size, 0, 0, 1.0)


@entry(float64(readable(int64, 2), *[int64] * 5, float64, *[int64] * 3))
def multiply(
    table: Any,
    size: int,
    a_size: int,
    a_flag: int,
    b_size: int,
    b_flag: int,
    scale: float,
    add: int,
    scratch: int,
    narrow: int,
) -> float:
    flops = 0.0
    for t in range(table.shape[1]):
        rows, columns, depth = table[0, t], table[1, t], table[2, t]
        if not (rows and columns and (depth or not add)):
            continue
        flops += 2.0 * rows * columns * depth
        out, step, a, a_step, b, b_step = table[3, t], table[4, t], table[5, t], table[6, t], table[7, t], table[8, t]
        if min(rows, columns) >= narrow and a_size == b_size == size and min(depth, a_step, b_step) > 0:
            x, y, m, n, beta = TRANSPOSE if b_flag else NO, TRANSPOSE if a_flag else NO, columns, rows, 1.0 * add
            if size == 4:
                fortran(
                    "gemm", (x, y, m, n, depth, scale, singles(b), b_step, singles(a), a_step, beta, singles(out), step)
                )
            else:
                fortran(
                    "gemm", (x, y, m, n, depth, scale, doubles(b), b_step, doubles(a), a_step, beta, doubles(out), step)
                )
            continue
        step, a_step, b_step = step * size, a_step * a_size, b_step * b_size
        if b_flag and not a_flag and columns == 1 and b_size == size == 8 and rows >= _STREAMS:
            done, apart = rows - rows % _STREAMS, rows // _STREAMS
            for i in range(apart + rows - done):
                first, height = (i, _STREAMS) if i < apart else (done + i - apart, 1)
                inner_block(
                    8, a_size, add, a, height, 1, depth, out + first * step, apart * step, 8,
                    a + first * a_step, apart * a_step, b, b_step, 0, scale,
                )  # fmt: skip
        elif not b_flag and rows == 1 and a_size == size == 8 and depth >= _STREAMS:
            done, apart, along = depth - depth % _STREAMS, depth // _STREAMS, a_step if a_flag else 8
            for i in range(apart + depth - done):
                first, length = (i, _STREAMS) if i < apart else (done + i - apart, 1)
                outer_strip(
                    8, b_size, add or i, b, 1, columns, length, out, step,
                    a + first * along, 0, apart * along, b + first * b_step, apart * b_step, 0, scale,
                )  # fmt: skip
        elif b_flag and not a_flag:
            _by_dots(rows, columns, depth, out, step, size, a, a_step, a_size, b, b_step, b_size, add, scratch, scale)
        else:
            _by_rows(
                rows, columns, depth, out, step, size, a, a_step, a_size,
                a_flag, b, b_step, b_size, b_flag, add, scratch, scale,
            )  # fmt: skip
    return flops

"""Ragged products, by the loops of `simd`, in pieces that stay in the cache."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64, types

from tlrdask.backends.cpu.compiling import doubles, entry, linked, readable, singles
from tlrdask.backends.cpu.copying import copy_block
from tlrdask.backends.cpu.intrinsics import record, stacked
from tlrdask.backends.cpu.pool import PART, cut, share
from tlrdask.backends.cpu.simd import INNER_COLUMNS, INNER_ROWS, OUTER_ROWS, VECTOR_BYTES, inner_block, outer_strip

_PIECE = 128 * 1024
"""Bytes of the operand that is read again and again."""
_LONGEST = 2048
_DEEPEST = 256
_STREAMS = 4
"""A product with one vector waits for memory, which serves a few long streams faster than one."""
_STREAM_BYTES = 1024
"""Of each row of b, the least that a thread takes in such a product. Shorter runs are not fetched ahead."""
_GRAIN = 12
"""Threads share rows in multiples of this, which fill the loops' blocks."""


@linked(types.void(*[int64] * 18, float64))
def _by_rows(
    rows: int, columns: int, depth: int, out: int, out_step: int, size: int, a: int, a_step: int, a_size: int,
    a_flag: int, b: int, b_step: int, b_size: int, b_flag: int, add: int, scratch: int, widest: int, deepest: int,
    scale: float,
) -> None:  # fmt: skip
    """Each row of out as a sum of rows of b. Steps are in bytes, and a flag says that an operand is transposed.

    b is read in pieces of at most ``deepest`` rows and ``widest`` columns.
    """
    strips = (rows + OUTER_ROWS - 1) // OUTER_ROWS
    a_row, a_column = (a_size, a_step) if a_flag else (a_step, a_size)
    converts = b_flag or b_size > size
    for column in range(0, columns, widest):
        width = min(widest, columns - column)
        pieces, first = max(1, (depth + deepest - 1) // deepest), 0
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


@linked(types.void(*[int64] * 15, float64))
def _by_dots(
    rows: int, columns: int, depth: int, out: int, out_row: int, size: int, a: int, a_step: int, a_size: int,
    b: int, b_step: int, b_size: int, add: int, scratch: int, symmetric: int, scale: float,
) -> None:  # fmt: skip
    """Each entry of out as the dot product of two stored rows. If ``symmetric``, the lower triangle is enough."""
    out_column = size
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


@linked(types.void(*[int64] * 5))
def _mirror(matrix: int, step: int, size: int, first: int, last: int) -> None:
    """Copy what these rows have before the diagonal into their columns."""
    for start in range(first, last, 8):
        for j in range(min(start + 8, last)):
            for i in range(max(start, j + 1), min(start + 8, last)):
                if size == 4:
                    singles(matrix + j * step)[i] = singles(matrix + i * step)[j]
                else:
                    doubles(matrix + j * step)[i] = doubles(matrix + i * step)[j]


class _Products(NamedTuple):
    table: int
    operations: int
    size: int
    a_size: int
    a_flag: int
    b_size: int
    b_flag: int
    scale: float
    add: int


class _Product(NamedTuple):
    rows: int
    columns: int
    depth: int
    out: int
    out_step: int
    a: int
    a_step: int
    b: int
    b_step: int


@linked(PART)
def _multiply_part(arguments: int, op: int, start: int, stop: int, whole: int, scratch: int) -> None:
    """Some rows or some columns of a product. The order of each sum follows from the sizes of the whole."""
    table, count, size, a_size, a_flag, b_size, b_flag, scale, add = record(arguments, 1, _Products)
    all_rows, all_columns, depth, out, step, a, a_step, b, b_step = record(table + 8 * op, count, _Product)
    step, a_step, b_step = step * size, a_step * a_size, b_step * b_size
    is_dots = b_flag and not a_flag
    if is_dots and a == b and a_step == b_step and all_rows == all_columns and not add:
        # A Gram matrix: these rows up to the diagonal, and their mirror image.
        first = cut(all_rows, _GRAIN, int(np.sqrt(start / whole) * whole), whole)
        rows = cut(all_rows, _GRAIN, int(np.sqrt(stop / whole) * whole), whole) - first
        own, left = a + first * a_step, out + first * step
        square = left + first * size
        if rows:
            _by_dots(rows, first, depth, left, step, size, own, a_step, a_size, a, a_step, a_size, 0, scratch, 0, scale)
            _by_dots(
                rows, rows, depth, square, step, size, own, a_step, a_size, own, a_step, a_size, 0, scratch, 1, scale
            )
        _mirror(out, step, size, first, first + rows)
        return
    # Each part converts all of b that it needs, so then it had better have many rows.
    row_grain = 4 * _GRAIN if b_size > size or (a_flag and b_flag) else _GRAIN
    column_grain = _GRAIN if is_dots else 2 * VECTOR_BYTES // size
    if not is_dots and all_rows <= OUTER_ROWS:
        column_grain = _STREAM_BYTES // b_size
    rows, columns = all_rows, all_columns
    if whole > 1 and rows * column_grain > columns * row_grain:
        first = cut(rows, row_grain, start, whole)
        rows = cut(rows, row_grain, stop, whole) - first
        out += first * step
        a += first * (a_size if a_flag else a_step)
    elif whole > 1:
        first = cut(columns, column_grain, start, whole)
        columns = cut(columns, column_grain, stop, whole) - first
        out += first * size
        b += first * (b_step if b_flag else b_size)
    if not (rows and columns):
        return
    if is_dots and columns == 1 and b_size == size == 8 and rows >= _STREAMS and depth <= _LONGEST:
        done, apart = rows - rows % _STREAMS, rows // _STREAMS
        for i in range(apart + rows - done):
            first, height = (i, _STREAMS) if i < apart else (done + i - apart, 1)
            inner_block(
                8, a_size, add, a, height, 1, depth, out + first * step, apart * step, 8,
                a + first * a_step, apart * a_step, b, b_step, 0, scale,
            )  # fmt: skip
    elif not b_flag and all_rows == 1 and a_size == size == 8 and depth >= _STREAMS:
        done, apart, along = depth - depth % _STREAMS, depth // _STREAMS, a_step if a_flag else 8
        for i in range(apart + depth - done):
            first, length = (i, _STREAMS) if i < apart else (done + i - apart, 1)
            outer_strip(
                8, b_size, add or i, b, 1, columns, length, out, step,
                a + first * along, 0, apart * along, b + first * b_step, apart * b_step, 0, scale,
            )  # fmt: skip
    elif is_dots:
        _by_dots(rows, columns, depth, out, step, size, a, a_step, a_size, b, b_step, b_size, add, scratch, 0, scale)
    else:
        # With many rows, out leaves the cache between pieces, so they are narrow and deep.
        widest = _LONGEST if all_rows * all_columns * size <= 2 * _PIECE else 1024 // size
        deepest = min(_DEEPEST, max(24, _PIECE // (min(widest, all_columns) * size)))
        _by_rows(
            rows, columns, depth, out, step, size, a, a_step, a_size,
            a_flag, b, b_step, b_size, b_flag, add, scratch, widest, deepest, scale,
        )  # fmt: skip


@entry(float64(readable(int64, 2), *[int64] * 5, float64, int64, int64))
def multiply(
    table: Any, size: int, a_size: int, a_flag: int, b_size: int, b_flag: int, scale: float, add: int, caller: int
) -> float:
    count, products = table.shape[1], 0
    costs = np.empty(count, np.int64)
    for op in range(count):
        rows, columns, depth = table[0, op], table[1, op], table[2, op]
        products += rows * columns * depth
        # A core does about 64 float32 products in a nanosecond, and reads 32 bytes.
        nbytes = rows * (depth * a_size + columns * size) + depth * columns * b_size
        is_needed = rows * columns * (depth + 1 - add) > 0
        costs[op] = (40 + rows * columns * depth * size // 256 + nbytes // 32) * is_needed
    job = _Products(table.ctypes.data, count, size, a_size, a_flag, b_size, b_flag, scale, add)
    share(caller, _multiply_part, stacked(job), costs)
    return 2.0 * products

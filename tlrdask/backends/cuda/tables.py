"""From the interface's tables to the records that the kernels read: which blocks of a launch do which operation.

The host must stay ahead of the device, so the records of the frequent launches are written by compiled loops.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba import boolean, int64
from numba.extending import register_jitable

from tlrdask.backends.cpu.compiling import entry, readable


def _record(addresses: str, integers: str, reals: str = "", shorts: str = "") -> np.dtype:
    kinds = ((addresses, np.int64), (reals, np.float64), (integers, np.int32), (shorts, np.int16))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()])


# As the structs of the same names in kernels/.
PRODUCT = _record(
    "out left right", "rows columns depth out_step left_step right_step first_block", shorts="patch ranges"
)
COPY = _record("out source", "rows columns out_step source_step first_block unused")
ELIMINATION = _record("gram factor transform", "size most", reals="floor")
REDUCTION = _record("matrix transform", "rows columns", reals="floor")
COVARIANCE = _record("out x y", "rows columns out_step x_step y_step first_block")

_SMALL, _LARGE = 16, 64
LARGEST_PATCH = _LARGE * _LARGE
# A shorter range would save less than adding up the ranges costs.
_SHORTEST_RANGE = 128
_MOST_RANGES = 32
_UNCUT = 2**31
_COPY_SIDE = 32
_ENTRIES_OF_A_BLOCK = 2048


def products(table: np.ndarray, add: bool, resident: int) -> tuple[np.ndarray, int]:
    """The records of the products that have something to do, and the number of blocks.

    The device runs ``resident`` blocks at once. A launch in which any depth is cut has fewer than twice as many.
    """
    records = np.empty(table.shape[1], PRODUCT)
    count, blocks, work = _write_products(table, add, False, _UNCUT, records)
    if 0 < blocks < resident:
        count, blocks, _ = _write_products(table, add, False, _range_length(work, resident), records)
    if 0 < 2 * blocks < resident:
        # Some multiprocessors would still be idle. Small patches are more, though each loads more for its sums.
        count, blocks, work = _write_products(table, add, True, _UNCUT, records)
        if blocks < resident:
            count, blocks, _ = _write_products(table, add, True, _range_length(work, resident), records)
    return records[:count], blocks


def _range_length(work: int, resident: int) -> int:
    return max(_SHORTEST_RANGE, -(-work // resident))


@register_jitable
def _suits_large_patches(side: int) -> bool:
    """A small patch takes about a third more instructions for an entry, and pads the side less."""
    return 3 * _LARGE * -(-side // _LARGE) <= 4 * _SMALL * -(-side // _SMALL)


@entry((readable(int64, 2), boolean, boolean, int64, numba.from_dtype(PRODUCT)[::1]))
def _write_products(table: Any, add: bool, spread: bool, range_length: int, records: Any) -> tuple[int, int, int]:
    """Returns the numbers of records and of blocks, and the sum of all patches' depths."""
    count = blocks = work = deepest = 0
    for t in range(table.shape[1]):
        deepest = max(deepest, table[2, t])
    # Blocks start in order. With the deepest first, in classes a factor of two apart, the others fill the gaps.
    while deepest >= 0:
        below = deepest // 2 if deepest > _LARGE else -1
        for t in range(table.shape[1]):
            rows, columns, depth = table[0, t], table[1, t], table[2, t]
            if not (below < depth <= deepest and rows and columns and (depth or not add)):
                continue
            may_be_large = not spread or depth < _LARGE
            tall = may_be_large and _suits_large_patches(rows)
            wide = may_be_large and _suits_large_patches(columns)
            patches = (-rows // (_LARGE if tall else _SMALL)) * (-columns // (_LARGE if wide else _SMALL))
            op = records[count]
            op.rows, op.columns, op.depth = rows, columns, depth
            op.out, op.left, op.right = table[3, t], table[5, t], table[7, t]
            op.out_step, op.left_step, op.right_step = table[4, t], table[6, t], table[8, t]
            op.first_block = blocks
            op.patch = 2 * tall + wide
            op.ranges = min(max(1, -(-depth // range_length)), _MOST_RANGES)
            count += 1
            blocks += patches * op.ranges
            work += patches * depth
        deepest = below
    return count, blocks, work


def copies(table: np.ndarray, transposed: bool) -> tuple[np.ndarray, int]:
    """The records of the copies that have something to do, and the number of blocks."""
    records = np.empty(table.shape[1], COPY)
    count, blocks = _write_copies(table, transposed, records)
    return records[:count], blocks


@entry((readable(int64, 2), boolean, numba.from_dtype(COPY)[::1]))
def _write_copies(table: Any, transposed: bool, records: Any) -> tuple[int, int]:
    count, blocks = 0, 0
    for t in range(table.shape[1]):
        rows, columns = table[0, t], table[1, t]
        if rows and columns:
            op = records[count]
            op.rows, op.columns, op.first_block = rows, columns, blocks
            op.out, op.out_step, op.source, op.source_step = table[2, t], table[3, t], table[4, t], table[5, t]
            count += 1
            squares = (-rows // _COPY_SIDE) * (-columns // _COPY_SIDE)
            blocks += squares if transposed else -(-rows * columns // (_COPY_SIDE * _COPY_SIDE))
    return count, blocks


def eliminations(table: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """A record for each matrix, which is also a block."""
    records = np.empty(len(floors), ELIMINATION)
    records["size"], records["most"] = table[0], np.minimum(table[0], table[1])
    records["gram"], records["factor"], records["transform"] = table[2:]
    records["floor"] = floors
    return records


def reductions(table: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """A record for each matrix, which is also a block."""
    records = np.empty(len(floors), REDUCTION)
    records["rows"], records["columns"], records["matrix"], records["transform"] = table
    records["floor"] = floors
    return records


def covariances(table: np.ndarray) -> tuple[np.ndarray, int]:
    """The records of the operations that have entries, and the number of blocks."""
    table = table[:, np.flatnonzero(table[0] * table[1])]
    blocks = -(-table[0] * table[1] // _ENTRIES_OF_A_BLOCK)
    records, ends = np.empty(len(blocks), COVARIANCE), np.add.accumulate(blocks)
    for name, field in zip(("rows", "columns", "out", "out_step", "x", "x_step", "y", "y_step"), table, strict=True):
        records[name] = field
    records["first_block"] = ends - blocks
    return records, int(ends[-1]) if len(ends) else 0

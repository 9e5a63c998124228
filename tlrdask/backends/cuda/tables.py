"""From the interface's tables to the records that the kernels read: which blocks of a launch do which operation."""

from __future__ import annotations

import numpy as np


def _record(addresses: str, integers: str, reals: str = "") -> np.dtype:
    kinds = ((addresses, np.int64), (reals, np.float64), (integers, np.int32))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()])


# As the structs of the same names in kernels/.
PRODUCT = _record("out left right", "rows columns depth out_step left_step right_step first_block shape")
COPY = _record("out source", "rows columns out_step source_step first_block unused")
ELIMINATION = _record("gram factor transform", "size most", reals="floor")
REDUCTION = _record("matrix transform", "rows columns", reals="floor")
COVARIANCE = _record("out x y", "rows columns out_step x_step y_step first_block")

_SMALL, _LARGE = 16, 64
_COPY_SIDE = 32
_ENTRIES_OF_A_BLOCK = 2048


def products(table: np.ndarray, add: bool, multiprocessors: int) -> tuple[np.ndarray, int]:
    """The records of the products that have something to do, and the number of blocks."""
    busy = np.flatnonzero(table[0] * table[1] * (table[2] if add else 1))
    # Blocks start in order. With the longest first, the short ones fill the gaps at the end.
    table = table[:, busy[np.argsort(-table[2, busy], kind="stable")]]
    sizes, depth = table[:2], table[2]
    large = sizes > 2 * _SMALL
    blocks = _patches(sizes, large)
    if blocks.sum() < multiprocessors:
        # Large patches would leave part of the device idle. Small ones are more, and share out a long depth.
        large &= depth < _LARGE
        blocks = _patches(sizes, large)
    records, total = _records(PRODUCT, "rows columns depth out out_step left left_step right right_step", table, blocks)
    records["shape"] = 2 * large[0] + large[1]
    return records, total


def copies(table: np.ndarray, transposed: bool) -> tuple[np.ndarray, int]:
    """The records of the copies that have something to do, and the number of blocks."""
    table = table[:, np.flatnonzero(table[0] * table[1])]
    blocks = (-table[:2] // _COPY_SIDE).prod(axis=0) if transposed else -(-table[0] * table[1] // _COPY_SIDE**2)
    return _records(COPY, "rows columns out out_step source source_step", table, blocks)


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
    return _records(COVARIANCE, "rows columns out out_step x x_step y y_step", table, blocks)


def _patches(sizes: np.ndarray, large: np.ndarray) -> np.ndarray:
    down, across = -sizes // np.where(large, _LARGE, _SMALL)
    return down * across


def _records(kind: np.dtype, names: str, table: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, int]:
    records, ends = np.zeros(len(blocks), kind), np.add.accumulate(blocks)
    for name, field in zip(names.split(), table, strict=True):
        records[name] = field
    records["first_block"] = ends - blocks
    return records, int(ends[-1]) if len(ends) else 0

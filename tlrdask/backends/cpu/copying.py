"""Ragged copies, with conversion."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64, types

from tlrdask.backends.cpu.compiling import doubles, entry, linked, readable, singles
from tlrdask.backends.cpu.intrinsics import record, stacked
from tlrdask.backends.cpu.pool import PART, cut, share
from tlrdask.backends.interface import NEGLIGIBLE


@linked(types.void(*[int64] * 10, float64))
def copy_block(
    rows: int,
    columns: int,
    out: int,
    out_step: int,
    size: int,
    source: int,
    step: int,
    source_size: int,
    transposed: int,
    add: int,
    scale: float,
) -> None:
    """Steps are in bytes."""
    if transposed:
        # Eight columns at a time, so that the source's lines stay in the cache.
        for first in range(0, columns, 8):
            for i in range(rows):
                for j in range(first, min(first + 8, columns)):
                    at, target = source + j * step + i * source_size, out + i * out_step + j * size
                    value = scale * (singles(at)[0] if source_size == 4 else doubles(at)[0])
                    if size == 4:
                        singles(target)[0] = np.float32(value + singles(target)[0] if add else value) + NEGLIGIBLE
                        singles(target)[0] -= NEGLIGIBLE
                    else:
                        doubles(target)[0] = value + doubles(target)[0] if add else value
        return
    for i in range(rows):
        narrow, wide = singles(source + i * step), doubles(source + i * step)
        if size == 4:
            short = singles(out + i * out_step)
            for j in range(columns):
                rounded = np.float32(scale * (narrow[j] if source_size == 4 else wide[j]))
                short[j] = ((rounded + short[j] if add else rounded) + NEGLIGIBLE) - NEGLIGIBLE
        else:
            long = doubles(out + i * out_step)
            for j in range(columns):
                value = scale * (narrow[j] if source_size == 4 else wide[j])
                long[j] = value + long[j] if add else value


class _Copies(NamedTuple):
    table: int
    operations: int
    size: int
    source_size: int
    transposed: int
    scale: float
    add: int


class _Copy(NamedTuple):
    rows: int
    columns: int
    out: int
    out_step: int
    source: int
    step: int


@linked(PART)
def _copy_part(arguments: int, op: int, start: int, stop: int, whole: int, scratch: int) -> None:
    job = record(arguments, 1, _Copies)
    own = record(job.table + 8 * op, job.operations, _Copy)
    first, last = cut(own.rows, 1, start, whole), cut(own.rows, 1, stop, whole)
    out_step, step = own.out_step * job.size, own.step * job.source_size
    source = own.source + first * (job.source_size if job.transposed else step)
    copy_block(
        last - first, own.columns, own.out + first * out_step, out_step, job.size,
        source, step, job.source_size, job.transposed, job.add, job.scale,
    )  # fmt: skip


@entry(types.void(readable(int64, 2), int64, int64, int64, float64, int64, int64))
def copy(table: Any, size: int, source_size: int, transposed: int, scale: float, add: int, caller: int) -> None:
    count = table.shape[1]
    costs = np.empty(count, np.int64)
    for op in range(count):
        costs[op] = (table[0, op] * table[1, op] * (size + source_size) + 15) // 16
    job = _Copies(table.ctypes.data, count, size, source_size, transposed, scale, add)
    share(caller, _copy_part, stacked(job), costs)

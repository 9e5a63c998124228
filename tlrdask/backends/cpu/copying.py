"""Ragged copies, with conversion."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import float64, int64, types

from tlrdask.backends.cpu.compiling import doubles, entry, linked, readable, singles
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


@entry(types.void(readable(int64, 2), int64, int64, int64, float64, int64))
def copy(table: Any, size: int, source_size: int, transposed: int, scale: float, add: int) -> None:
    for t in range(table.shape[1]):
        out, out_step, source, step = table[2, t], table[3, t] * size, table[4, t], table[5, t] * source_size
        copy_block(table[0, t], table[1, t], out, out_step, size, source, step, source_size, transposed, add, scale)

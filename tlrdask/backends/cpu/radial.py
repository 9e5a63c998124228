"""Distances and the built-in covariances in one compiled, vectorized pass."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import float64, int64, njit, types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from tlrdask.backends.cpu.compiling import COMPILE, bits, doubles, entry, linked, readable, words
from tlrdask.backends.cpu.intrinsics import record, stacked
from tlrdask.backends.cpu.pool import PART, cut, share
from tlrdask.backends.interface import ADD, PIECE_BITS, PIECE_TERMS, TIMES, USERS_FUNCTION

_LOG2_E = 1 / math.log(2)
# ln 2 in two pieces, the first short enough that its multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
# (eʳ − 1 − r) / r² for |r| ≤ ln 2 / 2: its Taylor series, with the degree cut down in Chebyshev's basis.
_TAYLOR = Polynomial([1 / math.factorial(k) for k in range(2, 16)])
_SERIES = tuple(_TAYLOR.convert((-0.35, 0.35), Chebyshev).cutdeg(9).convert(kind=Polynomial).coef.tolist())
_UNDERFLOW = 700.0
_FRACTION_BITS = 52 - PIECE_BITS
_SMALLEST_PIVOT = 1e-14
_CHUNK = 512


@intrinsic
def _power_of_two(typing_context: Any, rounded: Any) -> Any:
    """2ᵏ, given the integer k in the low bits of a float."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        exponent = builder.add(builder.bitcast(args[0], word), word(1023))
        return builder.bitcast(builder.shl(exponent, word(52)), ir.DoubleType())

    return float64(float64), generate


@njit(float64(float64), fastmath={"contract"}, forceinline=True, **COMPILE)
def _decay(x: float) -> float:
    """exp(-x) for x >= 0, to an ulp or two. Unlike the C library's, it vectorizes."""
    rounded = _ROUNDER - x * _LOG2_E
    k = rounded - _ROUNDER
    r = (-x - k * _LN2_HIGH) - k * _LN2_LOW
    # Estrin's scheme: Horner's one long chain would leave the multipliers waiting.
    c, r2 = _SERIES, r * r
    high = (c[6] + c[7] * r) + r2 * (c[8] + c[9] * r)
    middle = (c[2] + c[3] * r) + r2 * (c[4] + c[5] * r)
    total = 1 + (r + r2 * ((c[0] + c[1] * r) + r2 * (middle + r2 * r2 * high)))
    return total * _power_of_two(rounded) if x < _UNDERFLOW else 0.0


class _Covariances(NamedTuple):
    table: int
    operations: int
    scales: int
    axes: int
    pieces: int
    piece_count: int
    first: int
    add: int
    nu: float
    variance: float


class _Covariance(NamedTuple):
    rows: int
    columns: int
    out: int
    out_step: int
    x: int
    x_step: int
    y: int
    y_step: int


@linked(PART, fastmath={"contract"})
def _covariance_part(arguments: int, op: int, begin: int, end: int, whole: int, scratch: int) -> None:
    """``scratch`` takes the squared distances of a chunk of a row."""
    table, operations, scales, axes, pieces, count, first, add, nu, variance = record(arguments, 1, _Covariances)
    own = record(table + 8 * op, operations, _Covariance)
    s, quadratic = doubles(scratch), (nu == 2.5) / 3
    for start in range(0, own.columns, _CHUNK):
        length = min(_CHUNK, own.columns - start)
        for i in range(cut(own.rows, 1, begin, whole), cut(own.rows, 1, end, whole)):
            for axis in range(axes):
                origin, inverse = doubles(own.x)[axis * own.x_step + i], doubles(scales)[axis]
                if axis and not inverse:
                    continue
                y = doubles(own.y + 8 * (axis * own.y_step + start))
                for j in range(length):
                    # Subtracting before scaling keeps distances exact far from the origin.
                    s[j] = ((origin - y[j]) * inverse) ** 2 + (s[j] if axis else 0.0)
            for j in range(length if count else 0):
                word = bits(s[j])
                c = doubles(pieces + 8 * PIECE_TERMS * min(max((word >> _FRACTION_BITS) - first, 0), count - 1))
                t = (word & (2**_FRACTION_BITS - 1)) * 0.5**_FRACTION_BITS - 0.5
                low, high, t2 = c[0] + t * c[1], c[4] + t * c[5], t * t
                s[j] = low + t2 * (c[2] + t * c[3] + t2 * (high + t2 * (c[6] + t * c[7])))
            target = own.out + 8 * (i * own.out_step + start)
            values = doubles(scratch + 8 * _CHUNK if add else target)
            if nu == USERS_FUNCTION:
                for j in range(length):
                    values[j] = variance * s[j]
            elif count or nu == math.inf:
                for j in range(length):
                    values[j] = variance * _decay(s[j] * (1.0 if count else 0.5))
            elif nu == 0.5:
                for j in range(length):
                    values[j] = variance * _decay(math.sqrt(s[j]))
            else:
                for j in range(length):
                    z = min(math.sqrt(2 * nu * s[j]), _UNDERFLOW)
                    values[j] = variance * ((1 + z + quadratic * z * z) * _decay(z))
            for j in range(length if add == ADD else 0):
                doubles(target)[j] += values[j]
            for j in range(length if add == TIMES else 0):
                doubles(target)[j] *= values[j]


@entry(types.void(readable(int64, 2), *[int64] * 6, float64, float64, int64))
def covariance(
    table: Any, scales: int, axes: int, pieces: int, count: int, first: int, add: int, nu: float, variance: float,
    caller: int,
) -> None:  # fmt: skip
    operations = table.shape[1]
    costs = np.empty(operations, np.int64)
    for op in range(operations):
        costs[op] = table[0, op] * table[1, op] * (3 if count else 1)
    job = _Covariances(table.ctypes.data, operations, scales, axes, pieces, count, first, add, nu, variance)
    share(caller, _covariance_part, stacked(job), costs)


class _Clusters(NamedTuple):
    points: int
    axes: int
    tile_size: int
    pivots: int
    most: int
    rows: int


@linked(PART, fastmath={"contract"})
def _pivots_of_one(arguments: int, op: int, start: int, stop: int, whole: int, scratch: int) -> None:
    if start:
        return
    points, axes, m, pivots, most, rows = record(arguments, 1, _Clusters)
    rows += 8 * op * most * m
    diagonal = doubles(scratch)
    for j in range(m):
        diagonal[j] = 1.0
    for step in range(most):
        chosen = 0
        for j in range(m):
            if diagonal[j] > diagonal[chosen]:
                chosen = j
        if not diagonal[chosen] > _SMALLEST_PIVOT:
            return
        words(pivots)[op * most + step] = chosen
        row = doubles(rows + 8 * step * m)
        for axis in range(axes):
            x = doubles(points + 8 * (op * axes + axis) * m)
            origin = x[chosen]
            for j in range(m):
                row[j] = (x[j] - origin) ** 2 + (row[j] if axis else 0.0)
        for j in range(m):
            row[j] = _decay(0.5 * row[j])
        for earlier in range(step):
            known = doubles(rows + 8 * earlier * m)
            weight = known[chosen]
            for j in range(m):
                row[j] -= weight * known[j]
        scale = 1 / math.sqrt(diagonal[chosen])
        for j in range(m):
            row[j] *= scale
            diagonal[j] -= row[j] * row[j]


@entry(types.void(readable(float64, 3), int64[:, ::1], float64[:, :, ::1], int64))
def gaussian_pivots(points: Any, pivots: Any, rows: Any, caller: int) -> None:
    """Pivoted Cholesky of exp(−‖x − y‖² / 2) on each cluster, whose points have a row for each axis.

    ``rows`` gets the factors. Pivots that are not found stay as they were.
    """
    clusters, axes, m = points.shape
    costs = np.empty(clusters, np.int64)
    for op in range(clusters):
        costs[op] = m * pivots.shape[1] ** 2 // 8 + 1
    job = _Clusters(points.ctypes.data, axes, m, pivots.ctypes.data, pivots.shape[1], rows.ctypes.data)
    share(caller, _pivots_of_one, stacked(job), costs)

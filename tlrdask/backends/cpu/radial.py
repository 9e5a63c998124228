"""Distances and the closed-form covariances in one compiled, vectorized pass."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, njit, types
from numba.extending import intrinsic

from tlrdask.backends.cpu.compiling import COMPILE, at, readable

_LOG2_E = 1 / math.log(2)
# ln 2 in two pieces, the first short enough that its multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
_TAYLOR = tuple(1 / math.factorial(k) for k in range(14))
_UNDERFLOW = 700.0


@intrinsic
def _power_of_two(typing_context: Any, rounded: Any) -> Any:
    """2ᵏ, given the integer k in the low bits of a float."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        exponent = builder.add(builder.bitcast(args[0], word), word(1023))
        return builder.bitcast(builder.shl(exponent, word(52)), ir.DoubleType())

    return float64(float64), generate


@njit(fastmath={"contract"}, inline="always", **COMPILE)
def _decay(x: float) -> float:
    """exp(-x) for x >= 0, to an ulp or two. Unlike the C library's, it vectorizes."""
    rounded = _ROUNDER - x * _LOG2_E
    k = rounded - _ROUNDER
    r = (-x - k * _LN2_HIGH) - k * _LN2_LOW
    # Estrin's scheme: Horner's one long chain would leave the multipliers waiting.
    c, r2 = _TAYLOR, r * r
    r4 = r2 * r2
    low = (c[2] + c[3] * r) + r2 * (c[4] + c[5] * r)
    middle = (c[6] + c[7] * r) + r2 * (c[8] + c[9] * r)
    high = (c[10] + c[11] * r) + r2 * (c[12] + c[13] * r)
    total = 1 + (r + r2 * (low + r4 * (middle + r4 * high)))
    return total * _power_of_two(rounded) if x < _UNDERFLOW else 0.0


@njit(
    types.float64[:, ::1](readable(float64, 2), readable(float64, 2), readable(float64, 1), float64, float64),
    fastmath={"contract"},
    **COMPILE,
)
def covariance(x: Any, y_by_axis: Any, inverse_scales: Any, nu: float, variance: float) -> Any:
    """The Matérn covariance for nu = 1/2, 3/2, 5/2 or infinity. For any other nu, the squared scaled distances."""
    axes, count = y_by_axis.shape
    out = np.empty((len(x), count))
    for i in range(len(x)):
        row = at(out, i * count)
        for j in range(count):
            row[j] = 0.0
        for axis in range(axes):
            origin, inverse, y = x[i, axis], inverse_scales[axis], at(y_by_axis, axis * count)
            for j in range(count):
                # Subtracting before scaling keeps distances exact far from the origin.
                row[j] += ((origin - y[j]) * inverse) ** 2
        if nu == 0.5:
            for j in range(count):
                row[j] = variance * _decay(math.sqrt(row[j]))
        elif nu == math.inf:
            for j in range(count):
                row[j] = variance * _decay(0.5 * row[j])
        elif nu == 1.5 or nu == 2.5:
            quadratic = 1 / 3 if nu == 2.5 else 0.0
            for j in range(count):
                r = min(math.sqrt(2 * nu * row[j]), _UNDERFLOW)
                row[j] = variance * ((1 + r + quadratic * r * r) * _decay(r))
    return out

"""Compiled work on one tile: orthogonalization and recompression."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import float64, int64, njit, types

from tlrdask.backends.cpu.blas import COMPILE, LEFT, NO, RIGHT, TRANSPOSE, UPPER, VECTORS, at, copy, fortran, readable

_STACK = readable(float64, 2)
# Eigenvalues of a Gram matrix below this share of the largest are mostly rounding.
_GRAM_RESOLUTION = 1e-13
# Terms this many cutoffs large are kept as they are; only the rest go through the eigensolver.
_SURELY_KEPT = 8.0


@njit(**COMPILE)
def _take(stack: Any, order: Any, start: int, stop: int, target: Any) -> None:
    """Copy the rows that LAPACK's pivots (counted from 1) name."""
    m = stack.shape[1]
    for i in range(start, stop):
        copy(at(stack, (order[i] - 1) * m), m, at(target, (i - start) * m))


@njit(**COMPILE)
def _pivoted_gram(stack: Any, floor: float, resolution: float) -> Any:
    """Pivoted Cholesky of stack stackᵀ down to pivots of ``floor``, or of ``resolution`` times the largest."""
    count, m = stack.shape
    gram = np.empty((count, count))
    fortran("syrk", (UPPER, TRANSPOSE, count, m, 1.0, stack, m, 0.0, gram, count))
    largest = 0.0
    for i in range(count):
        largest = max(largest, gram[i, i])
    order, status = np.empty(count, np.int32), np.zeros(2, np.int32)
    if largest > floor:
        stop, work = max(floor, resolution * largest), np.empty(2 * count)
        fortran("pstrf", (UPPER, count, gram, count, order, status, stop, work, at(status, 1)))
    else:
        for i in range(count):
            order[i] = i + 1
    return gram, order, np.int64(status[0]), largest


@njit(**COMPILE)
def _deflate(stack: Any, basis: Any) -> None:
    count, m = stack.shape
    rank = len(basis)
    if rank:
        weights = np.empty((count, rank))
        fortran("gemm", (TRANSPOSE, NO, rank, count, m, 1.0, basis, m, stack, m, 0.0, weights, rank))
        fortran("gemm", (NO, NO, m, count, rank, -1.0, basis, m, weights, rank, 1.0, stack, m))


@njit(**COMPILE)
def _normalize(stack: Any, triangle: Any, order: Any, count: int, target: Any) -> None:
    """target = L⁻¹ (the first pivot rows of the stack)"""
    m, step = stack.shape[1], len(triangle)
    _take(stack, order, 0, count, target)
    fortran("trtri", (UPPER, NO, count, triangle, step, np.empty(1, np.int32)))
    fortran("trmm", (RIGHT, UPPER, NO, NO, m, count, 1.0, triangle, step, target, m))


@njit(types.Tuple((float64[:, ::1], int64))(_STACK, _STACK, float64), **COMPILE)
def extend(basis: Any, samples: Any, cutoff: float) -> Any:
    """Pivoted Cholesky QR, in as many passes as the samples' range of sizes needs."""
    rank, m = basis.shape
    out = np.empty((rank + len(samples), m))
    copy(at(basis, 0), basis.size, at(out, 0))
    rest = samples.copy()
    while len(rest) and rank < m:
        _deflate(rest, out[:rank])
        triangle, order, found, largest = _pivoted_gram(rest, cutoff**2, _GRAM_RESOLUTION)
        found = min(found, m - rank)
        if not found:
            break
        resolved = _GRAM_RESOLUTION * largest <= cutoff**2
        if resolved and not rank:
            # The loss of orthogonality, weighted by the size of each direction, is far below the cutoff.
            _normalize(rest, triangle, order, found, out)
            return out[:found], len(rest) - found
        rough = np.empty((found, m))
        _normalize(rest, triangle, order, found, rough)
        _deflate(rough, out[:rank])
        # A vector that mostly vanishes here was rounding error along the basis.
        triangle, in_order, sound = np.empty((found, found)), np.empty(found, np.int32), np.zeros(1, np.int32)
        fortran("syrk", (UPPER, TRANSPOSE, found, m, 1.0, rough, m, 0.0, triangle, found))
        fortran("potrf", (UPPER, found, triangle, found, sound))
        kept = found if sound[0] == 0 else sound[0] - 1
        for i in range(kept):
            in_order[i] = i + 1
            if triangle[i, i] < 0.1:
                kept = i
                break
        if kept:
            _normalize(rough, triangle, in_order, kept, out[rank:])
        rank += kept
        used = max(kept, 1)
        if resolved and kept == found:
            return out[:rank], len(rest) - used
        remaining = np.empty((len(rest) - used, m))
        _take(rest, order, used, len(rest), remaining)
        rest = remaining
    return out[:rank], len(rest)


@njit(types.UniTuple(float64[:, ::1], 2)(_STACK, _STACK, readable(float64, 1)), **COMPILE)
def truncate(basis: Any, projection: Any, cutoffs: Any) -> Any:
    """Split the projection's rows as B₂ = X B₁ + R, keep the large B₁ whole, and cut R by its own Gram matrix.

    The tile is (Q₁ + Xᵀ Q₂)ᵀ B₁ + Q₂ᵀ R whatever the error in X, so no accuracy is lost to squaring.
    """
    count, m = basis.shape
    u, v = np.empty((count, m)), np.empty((count, m))
    if not count:
        return u, v
    triangle, order, large, _ = _pivoted_gram(projection, (_SURELY_KEPT * cutoffs[count - 1]) ** 2, 0.0)
    small = count - large
    _take(basis, order, 0, large, u)
    _take(projection, order, 0, large, v)
    if not small:
        return u, v
    small_basis, rest = np.empty((small, m)), np.empty((small, m))
    _take(basis, order, large, count, small_basis)
    _take(projection, order, large, count, rest)
    if large:
        x = at(triangle, large * count)
        fortran("trsm", (LEFT, UPPER, NO, NO, large, small, 1.0, triangle, count, x, count))
        fortran("gemm", (NO, NO, m, small, large, -1.0, v, m, x, count, 1.0, rest, m))
        fortran("gemm", (NO, TRANSPOSE, m, large, small, 1.0, small_basis, m, x, count, 1.0, u, m))
    vectors, values, work, status = (
        np.empty((small, small)),
        np.empty(small),
        np.empty(34 * small),
        np.empty(1, np.int32),
    )
    # Negated, so that the largest comes first.
    fortran("syrk", (UPPER, TRANSPOSE, small, m, -1.0, rest, m, 0.0, vectors, small))
    fortran("syev", (VECTORS, UPPER, small, vectors, small, values, work, len(work), status))
    if status[0]:
        raise np.linalg.LinAlgError("the eigensolver failed on a tile: its entries overflow or are not finite")
    kept = 0
    while kept < small and -values[kept] > cutoffs[large + kept] ** 2:
        kept += 1
    if kept:
        fortran("gemm", (NO, NO, m, kept, small, 1.0, small_basis, m, vectors, small, 0.0, at(u, large * m), m))
        fortran("gemm", (NO, NO, m, kept, small, 1.0, rest, m, vectors, small, 0.0, at(v, large * m), m))
    return u[: large + kept], v[: large + kept]


@njit(int64[::1](_STACK), fastmath={"reassoc", "contract"}, **COMPILE)
def skeleton(basis: Any) -> Any:
    """As many coordinates as the basis has vectors, from which those interpolate well: column-pivoted Gram-Schmidt."""
    rank, m = basis.shape
    # Choosing needs few digits, and each step reads the whole basis.
    single = basis.astype(np.float32)
    chosen, left, shadow = np.empty(rank, np.int64), np.zeros(m, np.float32), np.empty(m, np.float32)
    directions, weights = np.empty((rank, rank), np.float32), np.empty(rank, np.float32)
    for i in range(rank):
        for t in range(m):
            left[t] += single[i, t] ** 2
    for step in range(rank):
        best, largest = 0, left[0]
        for t in range(m):
            if left[t] > largest:
                best, largest = t, left[t]
        chosen[step], direction = best, at(directions, step * rank)
        for i in range(rank):
            direction[i] = single[i, best] / np.sqrt(largest)
        fortran("gemv", (TRANSPOSE, rank, step, 1.0, directions, rank, direction, 1, 0.0, weights, 1))
        fortran("gemv", (NO, rank, step, -1.0, directions, rank, weights, 1, 1.0, direction, 1))
        fortran("gemv", (NO, m, rank, 1.0, single, m, direction, 1, 0.0, shadow, 1))
        for t in range(m):
            left[t] -= shadow[t] ** 2
        left[best] = -1.0
    return chosen

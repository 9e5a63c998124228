"""The diagonal step: factor S = A_kk − Σⱼ L_kj Σⱼ L_kjᵀ as G Σ Gᵀ. It is all that Cholesky and LDLᵀ differ in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from tlrdask.backends import Array, Backend
from tlrdask.backends.blocks import ALL, SINGLE, Blocks, copy, multiply, product
from tlrdask.errors import NotPositiveDefiniteError
from tlrdask.linalg.accuracy import EPSILON, Accuracy
from tlrdask.linalg.ara import compress_dense
from tlrdask.linalg.expressions import LowRankSums
from tlrdask.linalg.phase import complex_phase
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.panel import (
    Diagonal,
    MatrixColumn,
    MatrixPanel,
    Mixing,
    both_halves,
    from_halves,
    mirrored,
    whole_diagonal,
)
from tlrdask.tiles.shard import CurrentRow
from tlrdask.tiles.work import Work

# Growth is large when it is above this and its rounding errors exceed the tolerance.
LARGE_GROWTH = 100.0
_REPAIRABLE = 2.0
_SAFE_PIVOT = 64 * 2.0**-24
# A lower triangle is computed in strips of this many rows.
_STRIP = 128
NO_PIVOTING = (
    "There is no pivoting between tiles: try another tile_size or another order of the rows, with any zero block last."
)


def factor_diagonal(spec: FactorSpec, current: CurrentRow, panel: MatrixPanel) -> Diagonal:
    backend, work, size = spec.backend, work_ahead(panel), spec.layout.size(current.index)
    notes = {"shift": spec.shift_for(panel), "rounding": spec.accuracy(panel).rounding * panel.unit}
    with work.phase("diagonal") as phase:
        norm, mixing = panel.norm + notes["shift"] / panel.unit, None
        found = _in_single(spec, current, panel, notes) or backend.cholesky(_updated(spec, current, panel, notes))
        packed, roots = found or (None, None)
        phase.flops += size**3 / 3
        # A failure has overwritten the tile, and is too rare to keep a copy for.
        if spec.method == "cholesky" and packed is None:
            tile = mirrored(_updated(spec, current, panel, notes))
            (packed, roots), notes["repair"] = _repaired(spec, current, panel, tile)
            norm += notes["repair"] / panel.unit
        pivots = None if roots is None else roots**2
        if spec.method == "ldl":
            notes["growth"] = checked_growth(spec, current.index, current.heaviest_term() ** 2, panel)
            norm = max(norm, notes["growth"] * panel.norm)
            noise = size * EPSILON * norm
            if pivots is None or pivots.min() <= noise:
                tile = _updated(spec, current, panel, notes)
                # A flipped tile is never definite, so each one comes here.
                if spec.form.is_flipped:
                    notes["phase"] = complex_phase(mirrored(backend.to_host(tile)), is_flipped=True)
                packed, mixing, pivots = _bunch_kaufman(backend, tile, noise)
            _check_pivots(spec, current, pivots)
            notes["smallest_pivot"] = float(pivots.min()) * panel.unit
        assert pivots is not None
        with np.errstate(divide="ignore"):
            log_determinant = float(np.log(pivots).sum())
    return Diagonal(
        size, packed, mixing, panel.unit, spec.tol_for(panel), log_determinant, math.sqrt(norm), notes, work
    )


def _in_single(
    spec: FactorSpec, current: CurrentRow, panel: MatrixPanel, notes: dict[str, float]
) -> tuple[Array, np.ndarray] | None:
    """The Cholesky factor by float32, if its rounding is far below both the tolerance and the pivots."""
    norm = panel.norm + notes["shift"] / panel.unit
    # The first tile is exact otherwise, and may be the only one.
    if spec.compensate or current.oversized or not len(current.order) or norm >= spec.accuracy(panel).single_limit():
        return None
    found = spec.backend.cholesky(_updated(spec, current, panel, notes, np.float32))
    return found if found and found[1].min() ** 2 > _SAFE_PIVOT * norm else None


def _updated(
    spec: FactorSpec, current: CurrentRow, panel: MatrixPanel, notes: dict[str, float], dtype: type = np.float64
) -> Array:
    """The lower triangle of S, with the shift and the compensation."""
    size, added = spec.layout.size(current.index), notes["shift"] / panel.unit
    tile = spec.backend.unpack(panel.diagonal, size, dtype)
    if spec.compensate and len(current.order):
        compensation = _subtract_compensated(spec, current, tile, spec.accuracy(panel))
        notes["compensation"] = float(compensation.max()) * panel.unit
        added = added + compensation
    else:
        update_dense(current, tile, first=panel.subtracted)
    if spec.compensate or added:
        tile.reshape(-1)[:: size + 1] += added
    return tile


def update_dense(current: CurrentRow, tile: Array, upper: CurrentRow | None = None, first: int = 0) -> None:
    """updateDense: take Σⱼ L_kj Σⱼ L_kjᵀ from the lower triangle of ``tile``. What is above it is left undefined.

    Given the ``upper`` row, of Uᵀ, take Σⱼ L_kj U_jk from the whole tile. The sum starts at j = ``first``.
    """
    right = upper or current
    rows = current.low_rank, right.signed
    x, y = (row.window(first, len(current.order) - first) for row in rows) if first else rows
    size, out, left = len(tile), Blocks.of(tile), [run.as_batch() for run in x.runs]
    update = LowRankSums((), left, y.runs, np.zeros(1), (), current.oversized or right.oversized)
    starts = np.arange(0, size, _STRIP)
    heights = np.minimum(_STRIP, size - starts)
    widths = starts + heights if upper is None else np.full(len(starts), size)
    target = out.row_range(starts, heights)
    u_right = [run.as_batch().u for run in y.runs]
    for weights, u in update.through_couplings(ALL, update.couple(ALL), u_right):
        strips, columns = u.T.row_range(starts, heights), weights.column_range(0, widths)
        if weights.itemsize >= out.itemsize:
            multiply(target, strips, columns, -1.0, add=True)
        else:
            copy(target, product(strips, columns, SINGLE), -1.0, add=True)


def updated_ahead(spec: FactorSpec, column: MatrixColumn, rows: Sequence[CurrentRow]) -> MatrixColumn:
    """The column's diagonal tile alone, less the update from an unfinished row of L, and in LU from one of Uᵀ."""
    backend, size, work = spec.backend, spec.layout.size(rows[0].index), Work()
    with work.phase("diagonal"):
        tile = whole_diagonal(column, size) if len(rows) == 2 else backend.unpack(both_halves(column)[0].diagonal, size)
        update_dense(rows[0], tile, rows[1] if len(rows) == 2 else None)
        triangles = [backend.pack(side) for side in (tile, tile.T)[: len(rows)]]
    nothing, count = LowRankTiles.empty(backend, spec.layout.tile_size), len(rows[0].order)
    return from_halves(
        [
            replace(panel, diagonal=packed, low_rank=nothing, work=work, subtracted=count)
            for panel, packed in zip(both_halves(column), triangles, strict=False)
        ]
    )


def work_ahead(panel: MatrixPanel) -> Work:
    """New counters, which start with what `updated_ahead` did."""
    return Work() + panel.work if panel.subtracted else Work()


def _subtract_compensated(spec: FactorSpec, current: CurrentRow, tile: Array, accuracy: Accuracy) -> Array:
    """Subtract the update D, and return the row sums of |D − D̄| for the diagonal, where D̄ is D compressed.

    The tile then exceeds A_kk − D̄ by a diagonally dominant matrix, which makes up for what compression drops.
    """
    xp = spec.backend.xp
    negated = xp.zeros(tile.shape)
    update_dense(current, negated)
    tile += negated
    negated = xp.ascontiguousarray(mirrored(negated))
    update = Blocks.of(negated[None])
    u, v = compress_dense(update, accuracy, (spec.seed, len(tile)), guess=len(tile) // 8)
    multiply(update, u.T, v, -1.0, add=True)
    return xp.abs(negated).sum(axis=1)


def _repaired(spec: FactorSpec, current: CurrentRow, panel: MatrixPanel, tile: Array) -> tuple[Any, float]:
    """Modified Cholesky (Algorithm 8): lift the eigenvalues that compression may have lowered. Also gives ‖change‖₂."""
    backend, error = spec.backend, spec.compression_error(panel)
    deficit = math.inf
    if bool(backend.xp.isfinite(tile).all()):
        values, vectors = backend.eigenpairs(tile)
        deficit = -float(values[0]) * panel.unit
    if deficit <= _REPAIRABLE * error:
        lift = backend.xp.maximum(error / panel.unit - values, 0.0)
        lower = backend.cholesky(tile + (vectors * lift) @ vectors.T)
        if lower is not None:
            return lower, max(error + deficit, 0.0)
    raise NotPositiveDefiniteError(
        f"the matrix is not positive definite at this tolerance: diagonal tile {current.index} of {spec.layout.tiles} "
        f"has an eigenvalue of {-deficit:.3g} after its update, and compression explains at most "
        f"{_REPAIRABLE * error:.3g}. If the matrix is semidefinite (a smooth kernel, repeated points), add a nugget, "
        f"pass shift='auto' or lower tol. If it is indefinite, use ldl."
    )


def checked_growth(spec: FactorSpec, index: int, largest: float, panel: MatrixPanel) -> float:
    """How much larger than the matrix's own tiles the ``largest`` term in the update of a diagonal tile is."""
    # A column of zeros has no size of its own to compare with.
    growth = largest / panel.norm if panel.norm else 1.0
    rounding = EPSILON * largest * panel.unit
    if not (growth <= LARGE_GROWTH or rounding <= LARGE_GROWTH * spec.tol_for(panel)):
        name = "LU" if spec.method == "lu" else "LDLᵀ"
        raise np.linalg.LinAlgError(
            f"{name} is unstable on this matrix: the update of diagonal tile {index} is {growth:.3g} times the "
            f"size of the matrix, a growth that leaves rounding errors of {rounding:.3g}, far above tol. "
            f"An earlier diagonal tile is nearly singular. {NO_PIVOTING}"
        )
    return growth


def _bunch_kaufman(backend: Backend, tile: Array, noise: float) -> tuple[Array, Mixing, np.ndarray]:
    """P L D Lᵀ Pᵀ on the host, with D = M Σ Mᵀ. Also returns the magnitudes of D's eigenvalues."""
    size = len(tile)
    lower, diagonal, below, order = _sytrf(backend.to_host(tile))
    first = np.flatnonzero(below)
    second, partner = first + 1, np.arange(size)
    partner[first], partner[second] = second, first
    blocks = np.stack([diagonal[first], below[first], below[first], diagonal[second]], axis=1).reshape(-1, 2, 2)
    block_values, rotations = np.linalg.eigh(blocks)
    values, own, other = diagonal.copy(), np.ones(size), np.zeros(size)
    values[first], values[second] = block_values.T
    own[first], other[first], other[second], own[second] = rotations.reshape(-1, 4).T
    values[np.abs(values) <= noise] = 0.0
    roots = np.sqrt(np.where(values == 0, 1.0, np.abs(values)))
    forward = backend.asarray(np.stack([own * roots, other * roots[partner]]))
    inverse = backend.asarray(np.stack([own / roots, other[partner] / roots]))
    mixing = Mixing(order, partner, forward, inverse, np.sign(values).astype(np.int8))
    return backend.pack(backend.asarray(lower)), mixing, np.abs(values)


def _sytrf(tile: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The unit triangle, D's diagonal and subdiagonal, and the order of the rows.

    `scipy.linalg.ldl` gives the same, but spends longer than LAPACK on rearranging it in Python.
    """
    size = len(tile)
    packed, swaps, _ = scipy.linalg.lapack.dsytrf(tile, lower=1, lwork=64 * size)
    lower, below, _ = scipy.linalg.lapack.dsyconv(packed, swaps, lower=1, overwrite_a=1)
    order, i = list(range(size)), 0
    while i < size:
        # A negative entry marks a 2 x 2 block, whose second row is the one swapped.
        i += int(swaps[i] < 0)
        j = abs(int(swaps[i])) - 1
        order[i], order[j] = order[j], order[i]
        i += 1
    diagonal = lower.diagonal().copy()
    np.fill_diagonal(lower, 1.0)
    return lower, diagonal, below, np.array(order, np.int64)


def _check_pivots(spec: FactorSpec, current: CurrentRow, pivots: np.ndarray) -> None:
    # Nothing is divided by the last tile, so there a zero pivot only says that the matrix is singular.
    is_last = len(current.order) == spec.layout.tiles - 1
    if not np.isfinite(pivots).all() or (pivots.min() == 0 and not is_last):
        raise np.linalg.LinAlgError(
            f"diagonal tile {current.index} of {spec.layout.tiles} is singular after its update, so LDLᵀ cannot go on. "
            f"If the matrix itself is singular (repeated points), add a nugget. {NO_PIVOTING}"
        )

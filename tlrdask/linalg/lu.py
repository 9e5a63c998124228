"""The diagonal step of LU: factor S = A_kk − Σⱼ L_kj U_jk as G Hᵀ, with partial pivoting.

With S = P L D U and unit triangles, G = P L √|D| and H = Uᵀ sign(D) √|D|. So L and Uᵀ have the scale of a Cholesky
factor, and its thresholds suit them. The tiles below are `tlrdask.linalg.step`'s, once for each of the two:

    L_ik  H_kᵀ = A_ik  − Σⱼ L_ij  (Uᵀ)_kjᵀ
    Uᵀ_ik G_kᵀ = Aᵀ_ik − Σⱼ Uᵀ_ij L_kjᵀ
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from tlrdask.backends import Array
from tlrdask.linalg.accuracy import EPSILON
from tlrdask.linalg.diagonal import NO_PIVOTING, checked_growth, update_dense, work_ahead
from tlrdask.linalg.phase import complex_phase, phase_of
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.panel import Diagonal, Halves, MatrixPanel, both_halves, whole_diagonal
from tlrdask.tiles.shard import CurrentRow

_POWER_ITERATIONS = 3


def factor_lu_diagonal(
    spec: FactorSpec, lower: CurrentRow, upper: CurrentRow, column: MatrixPanel | Halves[MatrixPanel]
) -> Halves[Diagonal]:
    """``lower`` and ``upper`` are row k of L and of Uᵀ. LAPACK factors the tile on the host, whatever the device."""
    panel = max(both_halves(column), key=lambda half: half.norm)
    backend, size, work = spec.backend, spec.layout.size(lower.index), work_ahead(panel)
    with work.phase("diagonal") as phase:
        growth = checked_growth(spec, lower.index, lower.heaviest_term() * upper.heaviest_term(), panel)
        norm = panel.norm * max(1.0, growth)
        tile = whole_diagonal(column, size)
        update_dense(lower, tile, upper, panel.subtracted)
        tile = backend.to_host(tile)
        factors, swaps, _ = lapack.dgetrf(tile)
        pivots = factors.diagonal().copy()
        _check_pivots(spec, lower.index, np.abs(pivots), size * EPSILON * norm)
        roots = np.sqrt(np.abs(pivots))
        g = np.tril(factors, -1) * roots
        np.fill_diagonal(g, roots)
        h = np.tril(factors.T) / roots
        notes = {
            "rounding": spec.accuracy(panel).rounding * panel.unit,
            "growth": growth,
            "smallest_pivot": float(roots.min()) ** 2 * panel.unit,
            "phase": complex_phase(tile) if spec.form.is_complex else phase_of(pivots, swaps),
        }
        scale = max(math.sqrt(norm), _norm(g), _norm(h))
        packed: list[Array] = [backend.pack(backend.asarray(triangle)) for triangle in (g, h)]
        phase.flops += 2 * size**3 / 3
    shared = panel.unit, spec.tol_for(panel), float(np.log(roots).sum()), scale
    return Halves(
        Diagonal(size, packed[0], None, *shared, notes, work, _order(swaps)), Diagonal(size, packed[1], None, *shared)
    )


def _check_pivots(spec: FactorSpec, index: int, magnitudes: np.ndarray, noise: float) -> None:
    if not (np.isfinite(magnitudes).all() and magnitudes.min() > noise):
        raise np.linalg.LinAlgError(
            f"diagonal tile {index} of {spec.layout.tiles} is singular after its update, so LU cannot go on. "
            f"The matrix itself may be singular. {NO_PIVOTING}"
        )


def _order(swaps: np.ndarray) -> np.ndarray:
    """Row i of the triangles' product is row ``order[i]`` of the tile."""
    order = list(range(len(swaps)))
    for i, j in enumerate(swaps.tolist()):
        order[i], order[j] = order[j], order[i]
    return np.array(order, np.int64)


def _norm(matrix: np.ndarray) -> float:
    """The 2-norm, from below."""
    x = np.random.default_rng(0).standard_normal(len(matrix))
    for _ in range(_POWER_ITERATIONS):
        x = matrix @ (x / np.linalg.norm(x))
        x = x / np.linalg.norm(x) @ matrix
    return float(np.linalg.norm(x))

"""The angle of a diagonal tile's determinant, in half turns."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack


def phase_of(pivots: np.ndarray, swaps: np.ndarray) -> float:
    """From LAPACK's LU. For a real tile it is exactly 0 or 1."""
    exchanges = np.count_nonzero(swaps != np.arange(len(swaps)))
    return float((np.angle(pivots) / np.pi).sum() + exchanges) % 2


def complex_phase(tile: np.ndarray, *, is_flipped: bool = False) -> float:
    """The real determinant is ±|det|² and has lost the angle, so the complex tile is factored too."""
    sign = -1.0 if is_flipped else 1.0
    real = tile[::2, ::2] + sign * tile[1::2, 1::2]
    imaginary = sign * tile[1::2, ::2] - tile[::2, 1::2]
    factors, swaps, _ = lapack.zgetrf(real + 1j * imaginary, overwrite_a=True)
    return phase_of(factors.diagonal(), swaps)

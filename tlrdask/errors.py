"""The exceptions and warnings of tlrdask."""

from __future__ import annotations

import numpy as np


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """A Cholesky factorization met a diagonal tile that is indefinite by more than compression explains."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked: a repair, growth in LDLᵀ, a ``tol`` below rounding, no convergence."""


class CompressionWarning(UserWarning):
    """A matrix takes about as much memory in tile low rank form as it would dense. The result is still right."""

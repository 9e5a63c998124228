"""The exceptions and warnings of tlrdask."""

from __future__ import annotations

import numpy as np


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """A Cholesky factorization met a diagonal tile that is indefinite by more than compression explains."""


class AccuracyWarning(UserWarning):
    """A result is usable, but less accurate than was asked: a repair, element growth, or no convergence."""


class CompressionWarning(UserWarning):
    """A matrix takes about as much memory in tile low rank form as it would dense."""

"""The exact Gaussian likelihood, with the trend profiled out."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from tlrdask.backends import Device
from tlrdask.collection.sizing import choose_tile_size
from tlrdask.construct import from_kernel, kernel_matrix
from tlrdask.errors import AccuracyWarning, CompressionWarning
from tlrdask.factor import CholeskyFactor
from tlrdask.factorize import cholesky
from tlrdask.gp._observations import Covariance, Nugget, Observations


@dataclass(frozen=True)
class Likelihood:
    """The restricted one is the density of n orthonormal contrasts, which the trend does not enter."""

    n: int
    """Like the other two, it is summed over the columns of the values."""
    logdet: float
    misfit: float
    """rᵀ K⁻¹ r, where r is what generalized least squares leaves of the values."""

    @classmethod
    def from_whitened(cls, data: Observations, logdet: float, whitened: np.ndarray) -> Likelihood:
        """``whitened`` is G⁻¹ times the trend's basis and, in its other columns, the values."""
        n, terms = data.basis.shape
        count = data.columns.shape[1]
        q, r = np.linalg.qr(whitened[:, :terms])
        # With no more observations than coefficients, the trend fits them exactly.
        misfit = float(np.sum(outside_span(q, whitened[:, terms:]) ** 2)) if len(whitened) > terms else 0.0
        if data.method == "ml":
            return cls(count * n, count * logdet, misfit)
        diagonal = np.abs(r.diagonal())
        if len(diagonal) < terms or not diagonal.all():
            raise np.linalg.LinAlgError("the trend is not determined")
        logdet = logdet + 2 * float(np.log(diagonal).sum()) - data.basis_logdet
        return cls(count * (n - terms), count * logdet, misfit)

    def scaled(self, factor: float) -> Likelihood:
        """With the whole covariance multiplied by this."""
        return Likelihood(self.n, self.logdet + self.n * math.log(factor), self.misfit / factor)

    @property
    def value(self) -> float:
        return -0.5 * (self.misfit + self.logdet + self.n * math.log(2 * math.pi))

    @property
    def best_scale(self) -> float:
        """The factor on the whole covariance that maximizes the likelihood."""
        return self.misfit / self.n

    @property
    def profiled(self) -> float:
        """The value at `best_scale`."""
        return -0.5 * (self.logdet + self.n * (1 + math.log(2 * math.pi * self.best_scale)))


@dataclass(frozen=True)
class Solver:
    tol: float | None
    device: Device
    order: np.ndarray | None = field(default=None, compare=False)

    def keeping_order_of(self, kernel: Covariance, points: np.ndarray) -> Solver:
        """For nearby parameters. The order follows the length scales, and the likelihood would jump with it."""
        return replace(self, order=from_kernel(kernel, points, device=self.device).permutation)

    def factor(self, kernel: Covariance, points: np.ndarray, nugget: Nugget) -> CholeskyFactor:
        """The factor, left on the workers. Its seed is fixed, so the likelihood is smooth to about ``tol``."""
        matrix = kernel_matrix(kernel, points, nugget, tol=self.tol, device=self.device, order=self.order)
        return _finished(cholesky(matrix))

    def semidefinite_factor(self, kernel: Covariance, points: np.ndarray, nugget: Nugget, tol: float) -> CholeskyFactor:
        """With a shift. ``tol`` stands in for the default."""
        matrix = from_kernel(kernel, points, nugget, tol=self.tol or tol or None, device=self.device)
        return _finished(cholesky(matrix, shift="auto"))

    def tile_size(self, points: np.ndarray) -> int:
        return min(len(points), choose_tile_size(len(points), points.shape[1], self.device))


def _finished(factor: CholeskyFactor) -> CholeskyFactor:
    """Its warnings advise arguments that a `GaussianProcess` lacks, so callers read the report and word their own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CompressionWarning)
        warnings.filterwarnings("ignore", ".*(shift=|backward_error)", AccuracyWarning)
        factor = factor.persist()
        factor.logdet().compute()  # On a cluster, a breakdown shows only now.
    return factor


def outside_span(q: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """What the orthonormal columns of q leave of these. The second pass removes the rounding of the first."""
    for _ in range(2):
        columns = columns - q @ (q.T @ columns)
    return columns


def exact_likelihood(factor: CholeskyFactor, data: Observations) -> Likelihood:
    logdet = float(factor.logdet())
    whitened = np.asarray(factor.whiten(np.column_stack([data.basis, data.values])))
    return Likelihood.from_whitened(data, logdet, whitened)

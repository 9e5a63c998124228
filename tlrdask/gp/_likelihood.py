"""The exact Gaussian likelihood, with the trend profiled out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tlrdask.backends import Device
from tlrdask.construct import from_kernel
from tlrdask.factor import CholeskyFactor
from tlrdask.factorize import cholesky
from tlrdask.gp._observations import Covariance, Nugget, Observations


@dataclass(frozen=True)
class Likelihood:
    n: int
    logdet: float
    misfit: float
    """rᵀ K⁻¹ r, where r is what generalized least squares leaves of the values."""

    @classmethod
    def from_whitened(cls, n: int, logdet: float, whitened: np.ndarray) -> Likelihood:
        """``whitened`` is G⁻¹ times the trend's basis and, in its last column, the values."""
        triangle, last = np.asarray(np.linalg.qr(whitened, mode="r")), whitened.shape[1] - 1
        # With no more observations than coefficients, the trend fits them exactly.
        return cls(n, logdet, float(triangle[last, last] ** 2) if len(triangle) > last else 0.0)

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

    def factor(self, kernel: Covariance, points: np.ndarray, nugget: Nugget, *, shift: bool = False) -> CholeskyFactor:
        """The factor, left on the workers. Its ordering depends on the points alone, and its seed is fixed."""
        matrix = from_kernel(kernel, points, nugget, tol=self.tol, device=self.device)
        return cholesky(matrix, shift="auto" if shift else 0.0).persist()


def exact_likelihood(factor: CholeskyFactor, data: Observations) -> Likelihood:
    logdet = float(factor.logdet())
    whitened = np.asarray(factor.whiten(np.column_stack([data.basis, data.values])))
    return Likelihood.from_whitened(len(data.values), logdet, whitened)

"""The likelihood's gradient from one factorization.

A small change Δ of the covariance K changes the negative profile log-likelihood by ½ tr(K⁻¹ Δ) − ½ aᵀ Δ a, where a is
the kriging weights over the root of the best scale. The trace is the mean of xᵀ Δ x over x = L⁻ᵀ z with random signs z.
With s such probes, the gradient's error has at most 1/s of the variance that the data give it, so p parameters lose
about p / 2s of log-likelihood. Stein, Chen and Anitescu (2013) analyse such estimates. Each Δ is a difference of two of
the kernel's terms, which are built but never factored.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tlrdask.backends import Device
from tlrdask.construct import kernel_matrix
from tlrdask.factor import CholeskyFactor
from tlrdask.gp._likelihood import outside_span
from tlrdask.gp._observations import Observations
from tlrdask.gp._parameters import Parameters
from tlrdask.gp._structure import multiplied_out
from tlrdask.kernels import Kernel

# Multiplying with more takes longer than a factorization.
_MOST_PROBES = 256
_STEP = 1e-3


def count_probes(parameters: int, precision: float, columns: int = 1) -> int | None:
    """As many as lose half of that precision, or None if differences of the likelihood are cheaper.

    All columns of the values share the trace, and so its error.
    """
    count = math.ceil(columns * parameters / precision)
    return count if count <= _MOST_PROBES else None


@dataclass(frozen=True, eq=False)
class Linearization:
    """The change of the negative profile log-likelihood, as Σ weight · xᵀ Δ x over the columns x of ``vectors``."""

    points: np.ndarray
    vectors: np.ndarray
    weights: np.ndarray
    tol: float
    device: Device
    order: np.ndarray

    @classmethod
    def of(cls, factor: CholeskyFactor, data: Observations, probes: int) -> Linearization:
        n, terms = data.basis.shape
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (n, probes))
        whitened = np.asarray(factor.whiten(np.column_stack([data.basis, data.values])))
        q = np.linalg.qr(whitened[:, :terms])[0]
        residuals = outside_span(q, whitened[:, terms:])
        residuals /= np.linalg.norm(residuals)
        if data.method == "reml":
            signs = outside_span(q, signs)
            n -= terms
        vectors = np.asarray(factor.solve(factor.correlate(np.column_stack([signs, residuals]))))
        count = residuals.shape[1]
        weights = count * n / 2 * np.repeat([1 / (signs**2).sum(), -1.0], [probes, count])
        assert factor.tol is not None
        return cls(data.points, vectors, weights, factor.tol, factor.device, factor.permutation)

    def gradient(self, space: Parameters, vector: np.ndarray, variance: float) -> np.ndarray:
        """At the parameters of the factor."""
        of_nugget = self.vectors**2 @ self.weights
        own = multiplied_out(space.on_points(vector, variance)[0])
        known = [self._of_kernel(size * shape) for size, shape in own]

        def linearized(point: np.ndarray) -> float:
            kernel, nugget = space.on_points(point, variance)
            total = float(np.sum(nugget * of_nugget))
            # A term is built again only if more than its variance has changed.
            for (size, shape), (own_size, own_shape), value in zip(multiplied_out(kernel), own, known, strict=True):
                total += size / own_size * (value if shape == own_shape else self._of_kernel(own_size * shape))
            return total

        directions, centre = space.directions(), linearized(vector)
        return np.linalg.solve(directions, [(linearized(vector + _STEP * d) - centre) / _STEP for d in directions])

    def _of_kernel(self, kernel: Kernel) -> float:
        product = kernel_matrix(kernel, self.points, tol=self.tol, device=self.device, order=self.order) @ self.vectors
        return float(np.einsum("ij,ij->j", self.vectors, np.asarray(product)) @ self.weights)

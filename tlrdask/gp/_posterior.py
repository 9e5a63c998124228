"""Universal kriging: the process given the observations, at fixed parameters."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from dask.base import get_scheduler

from tlrdask.errors import NotPositiveDefiniteError
from tlrdask.factor import CholeskyFactor
from tlrdask.gp._blocks import CrossCovariance
from tlrdask.gp._likelihood import Solver, exact_likelihood
from tlrdask.gp._observations import Covariance, Nugget, Observations


class Posterior:
    """Nothing is computed until it is needed. The factor stays where the scheduler in use keeps it."""

    def __init__(self, data: Observations, kernel: Covariance, nugget: Nugget, solver: Solver) -> None:
        self.data, self.kernel, self.nugget, self.solver = data, kernel, nugget, solver
        self._cross = CrossCovariance(kernel, data.points, solver.device)
        self._factor: CholeskyFactor | None = None
        self._client_id: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_factor": None}

    @property
    def factor(self) -> CholeskyFactor:
        # A factor goes with the client that made it.
        client_id = getattr(getattr(get_scheduler(), "__self__", None), "id", None)
        if self._factor is None or client_id != self._client_id:
            self._factor = None
            try:
                factor = self.solver.factor(self.kernel, self.data.points, self.nugget)
                factor.logdet().compute()  # On a cluster, a breakdown shows only now.
            except NotPositiveDefiniteError as error:
                raise NotPositiveDefiniteError(
                    "the covariance is not positive definite to within tol: locations nearly coincide, or the kernel "
                    "is too smooth for their spacing. Give a larger nugget, or a smaller tol."
                ) from error
            self._factor, self._client_id = factor, client_id
        return self._factor

    def log_likelihood(self) -> float:
        return exact_likelihood(self.factor, self.data).value

    @functools.cached_property
    def _solved_basis(self) -> np.ndarray:
        return np.asarray(self.factor.solve(self.data.basis))

    @functools.cached_property
    def _trend_information(self) -> np.ndarray:
        return self.data.basis.T @ self._solved_basis

    @functools.cached_property
    def regression(self) -> tuple[np.ndarray, np.ndarray]:
        """The trend's coefficients and the kriging weights of the observed values, as columns."""
        return self._regress(self.data.values[:, None])

    def _regress(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients = np.linalg.solve(self._trend_information, self._solved_basis.T @ values)
        return coefficients, np.asarray(self.factor.solve(values - self.data.basis @ coefficients))

    def mean(self, new: np.ndarray, progress: bool | None) -> np.ndarray:
        coefficients, weights = self.regression
        return (self.data.basis_at(new) @ coefficients + self._cross.times(weights, new, progress))[:, 0]

    def mean_and_variance(self, new: np.ndarray, progress: bool | None) -> tuple[np.ndarray, np.ndarray]:
        (coefficients, weights), basis = self.regression, self.data.basis_at(new)
        products = self._cross.times(np.hstack([weights, self._solved_basis]), new, progress)
        unexplained = (basis - products[:, 1:]).T
        of_trend = (unexplained * np.linalg.solve(self._trend_information, unexplained)).sum(axis=0)
        of_field = self._cross.prior_variance(new) - self._cross.explained_variance(self.factor, new, progress)
        return basis @ coefficients[:, 0] + products[:, 0], np.maximum(of_field, 0.0) + np.maximum(of_trend, 0.0)

    def draws(self, new: np.ndarray, size: int, seed: int, progress: bool | None) -> np.ndarray:
        """Matheron's rule: an unconditional draw, plus the kriged difference between the data and that draw."""
        data, n = self.data, len(self.data.points)
        places, place_of = np.unique(new, axis=0, return_inverse=True)
        nuggets = np.concatenate([np.broadcast_to(self.nugget, n), np.zeros(len(places))])
        # New points have no nugget and may lie on observed ones, so the joint covariance is only semidefinite.
        joint = self.solver.factor(self.kernel, np.vstack([data.points, places]), nuggets, shift=True)
        free = np.asarray(joint.sample(size, seed=seed)).T
        del joint
        coefficients, weights = self._regress(data.values[:, None] - free[:n])
        kriged = data.basis_at(places) @ coefficients + self._cross.times(weights, places, progress)
        return (free[n:] + kriged)[place_of.ravel()]

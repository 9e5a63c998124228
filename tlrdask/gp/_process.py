"""`GaussianProcess`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from tlrdask.backends import Device
from tlrdask.collection import checks
from tlrdask.compress.white_noise import white_variance
from tlrdask.gp._draws import conditional_draws
from tlrdask.gp._estimation import Estimate, estimate
from tlrdask.gp._estimator import Regressor
from tlrdask.gp._likelihood import Solver
from tlrdask.gp._model_file import FilePath, Model, read_model, write_model
from tlrdask.gp._names import LONLAT, check_order, column_names
from tlrdask.gp._observations import Covariance, Observations, Trend
from tlrdask.gp._posterior import Posterior


class NotFittedError(ValueError, AttributeError):
    """A `GaussianProcess` was used before `fit`."""


class GaussianProcess(Regressor):
    """Exact Gaussian-process regression: observations are a trend, plus a field with this kernel, plus noise.

    Args:
        kernel: One of `tlrdask.kernels` or a sum of them. Without ``optimize``, any ``f(x, y)`` will do.
        nugget: The variance of the noise: a number, or one for each observation.
        trend: The mean: zero, an unknown constant, or an unknown linear function of the coordinates.
        optimize: Fit length scales, variances and the nugget by maximum likelihood. A nugget of zero stays zero.
        tol: The error allowed in each tile of the covariance; by default, as in `tlrdask.from_kernel`.
        lonlat: X is longitude and latitude in degrees, and distances are chords through the Earth in km.
        device: Where covariances are evaluated and factored; by default, where X is.
        max_evaluations: The most factorizations that the search may use.
        progress: Show progress on stderr; by default, if that is a terminal.
    """

    def __init__(
        self,
        kernel: Covariance,
        nugget: Any = 0.0,
        trend: Trend = None,
        optimize: bool = True,
        tol: float | None = None,
        *,
        lonlat: bool = False,
        device: Device | None = None,
        max_evaluations: int = 200,
        progress: bool | None = None,
    ) -> None:
        self.kernel = kernel
        self.nugget = nugget
        self.trend = trend
        self.optimize = optimize
        self.tol = tol
        self.lonlat = lonlat
        self.device = device
        self.max_evaluations = max_evaluations
        self.progress = progress

    def fit(self, X: Any, y: Any) -> Self:
        """Condition on values y, of shape (n,), observed at X, of shape (n, d)."""
        solver = Solver(checks.tolerance(self.tol), checks.device_for(self.device, X))
        budget = checks.whole_number("max_evaluations", self.max_evaluations)
        check_order("X", column_names(X), LONLAT if self.lonlat else None)
        data = Observations(X, y, self.trend, self.lonlat)
        data.check_kernel(self.kernel)
        nugget = data.checked_nugget(self.nugget, white_variance(self.kernel, data.points, solver.device))
        found = Estimate(self.kernel, nugget, evaluations=0, converged=True)
        if self.optimize:
            found = estimate(data, found.kernel, found.nugget, solver, budget, self.progress)
        posterior = Posterior(data, found.kernel, found.nugget, solver)
        self._adopt(posterior, posterior.log_likelihood(), column_names(X))
        self.n_evaluations_, self.converged_ = found.evaluations, found.converged
        return self

    @property
    def trend_coefficients_(self) -> np.ndarray:
        """The intercept, then a slope for each coordinate; as many of them as the trend has."""
        posterior = self._fitted()
        return posterior.data.intercept_and_slopes(posterior.regression[0][:, 0].copy())

    def predict(self, X: Any, return_std: bool = False, *, include_nugget: bool = False) -> Any:
        """The means at X, or the means and the standard deviations.

        Those are of the trend plus the field. With ``include_nugget`` they are of a new, noisy observation.
        """
        posterior, new, noise = self._fitted(), self._locate(X), self._noise_variance(include_nugget)
        if not return_std:
            return posterior.mean(new, self.progress) if len(new) else np.empty(0)
        mean, variance = posterior.mean_and_variance(new, self.progress) if len(new) else np.empty((2, 0))
        return mean, np.sqrt(variance + noise)

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, include_nugget: bool = False
    ) -> np.ndarray:
        """Joint draws at X given the observations, of shape (len(X), n_samples).

        ``random_state`` is a seed, a NumPy generator, or None for fresh draws. ``include_nugget`` adds the noise.
        """
        posterior, new, noise = self._fitted(), self._locate(X), self._noise_variance(include_nugget)
        size = checks.whole_number("n_samples", n_samples, least=0)
        if not len(new) or not size:
            return np.empty((len(new), size))
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31 - 1, size=4)
        generator = np.random.default_rng(random_state)
        draws = conditional_draws(posterior, new, size, int(generator.integers(2**63)), self.progress)
        return draws + np.sqrt(noise) * generator.standard_normal(draws.shape) if noise else draws

    def save(self, path: FilePath, coordinate_names: Sequence[str] | None = None) -> None:
        """Write the parameters and the training data. ``coordinate_names`` are the columns that commands look for."""
        fitted = self._fitted()
        names = fitted.data.checked_names(coordinate_names) or self.coordinate_names_
        check_order("coordinate_names", coordinate_names, self.coordinate_names_)
        check_order("coordinate_names", coordinate_names, LONLAT if fitted.data.lonlat else None)
        model = Model(fitted.data, fitted.kernel, fitted.nugget, fitted.solver.tol, self.log_likelihood_, names)
        write_model(path, model)

    @classmethod
    def load(cls, path: FilePath, *, device: Device | None = None, progress: bool | None = None) -> Self:
        """The fitted model that `save` wrote. The covariance is factored again when it is first needed."""
        model = read_model(path)
        data, solver = model.data, Solver(model.tol, checks.device_for(device))
        process = cls(
            model.kernel,
            model.nugget,
            data.trend,
            False,
            model.tol,
            lonlat=data.lonlat,
            device=device,
            progress=progress,
        )
        posterior = Posterior(data, model.kernel, model.nugget, solver)
        process._adopt(posterior, model.log_likelihood, model.coordinate_names)
        return process

    def _adopt(self, posterior: Posterior, log_likelihood: float, names: tuple[str, ...] | None) -> None:
        self._posterior, self.log_likelihood_, self.coordinate_names_ = posterior, log_likelihood, names
        self.kernel_, self.nugget_ = posterior.kernel, posterior.nugget
        self.X_train_, self.y_train_ = posterior.data.coordinates, posterior.data.values
        self.n_features_in_ = self.X_train_.shape[1]

    def _fitted(self) -> Posterior:
        if not hasattr(self, "_posterior"):
            raise NotFittedError("this GaussianProcess is not fitted yet; call fit(X, y) first")
        return self._posterior

    def _locate(self, X: Any) -> np.ndarray:
        lonlat = self._fitted().data.lonlat
        check_order("X", column_names(X), self.coordinate_names_)
        check_order("X", column_names(X), LONLAT if lonlat and column_names(X) != self.coordinate_names_ else None)
        return self._fitted().data.locate(X)

    def _noise_variance(self, include_nugget: bool) -> float:
        if not include_nugget:
            return 0.0
        if isinstance(nugget := self._fitted().nugget, np.ndarray):
            raise ValueError(
                "each observation has its own nugget, so that of a new one is unknown; "
                "leave the nugget out, and add the new observations' noise yourself"
            )
        return nugget

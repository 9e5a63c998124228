"""`GaussianProcess`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import dask.array as da
import numpy as np

from tlrdask.backends import Device
from tlrdask.collection import checks
from tlrdask.collection.sizing import MEMORY_LIMIT
from tlrdask.compress.white_noise import white_variance
from tlrdask.gp._draws import conditional_draws
from tlrdask.gp._estimation import Estimate, estimate
from tlrdask.gp._estimator import Regressor, not_fitted
from tlrdask.gp._likelihood import Solver
from tlrdask.gp._maps import lazy_prediction
from tlrdask.gp._model_file import FilePath, Model, read_model, write_model
from tlrdask.gp._names import check_order, checked_names, column_names, lonlat_order
from tlrdask.gp._observations import Covariance, Method, Observations, Sites, Trend
from tlrdask.gp._parameters import has_parameters
from tlrdask.gp._posterior import Posterior
from tlrdask.gp._uncertainty import standard_errors

Names = tuple[str, ...] | None


class GaussianProcess(Regressor):
    """Exact Gaussian-process regression: observations are a trend, plus a field with this kernel, plus noise.

    Parameters
    ----------
    kernel : callable
        One of `tlrdask.kernels`, or any sum or product of them. Without ``optimize``, any ``f(x, y)`` will
        do. A scikit-learn kernel's ``WhiteKernel`` is part of the field, as it is there.
    nugget : float or array of shape (n,)
        The variance of the noise. Repeated locations need a positive one.
    trend : {None, "constant", "linear"}
        The mean: zero, an unknown constant, or an unknown linear function of the coordinates. Covariates join it.
    optimize : bool
        Fit length scales, variances, periods, one angle and the nugget, starting from those given. A nugget of zero
        stays zero, and several are scaled by one factor. An angle comes out from 0 to 180, and either length may be the
        longer. Of a product, the first factor takes the variance. A period must start close to the true one.
    tol : float, optional
        The error allowed in each tile of the covariance; by default, as in `tlrdask.from_kernel`. Keep it well below
        the nugget.
    lonlat : bool
        X starts with longitude and latitude in degrees, in any range. Distances are chords in km through a sphere of
        radius 6,371 km, which keeps every kernel positive definite. The two columns share one length scale, and each
        further column, such as time, has its own. A linear trend and a kernel of your own see the three Earth-centred
        coordinates, and then those columns. Otherwise X is planar, whatever its names.
    device : {"cpu", "cuda"}, optional
        Where covariances are evaluated and factored; by default, where X is. Results are NumPy arrays.
    max_evaluations : int
        The most factorizations that the search may use. The fitted model takes one more.
    progress : bool, optional
        Show progress on stderr; by default, if that is a terminal.
    method : {"ml", "reml"}
        The likelihood, or the restricted one, which allows for the trend's coefficients being estimated.
    fit_nu : bool
        Fit the ``nu`` of each ``Matern`` term too.

    Attributes
    ----------
    kernel_, nugget_
        The parameters in use, which are the model's own copies. If you assign or change one, the model is conditioned
        anew when it is next used. Before `fit`, which sets these attributes, other methods raise `NotFittedError`.
    n_evaluations_, converged_
        How the search went. A model file does not hold them.
    n_features_in_ : int
        The number of coordinates.
    coordinate_names_, covariate_names_ : tuple of str or None
        The names of a data frame's columns.

    Examples
    --------
    >>> from tlrdask.gp import GaussianProcess
    >>> from tlrdask.kernels import Matern
    >>> X = np.linspace(0, 6, 40)
    >>> gp = GaussianProcess(Matern(2.5, 2.0), nugget=1e-6, optimize=False).fit(X, np.sin(X))
    >>> gp.predict([np.pi / 2]).round(3)
    array([1.])
    """

    _fingerprint: str | None = None
    _has_dates = False
    """For the commands: the last coordinate was read from dates."""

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
        method: Method = "ml",
        fit_nu: bool = False,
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
        self.method = method
        self.fit_nu = fit_nu

    def fit(self, X: Any, y: Any, covariates: Any = None) -> Self:
        """Estimate the parameters, and condition on the observations.

        Parameters
        ----------
        X : array or data frame of shape (n, d) or (n,)
            The locations. Columns count by position, but a data frame is refused if its names show latitude first
            with ``lonlat``, or later another order than here. ``(y, x)`` for ``(lon, lat)`` gets a warning. Nullable
            and Arrow columns work; dates must be converted.
        y : array of shape (n,) or (n, k)
            The observed values. Several columns are independent fields with the same kernel and nugget, and each has
            its own trend. They share every factorization, and results get an axis for them, as in scikit-learn.
        covariates : array or data frame of shape (n, p) or (n,), optional
            Known quantities, such as elevation, that join the trend. They bring no intercept.

        Returns
        -------
        GaussianProcess
            This model.

        Raises
        ------
        ValueError
            If the data do not determine the trend, or locations repeat without a nugget.
        NotPositiveDefiniteError
            If the covariance cannot be factored.

        Warns
        -----
        AccuracyWarning
            If the search stops short, or two locations are too close for the kernel to tell apart.
        """
        solver = Solver(checks.tolerance(self.tol), checks.device_for(self.device, X))
        budget = checks.whole_number("max_evaluations", self.max_evaluations)
        check_order("X", column_names(X), lonlat_order(column_names(X)) if self.lonlat else None)
        data = Observations(X, y, self.trend, self.lonlat, covariates, self.method)
        kernel = _own_copy(self.kernel)
        found = Estimate(kernel, _checked(data, kernel, self.nugget, solver), evaluations=0, converged=True)
        if self.optimize:
            found = estimate(data, found.kernel, found.nugget, solver, budget, self.progress, bool(self.fit_nu))
        posterior = Posterior(data, found.kernel, found.nugget, solver)
        _ = posterior.log_likelihood  # A covariance that cannot be factored fails here, and not in `predict`.
        self._adopt(posterior)
        self._publish(column_names(X), column_names(covariates), bool(self.fit_nu and self.optimize))
        self.n_evaluations_, self.converged_ = found.evaluations, found.converged
        return self

    @property
    def log_likelihood_(self) -> float:
        """The Gaussian log-density of y at ``kernel_``, ``nugget_`` and the fitted trend, or the restricted one."""
        return self._fitted().log_likelihood

    @property
    def X_train_(self) -> np.ndarray:
        """The observed locations, read-only."""
        return _read_only(self._adopted().data.coordinates)

    @property
    def y_train_(self) -> np.ndarray:
        """The observed values, read-only."""
        return _read_only(self._adopted().data.values)

    @property
    def covariates_train_(self) -> np.ndarray:
        """The observations' covariates, read-only."""
        return _read_only(self._adopted().data.covariates)

    @property
    def trend_coefficients_(self) -> np.ndarray:
        """The intercept and a slope for each coordinate, as far as the trend has them; then one for each covariate."""
        posterior = self._fitted()
        posterior.check_means()
        return posterior.data.like_values(posterior.data.to_given_units @ posterior.regression[0])

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        include_nugget: bool = False,
        covariates: Any = None,
        return_cov: bool = False,
    ) -> Any:
        """Krige the trend plus the field.

        Parameters
        ----------
        X : array or data frame of shape (m, d)
            The new locations. For a Dask array the results are lazy, in the chunks of its rows, unless ``return_cov``.
        return_std, return_cov : bool
            Also return the standard deviations, or else the covariance matrix.
        include_nugget : bool
            Let those describe new, noisy observations. The nugget must be one number.
        covariates : array or data frame of shape (m, p)
            Needed if the model was fitted with covariates.

        Returns
        -------
        array, or a pair of them
            The means, of shape (m,); with ``return_std`` or ``return_cov``, also an array of shape (m,) or (m, m).
            Each has a last axis of length k if y has k > 1 columns.

        Raises
        ------
        MemoryError
            If the covariance matrix, of 8 m² bytes, would not fit in memory, or lazy standard deviations need a factor
            that takes over half of a worker's.

        Warns
        -----
        AccuracyWarning
            If the covariance is so ill-conditioned that the means at the observations are wrong.
        """
        if return_std and return_cov:
            raise ValueError("ask for return_std or return_cov, not both; the variances are the covariance's diagonal")
        posterior = self._fitted()
        data = posterior.data
        noise = self._noise_variance(include_nugget)
        if isinstance(X, da.Array) and not return_cov:
            check_order("covariates", column_names(covariates), self.covariate_names_)
            posterior.check_means()
            return lazy_prediction(posterior, X, covariates, return_std, noise)
        new = self._locate(X, covariates)
        posterior.check_means()
        if return_std:
            mean, variance = posterior.mean_and_variance(new, self.progress)
            return data.like_values(mean), data.for_each_column(np.sqrt(variance + noise))
        nbytes = 8 * len(new) ** 2 * data.columns.shape[1]
        if return_cov and nbytes > MEMORY_LIMIT:
            raise MemoryError(
                f"the covariance of {len(new):,} points takes {nbytes / 2**30:,.0f} GiB, more than this "
                "machine has. Ask for fewer points, or use return_std or sample_y."
            )
        mean = data.like_values(posterior.mean(new, self.progress))
        if not return_cov:
            return mean
        covariance = posterior.covariance(new, self.progress) if len(new) else np.empty((0, 0))
        covariance[np.diag_indices(len(new))] += noise
        return mean, data.for_each_column(covariance)

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, include_nugget: bool = False, covariates: Any = None
    ) -> np.ndarray:
        """Draw jointly at new locations, given the observations.

        Parameters
        ----------
        X, include_nugget, covariates
            As in `predict`.
        n_samples : int
            How many draws.
        random_state : int, numpy.random.Generator or None
            None gives fresh draws.

        Returns
        -------
        ndarray of shape (m, n_samples) or (m, k, n_samples)

        Notes
        -----
        Up to 1,024 points are drawn from the predictive covariance. For more, the observed and new points are factored
        together, so one call for many draws is much cheaper than many calls. That adds a few ``tol`` to the diagonal,
        which is white noise in the draws. A default ``tol`` keeps it far below the predictive variance at the 16 new
        points closest to an observation and at 16 others. Where it is the larger, a warning gives its size.
        """
        posterior, new, noise = self._fitted(), self._locate(X, covariates), self._noise_variance(include_nugget)
        size = checks.whole_number("n_samples", n_samples, least=0)
        if not len(new) or not size:
            return np.empty((len(new), *posterior.data.values.shape[1:], size))
        posterior.check_means()
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31 - 1, size=4)
        generator = np.random.default_rng(random_state)
        draws = conditional_draws(posterior, new, size, int(generator.integers(2**63)), self.progress)
        draws = posterior.data.like_values(draws)
        return draws + np.sqrt(noise) * generator.standard_normal(draws.shape) if noise else draws

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Predict each noisy observation from all the others, with the trend estimated without it.

        The kernel's parameters are kept. The results come from the diagonal of the covariance's inverse.

        Returns
        -------
        means, standard_deviations : ndarray of shape (n,) or (n, k)
            With the nugget. NaN and infinity for an observation without which the trend is not determined.

        Warns
        -----
        AccuracyWarning
            If an entry that is checked against a solve is off by over 0.1%, or as in `predict`.
        """
        posterior = self._fitted()
        posterior.check_means()
        return posterior.leave_one_out(self.progress)

    def log_likelihood(self, kernel: Covariance | None = None, nugget: Any = None) -> float:
        """The log-likelihood of the observations at other parameters, which costs one factorization.

        Parameters
        ----------
        kernel, nugget : optional
            By default, the fitted ones.

        Returns
        -------
        float
            Comparable with ``log_likelihood_``: the trend is estimated anew, and ``method`` applies.

        Raises
        ------
        NotPositiveDefiniteError
            If that covariance cannot be factored.
        """
        fitted = self._fitted()
        kernel = fitted.given_kernel if kernel is None else kernel
        nugget = _checked(fitted.data, kernel, fitted.nugget if nugget is None else nugget, fitted.solver)
        return Posterior(fitted.data, kernel, nugget, fitted.solver).log_likelihood

    def standard_errors(self) -> dict[str, Any]:
        """Asymptotic standard errors of the fitted parameters, from the curvature of the exact log-likelihood.

        Central differences take p² − p + 1 factorizations for p parameters. An error as large as its parameter says
        only that the data hardly determine it; `log_likelihood` shows the likelihood's real shape.

        Returns
        -------
        dict
            Under ``"length_scale"``, ``"variance"`` and any fitted ``"nu"`` or ``"period"``, which begin with
            ``"terms[0]."`` and so on in a sum, and ``"factors[0]."`` in a product; ``"angle"``; ``"nugget"``, for the
            median of several; and ``"trend"``, for ``trend_coefficients_``. A kernel of your own has only the last. NaN
            marks a parameter that is at the end of its range or that the data do not determine, and is held fixed.

        Warns
        -----
        AccuracyWarning
            Away from a maximum, where all but ``"trend"`` are NaN.
        """
        fitted = self._fitted()
        errors = standard_errors(fitted, self._fits_nu, self.progress) if has_parameters(fitted.given_kernel) else {}
        return errors | {"trend": fitted.data.for_each_column(fitted.trend_standard_errors())}

    def save(
        self,
        path: FilePath,
        coordinate_names: Sequence[str] | None = None,
        covariate_names: Sequence[str] | None = None,
    ) -> None:
        """Write the parameters and the training data.

        Parameters
        ----------
        path : str or path
            The file. Only another model file is replaced.
        coordinate_names, covariate_names : sequence of str, optional
            The columns that commands look for; by default, those of the data frames in `fit`.

        Raises
        ------
        ModelFileError
            If the file cannot be written.
        TypeError
            If the kernel has code of your own, as a ``Radial`` does.
        """
        fitted = self._fitted()
        data = fitted.data
        axes = checked_names("coordinate", coordinate_names, self.n_features_in_)
        others = checked_names("covariate", covariate_names, data.covariates.shape[1])
        check_order("coordinate_names", axes, self.coordinate_names_)
        check_order("coordinate_names", axes, lonlat_order(axes) if data.lonlat else None)
        check_order("covariate_names", others, self.covariate_names_)
        names = axes or self.coordinate_names_, others or self.covariate_names_
        parameters = fitted.given_kernel, fitted.nugget, fitted.solver.tol, self._fits_nu
        write_model(path, Model(data, *parameters, fitted.log_likelihood, *names, self._has_dates))

    @classmethod
    def load(cls, path: FilePath, *, device: Device | None = None, progress: bool | None = None) -> Self:
        """Read a model that `save` wrote. The covariance is factored again when it is first needed.

        Parameters
        ----------
        path : str or path
            The file.
        device, progress
            As in the class.

        Returns
        -------
        GaussianProcess
            The fitted model, with ``optimize=False``.

        Raises
        ------
        ModelFileError
            If the file is missing, damaged or of an unknown version.
        """
        model = read_model(path)
        data, solver = model.data, Solver(model.tol, checks.device_for(device))
        process = cls(model.kernel, model.nugget, data.trend, False, model.tol, device=device, progress=progress)
        process.set_params(lonlat=data.lonlat, method=data.method, fit_nu=model.fit_nu)
        posterior = Posterior(data, model.kernel, copy.copy(model.nugget), solver)
        posterior.log_likelihood = model.log_likelihood
        process._adopt(posterior)
        process._publish(model.coordinate_names, model.covariate_names, model.fit_nu)
        process._has_dates = model.has_dates
        return process

    def _adopt(self, posterior: Posterior) -> None:
        self._fingerprint = posterior.fingerprint()
        self._posterior = posterior

    def _publish(self, coordinates: Names, covariates: Names, fits_nu: bool) -> None:
        self.kernel_ = self._posterior.given_kernel
        self.nugget_ = copy.copy(self._posterior.nugget)
        self.n_features_in_ = self.X_train_.shape[1]
        self.coordinate_names_ = coordinates
        self.covariate_names_ = covariates
        self._fits_nu = fits_nu
        self._has_dates = False

    def _adopted(self) -> Posterior:
        if not hasattr(self, "_posterior"):
            raise not_fitted("this GaussianProcess is not fitted yet; call fit(X, y) first")
        return self._posterior

    def _fitted(self) -> Posterior:
        """The posterior for ``kernel_`` and ``nugget_`` as they are now."""
        last = self._adopted()
        is_same_kernel = self.kernel_ is last.given_kernel and last.fingerprint() == self._fingerprint
        if not is_same_kernel or not np.array_equal(self.nugget_, last.nugget):
            nugget = _checked(last.data, self.kernel_, self.nugget_, last.solver)
            self._adopt(Posterior(last.data, self.kernel_, nugget, last.solver))
        return self._posterior

    def _locate(self, X: Any, covariates: Any) -> Sites:
        data, names = self._adopted().data, column_names(X)
        check_order("X", names, self.coordinate_names_)
        check_order("X", names, lonlat_order(names) if data.lonlat and names != self.coordinate_names_ else None)
        check_order("covariates", column_names(covariates), self.covariate_names_)
        return data.locate(X, covariates)

    def _noise_variance(self, include_nugget: bool) -> float:
        if not include_nugget:
            return 0.0
        if isinstance(nugget := self._adopted().nugget, np.ndarray):
            raise ValueError(
                "each observation has its own nugget, so that of a new one is unknown; "
                "leave the nugget out, and add the new observations' noise yourself"
            )
        return nugget


def _checked(data: Observations, kernel: Any, nugget: Any, solver: Solver) -> Any:
    """The nugget, once it and the kernel are known to suit the data."""
    data.check_kernel(kernel)
    return data.checked_nugget(nugget, white_variance(data.on_points(kernel), data.points, solver.device))


def _own_copy(kernel: Covariance) -> Covariance:
    try:
        return copy.deepcopy(kernel)
    except Exception:  # It holds a lock or a file, say. Its fingerprint still shows a change.
        return kernel


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view

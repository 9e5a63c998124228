"""Universal kriging: the process given the observations, at fixed parameters."""

from __future__ import annotations

import math
import warnings
from typing import Any

import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.tokenize import tokenize
from scipy.spatial import KDTree

from tlrdask.collection.progress import progress as progress_bars
from tlrdask.compress.white_noise import white_variance
from tlrdask.errors import AccuracyWarning, CompressionWarning, NotPositiveDefiniteError
from tlrdask.factor import CholeskyFactor, Report
from tlrdask.gp._blocks import CrossCovariance, spans
from tlrdask.gp._cached import cached
from tlrdask.gp._likelihood import Solver, exact_likelihood
from tlrdask.gp._observations import Covariance, Nugget, Observations, Sites
from tlrdask.gp._structure import is_data

_INDISTINCT = 2e-15
_LEFT_OUT_ERROR = 1e-3
_FINGERPRINT_COLUMNS = 8
_CHECKED_ROWS = 128
# A mean may be off by this share of the values' standard deviation, or of its observation's noise.
_SPREAD_SHARE = 1e-3
_NOISE_SHARE = 0.1


class Posterior:
    """Nothing is computed until it is needed. The factor stays where the scheduler in use keeps it."""

    def __init__(self, data: Observations, kernel: Covariance, nugget: Nugget, solver: Solver) -> None:
        self.data, self.nugget, self.solver = data, nugget, solver
        self.given_kernel = kernel
        self.kernel = data.on_points(kernel)
        self.cross = CrossCovariance(self.kernel, data.points, solver.device)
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
            except NotPositiveDefiniteError as error:
                raise NotPositiveDefiniteError(f"the covariance is not positive definite: {self._advice()}") from error
            self._warn_of(factor.report)
            self._factor, self._client_id = factor, client_id
        return self._factor

    @cached
    def noise(self) -> np.ndarray:
        """Each observation's nugget, and the white part of a kernel of the user's own."""
        white = white_variance(self.kernel, self.data.points, self.solver.device)
        return np.broadcast_to(self.nugget + white, len(self.data.points))

    @cached
    def _twins(self) -> str | None:
        """Two observations without noise that the kernel cannot tell apart."""
        if len(exact := np.flatnonzero(self.noise == 0)) < 2:
            return None
        gaps, neighbours = KDTree(self.data.points[exact]).query(self.data.points[exact], 2)
        first, second = sorted(exact[neighbours[gaps[:, 1].argmin()]])
        block = self.cross.among(self.data.points[[first, second]], 2)
        if not abs(block.trace() - 2 * block[0, 1]) <= _INDISTINCT * block.trace():
            return None
        return f"observations {first} and {second} (counted from 0) are only {gaps[:, 1].min():.2g} apart"

    def _advice(self) -> str:
        if self._twins:
            return f"{self._twins}. Give a positive nugget, or average them."
        return (
            "the kernel is too smooth for the spacing of the locations, or is no valid covariance. "
            f"Give a larger nugget{', or a smaller tol' if self.solver.tol else ''}."
        )

    def _warn_of(self, report: Report) -> None:
        if report.repairs or self._twins:
            added = f", so a variance of up to {report.perturbation:.3g} was added" if report.repairs else ""
            warnings.warn(f"the covariance is nearly singular{added}: {self._advice()}", AccuracyWarning, stacklevel=5)
        if report.recomputed_rows:
            message = "a worker was lost, and its work came back with other rounding, which adds about tol to the error"
            warnings.warn(f"{message}. Fit again if that matters.", AccuracyWarning, stacklevel=5)

    def fingerprint(self) -> str | None:
        """A hash of some covariances as the kernel gives them now. None for our own kernels, which cannot change.

        A hash of the kernel itself would change with any cache or counter in it.
        """
        if is_data(self.kernel):
            return None
        points = self.data.points
        few = points[:: math.ceil(len(points) / _FINGERPRINT_COLUMNS)]
        return tokenize(self.cross.among(np.vstack([few, points]), len(few)))

    @cached
    def log_likelihood(self) -> float:
        return exact_likelihood(self.factor, self.data).value

    @cached
    def _solved_basis(self) -> np.ndarray:
        return np.asarray(self.factor.solve(self.data.basis))

    @cached
    def _trend_information(self) -> np.ndarray:
        return self.data.basis.T @ self._solved_basis

    @cached
    def regression(self) -> tuple[np.ndarray, np.ndarray]:
        """The trend's coefficients and the kriging weights of the observed values, as columns."""
        coefficients = self._coefficients(self.data.columns)
        return coefficients, np.asarray(self.factor.solve(self.data.columns - self.data.basis @ coefficients))

    def _coefficients(self, values: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._trend_information, self._solved_basis.T @ values)

    @cached
    def _miss(self) -> float:
        """The largest residual of (K + noise) w + F β = y that matters, with K from the kernel itself. Otherwise 0."""
        weights = self.regression[1]
        values = self.data.columns
        # Compression leaves residuals in all rows, and rounding leaves the largest beside the largest weights.
        evenly = np.linspace(0, len(values) - 1, _CHECKED_ROWS).astype(int)
        rows = np.union1d(evenly, np.abs(weights).max(axis=1).argsort()[-_CHECKED_ROWS:])
        means = self.mean(Sites(self.data.points[rows], self.data.basis[rows]), progress=False)
        noise = self.noise[rows, None]
        residuals = np.abs(means + noise * weights[rows] - values[rows])
        size = np.abs(values).max(axis=0)
        spread = np.where(np.ptp(values, axis=0) > 1e-9 * size, values.std(axis=0), size)
        allowed = np.maximum(_SPREAD_SHARE * spread, _NOISE_SHARE * np.sqrt(noise))
        return float(np.where(residuals <= allowed, 0.0, residuals).max())

    def check_means(self) -> None:
        """A factorization can succeed, and yet give weights so large that rounding or compression swamps their sum."""
        if self._miss:
            message = f"the covariance is so ill-conditioned that means are off by {self._miss:.2g} at an observation"
            warnings.warn(f"{message}: {self._advice()}", AccuracyWarning, stacklevel=3)

    def mean(self, new: Sites, progress: bool | None) -> np.ndarray:
        """A column for each column of the values."""
        coefficients, weights = self.regression
        if not len(new):
            return np.empty((0, weights.shape[1]))
        return new.basis @ coefficients + self.cross.times(weights, new.points, progress)

    def mean_and_variance(self, new: Sites, progress: bool | None) -> tuple[np.ndarray, np.ndarray]:
        """The means are as in `mean`, and all columns share the variances."""
        if not len(new):
            return self.mean(new, progress), np.empty(0)
        coefficients = self.regression[0]
        vectors = np.hstack([self.data.columns - self.data.basis @ coefficients, self.data.basis])
        explained, products = self.cross.explained(self.factor, vectors, new.points, progress)
        of_values, of_basis = np.hsplit(products, [coefficients.shape[1]])
        of_field = self.cross.prior_variance(new.points) - explained
        variance = kriging_variance(of_field, new.basis - of_basis, self._trend_information)
        return new.basis @ coefficients + of_values, variance

    def covariance(self, new: Sites, progress: bool | None) -> np.ndarray:
        """A block of columns at a time, so that only the result has to fit in memory."""
        result = np.empty((len(new), len(new)))
        unexplained = new.basis - self.cross.times(self._solved_basis, new.points, False)
        multipliers = np.linalg.solve(self._trend_information, unexplained.T)
        for block in spans(len(new), max(len(new), len(self.data.points)), "Covariances", progress):
            rest = slice(block.start, None)
            solved = self.factor.solve(self.cross.lazy_columns(new.points[block]))
            part = self.cross.among(new.points[rest], block.stop - block.start) - self.cross.times(
                solved, new.points[rest], False
            )
            part += unexplained[rest] @ multipliers[:, block]
            square = part[: part.shape[1]]
            square[:] = (square + square.T) / 2
            result[rest, block], result[block, rest] = part, part.T
        np.fill_diagonal(result, np.maximum(result.diagonal(), 0.0))
        return result

    def trend_standard_errors(self) -> np.ndarray:
        units = self.data.to_given_units
        return np.sqrt((units.T * np.linalg.solve(self._trend_information, units.T)).sum(axis=0))

    def leave_one_out(self, progress: bool | None) -> tuple[np.ndarray, np.ndarray]:
        """Dubrule's formulas, from the diagonal of K⁻¹ with the trend projected out."""
        diagonal, solved = _inverse_diagonal(self.factor, progress), self._solved_basis.T
        precision = diagonal - (solved * np.linalg.solve(self._trend_information, solved)).sum(axis=0)
        leverage = (np.linalg.qr(self.data.basis)[0] ** 2).sum(axis=1)
        precision = np.where((leverage < 1 - 1e-10) & (precision > 0), precision, np.nan)
        std = np.where(np.isnan(precision), np.inf, precision**-0.5)
        means = self.data.columns - self.regression[1] / precision[:, None]
        return self.data.like_values(means), self.data.for_each_column(std)

    def variance_and_amplification(self, few: Sites) -> tuple[np.ndarray, np.ndarray]:
        """The second is the factor by which white noise at all points grows in the error of a prediction."""
        columns = self.cross.columns(few.points)
        solved = np.asarray(self.factor.solve(columns))
        unexplained = few.basis.T - self.data.basis.T @ solved
        multipliers = np.linalg.solve(self._trend_information, unexplained)
        of_field = np.maximum(self.cross.prior_variance(few.points) - (columns * solved).sum(axis=0), 0.0)
        weights = solved + self._solved_basis @ multipliers
        return of_field + np.abs((unexplained * multipliers).sum(axis=0)), 1 + (weights**2).sum(axis=0)

    def krige(self, values: da.Array, new: Sites, progress: bool | None) -> np.ndarray:
        """The means at new points, for each column of persisted values in place of the observed ones."""
        coefficients = self._coefficients(values.compute())
        trend = da.from_array(self.data.basis, chunks=-1) @ da.from_array(coefficients, chunks=(-1, values.chunks[1]))
        return new.basis @ coefficients + self.cross.times(self.factor.solve(values - trend), new.points, progress)


def kriging_variance(of_field: np.ndarray, unexplained: np.ndarray, information: np.ndarray) -> np.ndarray:
    """With the trend's part uᵀ (Fᵀ K⁻¹ F)⁻¹ u, for each row u = f − Fᵀ K⁻¹ k of ``unexplained``."""
    of_trend = (unexplained.T * np.linalg.solve(information, unexplained.T)).sum(axis=0)
    return np.maximum(of_field, 0.0) + np.maximum(of_trend, 0.0)


def _inverse_diagonal(factor: CholeskyFactor, progress: bool | None) -> np.ndarray:
    """The diagonal is far more accurate than the inverse as a whole, so it gets a check of its own."""
    with warnings.catch_warnings(), progress_bars(progress):
        warnings.simplefilter("ignore", CompressionWarning)
        warnings.filterwarnings("ignore", "the inverse is off", AccuracyWarning)
        diagonal = factor.inverse().diagonal().compute()
    # Errors grow towards the first rows, which are computed last, and count most beside the smallest entries.
    rows = np.union1d(factor.permutation[: factor.tile_size][:: 1 + factor.tile_size // 16], diagonal.argsort()[:8])
    units = (np.arange(len(diagonal))[:, None] == rows).astype(np.float64)
    error = np.abs(diagonal[rows] / (np.asarray(factor.whiten(units)) ** 2).sum(axis=0) - 1).max()
    if not error <= _LEFT_OUT_ERROR:
        message = f"the covariance is so ill-conditioned that left-out variances are off by {error:.1%}"
        warnings.warn(f"{message}. Give a larger nugget.", AccuracyWarning, stacklevel=4)
    return diagonal

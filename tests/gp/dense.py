"""Universal kriging in dense NumPy, and data to try it on."""

import numpy as np
from scipy.linalg import null_space
from scipy.stats import Covariance, multivariate_normal

from tlrdask.kernels import Matern

KERNEL = Matern(1.5, 0.2, 2.0)


def field(n, kernel=KERNEL, nugget=0.05, seed=0):
    generator = np.random.default_rng(seed)
    X = generator.random((n, 2))
    return X, np.linalg.cholesky(kernel(X, X) + nugget * np.eye(n)) @ generator.standard_normal(n) + 3 + X @ [1, -2]


class Dense:
    def __init__(self, kernel, nugget, trend, X, y, covariates=None):
        self.kernel, self.trend, self.X, self.y = kernel, trend, X, y
        self.K, self.F = kernel(X, X) + nugget * np.eye(len(X)), self.basis(X, covariates)
        solved = np.linalg.solve(self.K, self.F)
        self.coefficients = np.linalg.solve(self.F.T @ solved, solved.T @ y)

    def basis(self, X, covariates=None):
        basis = np.column_stack([np.ones(len(X)), X])[:, : {None: 0, "constant": 1, "linear": None}[self.trend]]
        return basis if covariates is None else np.column_stack([basis, covariates])

    def restricted_log_likelihood(self):
        """The density of contrasts, which is not how the product does it."""
        contrasts = null_space(self.F.T)
        covariance = Covariance.from_cholesky(np.linalg.cholesky(contrasts.T @ self.K @ contrasts))
        return multivariate_normal.logpdf(contrasts.T @ self.y, np.zeros(contrasts.shape[1]), covariance)

    def log_likelihood(self):
        covariance = Covariance.from_cholesky(np.linalg.cholesky(self.K))
        return multivariate_normal.logpdf(self.y, self.F @ self.coefficients, covariance)

    def mean_and_covariance(self, new, covariates=None):
        """From the bordered system, which is not how the product does it."""
        system = np.block([[self.K, self.F], [self.F.T, np.zeros((self.F.shape[1],) * 2)]])
        right = np.vstack([self.kernel(self.X, new), self.basis(new, covariates).T])
        weights = np.linalg.solve(system, right)
        return weights[: len(self.y)].T @ self.y, self.kernel(new, new) - weights.T @ right


def waves(n, noise=0.1):
    generator = np.random.default_rng(0)
    X = generator.random((n, 2))
    return X, np.sin(9 * X[:, 0]) + np.cos(5 * X[:, 1]) + noise * generator.standard_normal(n)

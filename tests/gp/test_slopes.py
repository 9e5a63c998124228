"""The gradient from one factorization, which large data sets get."""

import numpy as np
import pytest

from tests.gp.dense import Dense, field
from tlrdask.gp import GaussianProcess, _estimation
from tlrdask.gp._likelihood import Solver
from tlrdask.gp._observations import Observations
from tlrdask.gp._parameters import Parameters
from tlrdask.gp._search import Search
from tlrdask.gp._slopes import Linearization, count_probes
from tlrdask.kernels import Exponential, Matern, Rotated

X, Y = field(600)
COVARIATES = np.random.default_rng(1).standard_normal((600, 40))


@pytest.mark.parametrize(
    ("kernel", "nugget", "method", "fit_nu"),
    [
        (Rotated(Matern(2.5, (0.1, 0.05)) + Exponential((0.5, 0.8)), 30), 0.1, "ml", False),
        (Matern(1.2, 0.1), np.linspace(0.01, 0.2, 600), "reml", True),
        (Exponential(0.3), 0.0, "ml", False),
    ],
)
def test_the_gradient_is_within_its_error_of_the_dense_one(kernel, nugget, method, fit_nu):
    data, space = Observations(X, Y, "linear", False, COVARIATES, method), Parameters(kernel, nugget, X, fit_nu)
    x, probes, dense = space.given, 2000, Dense(kernel, nugget, "linear", X, Y, COVARIATES)
    inverse = np.linalg.inv(dense.K)
    solved = inverse @ dense.F
    projected = inverse - solved @ np.linalg.solve(dense.F.T @ solved, solved.T)
    traced, n = (inverse, 600) if method == "ml" else (projected, 600 - dense.F.shape[1])

    def covariance(vector):
        kernel, nugget = space.covariance(vector, space.variance)
        return kernel(X, X) + nugget * np.eye(600)

    slopes = [(covariance(x + step) - covariance(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    weights = projected @ Y
    expected = [((traced * slope).sum() - n * weights @ slope @ weights / (Y @ weights)) / 2 for slope in slopes]
    relative = [traced @ slope for slope in slopes]
    information = np.array([[(a * b.T).sum() / 2 for a in relative] for b in relative])

    factor = Solver(None, "cpu").factor(kernel, X, nugget)
    error = Linearization.of(factor, data, probes).gradient(space, x, space.variance) - expected
    loss = error @ np.linalg.solve(information, error) / 2
    assert loss < 4 * len(x) / (2 * probes) and np.linalg.norm(expected) > 50 * np.linalg.norm(error)


def test_a_fit_reaches_the_maximum_with_fewer_factorizations(scheduler, monkeypatch):
    def fit():
        return GaussianProcess(Matern(1.5, (1.0, 1.0)), 0.1, "linear").fit(X, Y)

    best = fit()
    monkeypatch.setattr(_estimation, "precision_for", lambda n: 0.02)
    process = fit()
    assert process.converged_ and process.n_evaluations_ <= 3 < best.n_evaluations_
    assert process.log_likelihood_ == pytest.approx(best.log_likelihood_, abs=0.04)


def test_small_data_get_differences():
    assert count_probes(7, _estimation.precision_for(100_000)) == 70
    assert count_probes(2, _estimation.precision_for(10_000)) is None


@pytest.mark.parametrize(("error", "most_evaluations"), [(0.0, 5), (30.0, 30)])
def test_the_search_learns_the_curvature_and_drops_a_wrong_gradient(error, most_evaluations):
    stiffness, optimum, seen = np.array([1e4, 1e2, 3.0]), np.array([0.05, -0.3, 0.5]), set()

    def costly(x):
        seen.add(tuple(x))
        return stiffness @ (x - optimum) ** 2

    search = Search(np.full(3, -5.0), np.full(3, 5.0), precision=0.1)
    x, converged = search.refine(
        costly,
        lambda x: (stiffness * [0.55, 1, 1]) @ x**2,
        np.zeros(3),
        lambda x: 2 * stiffness * (x - optimum) + error,
    )
    assert converged and stiffness @ (x - optimum) ** 2 < 0.1 and len(seen) <= most_evaluations

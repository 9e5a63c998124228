"""The fitted direction and smoothness, and the standard errors."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as sk

import tlrdask as tlr
from tests.gp.dense import KERNEL, Dense, field, waves
from tlrdask.gp import GaussianProcess
from tlrdask.kernels import Exponential, Gaussian, Matern, Rotated


def turned(along, across, variance, degrees):
    """An exponential kernel from the quadratic form of its ellipse."""
    u = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    form = np.outer(u, u) / along**2 + (np.eye(2) - np.outer(u, u)) / across**2

    def kernel(x, y):
        gaps = x[:, None] - y
        return variance * np.exp(-np.sqrt((gaps @ form * gaps).sum(axis=2)))

    return kernel


def dense_errors(log_likelihood, found):
    """From the Hessian in the parameters themselves."""
    steps = np.diag(1e-3 * np.array(found))
    hessian = [
        sum(s * t * log_likelihood(*(found + s * a + t * b)) for s, t in itertools.product((1, -1), repeat=2))
        for a, b in itertools.product(steps, repeat=2)
    ]
    return np.sqrt(np.linalg.inv(-np.reshape(hessian, steps.shape) / 4).diagonal()) * steps.diagonal()


def assert_is_maximum(process, log_likelihood, found):
    best = scipy.optimize.minimize(lambda logs: -log_likelihood(*np.exp(logs)), np.log(found), tol=1e-2)
    assert process.converged_ and process.log_likelihood_ == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize(
    "kernel",
    [
        Rotated(Exponential((0.1, 0.005), 2), 125),
        Rotated(Exponential((0.1, 0.005)), 125) + Rotated(Exponential((0.005, 0.1)), 35),
    ],
)
def test_a_rotated_kernel_builds_its_matrix(kernel):
    points = np.random.default_rng(0).random((500, 2))
    A = tlr.from_kernel(kernel, points, tile_size=50).compute()
    assert_allclose(A @ np.eye(500), turned(0.1, 0.005, 2, 125)(points, points), atol=1e-7)


@pytest.mark.parametrize("degrees", [45, 160])
def test_the_direction_is_found_from_an_isotropic_start(degrees):
    X, y = field(160, turned(0.5, 0.08, 2, degrees))
    process = GaussianProcess(Rotated(Exponential((1, 1))), 0.1, "linear").fit(X, y)

    def dense(along, across, variance, angle, nugget):
        return Dense(turned(along, across, variance, angle), nugget, "linear", X, y).log_likelihood()

    inner, angle = process.kernel_.kernel, process.kernel_.angle
    found = *inner.length_scale, inner.variance, angle, process.nugget_
    assert_is_maximum(process, dense, found)
    assert (angle + 90 * (found[0] < found[1])) % 180 == pytest.approx(degrees, abs=10)
    expected = Dense(turned(*found[:4]), process.nugget_, "linear", X, y).mean_and_covariance(X[:9] + 0.01)
    assert_allclose(process.predict(X[:9] + 0.01, True), [expected[0], expected[1].diagonal() ** 0.5], atol=1e-6)
    errors = process.standard_errors()
    ours = [*errors["length_scale"], errors["variance"], errors["angle"], errors["nugget"]]
    assert_allclose(ours, dense_errors(dense, found), rtol=0.02)


def test_nu_is_fitted_on_request():
    X, y = field(90, Matern(1.2, 0.3), 0.003)
    process = GaussianProcess(Matern(0.5), 0.1, "linear", fit_nu=True).fit(X, y)

    def dense(nu, length, variance, nugget):
        return Dense(variance * sk.Matern(length, nu=nu), nugget, "linear", X, y).log_likelihood()

    found = process.kernel_.nu, process.kernel_.length_scale, process.kernel_.variance, process.nugget_
    assert_is_maximum(process, dense, found)
    errors = process.standard_errors()
    assert_allclose(
        [errors[k] for k in ("nu", "length_scale", "variance", "nugget")], dense_errors(dense, found), rtol=0.02
    )


def test_standard_errors_of_a_sum_under_reml():
    X, y = field(200, Gaussian(0.05) + Matern(1.5, 0.4, 2.0))
    process = GaussianProcess(Gaussian(0.1) + Matern(1.5, 1.0), 0.1, "constant", method="reml").fit(X, y)

    def dense(short, first, long, second, nugget):
        return Dense(Gaussian(short, first) + Matern(1.5, long, second), nugget, "constant", X, y)

    found = [value for term in process.kernel_.terms for value in (term.length_scale, term.variance)] + [
        process.nugget_
    ]
    errors = process.standard_errors()
    assert list(errors) == [f"terms[{i}].{name}" for i in (0, 1) for name in ("length_scale", "variance")] + [
        "nugget",
        "trend",
    ]
    expected = dense_errors(lambda *values: dense(*values).restricted_log_likelihood(), found)
    assert_allclose(list(errors.values())[:-1], expected, rtol=0.02)


def test_standard_errors_of_the_trend_are_those_of_generalized_least_squares():
    X, y = field(100)
    dense = Dense(KERNEL, 0.05, "linear", X, y, covariate := 500 + 100 * np.sin(30 * X[:, 0]))
    process = GaussianProcess(lambda x, y: KERNEL(x, y), 0.05, "linear", False).fit(X, y, covariate)
    assert_allclose(
        process.standard_errors()["trend"] ** 2, np.linalg.inv(dense.F.T @ np.linalg.solve(dense.K, dense.F)).diagonal()
    )


def test_a_nugget_that_vanishes_has_no_standard_error():
    X, y = waves(100, 0)
    process = GaussianProcess(Exponential(0.2), 0.01, "constant").fit(X, y)
    errors, found = process.standard_errors(), (process.kernel_.length_scale, process.kernel_.variance)
    expected = dense_errors(lambda *values: Dense(Exponential(*values), 0, "constant", X, y).log_likelihood(), found)
    assert np.isnan(errors["nugget"])
    assert_allclose([errors["length_scale"], errors["variance"]], expected, rtol=0.02)


@pytest.mark.parametrize("n", [1, 100])
def test_parameters_away_from_the_maximum_have_no_standard_errors(n):
    process = GaussianProcess(Matern(1.5, 0.02), 0.5, "constant", optimize=False).fit(*field(n))
    with pytest.warns(tlr.AccuracyWarning, match="not at a clear maximum"):
        assert np.isnan(process.standard_errors()["variance"])


@pytest.mark.parametrize(
    ("kernel", "options", "axes", "message"),
    [
        (Rotated(Exponential()), {}, 2, "give two"),
        (Rotated(Exponential((1, 2))), {"lonlat": True}, 2, "no direction"),
        (Rotated(Exponential((1, 2))), {}, 1, "two coordinates"),
        (Rotated(Exponential((1, 2))) + Gaussian(), {}, 2, "rotated as a whole"),
        (Exponential(), {"fit_nu": True}, 2, "nu cannot be fitted"),
    ],
)
def test_what_cannot_be_fitted(kernel, options, axes, message):
    X, y = field(20)
    with pytest.raises((ValueError, TypeError), match=message):
        GaussianProcess(kernel, 0.1, **options).fit(X[:, :axes], y)

"""Covariates, the restricted likelihood, the predictive covariance and leaving one out."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics.pairwise import haversine_distances

from tests.gp.dense import KERNEL, Dense, field
from tlrdask.gp import GaussianProcess, _blocks, _draws
from tlrdask.kernels import Matern

GENERATOR = np.random.default_rng(3)
X, FIELD = field(150)
W, NEW_W = (GENERATOR.standard_normal((n, 2)) * [300, 0.01] + [1000, 0] for n in (150, 25))
Y, NEW = FIELD + W @ [0.002, -50], GENERATOR.random((25, 2))
TRENDS = [None, "constant", "linear"]


def fixed(trend, nugget=0.05, **options):
    return GaussianProcess(KERNEL, nugget, trend, optimize=False, **options)


@pytest.mark.parametrize("trend", TRENDS)
def test_covariates_match_dense_kriging(trend):
    process, dense = fixed(trend).fit(X, Y, covariates=W), Dense(KERNEL, 0.05, trend, X, Y, W)
    mean, covariance = dense.mean_and_covariance(NEW, NEW_W)
    assert process.log_likelihood_ == pytest.approx(dense.log_likelihood(), abs=1e-6)
    assert_allclose(process.trend_coefficients_, dense.coefficients, rtol=1e-6)
    assert_allclose(process.predict(NEW, True, covariates=NEW_W), [mean, covariance.diagonal() ** 0.5], atol=1e-6)
    assert_allclose(process.predict(NEW, covariates=NEW_W, return_cov=True)[1], covariance, atol=1e-6)
    assert process.score(NEW, mean, NEW_W) == pytest.approx(1)


def test_the_covariance_comes_in_blocks(scheduler, monkeypatch):
    monkeypatch.setattr(_blocks, "_BLOCK", 11 * 600)
    X, y = field(600)
    process = fixed("linear").fit(X, y)
    mean, covariance = process.predict(NEW, return_cov=True, include_nugget=True)
    expected = Dense(KERNEL, 0.05, "linear", X, y).mean_and_covariance(NEW)
    assert_allclose(mean, expected[0], atol=1e-5)
    assert_allclose(covariance, expected[1] + 0.05 * np.eye(25), atol=1e-6)
    assert_array_equal(covariance, covariance.T)
    assert process.predict(NEW[:0], return_cov=True)[1].shape == (0, 0)


@pytest.mark.parametrize("few", [0, 1024])
def test_draws_follow_the_covariates(few, monkeypatch):
    monkeypatch.setattr(_draws, "_FEW", few)
    new, covariates = np.vstack([NEW[:3], NEW[:3], X[:2]]), 5 * NEW_W[:8]
    mean, covariance = Dense(KERNEL, 0.0, "constant", X, Y, W).mean_and_covariance(new, covariates)
    draws, std = (
        fixed("constant", 0.0).fit(X, Y, W).sample_y(new, 4000, covariates=covariates),
        covariance.diagonal() ** 0.5,
    )
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 4 / 4000**0.5
    assert np.abs((np.cov(draws) - covariance) / np.outer(std, std)).max() < 4 * (2 / 4000) ** 0.5


@pytest.mark.parametrize("tol", [None, 1e-9])
def test_reml_maximizes_the_density_of_contrasts(tol):
    process = GaussianProcess(Matern(1.5), 0.1, "linear", tol=tol, method="reml").fit(X, Y, W)

    def dense(logs):
        length, variance, nugget = np.exp(logs)
        return -Dense(Matern(1.5, length, variance), nugget, "linear", X, Y, W).restricted_log_likelihood()

    found = np.log([process.kernel_.length_scale, process.kernel_.variance, process.nugget_])
    assert process.log_likelihood_ == pytest.approx(-dense(found), abs=1e-6)
    assert process.log_likelihood_ == pytest.approx(-scipy.optimize.minimize(dense, found, tol=1e-3).fun, abs=1e-4)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_likelihood_at_other_parameters(method):
    process, other = fixed("constant", method=method).fit(X, Y, W), Matern(0.5, (0.3, 0.1), 3.0)
    for arguments, kernel, nugget in [((), KERNEL, 0.05), ((other,), other, 0.05), ((None, 0.2), KERNEL, 0.2)]:
        dense = Dense(kernel, nugget, "constant", X, Y, W)
        expected = dense.log_likelihood() if method == "ml" else dense.restricted_log_likelihood()
        assert process.log_likelihood(*arguments) == pytest.approx(expected, abs=1e-6)
    assert (process.kernel_, process.nugget_) == (KERNEL, 0.05)


@pytest.mark.parametrize("trend", TRENDS)
def test_leaving_one_out_equals_kriging_without_it(trend):
    (X, y), nugget = field(600), np.linspace(0.02, 0.1, 600)
    covariates = None if trend is None else np.sin(40 * X[:, 0])
    means, stds = fixed(trend, nugget).fit(X, y, covariates).leave_one_out()
    for row in (0, 311, 599):
        rest, one = np.arange(600) != row, slice(row, row + 1)
        parts = (None, None) if trend is None else (covariates[rest], covariates[one])
        mean, variance = Dense(KERNEL, nugget[rest], trend, X[rest], y[rest], parts[0]).mean_and_covariance(
            X[one], parts[1]
        )
        assert_allclose([means[row], stds[row] ** 2], [mean[0], variance[0, 0] + nugget[row]], atol=1e-5)


@pytest.mark.filterwarnings("error::tlrdask.AccuracyWarning")
@pytest.mark.parametrize("nugget", [1e-7, np.where(np.arange(700) % 5, 1e-3, 1e8)], ids=["tiny", "some huge"])
def test_leaving_one_out_is_accurate_for_a_smooth_kernel(nugget):
    (X, y), kernel = field(700), Matern(np.inf, 0.3)
    stds = GaussianProcess(kernel, nugget, optimize=False).fit(X, y).leave_one_out()[1]
    assert_allclose(stds**-2, np.linalg.inv(kernel(X, X) + nugget * np.eye(700)).diagonal(), rtol=1e-3)


def test_leaving_one_out_warns_of_an_inaccurate_inverse(monkeypatch):
    monkeypatch.setattr("tlrdask.linalg.inverse.RELATIVE_TOL", 10.0)
    with pytest.warns(UserWarning, match="left-out variances are off"):
        fixed(None, 0.05).fit(*field(700)).leave_one_out()


def test_elevation_improves_the_rainfall_as_dense_algebra_says(data):
    table = np.loadtxt(data("north_american_rainfall.csv"), delimiter=",", skiprows=1)
    X, height, y = table[:, :2], table[:, 2], table[:, 3]
    process = GaussianProcess(Matern(0.5, 5710, 4.9e6), 4e4, "constant", False, lonlat=True)
    plain, high = (y - process.fit(X, y, covariates).leave_one_out()[0] for covariates in (None, height))
    chords = 2 * 6371 * np.sin(haversine_distances(np.radians(X[:, ::-1])) / 2)
    K, F = 4.9e6 * np.exp(-chords / 5710) + 4e4 * np.eye(len(y)), np.column_stack([np.ones(len(y)), height])
    bordered = np.linalg.inv(np.block([[K, F], [F.T, np.zeros((2, 2))]]))[:-2, :-2]
    assert_allclose(high, bordered @ y / bordered.diagonal(), atol=0.05)
    assert high.std() < 0.98 * plain.std()


def test_an_observation_that_alone_fixes_a_coefficient_cannot_be_predicted():
    means, stds = fixed("constant").fit(X, Y, np.arange(150) == 4).leave_one_out()
    assert np.flatnonzero(np.isnan(means)).tolist() == np.flatnonzero(np.isinf(stds)).tolist() == [4]


@pytest.mark.parametrize(
    ("trend", "covariates", "message"),
    [
        ("constant", np.full(150, 0.1), "covariate 0 .* adds nothing"),
        ("linear", np.column_stack([W[:, 0], X @ [2, 3]]), "covariate 1 .* adds nothing"),
        (None, np.zeros(150), "adds nothing"),
        (None, W[1:], "one row for each of the 150"),
        (None, np.where(W > 1500, np.nan, W), "covariates has NaN"),
    ],
)
def test_bad_covariates(trend, covariates, message):
    with pytest.raises(ValueError, match=message):
        fixed(trend).fit(X, Y, covariates)


def test_bad_requests():
    process = fixed("constant").fit(X, Y, pd.DataFrame(W, columns=["height", "slope"]))
    with pytest.raises(ValueError, match=r"pass covariates of shape \(25, 2\)"):
        process.predict(NEW)
    with pytest.raises(ValueError, match="reorder them"):
        process.predict(NEW, covariates=pd.DataFrame(NEW_W, columns=["Slope", "Height"]))
    with pytest.raises(ValueError, match="leave them out"):
        (plain := fixed("constant").fit(X, Y)).predict(NEW, covariates=NEW_W)
    with pytest.raises(ValueError, match="not both"):
        plain.predict(NEW, True, return_cov=True)
    with pytest.raises(MemoryError, match="fewer points"):
        plain.predict(np.zeros((2_000_000, 2)), return_cov=True)
    with pytest.raises(ValueError, match="method must be"):
        fixed(None, method="map").fit(X, Y)

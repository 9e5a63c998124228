"""Models in space and time, and seasonal ones."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from tests.gp.dense import Dense, field
from tlrdask.gp import GaussianProcess
from tlrdask.kernels import Exponential, Gaussian, Matern, Periodic, Radial, Rotated

TRUE = Matern(1.5, 400.0, 2.0).on([0, 1]) * Exponential(6.0).on([2])


def chords(x, y):
    def cartesian(points):
        lon, lat = np.radians(points.T[:2])
        return 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    return cdist(cartesian(x), cartesian(y))


def true_covariance(x, y, length=400.0, days=6.0, variance=2.0):
    z = np.sqrt(3) * chords(x, y) / length
    return variance * (1 + z) * np.exp(-z - np.abs(x[:, 2:] - y[:, 2]) / days)


def observed(n):
    generator = np.random.default_rng(0)
    X = np.column_stack([generator.uniform((170, 40), (185, 50), (n, 2)), generator.integers(19000, 19020, n)])
    return X, 3 + np.linalg.cholesky(true_covariance(X, X) + 0.05 * np.eye(n)) @ generator.standard_normal(n)


X, Y = observed(200)


def test_a_fit_reaches_the_dense_maximum_with_time_in_seconds():
    def loss(logs):
        *parameters, nugget = np.exp(logs)
        return -Dense(lambda x, y: true_covariance(x, y, *parameters), nugget, "constant", X, Y).log_likelihood()

    best = scipy.optimize.minimize(loss, np.log([400, 6, 2, 0.05]), method="L-BFGS-B")
    kernel = Matern(1.5).on([0, 1]) * Exponential().on([2])
    process = GaussianProcess(kernel, 1.0, "constant", lonlat=True).fit(X * [1, 1, 86400], Y)
    space, time = (factor.kernel for factor in process.kernel_.factors)
    assert process.converged_ and process.log_likelihood_ == pytest.approx(-best.fun, abs=1e-3)
    found = [space.length_scale, time.length_scale / 86400, space.variance, process.nugget_]
    assert_allclose(found, np.exp(best.x), rtol=0.02)
    errors = process.standard_errors()
    assert set(errors) == {
        "factors[0].length_scale",
        "factors[0].variance",
        "factors[1].length_scale",
        "nugget",
        "trend",
    }
    assert 0.05 < errors["factors[1].length_scale"] / time.length_scale < 0.5


def test_a_season_and_its_period_are_found():
    generator = np.random.default_rng(0)
    t = generator.uniform(0, 60, 150)
    y = np.exp(np.sin(2 * np.pi * t / 7)) + np.sin(t / 15) + 0.1 * generator.standard_normal(150)
    process = GaussianProcess(Periodic(period=7.2) + Gaussian(10.0), 0.1, "constant").fit(t, y)
    error = process.standard_errors()["terms[0].period"]
    assert process.converged_ and abs(process.kernel_.terms[0].period - 7) < 4 * error < 0.05


def test_a_radial_function_is_fitted_as_the_built_in_kernel_is_and_is_not_saved(tmp_path):
    kernels = Exponential(), Radial(lambda r: np.exp(-r))
    ours, theirs = (GaussianProcess(kernel, 0.1, "linear").fit(*field(100)) for kernel in kernels)
    assert theirs.log_likelihood_ == pytest.approx(ours.log_likelihood_, abs=1e-4)
    with pytest.raises(TypeError, match="no code"):
        theirs.save(tmp_path / "model")


@pytest.mark.parametrize(
    ("kernel", "dense"),
    [
        (TRUE, true_covariance),
        (
            Exponential((6.0, 400.0)).on([2, 1, 0]),
            lambda x, y: np.exp(-np.hypot(chords(x, y) / 400, (x[:, 2:] - y[:, 2]) / 6)),
        ),
    ],
)
def test_lonlat_beside_time_predicts_as_dense_kriging_does(kernel, dense):
    process = GaussianProcess(kernel, 0.05, "constant", False, lonlat=True).fit(X, Y)
    mean, covariance = Dense(dense, 0.05, "constant", X, Y).mean_and_covariance(X[:20] + 0.5)
    assert_allclose(process.predict(X[:20] + 0.5, True), (mean, np.sqrt(covariance.diagonal())), atol=1e-6)
    assert process.kernel_ == kernel


@pytest.mark.parametrize(
    ("kernel", "lonlat", "version"),
    [
        (2 * sum([Matern(1.5, 4.0), Matern(np.inf)]), False, 1),
        (Matern(1.5, (400.0, 6.0)), True, 3),
        (Rotated(Matern(1.5, (4, 2)), 30).on([0, 1]) * (Matern(np.inf, 9) + Periodic(2, 7)).on(-1), False, 3),
    ],
)
def test_only_a_model_that_needs_it_is_version_3(tmp_path, kernel, lonlat, version):
    process = GaussianProcess(kernel, 0.05, "linear", False, lonlat=lonlat).fit(X, Y)
    process.save(tmp_path / "model")
    loaded = GaussianProcess.load(tmp_path / "model")
    assert json.loads(np.load(tmp_path / "model")["header.json"])["version"] == version
    assert loaded.kernel_ == kernel
    assert_array_equal(loaded.predict(X + 0.1), process.predict(X + 0.1))


@pytest.mark.parametrize(
    ("kernel", "lonlat", "message"),
    [
        (Exponential(), True, "Give 2 length scales"),
        (Exponential().on([1, 2]), True, "takes both"),
        (Exponential((1, 2)).on([0, 1]), True, "one length scale"),
        (Rotated(Exponential((1, 2))).on([0, 1]), True, "no direction"),
        (Exponential().on([3]), True, "from 0 to 2"),
        (Periodic(), False, "along one coordinate"),
    ],
)
def test_mistakes_are_named(kernel, lonlat, message):
    with pytest.raises(ValueError, match=message):
        GaussianProcess(kernel, 0.1, lonlat=lonlat).fit(X, Y)


def test_time_before_longitude_is_refused():
    with pytest.raises(ValueError, match="reorder"):
        GaussianProcess(TRUE, 0.1, lonlat=True).fit(pd.DataFrame(X, columns=["time", "lon", "lat"]), Y)

"""Inputs on which a result could be wrong without a word."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from tests.gp.dense import Dense, waves
from tlrdask import AccuracyWarning
from tlrdask.gp import GaussianProcess, _draws
from tlrdask.gp._sketch import Sketch
from tlrdask.kernels import Gaussian, Matern

KERNEL = Matern(1.5, 0.2)
NEW = np.random.default_rng(1).random((50, 2))


@pytest.mark.parametrize("huge", [1e6, 1e8])
def test_one_huge_nugget_costs_no_accuracy(huge):
    (X, y), nugget = waves(1100), np.where(np.arange(1100) == 3, huge, 0.01)
    process, dense = (
        GaussianProcess(KERNEL, nugget, "constant", False).fit(X, y),
        Dense(KERNEL, nugget, "constant", X, y),
    )
    assert process.log_likelihood_ == pytest.approx(dense.log_likelihood(), abs=0.01)
    assert_allclose(process.predict(NEW), dense.mean_and_covariance(NEW)[0], atol=1e-4)


@pytest.mark.parametrize(("odd", "count"), [(1e14, 1), (1e14, 120), (1e-20, 120)])
def test_extreme_nuggets_do_not_keep_the_search_from_the_maximum(odd, count):
    (X, y), nugget = waves(200), np.where(np.arange(200) < count, odd, 0.01)
    y[:count] = waves(200, 0)[1][:count] + odd**0.5 * np.random.default_rng(1).standard_normal(count)
    process = GaussianProcess(KERNEL, nugget, "constant").fit(X, y)

    def dense(logs):
        length, variance, scale = np.exp(logs)
        return -Dense(Matern(1.5, length, variance), scale * nugget, "constant", X, y).log_likelihood()

    best = scipy.optimize.minimize(dense, np.log([0.5, 2, 1]), method="Nelder-Mead", options={"xatol": 0.01})
    assert process.converged_ and process.log_likelihood_ == pytest.approx(-best.fun, abs=0.01)


def test_a_very_smooth_kernel_with_a_tiny_nugget_is_factored():
    (X, y), kernel = waves(1100, 0), Gaussian(10.0, 1e3)
    lower = scipy.linalg.cholesky(kernel(X, X) + 1e-6 * np.eye(len(X)), lower=True)
    y = lower @ np.random.default_rng(2).standard_normal(len(X))
    process = GaussianProcess(kernel, 1e-6, optimize=False).fit(X, y)
    assert process.log_likelihood_ == pytest.approx(Dense(kernel, 1e-6, None, X, y).log_likelihood(), abs=0.01)


@pytest.fixture(scope="module")
def branin():
    a, b = (X := np.random.default_rng(0).random((50, 2)) * 15 - [5, 0]).T
    y = (b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return GaussianProcess(Matern(2.5, [1, 1]), trend="constant").fit(X, y)


def test_draws_of_a_smooth_function_have_the_predicted_spread(branin):
    new = NEW * 15 - [5, 0]
    new = np.vstack([new, branin.X_train_])
    draws, std = branin.sample_y(new, 1000), branin.predict(new, return_std=True)[1]
    assert_allclose(draws.std(axis=1), std, rtol=0.15, atol=1e-9)
    assert np.abs(draws[50:].T - branin.y_train_).max() < 0.05


def test_many_draws_of_a_smooth_function_have_the_predicted_spread(monkeypatch):
    monkeypatch.setattr(_draws, "_FEW", 0)
    process = GaussianProcess(Matern(2.5, 4.0), trend="constant", optimize=False).fit(*waves(50, 0))
    with warnings.catch_warnings(action="error"):
        draws = process.sample_y(np.vstack([NEW, process.X_train_]), 1000)
    assert_allclose(draws[:50].std(axis=1), process.predict(NEW, return_std=True)[1], rtol=0.25)
    assert np.abs(draws[50:].T - process.y_train_).max() < 1e-3


def test_draws_that_a_loose_tol_widens_come_with_the_size_of_the_noise(monkeypatch):
    monkeypatch.setattr(_draws, "_FEW", 0)
    X, y = waves(60, 0)
    process = GaussianProcess(Matern(2.5, 1.0), optimize=False, tol=1e-5).fit(X, y)
    with pytest.warns(AccuracyWarning, match="added noise.*smaller tol") as caught:
        draws = process.sample_y(X[:5] + 1e-4, 2000)
    assert float(str(caught[0].message).split("up to ")[1].split(",")[0]) == pytest.approx(draws.std(1).max(), rel=0.1)


def test_the_search_reaches_a_maximum_at_a_tiny_share_of_noise():
    X, y = waves(300)
    process = GaussianProcess(KERNEL, 0.01).fit(X, y + 1e4)
    dense = Dense(process.kernel_, process.nugget_, None, X, y + 1e4).log_likelihood()
    assert process.converged_ and dense == pytest.approx(152.43, abs=0.02)


def test_a_bound_that_holds_the_search_back_is_named():
    X, y = waves(150)
    with pytest.warns(AccuracyWarning, match="the nugget is at the lower end.*trend='constant'"):
        assert not GaussianProcess(KERNEL, 0.01).fit(X, y + 1e6).converged_


def test_the_search_does_not_creep_along_a_bound(monkeypatch):
    calls, likelihood = [], Sketch.likelihood
    monkeypatch.setattr(Sketch, "likelihood", lambda *args: calls.append(1) or likelihood(*args))
    with pytest.warns(AccuracyWarning, match="next to no noise"):
        process = GaussianProcess(Matern(2.5, 0.2), 0.01, "constant").fit(*waves(300, 1e-5))
    assert len(calls) < 800 and process.n_evaluations_ < 20


def test_a_search_that_ends_at_a_breakdown_says_so_and_stays_clear_of_it():
    with pytest.warns(AccuracyWarning, match="breaks down. Give a positive nugget") as caught:
        process = GaussianProcess(Gaussian(0.2), 0, "constant").fit(*waves(300, 0))
    assert not process.converged_ and len(caught) == 1


@pytest.mark.parametrize("optimize", [False, True])
def test_twins_without_a_nugget_get_advice_that_can_be_followed(optimize, scheduler):
    X, y = waves(80)
    X[41] = X[7] + 1e-13
    with pytest.warns(AccuracyWarning) as caught:
        GaussianProcess(KERNEL, 0, "constant", optimize).fit(X, y)
    text = " ".join(str(warning.message) for warning in caught)
    assert "observations 7 and 41" in text and "positive nugget" in text
    assert "shift" not in text and "report" not in text


def frame(values, *names):
    return pd.DataFrame(values, columns=list(names))


def test_names_in_another_order_are_refused():
    X, y = waves(30)
    process = GaussianProcess(KERNEL, 0.01, optimize=False).fit(frame(X, "lon", "lat").astype("Float64"), y)
    for names in [
        ("lat", "lon"),
        ("Lat", "Lon"),
        ("lat", "long"),
        ("decimalLatitude", "LONGITUDE (deg)"),
        ("lat", "b"),
    ]:
        with pytest.raises(ValueError, match="reorder them"):
            process.predict(frame(NEW, *names))
    with pytest.warns(UserWarning, match="reorder or rename"):
        process.sample_y(frame(NEW, "y", "x"))
    with warnings.catch_warnings(action="error"):
        for names in [("Longitude", "Lat"), ("x", "y"), ("a", "b")]:
            assert_allclose(process.predict(frame(NEW, *names)), process.predict(NEW))


def test_lonlat_refuses_names_with_the_latitude_first(tmp_path):
    (X, y), process = waves(30), GaussianProcess(Matern(1.5, 20), 0.01, optimize=False, lonlat=True)
    with pytest.raises(ValueError, match="reorder them"):
        process.fit(frame(X, "Lat", "Lng"), y)
    with pytest.raises(ValueError, match="reorder them"):
        process.fit(X, y).predict(frame(X, "lat", "lon"))
    with pytest.raises(ValueError, match="reorder them"):
        process.save(tmp_path / "model", ["lat", "lon"])


def test_the_white_part_of_a_scikit_learn_kernel_is_honoured():
    (X, y), kernel = waves(100), sk.RBF(0.2) + sk.WhiteKernel(0.05)
    X[1] = X[0]
    ours = GaussianProcess(kernel, optimize=False).fit(X, y)
    theirs = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(X, y)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_marginal_likelihood_value_, abs=1e-6)
    mean, std = theirs.predict(new := np.vstack([NEW, X[:3]]), return_std=True)
    assert_allclose(ours.predict(new, return_std=True), [mean, std], atol=1e-6)
    assert_allclose(ours.sample_y(new, 2000).std(axis=1), std, rtol=0.1)


LINE = np.linspace(0, 10, 50)
NOISY = LINE + 4 * np.random.default_rng(0).standard_normal(50)


@pytest.mark.filterwarnings("ignore:the covariance is nearly singular")
@pytest.mark.parametrize("length", np.arange(0.56, 0.7, 0.01).round(2))
def test_means_that_miss_their_own_observations_get_a_warning(length):
    process = GaussianProcess(Gaussian(length), 0, "constant", optimize=False).fit(LINE, NOISY)
    for use in (process.predict, lambda x: process.predict(x, return_std=True), process.sample_y):
        with pytest.warns(AccuracyWarning, match="means are off by .* larger nugget"):
            use(LINE)


def test_means_that_a_loose_tol_ruins_get_a_warning():
    X, y = waves(2000)
    process = GaussianProcess(KERNEL, 0, "constant", optimize=False, tol=1e-5).fit(X, y)
    with pytest.warns(AccuracyWarning, match="means are off by .* smaller tol"):
        assert np.abs(process.predict(X) - y).max() > 1e-3


@pytest.mark.filterwarnings("error::tlrdask.AccuracyWarning")
@pytest.mark.parametrize(
    ("length", "nugget", "trend", "y"),
    [
        (0.4, 0, "constant", NOISY),
        (0.64, 1e-6, "constant", NOISY),
        (0.55, 0, "constant", np.sin(LINE)),
        (0.4, 0, None, np.full(50, 0.1)),
        (0.4, 0, "linear", np.zeros(50)),
    ],
)
def test_means_that_are_right_get_no_warning(length, nugget, trend, y):
    process = GaussianProcess(Gaussian(length), nugget, trend, optimize=False).fit(LINE, y)
    expected = Dense(Gaussian(length), nugget, trend, LINE[:, None], y).mean_and_covariance(LINE[:, None])[0]
    assert_allclose(process.predict(LINE), expected, atol=1e-6)

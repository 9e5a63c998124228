import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from tests.gp.dense import KERNEL, Dense, field
from tlrdask import AccuracyWarning, NotPositiveDefiniteError
from tlrdask.gp import GaussianProcess, _estimation
from tlrdask.gp._likelihood import Solver
from tlrdask.gp._observations import Observations
from tlrdask.gp._search import Search
from tlrdask.gp._sketch import Sketch
from tlrdask.kernels import Exponential, Gaussian, Matern

X, Y = field(330)


def best_near(log_likelihood, parameters):
    """What a dense optimizer reaches from our answer."""
    return -scipy.optimize.minimize(lambda logs: -log_likelihood(*np.exp(logs)), np.log(parameters), tol=1e-3).fun


@pytest.fixture(scope="module")
def fitted():
    return GaussianProcess(Matern(1.5, 1.0), 0.1, "linear").fit(X, Y)


def test_rainfall_reaches_the_optimum_of_scikit_learn(data):
    table = np.loadtxt(data("north_american_rainfall.csv"), delimiter=",", skiprows=1)
    X, y = table[:, :2], np.log(table[:, 3]) - np.log(table[:, 3]).mean()
    ours = GaussianProcess(Matern(1.5), nugget=0.1).fit(X, y)
    # Where GaussianProcessRegressor(1.0 * Matern(1.0, nu=1.5) + WhiteKernel(0.1), alpha=0) ends, too slowly for a test.
    kernel = 0.735483 * sk.Matern(5.40668, nu=1.5) + sk.WhiteKernel(0.0239365)
    theirs = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(X, y)
    assert ours.converged_
    assert ours.log_likelihood_ == pytest.approx(theirs.log_marginal_likelihood_value_, abs=1e-3)
    assert_allclose([ours.kernel_.variance, ours.kernel_.length_scale, ours.nugget_], np.exp(kernel.theta), rtol=5e-3)


def test_the_trend_and_the_variance_are_profiled_at_the_optimum(fitted):
    def dense(length, variance, nugget):
        return Dense(Matern(1.5, length, variance), nugget, "linear", X, Y).log_likelihood()

    found = fitted.kernel_.length_scale, fitted.kernel_.variance, fitted.nugget_
    assert fitted.log_likelihood_ == pytest.approx(best_near(dense, found), abs=1e-4)
    assert fitted.kernel == Matern(1.5, 1.0)


def test_the_same_parameters_give_the_same_value(fitted):
    again = GaussianProcess(fitted.kernel_, fitted.nugget_, "linear", optimize=False).fit(X, Y)
    assert again.log_likelihood_ == fitted.log_likelihood_


def test_units_and_a_hopeless_start_change_nothing(fitted):
    process = GaussianProcess(Matern(1.5), 1e-12, "linear", tol=1e-16).fit(1e6 * X + 5e6, 1e-4 * Y)
    assert process.log_likelihood_ == pytest.approx(fitted.log_likelihood_ - len(Y) * np.log(1e-4), abs=1e-3)
    assert process.kernel_.length_scale == pytest.approx(1e6 * fitted.kernel_.length_scale, rel=0.01)


def test_a_sum_with_axes_and_known_relative_errors_reaches_its_optimum():
    X, y = field(300, Gaussian((0.04, 0.1)) + Exponential(0.5, 2.0))
    errors = np.linspace(0.5, 1.5, len(y))
    process = GaussianProcess(Gaussian((0.1, 0.1)) + Exponential(1.0), errors, "constant").fit(X, y)

    def dense(across, along, first, length, second, noise):
        kernel = Gaussian((across, along), first) + Exponential(length, second)
        return Dense(kernel, noise * errors, "constant", X, y).log_likelihood()

    short, long = process.kernel_.terms
    assert isinstance(short, Gaussian)
    assert_allclose(process.nugget_, errors * process.nugget_.mean())
    found = *short.length_scale, short.variance, long.length_scale, long.variance, process.nugget_.mean()
    assert process.log_likelihood_ == pytest.approx(best_near(dense, found), abs=1e-3)


def test_no_nugget_stays_none_on_a_cluster(client):
    X, y = field(150, Exponential(0.2), nugget=0)
    process = GaussianProcess(Exponential(), trend="constant").fit(X, y)

    def dense(length, variance):
        return Dense(Exponential(length, variance), 0, "constant", X, y).log_likelihood()

    assert process.nugget_ == 0
    found = process.kernel_.length_scale, process.kernel_.variance
    assert process.log_likelihood_ == pytest.approx(best_near(dense, found), abs=1e-4)


def test_a_thinned_sketch_leads_to_the_same_optimum(fitted, monkeypatch):
    monkeypatch.setattr(_estimation, "_THIN_CLUSTERS", 1)
    process = GaussianProcess(Matern(1.5, 1.0), 0.1, "linear").fit(X, Y)
    assert process.log_likelihood_ == pytest.approx(fitted.log_likelihood_, abs=1e-4)


def test_the_sketch_is_close_to_the_likelihood():
    X, y = field(800)
    sketch = Sketch(Observations(X, y, "linear", False), X, clusters=99)
    assert sketch.likelihood(KERNEL, 0.05).value == pytest.approx(
        Dense(KERNEL, 0.05, "linear", X, y).log_likelihood(), abs=0.01 * len(y)
    )


def test_the_search_steps_back_from_a_breakdown(fitted, monkeypatch):
    factor, least = Solver.factor, 2 * fitted.nugget_ / fitted.kernel_.variance

    def fragile(self, kernel, points, nugget):
        if nugget < least * kernel.variance * (1 - 1e-12):
            raise NotPositiveDefiniteError
        return factor(self, kernel, points, nugget)

    monkeypatch.setattr(Solver, "factor", fragile)
    with pytest.warns(AccuracyWarning, match="breaks down"):
        process = GaussianProcess(Matern(1.5), 0.1, "linear").fit(X, Y)
    assert least <= process.nugget_ / process.kernel_.variance * (1 + 1e-9) < 1.2 * least
    assert not process.converged_


@pytest.mark.filterwarnings("ignore::tlrdask.AccuracyWarning")
def test_smooth_data_without_a_nugget_are_fitted_as_far_as_the_factorization_goes():
    def smooth(X):
        return np.sin(3 * X[:, 0]) + X[:, 1] ** 2

    process = GaussianProcess(Gaussian(5.0), max_evaluations=30).fit(X, smooth(X))
    inside = 0.2 + 0.6 * X[:30]
    assert_allclose(process.predict(inside), smooth(inside), atol=0.01)


def test_refinement_survives_noise_and_a_misleading_guide():
    generator, optimum, stiffness = np.random.default_rng(0), np.array([0.3, -0.2, 0.1]), np.array([1e4, 300, 5])
    noise = {}

    def costly(x):
        return stiffness @ (x - optimum) ** 2 + noise.setdefault(tuple(x), 0.01 * generator.standard_normal())

    search = Search(np.full(3, -5.0), np.full(3, 5.0), precision=0.1)
    x, converged = search.refine(costly, lambda x: (stiffness * [1.2, 0.8, 1]) @ x**2, np.zeros(3))
    assert converged and stiffness @ (x - optimum) ** 2 < 0.1 and len(noise) <= 25


def test_the_budget_is_kept_and_progress_is_shown(capsys):
    with pytest.warns(AccuracyWarning, match="all 2 evaluations are spent"):
        process = GaussianProcess(Matern(1.5), 0.1, max_evaluations=2, progress=True).fit(X, Y)
    assert (process.n_evaluations_, process.converged_) == (2, False)
    assert f"Log-likelihood {process.log_likelihood_:,.3f}, evaluation 2" in capsys.readouterr().err


def test_what_cannot_be_optimized():
    with pytest.raises(TypeError, match="optimize=False"):
        GaussianProcess(lambda x, y: KERNEL(x, y)).fit(X, Y)
    for values in (np.zeros(len(X)), 3 + X[:, 0]):
        with pytest.raises(ValueError, match="do not vary around the trend"):
            GaussianProcess(KERNEL, trend="linear").fit(X, values)

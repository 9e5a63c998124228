import pickle

import dask
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_regressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from sklearn.metrics import r2_score
from sklearn.metrics.pairwise import haversine_distances
from sklearn.model_selection import GridSearchCV

from tests.gp.dense import KERNEL, Dense, field
from tests.standin.places import place, running_on
from tlrdask import CholeskyFactor, NotPositiveDefiniteError
from tlrdask.gp import GaussianProcess, NotFittedError, _blocks, _draws
from tlrdask.kernels import Exponential, Gaussian, Matern, Rotated

X, Y = field(500)
NEW = np.random.default_rng(1).uniform(-0.2, 1.2, (40, 2))


def fixed(kernel=KERNEL, nugget=0.05, trend=None, **options):
    return GaussianProcess(kernel, nugget, trend, optimize=False, **options)


@pytest.fixture(params=["few points", "many points"])
def either_sampler(request, monkeypatch):
    if request.param == "many points":
        monkeypatch.setattr(_draws, "_FEW", 0)


def assert_matches_dense(process, X=X, y=Y, new=NEW):
    dense = Dense(process.kernel, process.nugget, process.trend, X, y)
    mean, covariance = dense.mean_and_covariance(new)
    assert process.log_likelihood_ == pytest.approx(dense.log_likelihood(), abs=1e-4)
    assert_allclose(process.trend_coefficients_, dense.coefficients, atol=1e-5)
    assert_allclose(process.predict(new), mean, atol=1e-5)
    assert_allclose(process.predict(new, return_std=True), [mean, covariance.diagonal() ** 0.5], atol=1e-5)


@pytest.mark.parametrize("own_errors", [False, True])
def test_rainfall_matches_scikit_learn(data, own_errors):
    table = np.loadtxt(data("north_american_rainfall.csv"), delimiter=",", skiprows=1)
    X, y, new = table[:, :2], table[:, 3] - table[:, 3].mean(), table[::9, :2] + 0.3
    nugget = table[:, 4] ** 2 if own_errors else 5e4
    ours = fixed(Matern(1.5, 4.0, 1e6), nugget).fit(X, y)
    theirs = GaussianProcessRegressor(1e6 * sk.Matern(4.0, nu=1.5), alpha=nugget, optimizer=None).fit(X, y)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_marginal_likelihood_value_, rel=1e-7)
    assert_allclose(ours.predict(new, return_std=True), theirs.predict(new, return_std=True), atol=1e-5 * y.std())


@pytest.mark.parametrize("trend", [None, "constant", "linear"])
def test_trends_match_dense_kriging(trend):
    assert_matches_dense(fixed(Matern(2.5, (0.1, 0.3)) + Exponential(0.5), trend=trend).fit(X, Y))


def test_a_kernel_of_ones_own_need_not_be_stationary():
    assert_matches_dense(fixed(lambda x, y: KERNEL(x, y) * (1 + x @ y.T), trend="constant").fit(X, Y))


def test_blocks_stream_and_the_factor_is_never_gathered(scheduler, monkeypatch):
    monkeypatch.setattr(CholeskyFactor, "compute", lambda self: pytest.fail("gathered"))
    for name, value in {"_BLOCK": 7 * len(X), "_TASK": 9 * len(X), "_BLOCKS_PER_THREAD": 2}.items():
        monkeypatch.setattr(_blocks, name, value)
    process = fixed(trend="linear").fit(X, Y)
    assert_matches_dense(process)
    mean, std = process.predict(NEW, return_std=True)
    assert (np.abs(process.sample_y(NEW, 3).T - mean) < 5 * std).all()
    monkeypatch.setattr(_draws, "_FEW", 0)
    assert (np.abs(process.sample_y(NEW, 3).T - mean) < 5 * std).all()


@pytest.mark.parametrize("kernel", [Rotated(Matern(1.5, (0.1, 0.3)), 20), lambda x, y: KERNEL(x, y) * (1 + x @ y.T)])
def test_many_points_go_through_the_border_and_a_few_do_not(kernel, monkeypatch):
    borders, border = [], CholeskyFactor.border
    monkeypatch.setattr(CholeskyFactor, "border", lambda *args: borders.append(1) or border(*args))
    monkeypatch.setattr(_blocks, "_BORDER_OBSERVATIONS", 0)
    monkeypatch.setattr(_blocks, "_TILES_PER_THREAD", 2)
    with dask.config.set(num_workers=1):
        process = fixed(kernel, trend="linear").fit(X, Y)
        assert_matches_dense(process)
        assert not borders
        assert_matches_dense(process, new=np.random.default_rng(1).uniform(-0.2, 1.2, (700, 2)))
    assert len(borders) == 2


@pytest.mark.cluster
def test_a_model_outlives_its_client_and_a_pickle(shared_cluster):
    with Client(shared_cluster):
        process = fixed().fit(X, Y)
        pickled = pickle.dumps(process)
    assert_matches_dense(process)
    assert_matches_dense(pickle.loads(pickled))


def test_variances_are_never_negative_and_include_the_nugget_on_request():
    mean, std = fixed(Exponential(0.3), 0.0, "constant", tol=1e-5).fit(X, Y).predict(X, return_std=True)
    assert_allclose(mean, Y, atol=2e-3)
    assert 0 <= std.min() <= std.max() < 0.01
    process = fixed().fit(X, Y)
    assert_allclose(process.predict(NEW, True, include_nugget=True)[1] ** 2, process.predict(NEW, True)[1] ** 2 + 0.05)


@pytest.mark.parametrize("include_nugget", [False, True])
def test_samples_have_the_conditional_distribution(include_nugget, either_sampler):
    new, size = np.vstack([NEW[:8], NEW[:8] + 0.03, X[:2], NEW[:1]]), 4000
    process = fixed(trend="linear").fit(X[:300], Y[:300])
    mean, covariance = Dense(KERNEL, 0.05, "linear", X[:300], Y[:300]).mean_and_covariance(new)
    covariance += include_nugget * 0.05 * np.eye(len(new))
    draws, std = process.sample_y(new, size, include_nugget=include_nugget), covariance.diagonal() ** 0.5
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 4 / size**0.5
    assert np.abs((np.cov(draws) - covariance) / np.outer(std, std)).max() < 4 * (2 / size) ** 0.5
    assert (draws[0] == draws[-1]).all() != include_nugget


def test_samples_follow_their_seed_and_pass_through_exact_observations(either_sampler):
    process = fixed(Exponential(0.3), 0.0).fit(X, Y)
    new = np.vstack([X[:20], NEW])
    first, again, other = (process.sample_y(new, 2, seed) for seed in (5, 5, np.random.RandomState(5)))
    assert_array_equal(first, again)
    assert np.abs(first - other).max() > 0.1
    assert np.abs(first[:20].T - Y[:20]).max() < 2e-3


def test_lonlat_is_chordal_in_any_range_of_longitudes():
    degrees = (X - 0.5) * [100, 170] + [180, 0]

    def chordal(x, y):
        return 2 * np.exp(-2 * 6371 * np.sin(haversine_distances(*(np.radians(p[:, ::-1]) for p in (x, y))) / 2) / 900)

    dense, new = Dense(chordal, 0.05, "constant", degrees, Y), np.array([[180.0, 3], [-170, -40], [12, 90]])
    wrapped = np.column_stack([(degrees[:, 0] + 180) % 360 - 180, degrees[:, 1]])
    for coordinates in (degrees, wrapped, degrees + np.array([720, 0])):
        process = fixed(Exponential(900, 2), trend="constant", lonlat=True).fit(coordinates, Y)
        assert process.log_likelihood_ == pytest.approx(dense.log_likelihood(), abs=1e-4)
        assert_allclose(process.predict(new), dense.mean_and_covariance(new)[0], atol=1e-5)


def test_repeated_locations_work_with_a_nugget():
    repeated = np.vstack([X[:-3], X[4:7]])
    assert_matches_dense(fixed().fit(repeated, Y), repeated)
    with pytest.raises(ValueError, match=r"repeated locations.*observations 4 and 497 .* 3 in all.*positive nugget"):
        fixed(nugget=0).fit(repeated, Y)


@pytest.mark.parametrize("twins", [[[-123.7, 10], [236.3, 10]], [[0, 90], [77, 90]]])
def test_one_place_under_two_names_is_a_repeat(twins):
    with pytest.raises(ValueError, match="repeated locations"):
        fixed(nugget=0, lonlat=True).fit(twins, [1, 2])


def test_a_breakdown_names_the_remedy():
    with pytest.raises(NotPositiveDefiniteError, match="larger nugget"):
        fixed(lambda x, y: Gaussian(0.3)(x, y) - 0.5, 0.0).fit(X, Y)


def test_one_observation_and_no_new_points():
    process = fixed(trend="constant").fit([0.5], [7.0])
    assert_allclose(process.predict([0.5, 99.0], return_std=True), [[7, 7], np.sqrt([0.05, 4.05])])
    assert process.predict([]).shape == process.predict([], return_std=True)[1].shape == (0,)
    assert process.sample_y([], 3).shape == (0, 3)


def test_scikit_learn_can_clone_and_search():
    process = fixed(trend="constant").fit(X[:150], Y[:150])
    copy = clone(process)
    assert is_regressor(copy) and copy.get_params() == process.get_params()
    with pytest.raises(NotFittedError, match="call fit"):
        copy.predict(NEW)
    assert process.score(X, Y) == pytest.approx(r2_score(Y, process.predict(X)))
    search = GridSearchCV(copy, {"kernel__length_scale": [0.002, 0.2]}, cv=2).fit(X[:150], Y[:150])
    assert search.best_estimator_.kernel_ == KERNEL
    with pytest.raises(ValueError, match="no parameter 'alpha'"):
        copy.set_params(alpha=1)
    assert repr(copy) == f"GaussianProcess(kernel={KERNEL}, nugget=0.05, trend='constant', optimize=False)"


@pytest.mark.parametrize(
    ("options", "X", "y", "message"),
    [
        ({}, X, Y[1:], "one value for each of the 500 rows"),
        ({}, X[:2], [1, np.nan], "y has NaN.*row 1"),
        ({}, X[:0], [], "no rows"),
        ({"trend": "cubic"}, X, Y, "trend must be"),
        ({"trend": "linear"}, X[:, [0, 0]], Y, "on one line"),
        ({"nugget": -1}, X, Y, "cannot be negative"),
        ({"nugget": [1, 2]}, X, Y, "one for each of the 500"),
        ({"kernel": Matern}, X, Y, "kernel must be a function"),
        ({"kernel": Matern(0.5, (1, 2, 3))}, X, Y, "3 values but the points have 2"),
        ({"kernel": Matern(0.5, (1, 2)), "lonlat": True}, X, Y, "one length scale"),
        ({"lonlat": True}, [[45, -120]], [1], "longitude first"),
        ({"lonlat": True}, X[:, 0], Y, "two coordinates"),
        ({"device": "tpu"}, X, Y, "device must be"),
    ],
)
def test_bad_input_to_fit(options, X, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fixed(**options).fit(X, y)


def test_bad_input_to_predict():
    process = fixed(nugget=np.full(9, 0.1)).fit(X[:9], Y[:9])
    with pytest.raises(ValueError, match="1 features, but GaussianProcess is expecting 2"):
        process.predict([0.5, 0.5])
    with pytest.raises(ValueError, match="its own nugget"):
        process.predict(NEW, True, include_nugget=True)


@pytest.mark.parametrize("name", [place("standin-threads"), place("gpu-threads")])
def test_a_gpu_gives_the_same_results(request, name, either_sampler):
    expected = fixed(trend="linear").fit(X, Y).sample_y(NEW, 2)
    with running_on(request, name) as device:
        process = fixed(trend="linear", device=device).fit(X, Y)
        assert_matches_dense(process)
        assert_allclose(process.sample_y(NEW, 2), expected, atol=1e-2)
        assert_matches_dense(fixed(lambda x, y: KERNEL(x, y) * (1 + x @ y.T), device=device).fit(X, Y))

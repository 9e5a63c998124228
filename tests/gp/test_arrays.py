"""Many columns of y, lazy predictions, and the size of what is sent to a cluster."""

import dask
import dask.array as da
import numpy as np
import pytest
from click.testing import CliRunner
from sklearn.metrics import r2_score

from tests.gp.dense import KERNEL, Dense, field
from tests.support import random_points
from tlrdask.cli import main
from tlrdask.collection.sizing import Resources
from tlrdask.gp import GaussianProcess
from tlrdask.gp._likelihood import Solver, exact_likelihood
from tlrdask.gp._observations import Observations
from tlrdask.gp._parameters import Parameters
from tlrdask.gp._slopes import Linearization
from tlrdask.kernels import Matern

X, _ = field(120)
NEW = random_points(30, seed=1)
ROOT = np.linalg.cholesky(KERNEL(X, X) + 0.05 * np.eye(120))
MANY = ROOT @ np.random.default_rng(1).standard_normal((120, 40)) + np.arange(40)
Y = MANY[:, :3]


def fitted(y=Y, trend="linear", covariates=None, kernel=KERNEL, **options):
    return GaussianProcess(kernel, 0.05, trend, optimize=False, **options).fit(X, y, covariates)


@pytest.fixture(scope="module")
def model():
    return fitted()


def test_columns_agree_with_dense_kriging(model):
    dense = Dense(KERNEL, 0.05, "linear", X, Y)
    mean, covariance = dense.mean_and_covariance(NEW)
    covariances = np.dstack([covariance] * 3)
    std = np.sqrt(covariances.diagonal().T)
    pairs = [
        (model.predict(NEW), mean),
        *zip(model.predict(NEW, return_std=True), (mean, std), strict=True),
        *zip(model.predict(NEW, return_cov=True), (mean, covariances), strict=True),
        (model.trend_coefficients_, dense.coefficients),
        (model.leave_one_out()[0][:1], Dense(KERNEL, 0.05, "linear", X[1:], Y[1:]).mean_and_covariance(X[:1])[0]),
        (model.score(X, Y), r2_score(Y, dense.mean_and_covariance(X)[0])),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-6, strict=True)
    assert model.predict(NEW[:0]).shape == (0, 3)
    singles = [Dense(KERNEL, 0.05, "linear", X, y) for y in Y.T]
    assert model.log_likelihood_ == pytest.approx(sum(single.log_likelihood() for single in singles))
    restricted = sum(single.restricted_log_likelihood() for single in singles)
    assert fitted(method="reml").log_likelihood_ == pytest.approx(restricted)


def test_the_fit_maximizes_the_sum_of_the_likelihoods():
    found = GaussianProcess(Matern(1.5, 1.0), 0.5, "constant").fit(X, MANY)
    best = np.array([found.kernel_.length_scale, found.kernel_.variance, found.nugget_])

    def likelihood(length_scale, variance, nugget):
        dense = Dense(Matern(1.5, length_scale, variance), nugget, "constant", X, MANY)
        residuals = MANY - dense.F @ dense.coefficients
        misfit = np.vdot(residuals, np.linalg.solve(dense.K, residuals))
        return -0.5 * (misfit + 40 * np.linalg.slogdet(2 * np.pi * dense.K)[1])

    assert found.converged_
    assert found.log_likelihood_ == pytest.approx(likelihood(*best))
    steps = np.exp(0.005 * np.vstack([np.eye(3), -np.eye(3)]))
    assert max(likelihood(*best * step) for step in steps) < likelihood(*best)


def test_the_estimated_gradient_counts_every_column():
    data = Observations(X, Y, "linear", lonlat=False, method="reml")
    space = Parameters(Matern(1.5, 0.6), 0.3, data.points, False)

    def factor(vector):
        kernel, nugget = space.covariance(vector, 1.0)
        return Solver(1e-10, "cpu").factor(kernel, data.points, nugget)

    def loss(vector):
        return -exact_likelihood(factor(vector), data).profiled

    x = space.stated
    exact = [(loss(x + step) - loss(x - step)) / 2e-3 for step in 1e-3 * np.eye(len(x))]
    np.testing.assert_allclose(Linearization.of(factor(x), data, 2000).gradient(space, x, 1.0), exact, rtol=0.05)


@pytest.mark.parametrize("few", [1024, 0])
def test_each_column_gets_its_own_draws(model, few, monkeypatch):
    monkeypatch.setattr("tlrdask.gp._draws._FEW", few)
    mean, covariance = Dense(KERNEL, 0.05, "linear", X, Y).mean_and_covariance(NEW[:4])
    draws = model.sample_y(NEW[:4], 2000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.mean(axis=2), mean, atol=0.05)
    expected = np.kron(covariance, np.eye(3))
    np.testing.assert_allclose(np.cov(draws.reshape(12, -1)), expected, atol=0.12 * expected.max())


@pytest.mark.parametrize("few", [1024, 0])
def test_draws_send_no_dense_block_in_a_graph(few, monkeypatch):
    monkeypatch.setattr("tlrdask.gp._draws._FEW", few)
    model = fitted(Y[:, 0], trend=None)
    sizes = []

    def recording(function):
        def record(values, *args, **kwargs):
            sizes.append(values.size if isinstance(values, np.ndarray) else 0)
            return function(values, *args, **kwargs)

        return record

    # These are the two ways in which an array gets into a graph.
    monkeypatch.setattr(da, "from_array", recording(da.from_array))
    monkeypatch.setattr(dask, "delayed", recording(dask.delayed))
    model.sample_y(random_points(200, seed=2), 200)
    assert 0 < max(sizes) < 120 * 200 / 4


def test_a_model_file_keeps_the_columns_and_the_commands_refuse_them(model, tmp_path):
    model.save(path := str(tmp_path / "many.model"))
    np.testing.assert_allclose(GaussianProcess.load(path).predict(NEW), model.predict(NEW))
    result = CliRunner().invoke(main, ["predict", path, "--grid", "2x2", "--output", str(tmp_path / "out.csv")])
    assert result.exit_code == 2 and "several columns" in result.output


@pytest.mark.parametrize(("by_border", "scheduler"), [(False, "cluster"), (True, "threads")], indirect=["scheduler"])
def test_a_lazy_map_goes_to_zarr(by_border, scheduler, tmp_path, monkeypatch):
    if by_border:
        monkeypatch.setattr("tlrdask.gp._blocks._BORDER_OBSERVATIONS", 0)
        monkeypatch.setattr("tlrdask.gp._blocks._BORDER_TILES", 0)
    model = fitted(covariates=X[:, 0] ** 2)
    lazy = da.from_array(NEW, chunks=(12, 1))
    mean, std = model.predict(lazy, return_std=True, include_nugget=True, covariates=NEW[:, 0] ** 2)
    assert mean.chunks == std.chunks == ((12, 12, 6), (3,))
    std.to_zarr(tmp_path / "std.zarr")
    expected, covariance = Dense(KERNEL, 0.05, "linear", X, Y, X[:, 0] ** 2).mean_and_covariance(NEW, NEW[:, 0] ** 2)
    np.testing.assert_allclose(mean, expected, atol=1e-5)
    np.testing.assert_allclose(da.from_zarr(tmp_path / "std.zarr")[:, 2] ** 2, covariance.diagonal() + 0.05, atol=1e-5)


def test_a_lazy_prediction_reads_only_the_chunks_that_are_asked_for(default_device):
    model = fitted(Y[:, 0], trend=None, kernel=lambda x, y: KERNEL(x, y))
    broken = da.from_array(np.vstack([NEW, [[np.nan, 0]]]), chunks=((0, 30, 1), 2))
    mean, std = model.predict(broken, return_std=True)
    np.testing.assert_allclose(dask.compute(mean[:30], std[:30]), model.predict(NEW, return_std=True), atol=1e-8)
    assert std.blocks[0].compute().shape == (0,)
    with pytest.raises(ValueError, match=r"in a chunk.*NaN"):
        mean.compute()


def test_lazy_input_that_cannot_work_is_refused_at_once(model, monkeypatch):
    with pytest.raises(ValueError, match="expecting 2 features"):
        model.predict(da.ones((5, 3)))
    with pytest.raises(ValueError, match="leave them out"):
        model.predict(da.ones((5, 2)), covariates=np.ones(5))
    with pytest.raises(ValueError, match="reshape it"):
        model.predict(da.ones((5, 4, 2)))
    monkeypatch.setattr(Resources, "find", lambda: Resources(2, 2, 1000))
    with pytest.raises(MemoryError, match="a part at a time"):
        model.predict(da.ones((5, 2)), return_std=True)

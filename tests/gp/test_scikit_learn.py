import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import joblib
import numpy as np
import pytest
import sklearn.exceptions
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.gp.dense import KERNEL, Dense, field
from tlrdask.gp import GaussianProcess, NotFittedError
from tlrdask.kernels import Matern, Rotated

NOT_APPLICABLE = {
    "check_fit1d": "X of shape (n,) is n locations on a line",
    "check_complex_data": "complex input is refused with a TypeError",
    "check_dtype_object": "numbers in an object array work; other objects are refused in other words than NumPy's",
}


with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*does not inherit from")
    every_check = parametrize_with_checks(
        [GaussianProcess(Matern(1.5, 3.0), 0.1, "constant", optimize=False)],
        expected_failed_checks=lambda _: NOT_APPLICABLE,
    )


@every_check
def test_estimator_checks(estimator, check):
    check(estimator)


def test_the_manual_lists_the_checks_that_do_not_apply():
    manual = (Path(__file__).parents[2] / "docs" / "kriging.md").read_text()
    assert [name for name in NOT_APPLICABLE if name not in manual] == []


def test_not_being_fitted_is_our_error_and_theirs_even_from_another_process():
    with pytest.raises(sklearn.exceptions.NotFittedError) as caught:
        GaussianProcess(Matern()).leave_one_out()
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), NotFittedError)


@pytest.mark.timeout(60)
def test_cross_validation_on_joblibs_dask_backend(client):
    X, y = field(200)
    with joblib.parallel_config(backend="dask"):
        means = cross_val_predict(GaussianProcess(KERNEL, 0.05, "constant", optimize=False), X, y, cv=4, n_jobs=-1)
    for train, test in KFold(4).split(X):
        expected = Dense(KERNEL, 0.05, "constant", X[train], y[train]).mean_and_covariance(X[test])[0]
        np.testing.assert_allclose(means[test], expected, atol=1e-6)


def test_a_model_that_waits_for_its_scheduler_holds_up_no_other():
    X, y = field(20)
    models = [GaussianProcess(KERNEL, 0.05, "constant", optimize=False).fit(X, y) for _ in range(2)]
    both = threading.Barrier(2, timeout=10)

    def in_step(*args, **kwargs):
        both.wait()
        return dask.get(*args, **kwargs)

    with dask.config.set(scheduler=in_step), ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda model: model.predict(X), models)
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("kernel", "name"), [(RBF(1.0), "kernel__length_scale"), (2.0 * RBF(1.0), "kernel__k2__length_scale")]
)
def test_a_grid_search_over_one_of_their_kernels(kernel, name):
    X, y = field(60)
    before = repr(kernel)
    models = GaussianProcess(kernel, 0.05, optimize=False), GaussianProcessRegressor(kernel, alpha=0.05, optimizer=None)
    ours, theirs = (GridSearchCV(model, {name: [0.05, 0.3]}, cv=2).fit(X, y) for model in models)
    np.testing.assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"], atol=1e-6)
    assert models[0].set_params(**{name: 7.0}).get_params()[name] == 7.0
    assert repr(kernel) == before


def test_parameters_of_a_kernel_within_a_kernel():
    model = GaussianProcess(Rotated(Matern(0.5, (1.0, 2.0))))
    model.set_params(kernel__kernel__nu=2.5, kernel__kernel=Matern(1.5, (3.0, 4.0)), kernel__angle=0.5)
    assert model.kernel == Rotated(Matern(2.5, (3.0, 4.0)), 0.5)

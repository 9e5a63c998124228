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
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.gp.dense import KERNEL, Dense, field
from tlrdask.gp import GaussianProcess, NotFittedError
from tlrdask.kernels import Matern

NOT_APPLICABLE = {
    "check_fit1d": "X of shape (n,) is n locations on a line",
    "check_supervised_y_2d": "y of shape (n, 1) is taken without scikit-learn's own warning class",
    "check_complex_data": "complex input is refused with a TypeError, as everywhere in tlrdask",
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

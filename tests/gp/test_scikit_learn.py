import pickle
import warnings
from pathlib import Path

import pytest
import sklearn.exceptions
from sklearn.utils.estimator_checks import parametrize_with_checks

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

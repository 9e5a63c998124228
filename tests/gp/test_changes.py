"""Parameters that change after the fit."""

import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as sk

from tests.gp.dense import KERNEL, Dense, field
from tlrdask.gp import GaussianProcess
from tlrdask.kernels import Matern

X, Y = field(60)
NEW = X[:7] + 0.01


def fitted(kernel, nugget=0.05):
    return GaussianProcess(kernel, nugget, "constant", optimize=False).fit(X, Y)


def assert_is_the_model_of(process, kernel, nugget=0.05):
    dense = Dense(kernel, nugget, "constant", X, Y)
    mean, covariance = dense.mean_and_covariance(NEW)
    assert process.log_likelihood_ == pytest.approx(dense.log_likelihood())
    assert_allclose(process.predict(NEW), mean, atol=1e-6)
    assert_allclose(process.predict(NEW, return_std=True), [mean, covariance.diagonal() ** 0.5], atol=1e-6)


def test_the_callers_kernel_and_nugget_stay_the_callers():
    kernel, nugget = sk.RBF(0.2), np.full(60, 0.05)
    process = fitted(kernel, nugget)
    kernel.set_params(length_scale=2.0)
    nugget *= 9
    assert_is_the_model_of(process, sk.RBF(0.2))


def test_assigned_parameters_take_effect(tmp_path):
    process, other = fitted(KERNEL), Matern(0.5, 0.4)
    process.predict(NEW)
    process.kernel_ = other
    assert_is_the_model_of(process, other)
    process.nugget_ = 0.3
    process.save(tmp_path / "model")
    for model in (process, GaussianProcess.load(tmp_path / "model")):
        assert_is_the_model_of(model, other, 0.3)
    process.nugget_ = -1
    with pytest.raises(ValueError, match="cannot be negative"):
        process.predict(NEW)


def test_parameters_that_are_changed_in_place_take_effect(scheduler):
    process = fitted(sk.RBF(0.2), np.full(60, 0.05))
    process.predict(NEW)
    process.kernel_.set_params(length_scale=0.5)
    assert_is_the_model_of(process, sk.RBF(0.5))
    process.nugget_[:] = 0.2
    assert_is_the_model_of(process, sk.RBF(0.5), 0.2)


class Locked:
    def __init__(self):
        self.lock, self.length, self.calls = threading.Lock(), 0.2, 0

    def __call__(self, x, y):
        self.calls += 1
        return Matern(1.5, self.length)(x, y)


@pytest.mark.parametrize("in_a_function", [False, True])
def test_a_kernel_that_cannot_be_copied_is_followed(in_a_function):
    kernel = Locked()
    process = fitted((lambda x, y: kernel(x, y)) if in_a_function else kernel)
    before = process._fitted()
    process.predict(NEW)
    assert process._fitted() is before
    kernel.length = 0.5
    assert_is_the_model_of(process, Matern(1.5, 0.5))


def test_pickling_is_no_change():
    process = pickle.loads(pickle.dumps(fitted(sk.RBF(0.2) + sk.WhiteKernel(0.1))))
    before = process._posterior
    assert process._fitted() is before


def test_the_training_data_cannot_be_changed():
    process = fitted(KERNEL)
    with pytest.raises(ValueError, match="read-only"):
        process.X_train_[0] = 0
    with pytest.raises(AttributeError, match="y_train_"):
        process.y_train_ = -Y

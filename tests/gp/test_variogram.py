import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from tests.gp.dense import Dense, field
from tlrdask.gp import GaussianProcess
from tlrdask.gp._variogram import variograms
from tlrdask.kernels import Exponential, Rotated


def test_the_variogram_is_that_of_all_pairs_of_residuals():
    (X, y), kernel = field(200), Exponential(0.3, 2.0)
    (found,) = variograms(GaussianProcess(kernel, 0.05, "linear", False).fit(X, y)._fitted())
    dense = Dense(kernel, 0.05, "linear", X, y)
    halves = pdist((y - dense.F @ dense.coefficients)[:, None], "sqeuclidean") / 2
    bins = np.digitize(pdist(X), np.linspace(0, found.curve[0, -1], 21)) - 1
    assert_allclose(found.semivariances, [halves[bins == index].mean() for index in range(20)])
    assert_allclose(found.curve[1], 2.05 - 2 * np.exp(-found.curve[0] / 0.3))


def test_each_direction_follows_the_model_that_made_the_data():
    kernel = Rotated(Exponential((0.06, 0.012)), 30)
    along, across = variograms(GaussianProcess(kernel, 0.05, "linear", False).fit(*field(900, kernel))._fitted())
    for found in (along, across):
        assert np.mean(found.semivariances / np.interp(found.lags, *found.curve)) == pytest.approx(1, abs=0.12)
    assert along.semivariances[:3].mean() < 0.75 * across.semivariances[:3].mean()

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as sklearn

import tlrdask as tlr
from tests.support import random_points
from tlrdask.kernels import Exponential, Gaussian, Matern, Periodic, Radial, Rotated


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.5, 2.5, 7.2, 25.0, np.inf])
@pytest.mark.parametrize("length_scale", [0.3, (0.1, 2.0, 0.7)])
def test_matern_is_scikit_learns(nu, length_scale):
    x = random_points(60, 3)
    expected = 2.5 * sklearn.Matern(np.array(length_scale), nu=nu)(x)
    np.testing.assert_allclose(Matern(nu, length_scale, 2.5)(x, x), expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("nu", [0.001, 0.05, 0.49, 0.999, 1.0, 2.0, 3.3, 19.9, 20.1, 60.0])
def test_any_nu_follows_the_bessel_function_from_tiny_to_huge_distances(nu):
    z = np.concatenate([np.geomspace(1e-150, 1e-3, 2000), np.geomspace(1e-3, 690, 4000)])
    with np.errstate(all="ignore"):
        expected = 2 / scipy.special.gamma(nu) * (z / 2) ** nu * scipy.special.kve(nu, z) * np.exp(-z)
    known = np.isfinite(expected) & ((z / 2) ** nu > 1e-300)
    z, expected = z[known], expected[known]
    values = Matern(nu, np.sqrt(2 * nu))([0.0], z)[0]
    # SciPy's function is good to about 1e-13 just below z = 2, and rounding z changes the value by z times epsilon.
    assert (np.abs(values - expected) <= (2e-13 + 2e-15 * z) * expected).all()
    assert Matern(nu)([0.0], [0.0, 1e6, 1e300]).tolist() == [[1, 0, 0]]


def test_large_nu_tends_to_the_gaussian():
    x = random_points(30)
    np.testing.assert_allclose(Matern(1e7, 0.3)(x, x), Gaussian(0.3)(x, x), atol=1e-6)


@given(st.floats(0, 690))
def test_the_exponential_is_accurate_over_its_whole_range(distance):
    assert Exponential()([[0.0]], [[distance]])[0, 0] == pytest.approx(np.exp(-distance), rel=1e-15, abs=0)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 0.7, 30, np.inf])
def test_enormous_distances_give_zero(nu):
    assert Matern(nu, 1e-200)([[0.0]], [[0.0], [1e-100], [1e200]]).tolist() == [[pytest.approx(1), 0, 0]]


def test_distances_are_exact_far_from_the_origin():
    x, kernel = np.random.default_rng(0).integers(0, 1000, (50, 2)) / 1024, Exponential(0.3)
    np.testing.assert_array_equal(kernel(x + 2.0**40, x + 2.0**40), kernel(x, x))


def test_sums():
    x, first, second = random_points(20), Exponential(0.2), Gaussian(1.0, 3.0)
    np.testing.assert_allclose((first + second + first)(x, x), 2 * first(x, x) + second(x, x))


@pytest.mark.parametrize(
    "arguments", [{"nu": 0}, {"length_scale": -1}, {"length_scale": (1, np.nan)}, {"variance": np.inf}]
)
def test_bad_parameters_are_named(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be positive"):
        Matern(**arguments)


def test_points_with_nan_are_refused_and_those_without_coordinates_coincide():
    kernel = Exponential(0.2, 3.0)
    with pytest.raises(ValueError, match="NaN"):
        kernel(np.array([[0.0, np.nan]]), np.zeros((2, 2)))
    np.testing.assert_array_equal(kernel(np.zeros((2, 0)), np.zeros((3, 0))), np.full((2, 3), 3.0))


@pytest.mark.parametrize("dimension", [1, 2])
def test_periodic_is_scikit_learns(dimension):
    x = 20 * random_points(40, dimension) - 10
    np.testing.assert_allclose(Periodic(0.7, 3.0, 2.0)(x, x), 2 * sklearn.ExpSineSquared(0.7, 3.0)(x), rtol=1e-12)


def test_products_multiples_and_columns():
    class Linear(Exponential):
        def __call__(self, x, y):
            return x @ y.T

    x, first, second = random_points(20, 3), Rotated(Exponential((0.2, 1.0)), 30), Gaussian(1.0, 3.0)
    kernel = np.float64(2) * sum([first.on([2, 0]) * second.on(-2), Linear(), second]) * 3
    expected = first(x[:, [2, 0]], x[:, [2, 0]]) * second(x[:, 1], x[:, 1]) + x @ x.T + second(x, x)
    np.testing.assert_allclose(kernel(x, x), 6 * expected)
    assert 2 * second == Gaussian(1.0, 6.0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: -2 * Gaussian(), "multiplier must be positive"),
        (lambda: Gaussian() * np.dot, "wrap a function of distance in Radial"),
        (lambda: Gaussian().on(["lon"]), "positions counted from 0"),
        (lambda: Gaussian().on([0, 0]), "distinct"),
        (lambda: Gaussian().on([2]), "from 0 to 1"),
        (lambda: Gaussian((1, 2)).on([0]), "one for each axis"),
        (lambda: Periodic(period=0), "period must be positive"),
        (lambda: Radial(Gaussian()), "function of distance"),
        (lambda: Radial(lambda r: 1 / r), "inf at r = 0"),
        (lambda: Radial(lambda x, y: x), "one array of distances"),
        (lambda: Radial(lambda r: 1.0), "a real number for each"),
    ],
)
def test_mistakes_are_named_before_anything_is_computed(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tlr.from_kernel(mistake(), random_points(5))

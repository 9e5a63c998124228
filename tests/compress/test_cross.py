"""Sampled construction on the inputs that break cross approximation."""

import dask
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import tlrdask as tlr
from tests.support import random_points
from tlrdask.kernels import Exponential, Gaussian, Kernel, Matern

TOL = 1e-5
SQUARE = random_points(2048)
STRAYS = np.vstack([SQUARE[:2040] * [1, 0.1], random_points(8, seed=1) * 3])
CLUMPS = (SQUARE[:8, None] + 0.02 * np.random.default_rng(2).standard_normal((8, 256, 2))).reshape(-1, 2)


def wendland(radius):
    return lambda x, y: np.maximum(1 - (r := cdist(x, y) / radius), 0) ** 4 * (4 * r + 1)


def on_a_torus(x, y):
    gaps = np.abs(x[:, None] - y)
    return np.exp(-np.linalg.norm(np.minimum(gaps, 1 - gaps), axis=2) / 0.01) + Exponential(0.5)(x, y)


def with_a_ring(x, y):
    return Exponential(0.5)(x, y) + np.exp(-(((cdist(x, y) - 0.8) / 0.002) ** 2))


class Waves(Kernel):
    def __call__(self, x, y):
        return np.cos(10 * (x[:, :1] - y[:, 0]))


CASES = {
    "smooth": (Matern(1.5, 0.3), SQUARE),
    "short range": (Gaussian(0.01), SQUARE),
    "long and short range": (Exponential(1.0) + Exponential(0.015), SQUARE),
    "hidden thin term": (Exponential(0.5) + Gaussian((1e3, 1e-5)), SQUARE),
    "subclass in a sum": (Waves() + Exponential(0.1), SQUARE),
    "anisotropic": (Exponential((0.003, 1.0)), SQUARE),
    "compact support": (wendland(0.3), SQUARE),
    "small compact support": (wendland(0.02), SQUARE),
    "kinked support": (lambda x, y: np.maximum(1 - cdist(x, y) / 0.88, 0), SQUARE),
    "stray points": (Exponential(0.1), STRAYS),
    "clumps": (wendland(0.25), CLUMPS),
    "repeated points": (Exponential(0.2), np.repeat(SQUARE[:64], 32, axis=0)),
    "periodic": (on_a_torus, SQUARE),
    "ring": (with_a_ring, SQUARE),
    "oscillating": (lambda x, y: np.cos(40 * cdist(x, y)), SQUARE),
}


def worst_tile_error(A, dense):
    order, m = A.permutation, A.tile_size
    error = (A.to_dask_array().compute() - dense)[np.ix_(order, order)]
    tiles = [error[i : i + m, j : j + m] for i in range(0, len(order), m) for j in range(0, i, m)]
    return max(np.linalg.norm(tile, 2) if np.linalg.norm(tile) > A.tol else np.linalg.norm(tile) for tile in tiles)


@pytest.mark.parametrize("case", CASES)
def test_every_tile_is_within_tol(case):
    kernel, points = CASES[case]
    A = tlr.from_kernel(kernel, points, tol=TOL, tile_size=128)
    assert worst_tile_error(A, kernel(points, points)) <= TOL


def test_entries_by_index_are_not_sampled():
    dense = Exponential(0.3)(SQUARE, SQUARE)
    dense[5, 1000] = dense[1000, 5] = 7.0
    A = tlr.from_function(lambda i, j: dense[np.ix_(i, j)], len(dense), SQUARE, tol=TOL, tile_size=128)
    assert worst_tile_error(A, dense) <= TOL


@pytest.mark.parametrize(("construction", "least", "most"), [("auto", 0, 0.4), ("whole", 1, 1.1)])
def test_how_many_entries_are_evaluated(construction, least, most):
    sizes = []

    def counting(x, y):
        sizes.append(len(x) * len(y))
        return Exponential(0.1)(x, y)

    with dask.config.set({"tlrdask.construction": construction}):
        tlr.from_kernel(counting, tlr.problems.grid(128, 128), tol=1e-3, tile_size=256).compute()
    assert least <= sum(sizes) / (128**4 / 2) <= most

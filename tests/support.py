"""Dense references that share no code with the package, and small helpers."""

import time

import numpy as np
import scipy.sparse.linalg
from scipy.spatial.distance import cdist


def random_points(n, dimension=2, seed=0):
    return np.random.default_rng(seed).random((n, dimension))


def exponential(points, length_scale=0.2):
    return np.exp(-cdist(points, points) / length_scale)


def norm(symmetric):
    """The 2-norm."""
    if len(symmetric) < 200 or not symmetric.any():
        return np.linalg.norm(symmetric, 2)
    scale, start = np.abs(symmetric).max(), np.random.default_rng(0).standard_normal(len(symmetric))
    return scale * abs(scipy.sparse.linalg.eigsh(symmetric / scale, 1, v0=start, tol=1e-3)[0][0])


def factor_error(factor, dense):
    """‖A − L Lᵀ‖₂ against the true matrix."""
    return norm(factor.compute().apply(np.eye(len(dense))) - dense)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result

"""Small general, complex and rectangular problems, with their dense matrices."""

import numpy as np

import tlrdask as tlr
from tests.support import random_points
from tlrdask.backends import backend_of

N, TILE, TOL = 150, 40, 1e-7
POINTS, COLUMNS = random_points(N), random_points(70, seed=1) + 0.5


def drift(x, y):
    """Not symmetric, and with other ranks above the diagonal than below."""
    xp = backend_of(x).xp
    dx, dy = x[:, None, 0] - y[:, 0], x[:, None, 1] - y[:, 1]
    return xp.exp(-5.0 * xp.sqrt(dx * dx + dy * dy)) * (1.0 + 2.0 * dx) * (0.5 + y[:, 1])


def wave(x, y):
    return drift(x, y) * (1.0 + 0.5j) + 0.3j * drift(y, x).T


KERNELS = {"real": drift, "complex": wave}


def dense(kind):
    return KERNELS[kind](POINTS, POINTS) + 0.5 * np.eye(N)


def matrix(kind, **options):
    options = {"tol": TOL, "tile_size": TILE, **options}
    return tlr.from_kernel(KERNELS[kind], POINTS, nugget=0.5, symmetric=False, **options)


def rectangle(kind, rows=POINTS, columns=COLUMNS):
    return tlr.from_kernel(KERNELS[kind], rows, columns=columns, tol=TOL, tile_size=TILE), KERNELS[kind](rows, columns)


def error(found, expected):
    """In the 2-norm. A matrix or a factor is multiplied out."""
    if isinstance(found, tlr.Matrix | tlr.Factor):
        identity = np.eye(found.shape[1])
        times = found.__matmul__ if isinstance(found, tlr.Matrix) else found.apply
        if found.dtype.kind == "c":
            # The error on imaginary vectors is not just i times that on real ones.
            gaps = np.asarray(times(np.hstack([identity, 1j * identity]))) - np.hstack([expected, 1j * expected])
            return np.linalg.norm(np.vstack([gaps.real, gaps.imag]), 2)
        found = times(identity)
    found = np.asarray(found)
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected, 2)

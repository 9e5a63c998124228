"""Small problems that need version 2. The archives in ``version_2`` were written from them, and never are again."""

import numpy as np

import tlrdask as tlr
from tests.store.examples import TOL, points

KINDS = ("general", "complex", "rectangular", "lu", "complex_lu")
COLUMNS = points(9) + 0.5


def kernel(x, y):
    """Rational entries, which are the same on every machine. The largest lie beside the diagonal, so LU pivots."""
    return (1 + y[:, 0] / 22) / (1 + (x - y[:, 0] - 1) ** 2) + 2.0 * (x // 2 == y[:, 0] // 2) * (x != y[:, 0])


def complex_kernel(x, y):
    return kernel(x, y) + 0.5j * kernel(y, x).T ** 2


def dense(kind):
    if kind == "rectangular":
        return complex_kernel(points(), COLUMNS)
    return (complex_kernel if "complex" in kind else kernel)(points(), points())


def matrix(kind):
    if kind == "rectangular":
        return tlr.from_kernel(complex_kernel, points(), columns=COLUMNS, tol=TOL, tile_size=8)
    return tlr.from_array(dense(kind), points(), tol=TOL, tile_size=8, symmetric=False)


def make(kind):
    return tlr.lu(matrix(kind)) if "lu" in kind else matrix(kind)


def error(collection, kind):
    held, identity = collection.compute(), np.eye(collection.shape[1])
    return np.linalg.norm((held.apply(identity) if "lu" in kind else held @ identity) - dense(kind), 2)

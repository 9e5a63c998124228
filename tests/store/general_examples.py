"""Small problems that need version 2. The archives in ``version_2`` were written from them, and never are again."""

import numpy as np

import tlrdask as tlr
from tests.store.examples import TOL, points

KINDS = ("general", "complex", "rectangular", "lu", "complex_lu")
SYMMETRIC_KINDS = ("hermitian", "hermitian_cholesky", "flipped", "flipped_ldl")
COLUMNS = points(9) + 0.5


def kernel(x, y):
    """Rational entries, which are the same on every machine. The largest lie beside the diagonal, so LU pivots."""
    return (1 + y[:, 0] / 22) / (1 + (x - y[:, 0] - 1) ** 2) + 2.0 * (x // 2 == y[:, 0] // 2) * (x != y[:, 0])


def complex_kernel(x, y):
    return kernel(x, y) + 0.5j * kernel(y, x).T ** 2


def dense(kind):
    if kind in SYMMETRIC_KINDS:
        half = complex_kernel(points(), points())
        return half + (half.T if "flipped" in kind else half.conj().T) + 8 * np.eye(22)
    if kind == "rectangular":
        return complex_kernel(points(), COLUMNS)
    return (complex_kernel if "complex" in kind else kernel)(points(), points())


def matrix(kind):
    if kind == "rectangular":
        return tlr.from_kernel(complex_kernel, points(), columns=COLUMNS, tol=TOL, tile_size=8)
    return tlr.from_array(dense(kind), points(), tol=TOL, tile_size=8, symmetric=kind in SYMMETRIC_KINDS)


def make(kind):
    method = kind.rpartition("_")[2]
    return getattr(tlr, method)(matrix(kind)) if method in ("cholesky", "ldl", "lu") else matrix(kind)


def error(collection, kind):
    held, identity = collection.compute(), np.eye(collection.shape[1])
    found = held.apply(identity) if isinstance(held, tlr.Factor) else held @ identity
    return np.linalg.norm(found - dense(kind), 2)

"""Dense LAPACK, Dask's dense Cholesky and george's HODLR, at a size that they can all do."""

from __future__ import annotations

import importlib.util

import dask.array as da
import numpy as np
import scipy.linalg

import tlrdask as tlr
from benchmarks import common
from benchmarks.common import Row

_GRIDS = ((128, 96), (24, 24, 20))
_TOL = 1e-6


def lapack(kernel: tlr.kernels.Exponential, points: np.ndarray) -> float:
    factor = scipy.linalg.cholesky(kernel(points, points).T, lower=True, overwrite_a=True, check_finite=False)
    return 2 * np.log(factor.diagonal()).sum()


def _dask(kernel: tlr.kernels.Exponential, points: np.ndarray) -> float:
    x = da.from_array(points, chunks=(len(points) // 8, -1))
    dense = da.blockwise(kernel, "ij", x, "ik", x, "jk", concatenate=True, meta=np.empty((0, 0)))
    return 2 * da.log(da.diagonal(da.linalg.cholesky(dense, lower=True))).sum().compute()


def _george(kernel: tlr.kernels.Exponential, points: np.ndarray) -> float:
    import george

    # It splits by index, so it gets the points in KD-tree order.
    ordered = points[tlr.from_kernel(kernel, points, tile_size=128).permutation]
    covariance = george.kernels.ExpKernel(kernel.length_scale**2, ndim=points.shape[1])
    process = george.GP(covariance, solver=george.HODLRSolver, tol=_TOL)
    process.compute(ordered)
    return process.solver.log_determinant


def ours(kernel: tlr.kernels.Exponential, points: np.ndarray) -> float:
    return tlr.cholesky(tlr.from_kernel(kernel, points, tol=_TOL)).logdet().compute()


def run() -> list[Row]:
    solvers = {"LAPACK": lapack, "dask.array": _dask, "tlrdask": ours}
    common.warm_up()
    rows = []
    for grid in _GRIDS:
        points, kernel = tlr.problems.grid(*grid), tlr.problems.paper_kernel(len(grid))
        # HODLR's ranks make it slower than dense in three dimensions, by minutes.
        with_george = len(grid) == 2 and importlib.util.find_spec("george")
        exact = None
        for name, solver in (solvers | ({"george HODLR": _george} if with_george else {})).items():
            logdet, seconds = common.timed(lambda: solver(kernel, points))  # noqa: B023 (called at once)
            exact = exact or logdet
            size = " x ".join(map(str, grid))
            rows.append({"grid": size, "solver": name, "seconds": seconds, "logdet error": float(abs(logdet - exact))})
    return rows

"""From points in the plane to the factor, in the KD-tree's order and with a coarse sample first."""

from __future__ import annotations

import argparse

import dask
import numpy as np

import tlrdask as tlr
from benchmarks import common
from benchmarks.common import GIB, Row
from tlrdask.kernels import Exponential, Gaussian, Matern

# The sides of a grid or a count of random points, the kernel, and the nugget.
PROBLEMS = [
    ((512, 256), Exponential(0.1), 0.0),
    (131_072, Matern(nu=1.5, length_scale=0.1), 0.01),
    (131_072, Exponential(0.005), 0.01),
    (131_072, Gaussian(0.05), 0.01),
    ((512, 512), Exponential(0.1), 0.0),
]


def measure(where: tuple[int, int] | int, kernel: tlr.kernels.Kernel, nugget: float, ordering: str) -> Row:
    common.warm_up()
    points = np.random.default_rng(0).random((where, 2)) if isinstance(where, int) else tlr.problems.grid(*where)
    with dask.config.set({"tlrdask.ordering": ordering}):
        A = tlr.from_kernel(kernel, points, nugget=nugget, tol=1e-6)
        F, seconds = common.timed(lambda: tlr.cholesky(A).compute())
    return {f"{ordering} s": seconds, f"{ordering} GiB": F.nbytes / GIB}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = []
    for where, kernel, nugget in PROBLEMS:
        rows.append({"points": str(where), "kernel": repr(kernel), "nugget": nugget})
        for ordering in ("kd", "coarse"):
            rows[-1] |= common.isolated(measure, where, kernel, nugget, ordering)
    common.print_table("At tol 1e-6, in single runs", rows)


if __name__ == "__main__":
    main()

"""The errors of ``tlr.estimate``: ``python -m benchmarks.estimate [--data DIR] [--set calibration|check]``.

Each problem is estimated and then factored on one thread, in a process of its own. Times are CPU seconds.
The last two columns are of the dashboard's forecasts, from a fifth of the run to nine tenths.
"""

from __future__ import annotations

import argparse
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np

import tlrdask as tlr
from benchmarks.common import Row, isolated, peak_bytes, print_table, warm_up
from tlrdask.cluster.listening import listening
from tlrdask.kernels import Exponential, Gaussian, Kernel, Matern
from tlrdask.monitor.history import History
from tlrdask.problems import ball, grid


class Problem(NamedTuple):
    points: str | Callable[[], np.ndarray]
    """A string names a file in the folder of data."""
    kernel: Kernel
    nugget: float
    tol: float
    ordering: str = "auto"


def on_sphere(longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
    return np.stack(
        [np.cos(latitudes) * np.cos(longitudes), np.cos(latitudes) * np.sin(longitudes), np.sin(latitudes)], 1
    )


def sphere(n: int) -> np.ndarray:
    points = np.random.default_rng(0).standard_normal((n, 3))
    return points / np.linalg.norm(points, axis=1)[:, None]


def torus(n: int) -> np.ndarray:
    around, across = 2 * np.pi * np.random.default_rng(0).random((2, n))
    radii = 1 + 0.3 * np.cos(across)
    return np.stack([radii * np.cos(around), radii * np.sin(around), 0.3 * np.sin(across)], axis=1)


SETS = {
    "calibration": {
        "2D grid": Problem(lambda: grid(256, 128), Exponential(0.1), 0, 1e-6),
        "2D grid, loose": Problem(lambda: grid(256, 256), Exponential(0.1), 0, 1e-2),
        "2D grid, coarse first": Problem(lambda: grid(256, 256), Exponential(0.1), 0, 1e-5, "coarse"),
        "3D grid": Problem(lambda: grid(32, 32, 32), Exponential(0.2), 0, 1e-6),
        "3D grid, loose": Problem(lambda: grid(32, 32, 32), Exponential(0.2), 0, 1e-2),
        "Disc, Gaussian": Problem(lambda: ball(30_000, 2), Gaussian(0.1), 1e-2, 1e-6),
        "Ball, Matérn 5/2": Problem(lambda: ball(12_000), Matern(2.5, 0.3), 1e-3, 1e-8),
        "Sphere, Matérn 3/2": Problem(lambda: sphere(24_000), Matern(1.5, 0.2), 1e-2, 1e-4),
    },
    "check": {
        "2D grid, Matérn 5/2": Problem(lambda: grid(200, 200), Matern(2.5, 0.05), 1e-4, 1e-8),
        "2D grid, large": Problem(lambda: grid(512, 256), Exponential(0.1), 0, 1e-6),
        "3D grid, large": Problem(lambda: grid(64, 64, 32), Exponential(0.2), 0, 1e-6),
        "Disc, short range": Problem(lambda: ball(40_000, 2), Exponential(0.01), 0, 1e-4),
        "3D grid, Gaussian": Problem(lambda: grid(26, 26, 26), Gaussian(0.2), 1e-2, 1e-5),
        "Ball": Problem(lambda: ball(30_000), Exponential(0.5), 0, 1e-3),
        "Ball, tight": Problem(lambda: ball(14_000), Exponential(0.2), 0, 1e-8),
        "Torus, Matérn 3/2": Problem(lambda: torus(30_000), Matern(1.5, 0.5), 1e-3, 1e-6),
        "Argo floats": Problem("argo2016.csv.gz", Exponential(0.3), 0.05, 1e-6),
        "Satellite": Problem("heaton_satellite_train.csv.gz", Matern(1.5, 0.2), 0.5, 1e-2),
    },
}


def matrix_of(problem: Problem, data: Path) -> tlr.Matrix:
    if callable(problem.points):
        points = problem.points()
    else:
        points = np.loadtxt(data / problem.points, delimiter=",", skiprows=1, usecols=(0, 1))
        points = on_sphere(*np.radians(points.T)) if problem.points.startswith("argo") else points
    with dask.config.set({"tlrdask.ordering": problem.ordering}):
        return tlr.from_kernel(problem.kernel, points, problem.nugget, problem.tol)


def measure(group: str, name: str, data: Path) -> Row:
    dask.config.set(num_workers=1)
    warm_up()
    A = matrix_of(SETS[group][name], data)
    start = time.process_time()
    plan = tlr.estimate(A)
    estimated = time.process_time()
    history, forecasts = History(time.process_time), []

    def hear(event: Row) -> None:
        history.hear(event)
        if record := history.current():
            forecasts.append((time.process_time() - estimated, record.remaining(history.clock()), record.final_nbytes))

    with listening(hear):
        F = tlr.cholesky(A).compute()
    seconds = time.process_time() - estimated
    moments, left, sizes = np.array([row for row in forecasts if 0.2 <= row[0] / seconds <= 0.9], float).T
    return {
        "Problem": name,
        "Points": f"{A.shape[0]:,}",
        "tol": f"{A.tol:.0e}",
        "Factor MiB": F.nbytes / 2**20,
        "Seconds": seconds,
        "Bytes": f"{plan.nbytes / F.nbytes:.2f}",
        "Peak": f"{plan.peak_nbytes / peak_bytes():.2f}",
        "Time": f"{plan.seconds / seconds:.2f}",
        "Estimating, s": estimated - start,
        "Time left": _extremes(left / (seconds - moments)),
        "Projected bytes": _extremes(sizes / F.nbytes),
    }


def _extremes(ratios: np.ndarray) -> str:
    return f"{np.nanmin(ratios):.2f} to {np.nanmax(ratios):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public data; without it those problems are left out")
    parser.add_argument("--set", choices=SETS, default="check")
    parser.add_argument("--only", metavar="PATTERN", default="", help="the problems whose name has this pattern")
    arguments = parser.parse_args()
    names = [name for name, problem in SETS[arguments.set].items() if arguments.data or callable(problem.points)]
    names = [name for name in names if re.search(arguments.only, name)]
    rows = [isolated(measure, arguments.set, name, arguments.data) for name in names]
    print_table("Estimates over what was measured", rows)


if __name__ == "__main__":
    main()

"""Boundary elements on a sphere, from the mesh to the solution, beside dense LU: ``python -m benchmarks.sphere``."""

from __future__ import annotations

import argparse
import time
from dataclasses import dataclass

import dask
import numpy as np
import scipy.linalg
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

import tlrdask as tlr
from benchmarks.common import GIB, Row, print_table, timed, warm_up, write_json

_WAVENUMBER = 5.0
_CHECKED_ROWS = 256
_STRIP = 256


@dataclass(frozen=True)
class Sphere:
    """Collocation at the centres of flat triangles, with one quadrature point in each."""

    centres: np.ndarray
    normals: np.ndarray
    areas: np.ndarray

    @classmethod
    def of(cls, panels: int) -> Sphere:
        steps = np.arange(panels // 2 + 2)
        z = 1 - (2 * steps + 1) / len(steps)
        ring = np.sqrt(1 - z**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * steps)
        hull = ConvexHull(np.column_stack([ring.real, ring.imag, z]))
        a, b, c = hull.points[hull.simplices].transpose(1, 0, 2)
        return cls((a + b + c) / 3, hull.equations[:, :3], np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2)

    def _geometry(self, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mask of the diagonal, the distances r, and (x − y) · n(y) / r²."""
        is_own = i[:, None] == j
        r = cdist(self.centres[i], self.centres[j]) + is_own
        heights = self.centres[i] @ self.normals[j].T - (self.centres[j] * self.normals[j]).sum(axis=1)
        return is_own, r, heights / r**2

    def laplace(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """I / 2 − D, the interior Dirichlet problem by the double layer."""
        is_own, r, slopes = self._geometry(i, j)
        return np.where(is_own, 0.5, slopes / r * (self.areas[j] / (-4 * np.pi)))

    def helmholtz(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """I / 2 + D − i k S, the exterior Dirichlet problem by the combined layer."""
        is_own, r, slopes = self._geometry(i, j)
        ik = 1j * _WAVENUMBER
        single = np.exp(ik * r) * (self.areas[j] / (4 * np.pi) / r)
        own = 1 - np.exp(ik * np.sqrt(self.areas[j] / np.pi)) / 2
        return np.where(is_own, own, single * ((1 - ik * r) * slopes - ik))


def measure(problem: str, panels: int, tol: float, solver: str) -> Row:
    sphere = Sphere.of(panels)
    entries, n = getattr(sphere, problem), len(sphere.areas)
    b, everything = np.cos(_WAVENUMBER * sphere.centres[:, 2]), np.arange(n)

    def compressed() -> tuple[np.ndarray, int]:
        with dask.config.set({"tlrdask.construction": "sampled"}):
            factor = tlr.lu(tlr.from_function(entries, n, sphere.centres, tol, symmetric=False)).compute()
        return factor.solve(b), factor.nbytes

    def dense() -> tuple[np.ndarray, int]:
        matrix = np.empty((n, n), entries(everything[:1], everything[:1]).dtype)
        for start in range(0, n, _STRIP):
            matrix[start : start + _STRIP] = entries(everything[start : start + _STRIP], everything)
        factors = scipy.linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        return scipy.linalg.lu_solve(factors, b, trans=1, check_finite=False), matrix.nbytes

    start = time.process_time()
    (x, nbytes), seconds = timed(dense if solver == "dense" else compressed)
    times = {"seconds": seconds, "CPU seconds": time.process_time() - start}
    rows = np.random.default_rng(0).choice(n, min(n, _CHECKED_ROWS), replace=False)
    residual = float(np.linalg.norm(entries(rows, everything) @ x - b[rows]) / np.linalg.norm(b[rows]))
    return {"problem": problem, "solver": solver, **times, "GiB": nbytes / GIB, "residual": residual}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=30_000)
    parser.add_argument("--tol", type=float, default=1e-5)
    parser.add_argument("--problems", nargs="+", choices=["laplace", "helmholtz"], default=["laplace", "helmholtz"])
    parser.add_argument("--solvers", nargs="+", choices=["tlrdask", "dense"], default=["tlrdask"])
    parser.add_argument("--json", help="a file for the results")
    args = parser.parse_args()
    warm_up()
    rows = [measure(problem, args.panels, args.tol, solver) for problem in args.problems for solver in args.solvers]
    print_table(f"{args.panels:,} panels, tol {args.tol:g}. The residual is relative, against true rows.", rows)
    write_json(args.json, rows)


if __name__ == "__main__":
    main()

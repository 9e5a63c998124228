"""Re-batching against fixed batches, where the rank guess is poor or the workspace tight. It needs no GPU.

The CUDA back end runs on the stand-in for CuPy, and launches count as in `benchmarks.launches`. A batch is useful to
the extent that tiles at work fill the room that it was given. The peak is the most memory that compressing a column
took, beyond its inputs and the tiles that it made.
"""

from __future__ import annotations

import argparse
import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import dask
import numpy as np
from scipy.spatial.distance import cdist

import tlrdask as tlr
from benchmarks import common
from benchmarks.launches import counted, launches
from tests import standin
from tlrdask.linalg.ara import Ara, AraState

MIB = 2**20
_OPTIONS: dict[str, Any] = {"tile_size": 128, "device": "cuda"}


def _wendland() -> tlr.Matrix:
    points = tlr.problems.grid(16, 16, 16)

    def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        r = np.minimum(cdist(points[rows], points[columns]) / 0.25, 1)
        return (1 - r) ** 4 * (4 * r + 1)

    return tlr.from_function(entries, len(points), points, tol=1e-6, **_OPTIONS)


PROBLEMS: dict[str, Callable[[], tlr.Matrix]] = {
    "fractional diffusion": lambda: tlr.problems.fractional_diffusion(16, tol=1e-4, **_OPTIONS),
    "compact support": _wendland,
    "covariance in a ball": lambda: tlr.problems.covariance(tlr.problems.ball(4096), tol=1e-4, **_OPTIONS),
}


@contextlib.contextmanager
def watching() -> Iterator[tuple[list[float], list[int]]]:
    """Yields lists that fill with each batch's useful share, and each column's peak."""
    shares, peaks, sample, project, memory = [], [], Ara.sample, Ara.project, standin.DEVICE.memory

    def watched_sample(ara: Ara, state: AraState) -> AraState:
        shares.append(min(1.0, ara.candidates(state, state.batch).nbytes.sum() / ara.workspace))
        return sample(ara, state)

    def watched_project(ara: Ara, state: AraState) -> AraState:
        memory.peak = memory.used
        state = project(ara, state)
        peaks.append(memory.peak - memory.used)
        return state

    with mock.patch.multiple(Ara, sample=watched_sample, project=watched_project):
        yield shares, peaks


def measure(matrix: tlr.Matrix, workspace: int, rebatch: bool, tol: float | None = None) -> common.Row:
    with dask.config.set({"tlrdask.workspace": workspace, "tlrdask.rebatch": rebatch}), watching() as (shares, peaks):
        F, counts = counted(lambda: tlr.cholesky(matrix, tol))
    report, tiles = F.report, len(F.ranks)
    return {
        "rounds a tile": report.rounds / (tiles * (tiles - 1) / 2),
        "batches": report.batches,
        "launches": launches(counts),
        "useful %": 100 * float(np.mean(shares)),
        "peak / workspace": max(peaks) / workspace,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workspaces", type=float, nargs="+", default=[2, 8, 4096], metavar="MIB")
    parser.add_argument("--json")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", tlr.CompressionWarning)
    with standin.installed():
        for name, make in PROBLEMS.items():
            matrix, _ = counted(make)
            for mib in options.workspaces:
                for rebatch in (False, True):
                    case = {"problem": name, "MiB": f"{mib:g}", "policy": "re-batched" if rebatch else "fixed"}
                    rows.append(case | measure(matrix, int(mib * MIB), rebatch))
    common.print_table("4,096 rows in 32 tile rows", rows)
    common.write_json(options.json, rows)


if __name__ == "__main__":
    main()

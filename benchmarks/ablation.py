"""What each part buys, on random points in a ball, whose tiles have uneven ranks."""

from __future__ import annotations

import argparse
import functools
import math
import time
from unittest import mock

import numba
import numpy as np

import tlrdask as tlr
from benchmarks import common
from benchmarks.common import GIB
from tlrdask.backends.cpu import BACKEND, products, radial, triangles
from tlrdask.backends.process import serial_blas

# With the default workspace nearly every shard is one batch, and there is nothing to re-batch.
_TIGHT = {"workspace": "16 MiB"}
_BASELINE = {"shards": 2}
# BLAS takes no operands of mixed precision, so those products stay with simd.py.
_WITHOUT_SIMD = "BLAS instead of simd.py"
SETTINGS = {
    "baseline": {},
    "no lookahead": {"lookahead": False},
    "double precision": {"precision": "double"},
    _WITHOUT_SIMD: {},
    "4 shards": {"shards": 4},
    "8 shards": {"shards": 8},
    "no fusion": {"fuse": False},
    "16 MiB workspace, re-batching": _TIGHT,
    "16 MiB workspace, fixed batches": _TIGHT | {"rebatch": False},
}
ON_WORKERS = ("baseline", "no lookahead", "4 shards", "no fusion")


def exponentials(lazy: tlr.Matrix, repeats: int) -> list[dict[str, object]]:
    """Construction on one thread, with the vectorized exponential and with the C library's."""
    ours = radial.covariance
    with mock.patch.object(radial, "_decay", numba.njit(lambda x: math.exp(-x))):
        theirs = numba.njit(ours.signatures, nogil=True, error_model="numpy", fastmath={"contract"})(ours.py_func)
    seconds: dict[str, float] = {}
    for name, loop in [("radial.py", ours), ("C library", theirs)] * repeats:
        with mock.patch.object(radial, "covariance", loop):
            start = time.process_time()
            lazy.compute(scheduler="synchronous")
            seconds[name] = min(seconds.get(name, math.inf), time.process_time() - start)
    return [{"exponential": name, "build CPU s": best} for name, best in seconds.items()]


def diagonal_tiles(repeats: int) -> list[dict[str, object]]:
    """The Cholesky factor of one tile on one thread, by our loops and by LAPACK."""
    rows: list[dict[str, object]] = []
    for size in (512, 1024, 2048):
        tile, row = 1.0 + size * np.eye(size), {}
        for name, largest in [("triangles.py ms", size), ("LAPACK ms", 0)] * 3 * repeats:
            with mock.patch.object(triangles, "LARGEST_IN_LANES", largest), serial_blas():
                seconds = common.timed(functools.partial(BACKEND.cholesky, tile.copy()))[1]
            row[name] = min(1e3 * seconds, row.get(name, math.inf))
        rows.append({"tile": size, **row})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=16384)
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--repeats", type=int, default=5, help="runs of each setting, of which the fastest counts")
    parser.add_argument("--json")
    options = parser.parse_args()
    common.warm_up()
    lazy = tlr.problems.covariance(tlr.problems.ball(options.n), tol=options.tol)
    A, rows = lazy.compute(), {}
    # In turns, so that drift in the machine's speed reaches all alike.
    for name, config in list(SETTINGS.items()) * options.repeats:
        with mock.patch.object(products, "NARROW", 0 if name == _WITHOUT_SIMD else products.NARROW):
            F, seconds = common.factor_run(A, tlr.cholesky, 1, **_BASELINE | config)
        if name in rows:
            rows[name]["threads s"] = min(seconds, rows[name]["threads s"])
            continue
        rows[name] = {
            "setting": name,
            "threads s": seconds,
            "batches": F.report.batches,
            "error": common.checked_error(A, F),
            "L GiB": F.nbytes / GIB,
        }
    with common.worker_processes(2):
        A = common.finished(lazy)
        for name in ON_WORKERS * options.repeats:
            seconds = common.factor_run(A, lambda A: tlr.cholesky(A).nbytes, 1, **_BASELINE | SETTINGS[name])[1]
            rows[name]["workers s"] = min(seconds, rows[name].get("workers s", seconds))
    columns = ["setting", "threads s", "workers s", "batches", "error", "L GiB"]
    common.print_table(f"{options.n} points in a ball, tol {options.tol:g}", list(rows.values()), columns)
    builds = exponentials(tlr.problems.covariance(tlr.problems.grid(256, 128), tol=options.tol), options.repeats)
    common.print_table("Building case C", builds, ["exponential", "build CPU s"])
    common.print_table("Factoring a diagonal tile", diagonal_tiles(options.repeats))
    common.write_json(options.json, rows)


if __name__ == "__main__":
    main()

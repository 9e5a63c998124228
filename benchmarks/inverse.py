"""The inverse, the border and arithmetic, beside the factorization: ``python -m benchmarks.inverse``."""

from __future__ import annotations

import argparse
import contextlib
import time
from collections.abc import Callable
from typing import Any

import dask
import numpy as np

import tlrdask as tlr
from benchmarks.common import GIB, Row, finished, peak_bytes, print_table, timed, warm_up, worker_processes, write_json


def measure(side: int, nugget: float, repeats: int) -> list[Row]:
    points, kernel, rows = tlr.problems.grid(side, side), tlr.kernels.Exponential(0.1), list[Row]()
    rng = np.random.default_rng(0)
    b, new = rng.standard_normal(len(points)), rng.random((len(points) // 2, 2))

    def run(step: str, function: Callable[[], Any]) -> Any:
        start = time.process_time()
        result, seconds = timed(function, repeats)
        rows.append({"step": step, "seconds": seconds, "CPU seconds here": (time.process_time() - start) / repeats})
        if isinstance(result, tlr.Matrix | tlr.Factor):
            ranks = np.asarray(result.ranks)[np.tril_indices(len(result.ranks), -1)]
            rows[-1] |= {"GiB": int(result.nbytes) / GIB, "mean rank": float(ranks.mean())}
        rows[-1]["peak GiB here"] = peak_bytes() / GIB
        return result

    def note_error(found: Any, expected: Any) -> None:
        found, expected = dask.compute(found, expected)
        rows[-1]["error"] = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))

    matrix = run("from_kernel", lambda: finished(tlr.from_kernel(kernel, points, nugget)))
    factor = run("cholesky", lambda: finished(tlr.cholesky(matrix)))
    inverse = run("inverse", lambda: finished(factor.inverse()))
    note_error(inverse @ b, factor.solve(b))
    note_error(run("trace(Z, A)", lambda: tlr.trace(inverse, matrix).compute()), len(points))
    explained = run("border of n / 2", lambda: factor.border(kernel, points, new).squared_norms().compute())
    note_error(1 - explained[:16], 1 - (factor.whiten(kernel(points, new[:16])) ** 2).sum(axis=0))
    note_error(run("A + A", lambda: finished(matrix + matrix)) @ b, matrix @ (2 * b))
    note_error(run("add_diagonal", lambda: finished(matrix.add_diagonal(1.0))) @ b, matrix @ b + b)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256, help="of the square grid")
    parser.add_argument("--nugget", type=float, default=0.01)
    parser.add_argument("--workers", type=int, default=0, help="worker processes, in place of threads")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--json", help="a file for the results")
    args = parser.parse_args()
    with worker_processes(args.workers) if args.workers else contextlib.nullcontext():
        warm_up()
        rows = measure(args.side, args.nugget, args.repeats)
    title = f"{args.side} x {args.side} grid, Exponential(0.1), nugget {args.nugget:g}. Errors are relative."
    print_table(title, rows, list(dict.fromkeys(name for row in rows for name in row)))
    write_json(args.json, rows)


if __name__ == "__main__":
    main()

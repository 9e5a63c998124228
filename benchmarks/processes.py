"""A factorization on worker processes of one thread, against the same number of threads in one process.

The two take turns, so that a machine that drifts changes both. Each has its matrix in memory, and one run to warm up.
"""

from __future__ import annotations

import argparse
import multiprocessing
import statistics
from typing import Any

import dask

import tlrdask as tlr
from benchmarks import common
from benchmarks.cases import CASES
from benchmarks.common import Row, finished, timed
from tlrdask.cluster.cores import CPU_COUNT


def measure(case: str, workers: int, repeats: int, shards: int | None) -> Row:
    (grid, tol), on_threads = CASES[case], {"scheduler": "threads", "num_workers": workers}
    common.warm_up()
    lazy = tlr.problems.covariance(tlr.problems.grid(*grid), tol=tol)
    here, pairs = lazy.compute(), []
    with common.worker_processes(workers):
        there = finished(lazy)
        for _ in range(1 + repeats):
            with dask.config.set(on_threads):
                threads = timed(lambda: tlr.cholesky(here).compute())[1]
            with dask.config.set({"tlrdask.shards": shards}):
                pairs.append((threads, timed(lambda: finished(tlr.cholesky(there)))[1]))
    ratios = sorted(processes / threads for threads, processes in pairs[1:])
    threads, processes = map(statistics.median, zip(*pairs[1:], strict=True))
    row = {"case": case, "threads s": threads, "workers s": processes, "ratio": statistics.median(ratios)}
    return row | {"least": ratios[0], "most": ratios[-1], "in the first run": pairs[0][1] / pairs[0][0]}


def _factor_seconds(case: str, threads: int, ready: Any) -> float:
    common.warm_up()
    grid, tol = CASES[case]
    with dask.config.set(num_workers=threads):
        F = tlr.cholesky(tlr.problems.covariance(tlr.problems.grid(*grid), tol=tol).compute())
        ready.wait()
        return timed(F.compute, 2)[1]


def crowded(case: str) -> Row:
    """As many separate programs as cores, each with one thread and then each with all."""
    row: Row = {"case": case}
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(CPU_COUNT) as pool:
        for name, threads in {"one thread each, s": 1, "a full pool each, s": CPU_COUNT}.items():
            row[name] = max(pool.starmap(_factor_seconds, [(case, threads, manager.Barrier(CPU_COUNT))] * CPU_COUNT))
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["A", "D"], metavar="CASE", help="A to F; A and D by default")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--shards", type=int, help="on the workers, in place of the automatic number")
    parser.add_argument("--crowded", action="store_true", help="time separate programs that share the cores instead")
    options = parser.parse_args()
    if options.crowded:
        common.print_table(f"{CPU_COUNT} programs at once", [crowded(case) for case in options.cases])
        return
    rows = [common.isolated(measure, case, options.workers, options.repeats, options.shards) for case in options.cases]
    common.print_table(f"{options.workers} workers against {options.workers} threads: medians", rows)


if __name__ == "__main__":
    main()

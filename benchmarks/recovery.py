"""What checkpoints cost, and how long it takes to get over a killed worker or a killed cluster.

    python -m benchmarks.recovery [--side 32] [--json FILE]

Each time covers building and factoring the matrix of a 3D grid, since a recovery has to do both. "Half way" is when
the columns that take half of the undisturbed time are finished.
"""

from __future__ import annotations

import argparse
import contextlib
import logging
import os
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client, LocalCluster

import tlrdask as tlr
from benchmarks.common import Row, finished, print_table, warm_up, write_json
from tlrdask.cluster.plugin import TOPIC
from tlrdask.description import describe

TOL = 1e-6
_PATIENCE = 3600.0


class Trial:
    """A warm cluster of single-threaded workers that runs the problem and knows when each column was reached."""

    def __init__(self, client: Client, side: int) -> None:
        self.client, self._points = client, tlr.problems.grid(side, side, side)
        self._reached: dict[int, float] = {}
        client.subscribe_topic(TOPIC, self._hear)

    def _hear(self, event: tuple[float, dict[str, Any]]) -> None:
        if event[1]["kind"] == "diagonal":
            self._reached.setdefault(event[1]["column"], time.perf_counter())

    def start(self, checkpoint: Path | None = None) -> tlr.Factor:
        _wait(lambda: not self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        self._reached, self._started = {}, time.perf_counter()
        return tlr.cholesky(tlr.problems.covariance(self._points, tol=TOL), checkpoint=checkpoint).persist()

    def finish(self, factor: tlr.Factor) -> tuple[float, np.ndarray]:
        """The seconds since the start, and a product with the factor, by which runs are compared."""
        finished(factor)
        seconds = time.perf_counter() - self._started
        x = np.random.default_rng(0).standard_normal(len(self._points))
        return seconds, factor.apply(x / np.linalg.norm(x)).compute()

    def run(self, checkpoint: Path | None = None) -> tuple[float, np.ndarray]:
        return self.finish(self.start(checkpoint))

    def column_at(self, seconds: float) -> int:
        """The column whose start was nearest that time in the last run."""
        return min(self._reached, key=lambda column: abs(self._reached[column] - self._started - seconds))

    def kill_at(self, column: int, factor: tlr.Factor, processes: list[psutil.Process]) -> None:
        """The factor is passed to keep it running."""
        _wait(lambda: column in self._reached)
        for process in processes:
            process.kill()

    def processes(self) -> list[psutil.Process]:
        return [psutil.Process(pid) for _, pid in sorted(self.client.run(os.getpid).items())]


def _wait(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the run made no progress; look at the workers' logs")
        time.sleep(0.02)


@contextlib.contextmanager
def _trial(workers: int, side: int) -> Iterator[Trial]:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        warm_up()
        for nanny in cluster.workers.values():
            nanny.close_gracefully()  # This only tells it not to restart its worker.
        yield Trial(client, side)


def _row(what: str, seconds: float, baseline: float, limit: float, difference: float, **facts: Any) -> Row:
    ratio = seconds / baseline
    figures = {"seconds": seconds, "undisturbed": baseline, "ratio": ratio, "limit": limit, "difference": difference}
    return {"what": what, **figures, "passed": ratio < limit and difference <= 10 * TOL, **facts}


def _distance(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.linalg.norm(x - y))


def _kill_and_resume(side: int, workers: int, path: Path) -> Row:
    """The undisturbed run and the resumed one are each the first on their cluster."""
    with _trial(workers, side) as trial:
        plain, expected = trial.run()
        written, product = trial.run(path)
        shutil.rmtree(path)
        column, processes = trial.column_at(written / 2), trial.processes()
        trial.kill_at(column, trial.start(path), processes)
    kept = describe(path)["finished_columns"]
    with _trial(workers, side) as trial:
        resumed, resumed_product = trial.run(path)
    shutil.rmtree(path)
    return {
        "plain": plain,
        "checkpointing": (written, _distance(product, expected)),
        "resuming": (resumed, _distance(resumed_product, expected)),
        "facts": {"killed_in_column": column, "columns_kept": kept},
    }


def checkpoints(side: int, workers: int, repeats: int, folder: Path) -> list[Row]:
    runs = [_kill_and_resume(side, workers, folder / "checkpoint") for _ in range(repeats)]

    def median_row(what: str, limit: float) -> Row:
        ranked = sorted(runs, key=lambda run: run[what][0] / run["plain"])
        run, difference = ranked[len(ranked) // 2], max(run[what][1] for run in runs)
        facts = run["facts"] if what == "resuming" else {}
        worst = ranked[-1][what][0] / ranked[-1]["plain"]
        return _row(what, run[what][0], run["plain"], limit, difference, worst_ratio=worst, **facts)

    return [median_row("checkpointing", 1.2), median_row("resuming", 0.7)]


def killed_worker(side: int, repeats: int) -> Row:
    with _trial(3, side) as trial:
        runs = [trial.run() for _ in range(repeats)]
        full, column = statistics.median(seconds for seconds, _ in runs), trial.column_at(runs[-1][0] / 2)
        victim, factor = trial.processes()[:1], trial.start()
        trial.kill_at(column, factor, victim)
        seconds, product = trial.finish(factor)
        left = len(trial.client.nthreads())
    facts = {"killed_in_column": column, "workers_left": left}
    return _row("one of three workers killed", seconds, full, 2.5, _distance(product, runs[0][1]), **facts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=32, help="points along each axis of the grid")
    parser.add_argument("--workers", type=int, default=2, help="workers in the runs with checkpoints")
    parser.add_argument("--repeats", type=int, default=9, help="runs, of which the median counts")
    parser.add_argument("--folder", help="where checkpoints are written; by default, among the temporary files")
    parser.add_argument("--json", metavar="FILE", help="also write the results here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        rows = checkpoints(arguments.side, arguments.workers, arguments.repeats, Path(folder))
    rows.append(killed_worker(arguments.side, arguments.repeats))
    columns = list(dict.fromkeys(name for row in rows for name in row))
    print_table(f"Recovery on {arguments.side**3:,} points at tol {TOL:g}", rows, columns)
    write_json(arguments.json, {"side": arguments.side, "tol": TOL, "workers": arguments.workers, "results": rows})
    return int(not all(row["passed"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())

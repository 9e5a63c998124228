"""Timing, isolation and tables for the benchmarks."""

from __future__ import annotations

import contextlib
import json
import logging
import multiprocessing
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import dask
import numpy as np
from distributed import Client, LocalCluster

import tlrdask as tlr

GIB = 2**30
Row = dict[str, Any]


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the shortest time."""
    seconds = []
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def finished(lazy: Any) -> Any:
    """Persist, and wait: on a cluster, persist alone returns at once."""
    persisted = lazy.persist()
    persisted.nbytes.compute()
    return persisted


def checked_error(A: tlr.Matrix, F: tlr.Factor) -> float:
    """The error against the true entries. A time counts only if that is as promised."""
    error = tlr.true_error(A, F)
    if not error <= 10 * F.tol + F.report.perturbation:
        raise RuntimeError(f"the factor is off by {error:.2e} from the true matrix, at a tol of {F.tol:.2e}")
    return error


def gemm_rate() -> float:
    """GFLOP/s of NumPy's float64 product of 3000 x 3000 matrices, on all cores."""
    a = np.random.default_rng(0).random((3000, 3000))
    return 54 / timed(lambda: a @ a, repeats=5)[1]


def warm_up(device: str = "cpu") -> None:
    """Load the compiled kernels, on every worker."""
    matrix = tlr.problems.covariance(tlr.problems.grid(64, 32), tol=1e-4, tile_size=128, device=device)
    finished(tlr.cholesky(matrix))


def isolated(function: Callable[..., Any], *args: Any) -> Any:
    """Run in a new process, so that one measurement's memory does not reach the next."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_bytes() -> int:
    """This process's largest resident size. Unlike getrusage's, Linux's figure here leaves out the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@contextlib.contextmanager
def worker_processes(count: int, threads: int = 1) -> Iterator[Client]:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with LocalCluster(n_workers=count, threads_per_worker=threads, **options) as cluster, Client(cluster) as client:
        warm_up()
        yield client


@contextlib.contextmanager
def workers_here(count: int, threads: int = 1) -> Iterator[Client]:
    """In this process, but on sockets: a few cores cannot keep dozens of worker processes alive."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    quiet = {"profile.enabled": False, "memory.monitor-interval": "1h"}
    config = {f"distributed.worker.{name}": value for name, value in quiet.items()}
    config |= {"distributed.admin.system-monitor.interval": "1h", "distributed.admin.tick.interval": "1s"}
    with (
        dask.config.set(config),
        LocalCluster(
            n_workers=count, threads_per_worker=threads, processes=False, protocol="tcp://", memory_limit=0, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def factor_run(matrix: tlr.Matrix, factorize: Callable[..., Any], repeats: int, **config: Any) -> tuple[Any, float]:
    with dask.config.set({f"tlrdask.{name}": value for name, value in config.items()}):
        return timed(lambda: factorize(matrix).compute(), repeats)


def print_table(title: str, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None) -> None:
    """As Markdown."""
    columns = [name for name in columns or rows[0] if any(name in row for row in rows)]
    cells = [columns, *([_cell(row.get(name)) for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [[cell.ljust(width) for cell, width in zip(line, widths, strict=True)] for line in cells]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:.3g}"
    return "" if value is None else str(value)


def write_json(path: str | None, results: Any) -> None:
    if path:
        Path(path).write_text(json.dumps(results, indent=1) + "\n")

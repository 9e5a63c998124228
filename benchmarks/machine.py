"""Measure this machine, in under 8 minutes and with no network: its cores, and its GPU if it has one.

Each measurement has a process of its own. One that fails or runs out of time is noted, and the others go on.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import importlib.metadata
import io
import json
import multiprocessing
import platform
import time
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple
from unittest import mock

import dask
import numpy as np
import psutil
from dask.callbacks import Callback
from dask.system import CPU_COUNT

import tlrdask as tlr
from benchmarks import common
from benchmarks.common import GIB, Row, finished, timed
from tlrdask import cli
from tlrdask.backends import Backend, blocks, get_backend

Grid = tuple[int, ...]


class Case(NamedTuple):
    grid: Grid
    tol: float
    on_v100: str | None = None
    """The paper's seconds for the factorization, where its text has them."""
    on_20_cores: float | None = None


# The quick ones first.
CASES = {
    "B": Case((32, 32, 32), 1e-2),
    "C": Case((256, 128), 1e-6),
    "A": Case((32, 32, 32), 1e-6, on_20_cores=6.98),
    "E": Case((512, 256), 1e-2, on_v100="under 4"),
    "D": Case((512, 256), 1e-6),
    "F at 1e-2": Case((64, 64, 32), 1e-2, on_v100="under 14"),
    "F": Case((64, 64, 32), 1e-6, on_20_cores=135),
}
# As in a column of a 3D problem: how many matrices, and their rows, columns and depth.
PRODUCTS = [(32, 256, 1024, 1024), (32, 256, 256, 1024), (32, 32, 1024, 256), (512, 48, 48, 1024)]
ELIMINATIONS = [(32, 64), (32, 256)]
_TOL = 1e-6
# For each task: the scheduler's time, and the delay before a worker acts.
_SCHEDULER_SECONDS = 3e-3
_DELAY_SECONDS = 4e-3
_LEAST_TIMED_SECONDS = 0.1
_PACKAGES = "tlrdask", "dask", "numpy", "numba", "cupy-cuda12x", "cupy-cuda13x", "dask-cuda"


def describe() -> Row:
    """This also compiles the CPU's kernels, which the other processes then find on disk."""
    common.warm_up()
    row = {"system": platform.platform(), "python": platform.python_version(), "cores": CPU_COUNT}
    row["memory GiB"] = psutil.virtual_memory().total / GIB
    row["float64 GEMM GFLOP/s"] = common.gemm_rate()
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            row[package] = importlib.metadata.version(package)
    return row


def find_gpu() -> Row:
    """A GPU that is there but cannot be used is still measured, so that each failure is on record."""
    try:
        import cupy

        count = cupy.cuda.runtime.getDeviceCount()
    except (ImportError, RuntimeError) as error:
        return {"GPUs": 0, "GPU": f"none ({error})"}
    if not count:
        return {"GPUs": 0, "GPU": "none"}
    properties = cupy.cuda.runtime.getDeviceProperties(0)
    return {"GPUs": count, "GPU": properties["name"].decode(), "GPU GiB": properties["totalGlobalMem"] / GIB}


def _lazy_factor(grid: Grid) -> Any:
    return tlr.cholesky(tlr.problems.covariance(tlr.problems.grid(*grid), tol=_TOL))


def _to_factor(grid: Grid) -> float:
    """Seconds from points to factor."""
    lazy = _lazy_factor(grid)
    return timed(lambda: finished(lazy))[1]


def on_threads(grid: Grid, threads: int) -> Row:
    with dask.config.set(num_workers=threads):
        common.warm_up()
        if threads > 1:
            return {"seconds": _to_factor(grid)}
        backend, spans = get_backend("cpu"), list[tuple[float, float]]()
        primitives = [name for name, member in vars(Backend).items() if callable(member) and name[0] != "_"]
        with mock.patch.multiple(backend, **{name: _noting(getattr(backend, name), spans) for name in primitives}):
            seconds = _to_factor(grid)
    return {"seconds": seconds, "in primitives s": _covered(spans)}


def _noting(function: Callable[..., Any], spans: list[tuple[float, float]]) -> Callable[..., Any]:
    def noted(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments, **options)
        spans.append((start, time.perf_counter()))
        return result

    return noted


def _covered(spans: Sequence[tuple[float, float]]) -> float:
    """The time in any of them. A primitive may call another."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


def on_workers(grid: Grid, workers: int) -> Row:
    with common.worker_processes(workers):
        return {"seconds": _to_factor(grid)}


def predicted_on_workers(grid: Grid, workers: int) -> Row:
    """The longest of three limits, from each task's time on one thread. Transfers are left out."""
    with common.workers_here(workers):
        lazy = _lazy_factor(grid)  # Its graph follows the cluster.
    starts, ends, durations = {}, dict[Any, float](), []

    def before(key: Any, *_: Any) -> None:
        starts[key] = time.perf_counter()

    def after(key: Any, result: Any, graph: Any, state: Any, thread: Any) -> None:
        durations.append(time.perf_counter() - starts[key])
        ready = max((ends.get(needed, 0.0) for needed in state["dependencies"][key]), default=0.0)
        ends[key] = ready + _DELAY_SECONDS + durations[-1]

    with dask.config.set(scheduler="sync", num_workers=1):
        common.warm_up()
        with Callback(pretask=before, posttask=after):
            lazy.persist()
    limits = {
        "work": sum(durations) / workers,
        "critical path": max(ends.values()),
        "scheduler": len(durations) * _SCHEDULER_SECONDS,
    }
    return {"predicted s": max(limits.values()), "limit": max(limits, key=limits.__getitem__)}


def check_gpus() -> Row:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        cli.main(["check", "--gpu", "--json"], standalone_mode=False)
    return json.loads(printed.getvalue())


def _seconds_on_gpu(action: Callable[[], object]) -> float:
    wait = get_backend("cuda").xp.cuda.get_current_stream().synchronize
    action()
    times = 1
    while True:
        wait()
        start = time.perf_counter()
        for _ in range(times):
            action()
        wait()
        if (seconds := time.perf_counter() - start) >= _LEAST_TIMED_SECONDS:
            return seconds / times
        times *= 2


def _rates(kernel: str, unit: str, amount: float, ours: Callable[[], object], theirs: Callable[[], object]) -> Row:
    rate, library = (amount / _seconds_on_gpu(action) for action in (ours, theirs))
    return {"kernel": kernel, "unit": unit, "ours": rate, "library": library, "ours / library": rate / library}


def kernel_rates() -> Row:
    """Batches of equal matrices, since the libraries take no others. The times include the host's share."""
    xp, rng, rows = get_backend("cuda").xp, np.random.default_rng(0), []

    def random(*shape: int, dtype: Any = np.float64) -> Any:
        return xp.asarray(rng.random(shape, dtype))

    for dtype in (np.float32, np.float64):
        for count, height, width, depth in PRODUCTS:
            sides = (height, width), (height, depth), (depth, width)
            out, left, right = (random(count, *side, dtype=dtype) for side in sides)
            name = f"{count} products of {height} x {depth} by {depth} x {width}, {dtype.__name__}, beside cuBLAS"
            ours = functools.partial(blocks.multiply, *map(blocks.Blocks.of, (out, left, right)))
            theirs = functools.partial(xp.matmul, left, right, out=out)
            rows.append(_rates(name, "GFLOP/s", 2e-9 * count * height * width * depth, ours, theirs))

    count, height, width, _ = PRODUCTS[0]
    for order, name in (((0, 1, 2), "copy"), ((0, 2, 1), "transposed copy")):
        source = random(count, height, width)
        turned, batch = source.transpose(*order), blocks.Blocks.of(source)
        out = turned.copy()
        ours = functools.partial(blocks.copy, blocks.Blocks.of(out), batch if name == "copy" else batch.T)
        rows.append(_rates(f"{name}, beside CuPy", "GB/s", 2e-9 * source.nbytes, ours, turned.copy))

    for count, size in ELIMINATIONS:
        stack = random(count, size, 2 * size)
        name = f"{count} Gram matrices of {size} rows, pivoted and inverted, beside cuSOLVER's plain Cholesky"
        ours = functools.partial(blocks.eliminate, blocks.Blocks.of(stack).top(np.full(count, size)), 0.0)
        rows.append(_rates(name, "tiles/s", count, ours, lambda x=stack: xp.linalg.cholesky(x @ x.transpose(0, 2, 1))))
    return {"rates": rows}


def on_gpu(case: Case) -> Row:
    """On the first GPU and without a cluster, as in the paper."""

    def waited_for(lazy: Any) -> Any:
        persisted = lazy.persist()
        get_backend("cuda").xp.cuda.get_current_stream().synchronize()
        return persisted

    common.warm_up("cuda")
    lazy = tlr.problems.covariance(tlr.problems.grid(*case.grid), tol=case.tol, device="cuda")
    A, build = timed(lambda: waited_for(lazy))
    F, factor = timed(lambda: waited_for(tlr.cholesky(A)))
    row = {"tile": A.tile_size, "build s": build, "factor s": factor, "L GiB": int(F.nbytes.compute()) / GIB}
    return row | {"error": common.checked_error(A, F), "phases": F.report.seconds}


def attempt(function: Callable[..., Row], *arguments: Any) -> Row:
    try:
        with warnings.catch_warnings(action="ignore", category=tlr.CompressionWarning):
            return function(*arguments)
    except Exception as error:
        return {"failure": f"{type(error).__name__}: {error}"}


def _answer(pipe: Connection, function: Callable[..., Row], *arguments: Any) -> None:
    pipe.send(attempt(function, *arguments))


def isolated(deadline: float, function: Callable[..., Row], *arguments: Any) -> Row:
    """In a new process, which is stopped at the deadline with all that it has started."""
    if time.monotonic() >= deadline:
        return {"failure": "no time was left"}
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(theirs, function, *arguments))
    process.start()
    theirs.close()
    try:
        if ours.poll(max(0.0, deadline - time.monotonic())):
            return ours.recv()
        return {"failure": "it ran out of time"}
    except EOFError:
        process.join(1)
        return {"failure": f"its process ended with status {process.exitcode}"}
    finally:
        _stop(process.pid)
        process.join()


def _stop(pid: int | None) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for process in (parent, *parent.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


class Survey:
    """Each part may take a share of the time that is left, so that a slow one leaves some for the others."""

    def __init__(self, seconds: float, path: str | None, run: Callable[..., Row] = isolated) -> None:
        self.results: dict[str, Any] = {}
        self._end = time.monotonic() + seconds
        self._path = path
        self._run = run

    def _runner(self, share: float) -> Callable[..., Row]:
        now = time.monotonic()
        return functools.partial(self._run, now + share * (self._end - now))

    def _report(self, name: str, title: str, rows: list[Row]) -> None:
        """At once, so that an interrupted run keeps what it has."""
        self.results[name] = rows
        columns = dict.fromkeys(column for row in rows for column, value in row.items() if type(value) is not dict)
        shown = [row | {"failure": " ".join(row["failure"].split())[:200]} if "failure" in row else row for row in rows]
        common.print_table(title, shown, sorted(columns, key=lambda column: column == "failure"))
        common.write_json(self._path, self.results)

    def machine(self) -> bool:
        """Whether it has a GPU."""
        run = self._runner(0.4)
        gpu = run(find_gpu)
        facts = [*run(describe).items(), *gpu.items()]
        self._report("machine", "This machine", [{"fact": name, "value": value} for name, value in facts])
        return bool(gpu.get("GPUs"))

    def gpu(self) -> None:
        found = self._runner(0.35)(check_gpus)
        verdict = "passed" if found.get("passed") else "FAILED"
        self._report("gpu_check", f"tlrdask check --gpu: {verdict}", found.get("checks", [found]))
        found = self._runner(0.15)(kernel_rates)
        self._report("gpu_kernels", "The kernels beside NVIDIA's libraries", found.get("rates", [found]))
        run, rows = self._runner(0.5), []
        for name, case in CASES.items():
            paper = {"paper, V100 s": case.on_v100, "paper, 20 cores s": case.on_20_cores}
            rows.append({"case": name, **run(on_gpu, case), **paper})
        self._report("gpu_cases", "The cases on one GPU", sorted(rows, key=lambda row: row["case"]))

    def threads(self, grid: Grid, counts: Sequence[int]) -> None:
        run = self._runner(0.5)
        rows = [{"threads": count, **run(on_threads, grid, count)} for count in counts]
        if (shared := rows[0].get("in primitives s")) is not None:
            for row in rows:
                row["predicted s"] = rows[0]["seconds"] - shared + shared / row["threads"]
        title = "Threads, from points to factor. The prediction shares out the primitives' time and none of the rest"
        self._report("threads", title, _with_speed_ups(rows))

    def workers(self, grid: Grid, counts: Sequence[int]) -> None:
        run = self._runner(1.0)
        rows = [{"workers": count, **run(on_workers, grid, count)} for count in counts]
        # Last, since any machine can make a prediction, and the largest counts need it most.
        for row in reversed(rows):
            row.update(run(predicted_on_workers, grid, row["workers"]) | row)
        title = "Workers of one thread, from points to factor. The prediction is the longest of three limits"
        self._report("workers", title, _with_speed_ups(rows))


def _with_speed_ups(rows: list[Row]) -> list[Row]:
    for source, name in (("seconds", "speed-up"), ("predicted s", "predicted speed-up")):
        for row in rows:
            if source in row and source in rows[0]:
                row[name] = rows[0][source] / row[source]
    return rows


def doubling_up_to(most: int) -> list[int]:
    return sorted({*(2**power for power in range(most.bit_length())), most})


def grid_sides(text: str) -> Grid:
    sides = tuple(map(int, text.split("x")))
    if min(sides) < 1:
        raise ValueError(text)
    return sides


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", default="machine.json", help="where the results go; machine.json by default")
    parser.add_argument("--seconds", type=float, default=460, help="the time for everything; 460 by default")
    parser.add_argument(
        "--grid", type=grid_sides, default=(32, 32, 32), help="for threads and workers; 32x32x32 by default"
    )
    options = parser.parse_args()
    try:
        common.write_json(options.json, {})
    except OSError as error:
        parser.error(f"cannot write the results: {error}")
    survey = Survey(options.seconds, options.json)
    if survey.machine():
        survey.gpu()
    survey.threads(options.grid, doubling_up_to(CPU_COUNT))
    survey.workers(options.grid, doubling_up_to(CPU_COUNT))
    print(f"\nThe results are in {options.json}.")


if __name__ == "__main__":
    main()

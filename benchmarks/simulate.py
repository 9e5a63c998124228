"""What many cores and workers would make of a factorization, from the times of its pieces on one core.

python -m benchmarks.simulate threads [CASE ...]    one process, beside real runs on this machine's cores
python -m benchmarks.simulate workers [--plot FILE] clusters, from points to factor
python -m benchmarks.simulate check                 the model against real clusters; needs a quiet machine
"""

from __future__ import annotations

import itertools
import multiprocessing
import statistics
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any
from unittest import mock

import click
import dask
import dask.threaded
import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed import Client

import tlrdask as tlr
from benchmarks import common, pieces
from benchmarks.cases import CASES
from benchmarks.common import Row, timed
from benchmarks.recording import Recorded, Recording, record
from benchmarks.replay import Machine, Replay, placement
from tlrdask.cluster.cores import CPU_COUNT
from tlrdask.cluster.keys import make_key, parse_key
from tlrdask.cluster.plugin import TlrPlugin
from tlrdask.collection.sizing import MEMORY_LIMIT, Resources

_TOL = 1e-6
_HAND_OVER = 1e-6
"""Where it is not measured."""


def _numbers(text: str, separator: str = ",") -> list[int]:
    return [int(number) for number in text.split(separator)]


def _factor(points: np.ndarray) -> Any:
    return tlr.cholesky(tlr.problems.covariance(points, tol=_TOL))


def record_for(workers: int, threads: int, points: np.ndarray) -> Recording:
    """From points to factor, with the graph that so many workers would get."""
    with mock.patch.object(Resources, "find", return_value=Resources(workers * threads, workers, MEMORY_LIMIT)):
        return record(_factor(points), threads, _HAND_OVER, placement(workers))


@click.group(help=__doc__)
def main() -> None:
    common.warm_up()


def _threaded_task_seconds() -> float:
    """From the end of one task to the start of the next."""
    chain = {k: Task(k, id, TaskRef(k - 1) if k else None) for k in range(2000)}
    return timed(lambda: dask.threaded.get(chain, 1999), 3)[1] / 2000


def _with_threads(count: int, A: tlr.Matrix) -> tlr.Factor:
    with dask.config.set(num_workers=count):
        return tlr.cholesky(A)


@main.command()
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--counts", default="8,32", show_default=True, help="Of threads, for the model alone.")
@click.option("--repeats", default=3, show_default=True, help="Of the real runs, whose median counts; 0 for none.")
def threads(cases: Sequence[str], counts: str, repeats: int) -> None:
    """Speed-ups are over the model's time for one thread. "GIL" is that time over the seconds in Python."""
    hand_over, task_seconds, rows = pieces.hand_over_seconds(), _threaded_task_seconds(), []
    real_counts = [count for count in (1, 2, 4, 8, 16, 32) if count <= CPU_COUNT and repeats]
    for case in cases or "AD":
        grid, tol = CASES[case]
        A, modelled = tlr.problems.covariance(tlr.problems.grid(*grid), tol=tol).compute(), {}
        real: dict[int, list[float]] = {count: [] for count in real_counts}
        # In turns, so that drift in the machine's speed reaches all alike.
        for count in real_counts * repeats:
            real[count].append(timed(lambda: _with_threads(count, A).nbytes.compute(num_workers=count))[1])  # noqa: B023
        for count in sorted({1, *real_counts, *_numbers(counts)}):
            run = record(_with_threads(count, A), count, hand_over)
            modelled[count] = Replay(run, Machine.process(count, task_seconds)).run().seconds
            row = {"case": case, "threads": count, "model s": modelled[count]}
            row |= {"model speed-up": modelled[1] / modelled[count], "Python s": run.python}
            row["GIL"] = modelled[1] / run.python
            if count in real:
                seconds = statistics.median(real[count])
                row |= {"real s": seconds, "real speed-up": statistics.median(real[1]) / seconds}
                row["off %"] = 100 * (modelled[count] / seconds - 1)
            rows.append(row)
    title = f"One process. A hand-over takes {1e6 * hand_over:.2f} µs, and a task {1e3 * task_seconds:.2f} ms"
    common.print_table(title, rows)


@main.command()
@click.option("--grids", default="32x32x32,512x256", show_default=True)
@click.option("--counts", default="1,2,4,8", show_default=True, help="Of workers.")
@click.option("--threads", default=8, show_default=True, help="Of each worker.")
@click.option("--strides", default="0", show_default=True, help="The most columns in one task; 0 for the default.")
@click.option("--links", default="10", show_default=True, help="GB/s into and out of each worker.")
@click.option("--rates", default="1", show_default=True, help="A device's arithmetic, over that of its threads here.")
@click.option("--task-ms", default=3.0, show_default=True, help="The scheduler's time for a task.")
@click.option("--one-core", type=float, help="The seconds of one core, if they are known.")
@click.option("--plot", "picture", help="Write a picture to this file.")
def workers(
    grids: str,
    counts: str,
    threads: int,
    strides: str,
    links: str,
    rates: str,
    task_ms: float,
    one_core: float | None,
    picture: str | None,
) -> None:
    """Speed-ups are over one core in one process. Both include building the matrix."""
    rows = []
    for grid in grids.split(","):
        points = tlr.problems.grid(*_numbers(grid, "x"))
        with dask.config.set(num_workers=1):
            serial = one_core or record(_factor(points), 1, 0.0).work
        for count, stride in itertools.product(_numbers(counts), _numbers(strides)):
            with dask.config.set({"tlrdask.stride": stride or None}):
                run = record_for(count, threads, points)
            usual = Machine(count, threads, submit_seconds=task_ms / 3e3, task_seconds=task_ms / 1.5e3)
            for link, rate in itertools.product(map(float, links.split(",")), map(float, rates.split(","))):
                outcome = Replay(run, replace(usual, link_bytes=1e9 * link, rate=rate)).run()
                row = {"grid": grid, "workers": count, "stride": stride or None, "GB/s": link, "rate": rate}
                row |= {"tasks": len(run.tasks), "seconds": outcome.seconds, "speed-up": serial / outcome.seconds}
                row |= {"one core s": serial, "work s": run.work, "path s": run.path_seconds(threads)}
                row |= {"scheduler s": outcome.scheduler_seconds}
                rows.append(row | {"received / F": outcome.received_bytes / run.factor_bytes})
    common.print_table(f"Modelled, with workers of {threads} threads and {task_ms:g} ms a task", rows)
    if picture:
        plot(rows, threads, picture)


def plot(rows: list[Row], threads: int, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes, counts = figure.subplots(), sorted({row["workers"] for row in rows})
    for grid, own in itertools.groupby(rows, lambda row: row["grid"]):
        axes.semilogx(*zip(*((row["workers"], row["speed-up"]) for row in own), strict=True), "o--", label=grid)
    axes.set(title="Modelled, not measured", xlabel=f"workers of {threads} threads", ylabel="speed-up over one core")
    axes.set_xticks(counts, [str(count) for count in counts])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)


def _sleep(seconds: float, nbytes: int, *inputs: Any) -> np.ndarray:
    time.sleep(seconds)
    return np.empty(nbytes, np.uint8)


def _as_sleep(key: Key, seconds: float, nbytes: int, inputs: tuple[int, ...]) -> Recorded:
    """A task that holds no GIL, and gains nothing from helpers."""
    return Recorded(key, 0.0, np.full(len(pieces.COUNTS), seconds), nbytes, inputs)


def slept(client: Client, tasks: Sequence[Recorded]) -> float:
    """Seconds for tasks that sleep for their recorded time, and send their recorded bytes."""
    job = uuid.uuid4().hex
    keys: list[Any] = [
        make_key(place.stage, job, *task.key[1:]) if (place := parse_key(task.key)) else f"other-{job}-{at}"  # type: ignore[index,arg-type]
        for at, task in enumerate(tasks)
    ]
    graph = {
        key: Task(key, _sleep, task.seconds(), task.nbytes, *(TaskRef(keys[at]) for at in task.inputs))
        for key, task in zip(keys, tasks, strict=True)
    }
    return timed(lambda: client.get(graph, keys[-1]))[1]


def calibrated(client: Client, count: int, threads: int, *, has_spare_core: bool) -> Machine:
    """This cluster's costs, from graphs of empty tasks that share nothing with a factorization's."""

    def chains(number: int, length: int, *, hops: bool = False, nbytes: int = 0) -> float:
        tasks = [
            _as_sleep(make_key("step", "x", k, (s + k * hops) % number, 1 + s), 0, nbytes, (number * (k - 1) + s,)[:k])
            for k in range(length)
            for s in range(number)
        ]
        last = _as_sleep("last", 0, 0, tuple(range(len(tasks) - number, len(tasks))))
        return statistics.median(slept(client, [*tasks, last]) for _ in range(3)) / len(tasks)

    task, hop = chains(16, 30), chains(1, 100)
    small, large = chains(16, 30, hops=True), chains(16, 6, hops=True, nbytes=4_000_000)
    costs = task / 3, 2 * task / 3, max(hop - task, 0.0), max(small - task, 0.0)
    link = 4e6 / max(large - small, 1e-5)
    return Machine(count, threads, link, *costs, is_one_host=True, has_spare_core=has_spare_core)


def record_side_by_side(count: int, threads: int, points: np.ndarray) -> Recording:
    """With as many cores busy as in the real run, since the cores of one machine slow each other."""
    cores = count * threads
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), common.warm_up) as pool:
        return next(pool.map(record_for, [count] * cores, [threads] * cores, [points] * cores))


def compared(client: Client, count: int, threads: int, points: np.ndarray, *, computes: bool) -> Row:
    machine = calibrated(client, count, threads, has_spare_core=not computes or count * threads < CPU_COUNT)
    if computes:
        run = record_side_by_side(count, threads, points)
        real = timed(lambda: _factor(points).nbytes.compute())[1]
    else:
        run = record_for(count, threads, points)
        run = replace(run, tasks=[_as_sleep(x.key, x.seconds(threads), x.nbytes, x.inputs) for x in run.tasks])
        real = slept(client, run.tasks)
    simulated = Replay(run, machine).run().seconds
    row = {"workers": count, "threads": threads, "tasks": "compute" if computes else "sleep", "real s": real}
    row |= {"model s": simulated, "off %": 100 * (simulated / real - 1), "task ms": 1.5e3 * machine.task_seconds}
    return row | {"fetch ms": 1e3 * machine.fetch_seconds, "link GB/s": machine.link_bytes / 1e9}


@main.command()
@click.option("--grid", default="24x24x24", show_default=True)
@click.option("--clusters", default="1x1,1x2,2x1,4x2,8x1", show_default=True, help="Workers by threads.")
@click.option("--repeats", default=3, show_default=True, help="Comparisons for each, of which the median counts.")
def check(grid: str, clusters: str, repeats: int) -> None:
    """Fails unless every modelled time is within 25% of the real one. Clusters larger than this machine sleep."""
    rows, points = [], tlr.problems.grid(*_numbers(grid, "x"))
    for count, threads in (_numbers(cluster, "x") for cluster in clusters.split(",")):
        computes = count * threads <= CPU_COUNT
        with (common.worker_processes if computes else common.workers_here)(count, threads) as client:
            client.register_plugin(TlrPlugin())
            tries = [compared(client, count, threads, points, computes=computes) for _ in range(repeats)]
        tries.sort(key=lambda row: row["off %"])
        rows.append(tries[repeats // 2] | {"least %": tries[0]["off %"], "most %": tries[-1]["off %"]})
    common.print_table(f"The model against real runs, {grid} points", rows)
    if max(abs(row["off %"]) for row in rows) > 25:
        raise click.ClickException("the model is off by more than 25%")


if __name__ == "__main__":
    main()

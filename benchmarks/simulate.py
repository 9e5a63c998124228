"""What many cores and workers would make of a factorization, from its tasks' times on one core.

python -m benchmarks.simulate speedup [CASE ...]    the best speed-up on 32 threads
python -m benchmarks.simulate workers [--plot FILE] strong and weak scaling on 4 to 256 workers
python -m benchmarks.simulate check                 the simulator against real clusters; needs a quiet machine
"""

from __future__ import annotations

import multiprocessing
import statistics
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import click
import dask
import numpy as np
from dask.task_spec import Task, TaskRef
from distributed import Client

import tlrdask as tlr
from benchmarks import common
from benchmarks.cases import CASES
from benchmarks.common import Row, timed
from benchmarks.recording import Recorded, Recording, by_stage, record
from benchmarks.replay import Machine, Replay, placement
from tlrdask.cluster.keys import make_key, parse_key
from tlrdask.cluster.plugin import TlrPlugin
from tlrdask.collection.sizing import CPU_COUNT, MEMORY_LIMIT, Resources, has_gil

_TOL = 1e-6


def _grid(text: str) -> np.ndarray:
    return tlr.problems.grid(*map(int, text.split("x")))


def _factor(points: np.ndarray) -> Any:
    return tlr.cholesky(tlr.problems.covariance(points, tol=_TOL))


def record_for(workers: int, points: np.ndarray) -> Recording:
    """From points to factor, with the graph that so many workers of one thread would get."""
    with mock.patch.object(Resources, "find", return_value=Resources(workers, workers, MEMORY_LIMIT)):
        return record(_factor(points), placement(workers))


@click.group(help=__doc__)
def main() -> None:
    common.warm_up()


@main.command()
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--threads", default=32, show_default=True)
@click.option("--shards", type=int, help="For the many threads, in place of the number that the GIL allows.")
def speedup(cases: Sequence[str], threads: int, shards: int | None) -> None:
    """The work of the graph for 2 threads, over the longer of the other graph's critical path and its share of work."""
    rows = []
    for case in cases or "AD":
        (grid, tol), recordings = CASES[case], []
        A = tlr.problems.covariance(tlr.problems.grid(*grid), tol=tol).compute()
        for config in ({"num_workers": 2}, {"num_workers": threads, "tlrdask.shards": shards}):
            with dask.config.set(config):
                recordings.append(record(F := tlr.cholesky(A)))
        (few, many), real = recordings, timed(F.nbytes.compute)[1]
        path = by_stage(many.critical_path())
        row = {"case": case, "work for 2 s": few.work, "tile": A.tile_size, "tasks": len(many.tasks)}
        row |= {"work s": many.work, "path s": sum(path.values()), "speed-up": few.work / many.least_seconds(threads)}
        row[f"work over its time on {CPU_COUNT} cores"] = many.work / real
        rows.append(row | {"on the path": ", ".join(f"{stage} {path[stage]:.2f}" for stage in list(path)[:4])})
    common.print_table(f"The best speed-up on {threads} threads, {'with' if has_gil() else 'without'} the GIL", rows)


@main.command()
@click.option("--grids", default="20x20x20,25x25x25,32x32x32", show_default=True)
@click.option("--counts", default="4,16,64,256", show_default=True, help="Of workers.")
@click.option("--built-for", default="4,64", show_default=True, help="Each count replays the nearest of these graphs.")
@click.option("--link", default=10.0, show_default=True, help="GB/s into and out of each worker.")
@click.option("--task-ms", default=3.0, show_default=True, help="The scheduler's time for a task.")
@click.option("--plot", "picture", help="Write a picture to this file.")
def workers(grids: str, counts: str, built_for: str, link: float, task_ms: float, picture: str | None) -> None:
    """Efficiency is against the work of the graph for 2 threads. Both include building the matrix."""
    rows = []
    for grid in grids.split(","):
        with dask.config.set(num_workers=2):
            serial = record(_factor(_grid(grid))).work
        runs = {int(count): record_for(int(count), _grid(grid)) for count in built_for.split(",")}
        for count in map(int, counts.split(",")):
            run = runs[min(runs, key=lambda built: (abs(np.log2(built / count)), -built))]
            outcome = Replay(run, Machine(count, 1e9 * link, task_ms / 3e3, task_ms / 1.5e3)).run()
            row = {"grid": grid, "workers": count, "tasks": len(run.tasks), "seconds": outcome.seconds}
            row |= {"speed-up": serial / outcome.seconds, "efficiency %": 100 * serial / outcome.seconds / count}
            row |= {"work s": run.work / count, "path s": sum(task.seconds for task in run.critical_path())}
            row |= {"scheduler s": outcome.scheduler_seconds, "received / F": outcome.received_bytes / run.factor_bytes}
            rows.append(row)
    common.print_table(f"Simulated, with links of {link:g} GB/s and {task_ms:g} ms a task", rows)
    if picture:
        plot(rows, picture)


def plot(rows: list[Row], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    strong, weak = figure.subplots(1, 2)
    counts, grids = (list(dict.fromkeys(row[name] for row in rows)) for name in ("workers", "grid"))
    table = {(row["grid"], row["workers"]): row for row in rows}
    for grid in grids:
        strong.loglog(counts, [table[grid, count]["speed-up"] for count in counts], "o-", label=grid)
    strong.loglog(counts, counts, ":", color="gray", label="ideal")
    strong.set(title="Strong scaling, simulated", ylabel="speed-up")
    strong.legend()
    growing = [table[pair] for pair in zip(grids, counts, strict=False)]
    weak.semilogx([row["workers"] for row in growing], [row["efficiency %"] for row in growing], "o-")
    for row in growing:
        weak.annotate(row["grid"], (row["workers"], row["efficiency %"]), (4, 4), textcoords="offset points")
    weak.set(title="Weak scaling, simulated", ylabel="efficiency %", ylim=(0, 100))
    for axes in (strong, weak):
        axes.set_xticks(counts, [str(count) for count in counts])
        axes.set_xticks([], minor=True)
        axes.set_xlabel("workers")
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def _sleep(seconds: float, nbytes: int, *inputs: Any) -> np.ndarray:
    time.sleep(seconds)
    return np.empty(nbytes, np.uint8)


def slept(client: Client, tasks: Sequence[Recorded]) -> float:
    """Seconds for tasks that sleep for their recorded time, and send their recorded bytes."""
    job = uuid.uuid4().hex
    keys: list[Any] = [
        make_key(place.stage, job, *task.key[1:]) if (place := parse_key(task.key)) else f"other-{job}-{at}"  # type: ignore[index,arg-type]
        for at, task in enumerate(tasks)
    ]
    graph = {
        key: Task(key, _sleep, task.seconds, task.nbytes, *(TaskRef(keys[at]) for at in task.inputs))
        for key, task in zip(keys, tasks, strict=True)
    }
    return timed(lambda: client.get(graph, keys[-1]))[1]


def calibrated(client: Client, count: int, *, has_spare_core: bool) -> Machine:
    """This cluster's costs, from graphs of empty tasks that share nothing with a factorization's."""

    def chains(number: int, length: int, *, hops: bool = False, nbytes: int = 0) -> float:
        tasks = [
            Recorded(make_key("step", "x", k, (s + k * hops) % number, s), 0, nbytes, (number * (k - 1) + s,)[:k])
            for k in range(length)
            for s in range(number)
        ]
        last = Recorded("last", 0, 0, tuple(range(len(tasks) - number, len(tasks))))
        return statistics.median(slept(client, [*tasks, last]) for _ in range(3)) / len(tasks)

    task, hop = chains(16, 30), chains(1, 100)
    small, large = chains(16, 30, hops=True), chains(16, 6, hops=True, nbytes=4_000_000)
    costs = task / 3, 2 * task / 3, max(hop - task, 0.0), max(small - task, 0.0)
    return Machine(count, 4e6 / max(large - small, 1e-5), *costs, is_one_host=True, has_spare_core=has_spare_core)


def record_side_by_side(count: int, points: np.ndarray) -> Recording:
    """With as many cores busy as in the real run, since the cores of one machine slow each other."""
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), common.warm_up) as pool:
        return next(pool.map(record_for, [count] * count, [points] * count))


def compared(client: Client, count: int, points: np.ndarray, *, computes: bool) -> Row:
    machine = calibrated(client, count, has_spare_core=not computes or count < CPU_COUNT)
    run = record_side_by_side(count, points) if computes else record_for(count, points)
    real = timed(lambda: _factor(points).nbytes.compute())[1] if computes else slept(client, run.tasks)
    simulated = Replay(run, machine).run().seconds
    row = {"workers": count, "tasks": "compute" if computes else "sleep", "real s": real, "simulated s": simulated}
    row |= {"off %": 100 * (simulated / real - 1), "task ms": 1.5e3 * machine.task_seconds}
    return row | {"fetch ms": 1e3 * machine.fetch_seconds, "link GB/s": machine.link_bytes / 1e9}


@main.command()
@click.option("--grid", default="24x24x24", show_default=True)
@click.option("--counts", default="1,2,8,32", show_default=True, help="Up to 2 workers compute; more of them sleep.")
@click.option("--repeats", default=3, show_default=True, help="Comparisons for each count, of which the median counts.")
def check(grid: str, counts: str, repeats: int) -> None:
    """Fails unless every simulated time is within 25% of the real one."""
    rows, points = [], _grid(grid)
    for count in map(int, counts.split(",")):
        computes = count <= 2
        with common.worker_processes(count) if computes else common.workers_here(count) as client:
            client.register_plugin(TlrPlugin())
            tries = [compared(client, count, points, computes=computes) for _ in range(repeats)]
        tries.sort(key=lambda row: row["off %"])
        rows.append(tries[repeats // 2] | {"least %": tries[0]["off %"], "most %": tries[-1]["off %"]})
    common.print_table(f"The simulator against real runs, {grid} points", rows)
    if max(abs(row["off %"]) for row in rows) > 25:
        raise click.ClickException("the simulator is off by more than 25%")


if __name__ == "__main__":
    main()

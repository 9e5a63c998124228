"""A factorization, recorded task by task on the synchronous scheduler."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
from dask.callbacks import Callback
from dask.sizeof import sizeof
from dask.typing import Key

from tlrdask.cluster.keys import parse_key
from tlrdask.tiles.shard import CurrentRow


class Recorded(NamedTuple):
    key: Key
    """It has the task's stage, priority and owner."""
    seconds: float
    nbytes: int
    inputs: tuple[int, ...]
    """Positions of earlier tasks."""

    @property
    def stage(self) -> str:
        return place.stage if (place := parse_key(self.key)) else "other"


@dataclass(frozen=True)
class Recording:
    tasks: list[Recorded]
    factor_bytes: int

    @property
    def work(self) -> float:
        return sum(task.seconds for task in self.tasks)

    def critical_path(self) -> list[Recorded]:
        """The chain of tasks that takes longest, last task first."""
        ends: list[float] = []
        for task in self.tasks:
            ends.append(task.seconds + max((ends[at] for at in task.inputs), default=0.0))
        chain = [self.tasks[ends.index(max(ends))]]
        while chain[-1].inputs:
            chain.append(self.tasks[max(chain[-1].inputs, key=ends.__getitem__)])
        return chain

    def least_seconds(self, threads: int) -> float:
        return max(sum(task.seconds for task in self.critical_path()), self.work / threads)


def by_stage(tasks: list[Recorded]) -> dict[str, float]:
    seconds = Counter[str]()
    for task in tasks:
        seconds[task.stage] += task.seconds  # type: ignore[assignment]
    return dict(seconds.most_common())


def record(factor: Any, worker_of: Callable[[Key], int] | None = None) -> Recording:
    """Compute a lazy factor, and take each task's CPU time.

    Tasks of one process share the current row's products with Ω. With ``worker_of``, each worker makes its own.
    """
    tasks: list[Recorded] = []
    positions: dict[Key, int] = {}
    sketches: dict[Key, dict[int, Any]] = {}
    started = 0.0

    def before(key: Key, graph: Any, state: Any) -> None:
        nonlocal started
        for released in sketches.keys() & state["released"]:
            del sketches[released]
        for needed in state["dependencies"][key] if worker_of else ():
            if worker_of and isinstance(row := state["cache"][needed], CurrentRow):
                object.__setattr__(row, "sketches", sketches.setdefault(needed, {}).setdefault(worker_of(key), {}))
        started = time.thread_time()

    def after(key: Key, result: Any, graph: Any, state: Any, thread: int) -> None:
        seconds = time.thread_time() - started
        inputs = tuple(positions[needed] for needed in state["dependencies"][key] if needed in positions)
        positions[key] = len(tasks)
        tasks.append(Recorded(key, seconds, sizeof(result), inputs))

    with Callback(pretask=before, posttask=after):
        nbytes = int(dask.compute(factor.nbytes, scheduler="synchronous")[0])
    return Recording(tasks, nbytes)

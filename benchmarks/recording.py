"""A factorization, recorded task by task on the synchronous scheduler."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple
from unittest import mock

import dask
import numpy as np
from dask.callbacks import Callback
from dask.sizeof import sizeof
from dask.typing import Key

from benchmarks import pieces
from tlrdask.cluster.keys import parse_key
from tlrdask.cluster.serialization import Results
from tlrdask.tiles.shard import CurrentRow


class Recorded(NamedTuple):
    key: Key
    """It has the task's stage, priority and owner."""
    python: float
    """Seconds outside the pool's jobs, nearly all of them under the GIL."""
    arithmetic: np.ndarray
    """Seconds of those jobs, on each of `pieces.COUNTS` threads."""
    nbytes: int
    inputs: tuple[int, ...]
    """Positions of earlier tasks."""

    @property
    def stage(self) -> str:
        return place.stage if (place := parse_key(self.key)) else "other"

    def seconds(self, threads: float = 1, rate: float = 1.0) -> float:
        """With the arithmetic at so many times the recorded speed."""
        return self.python + float(np.interp(-1 / threads, -1 / np.array(pieces.COUNTS), self.arithmetic)) / rate


@dataclass(frozen=True)
class Recording:
    tasks: list[Recorded]
    factor_bytes: int
    scheduling: float
    """Seconds between the tasks."""

    @property
    def work(self) -> float:
        return self.scheduling + sum(task.seconds() for task in self.tasks)

    @property
    def python(self) -> float:
        return self.scheduling + sum(task.python for task in self.tasks)

    def path_seconds(self, threads: int) -> float:
        """Of the chain of tasks that takes longest, if each has so many threads."""
        ends: list[float] = []
        for task in self.tasks:
            ends.append(task.seconds(threads) + max((ends[at] for at in task.inputs), default=0.0))
        return max(ends)


def _current_rows(result: Any) -> list[CurrentRow]:
    results = result.by_key.values() if isinstance(result, Results) else [result]
    return [row for row in results if isinstance(row, CurrentRow)]


def record(factor: Any, threads: int, hand_over: float, worker_of: Callable[[Key], int] | None = None) -> Recording:
    """Compute a lazy factor on one core, with its primitives cut as for so many threads, and take the CPU times.

    Tasks of one process share the current row's products with Ω. With ``worker_of``, each worker makes its own.
    """
    tasks: list[Recorded] = []
    positions: dict[Key, int] = {}
    sketches: dict[Key, dict[tuple[int, int], Any]] = {}
    started = ended = time.thread_time()
    scheduling = 0.0

    def before(key: Key, graph: Any, state: Any) -> None:
        nonlocal started, scheduling
        scheduling += time.thread_time() - ended
        for released in sketches.keys() & state["released"]:
            del sketches[released]
        for needed in state["dependencies"][key] if worker_of else ():
            for row in _current_rows(state["cache"][needed]):
                own = sketches.setdefault(needed, {}).setdefault((worker_of(key), row.index), {})
                object.__setattr__(row, "sketches", own)
        started = time.thread_time()

    def after(key: Key, result: Any, graph: Any, state: Any, thread: int) -> None:
        nonlocal ended
        seconds = time.thread_time() - started
        arithmetic, observing = pieces.take_totals()
        inputs = tuple(positions[needed] for needed in state["dependencies"][key] if needed in positions)
        positions[key] = len(tasks)
        tasks.append(Recorded(key, seconds - observing, arithmetic, sizeof(result), inputs))
        ended = time.thread_time()

    with (
        Callback(pretask=before, posttask=after),
        pieces.observed(hand_over),
        mock.patch("tlrdask.graph.layer.task_threads", lambda: threads),
    ):
        nbytes = int(dask.compute(factor.nbytes, scheduler="synchronous")[0])
    return Recording(tasks, nbytes, scheduling)

"""A task's line to the plugin. On the threaded scheduler there is none, and the task decides for itself."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import distributed
import numpy as np

from tlrdask.cluster import upkeep
from tlrdask.cluster.internals import at_the_cost_of
from tlrdask.cluster.plugin import NAME, TOPIC, TlrPlugin
from tlrdask.linalg.batching import MEMORY_SHARE, MOST_CHAINS, Candidates, Policy

Event = dict[str, Any]

# Well below what the plugin allows a batch, on any core.
_FEW_FLOPS = 5e10

listeners: list[Callable[[Event], None]] = []
"""Who hears the events of tasks that run in this process without a cluster."""


def _worker() -> distributed.Worker | None:
    try:
        return distributed.get_worker()
    except ValueError:
        return None


def _call(worker: distributed.Worker, handler: str, /, **arguments: Any) -> Any:
    """None if the scheduler has no such handler."""
    return distributed.sync(worker.loop, getattr(worker.scheduler, handler), **arguments)


def register_plugin() -> None:
    """Called by the first task of a graph, so that it also works on a cluster started after the graph was built."""
    if worker := _worker():
        with at_the_cost_of("its scheduler plugin, which places tasks"):
            plugin = pickle.dumps(TlrPlugin())
            _call(worker, "register_scheduler_plugin", plugin=plugin, name=NAME, idempotent=True)


def attend_worker() -> None:
    """Called by every task, since a worker may have joined at any time."""
    if worker := _worker():
        upkeep.attend(worker)


def announce(job: str, kind: str, **facts: Any) -> None:
    """Tell the plugin, or the listeners, what happened. The facts must suit msgpack."""
    event = {"job": job, "kind": kind, **facts}
    if worker := _worker():
        worker.log_event(TOPIC, event)
    else:
        for listener in list(listeners):
            listener(event)


def warn(concern: Warning) -> None:
    """Raise a warning where the user is."""
    if _worker():
        distributed.warn(str(concern), type(concern))
    else:
        warnings.warn(concern, stacklevel=2)


def agree_on_pivot(job: str, column: int, row: int) -> int:
    worker = _worker()
    agreed = _call(worker, "tlrdask_pick", job=job, column=column, row=row) if worker else None
    return row if agreed is None else agreed


@dataclass(frozen=True)
class Batches:
    """The `Chooser` for the tiles of one task chain, which starts at ``first_row`` of a column."""

    job: str
    column: int
    first_row: int
    policy: Policy
    free_device_bytes: Callable[[], int | None]
    is_fused: bool = False
    """One task runs all the rounds. It does not wait for the plugin to hear that everything fits."""

    @property
    def top_up(self) -> bool:
        return self.policy.top_up

    def choose(self, round_number: int, candidates: Candidates) -> np.ndarray:
        worker = _worker()
        if worker is None or len(candidates.tiles) == 1:
            return self.policy.choose(round_number, candidates)
        if self.is_fused and self._is_small(worker, candidates):
            return self.policy.choose(round_number, candidates)
        tiles = _call(
            worker,
            "tlrdask_rebatch",
            job=self.job,
            slot=(self.column, self.first_row, round_number),
            worker=worker.address,
            policy=astuple(self.policy),
            free_device_bytes=self.free_device_bytes(),
            candidates=[field.tolist() for field in candidates],
        )
        return self.policy.choose(round_number, candidates) if tiles is None else np.array(tiles, np.int64)

    def _is_small(self, worker: distributed.Worker, candidates: Candidates) -> bool:
        memory = self.free_device_bytes() or worker.memory_manager.memory_limit or np.inf
        room = min(self.policy.workspace, MEMORY_SHARE * memory / min(worker.state.nthreads, MOST_CHAINS))
        return bool(candidates.nbytes.sum() <= room and candidates.flops.sum() <= _FEW_FLOPS)

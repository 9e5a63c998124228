"""The tasks that write a factorization's progress, and those that bring it back.

An epoch is a run of columns. At its end each shard writes the tiles that its rows gained, the rows that it finished
are written where they are kept, and a last task makes the epoch count. No column waits for that until an epoch later.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import distributed
from dask.task_spec import TaskRef

from tlrdask.cluster import link
from tlrdask.graph.layer import Layer
from tlrdask.graph.tasks import Run
from tlrdask.linalg import pivoting
from tlrdask.linalg.spec import Plan
from tlrdask.store.checkpoint import Checkpoint, Writer
from tlrdask.tiles.panel import FactorBand, MatrixBand
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.shard import Shard

# A killed run loses the epoch that it was in. Each one costs a few files and a wait for the disk.
_EPOCHS = 32
# The last part of a key, which tells the tasks of the stage "checkpoint" apart.
_SHARD, _LEAD, _FINISHED, _COMMIT, _LAST_ROW = range(5)


def count_checkpoint_tasks(shards: int, groups: int) -> int:
    """An upper estimate."""
    return 2 * _EPOCHS * (shards + 3) + groups


def resume(run: Run, label: str, order: tuple[int, ...]) -> None:
    """The first task of a run whose first columns are finished."""
    run.start(label)
    link.announce(run.job, "resumed", order=list(order))


def restore_band(plan: Plan, read: Callable[[], FactorBand], started: None) -> FactorBand:
    return _on_device(plan, read())


def restore_shard(plan: Plan, read: Callable[[], Shard], started: None, bands: list[MatrixBand]) -> Shard:
    shard = _on_device(plan, read())
    return pivoting.with_bands(plan, shard, bands) if bands else shard


def _on_device(plan: Plan, payload: Payload) -> Any:
    return payload if plan.device == "cpu" else payload.map_arrays(plan.backend.asarray)


def _commit(writer: Writer, chain: Any, written: Sequence[Any]) -> Any:
    # Waiting for the disk must not take a thread from the columns. Only a worker has one to give back.
    with contextlib.suppress(ValueError):
        distributed.secede()
    return writer.commit(chain, written)


def _after(band: FactorBand, committed: Any) -> FactorBand:
    return band


class Epochs:
    """Adds the writing tasks to a factorization's layer as its columns are added."""

    def __init__(self, layer: Layer, checkpoint: Checkpoint, tiles: int, homes: Sequence[int]) -> None:
        """``homes`` are those of the finished rows."""
        self._layer, self._writer, self._tiles, self._homes = layer, checkpoint.writer, tiles, homes
        self._length = max(1, round(tiles / _EPOCHS))
        self._start, self._chain = len(checkpoint.order), checkpoint.chain
        self._due: dict[int, TaskRef] = {}

    def due_before(self, column: int) -> list[TaskRef]:
        """What this column waits for. A slow disk then holds up the run, instead of filling memory with old shards."""
        return [self._due[column]] if column in self._due else []

    def after_column(
        self, k: int, bands: list[TaskRef], shards: dict[int, TaskRef], lead: tuple[int, TaskRef] | None
    ) -> None:
        """``lead`` is the home and the task of a row that has gone ahead of its shard."""
        layer, writer, start, stop = self._layer, self._writer, self._start, k + 1
        if stop % self._length and stop < self._tiles:
            return
        written = []
        for home in dict.fromkeys(self._homes[start:stop]):
            finished = [bands[at] for at in range(start, stop) if self._homes[at] == home]
            written.append(layer.place("checkpoint", (stop, home, _FINISHED), writer.write_finished, start, finished))
        states = [(s, _SHARD, shard) for s, shard in shards.items()] + ([(lead[0], _LEAD, lead[1])] if lead else [])
        for home, part, state in states:
            written.append(layer.place("checkpoint", (stop, home, part), writer.write_unfinished, start, state))
        self._chain = layer.place("checkpoint", (stop, self._homes[k], _COMMIT), _commit, writer, self._chain, written)
        self._start, self._due[stop + max(2, self._length)] = stop, self._chain
        if stop == self._tiles:
            # Dask drops whatever the result does not depend on.
            bands[k] = layer.place("checkpoint", (stop, self._homes[k], _LAST_ROW), _after, bands[k], self._chain)

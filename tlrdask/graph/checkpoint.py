"""The tasks that write a factorization's progress, and those that bring it back.

An epoch is a run of columns. At its end each shard writes the tiles that its rows gained, the rows that it finished
are written where they are kept, and a last task makes the epoch count. No column waits for that until an epoch later.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import distributed
from dask.task_spec import TaskRef

from tlrdask.cluster import link
from tlrdask.graph.layer import Layer
from tlrdask.graph.stages import Reporter
from tlrdask.graph.sweep import Deal, Party
from tlrdask.linalg import pivoting
from tlrdask.linalg.spec import FactorSpec
from tlrdask.store.checkpoint import Checkpoint, Writer
from tlrdask.tiles.panel import MatrixPanel, Panel
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.shard import Shard

# A killed run loses the epoch that it was in. Each one costs a few files and a wait for the disk.
_EPOCHS = 32
# The last part of a key, which tells the tasks of the stage "checkpoint" apart.
_SHARD, _LOOKAHEAD, _FINISHED, _COMMIT, _LAST_ROW = range(5)


def count_checkpoint_tasks(shards: int, groups: int) -> int:
    """An upper estimate."""
    return 2 * _EPOCHS * (shards + 3) + groups


def resume(reporter: Reporter, label: str, order: tuple[int, ...], *after: Any) -> None:
    """The first task of a run whose first columns are finished."""
    reporter.start(label)
    link.announce(reporter.job, "resumed", order=list(order))


def restore_panel(spec: FactorSpec, read: Callable[[], Panel], started: None) -> Panel:
    return _on_device(spec, read())


def restore_shard(spec: FactorSpec, read: Callable[[], Shard], started: None, panels: list[MatrixPanel]) -> Shard:
    shard = _on_device(spec, read())
    return pivoting.with_panels(spec, shard, panels) if panels else shard


def _on_device(spec: FactorSpec, payload: Payload) -> Any:
    return payload if spec.device == "cpu" else payload.map_arrays(spec.backend.asarray)


def _commit(writer: Writer, chain: Any, written: Sequence[Any]) -> Any:
    # Waiting for the disk must not take a thread from the columns. Only a worker has one to give back.
    with contextlib.suppress(ValueError):
        distributed.secede()
    return writer.commit(chain, written)


def _after(panel: Panel, committed: Any) -> Panel:
    return panel


class Epochs:
    """Adds the writing tasks to a factorization's layer as its columns are added."""

    def __init__(self, layer: Layer, checkpoint: Checkpoint, deal: Deal, stride: int, owners: Sequence[int]) -> None:
        """``owners`` are those of the finished rows."""
        self._layer, self._writer, self._tiles, self._owners = layer, checkpoint.writer, deal.stop, owners
        self._length = max(stride, round(deal.stop / _EPOCHS))
        # Far rows may be a stride behind.
        self._grace = max(1 + stride, self._length)
        self._start, self._chain = len(checkpoint.order), checkpoint.chain
        self._due: dict[int, TaskRef] = {}

    def due_before(self, column: int) -> list[TaskRef]:
        """What this column waits for. A slow disk then holds up the run, instead of filling memory with old shards."""
        return [self._due[column]] if column in self._due else []

    def ends_after(self, k: int) -> bool:
        return (k + 1) % self._length == 0 or k + 1 == self._tiles

    def after_column(self, k: int, panels: list[TaskRef], unfinished: Sequence[Party], halves: int) -> None:
        """End an epoch."""
        layer, writer, start, stop = self._layer, self._writer, self._start, k + 1
        written = []
        for owner, half in itertools.product(dict.fromkeys(self._owners[start:stop]), range(halves)):
            finished = [panels[at] for at in range(start, stop) if self._owners[at] == owner]
            where = stop, owner, _FINISHED, half
            written.append(layer.place("checkpoint", where, writer.write_finished, start, finished, half))
        for party in unfinished:
            where = stop, party.owner, _SHARD if party.turn else _LOOKAHEAD, party.half
            written.append(layer.place("checkpoint", where, writer.write_unfinished, start, party.state, party.half))
        self._chain = layer.place("checkpoint", (stop, self._owners[k], _COMMIT), _commit, writer, self._chain, written)
        self._start, self._due[stop + self._grace] = stop, self._chain
        if stop == self._tiles:
            # Dask drops whatever the result does not depend on.
            panels[k] = layer.place("checkpoint", (stop, self._owners[k], _LAST_ROW), _after, panels[k], self._chain)

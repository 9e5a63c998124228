"""ARA of one shard's tiles in one column, as a chain of tasks. Factorizations and the inverse are made of these."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dask.task_spec import TaskRef

from tlrdask.graph.layer import Layer

_ROUND = ("sample", "reduce", "orthogonalize", "rebatch")
STAGES = (*_ROUND, *_ROUND, "project")


def add_stages(
    layer: Layer, where: tuple[int, ...], stage: Callable[..., Any], inputs: list[Any], *, is_fused: bool = False
) -> TaskRef | None:
    """The task with ARA's last state. Each runs ``stage(name, state, inputs)``; fused, one task does it all."""
    state = None
    for slot, name in enumerate(STAGES[-1:] if is_fused else STAGES):
        state = layer.place(name, (*where, slot), stage, name, state, inputs)
    return state

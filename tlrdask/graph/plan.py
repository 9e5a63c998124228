"""A job as small steps, before `tlrdask.graph.fusion` makes tasks of them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dask.task_spec import TaskRef
from dask.typing import Key

from tlrdask.cluster.keys import make_key
from tlrdask.graph.layer import Layer

STAGES = ("sample", "reduce", "orthogonalize", "rebatch", "project", "trsm")


class Step(NamedTuple):
    key: Key
    function: Callable[..., Any]
    args: tuple[Any, ...]
    """Values, references to other steps, and lists of those."""
    team: Key | None
    """The task that it is part of, if it is too short to be one."""


class Chain(NamedTuple):
    """The `STAGES` of one column for some rows. Any run of them is ``function(stages, state, last, *args)``."""

    key: Key
    """That of the TRSM, whose result is the rows."""
    function: Callable[..., Any]
    args: tuple[Any, ...]
    last: TaskRef | None
    """What only the TRSM waits for."""
    seconds: float
    """An estimate, for its worker."""
    team: Key | None


class Plan(Layer):
    """Takes steps as a `Layer` takes tasks. They come after those that they refer to."""

    def __init__(self, job: str) -> None:
        super().__init__(job)
        self.steps: dict[Key, Step | Chain] = {}
        self._team: Key | None = None

    def add(self, key: Key, function: Callable[..., Any], *args: Any) -> TaskRef:
        self.steps[key] = Step(key, function, args, self._team)
        return TaskRef(key)

    def chain(
        self, where: tuple[int, ...], function: Callable[..., Any], args: Any, last: TaskRef | None, seconds: float
    ) -> TaskRef:
        key = make_key(STAGES[-1], self.job, *where)
        self.steps[key] = Chain(key, function, tuple(args), last, seconds, self._team)
        return TaskRef(key)

    @contextlib.contextmanager
    def team(self, key: Key | None) -> Iterator[None]:
        """The steps that are added meanwhile may become one task, with others of this team."""
        outer, self._team = self._team, key
        try:
            yield
        finally:
            self._team = outer

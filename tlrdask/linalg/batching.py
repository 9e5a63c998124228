"""Which tiles make up the next batch of ARA. The scheduler plugin and the threaded scheduler share this policy."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tlrdask.backends import Backend

MEMORY_SHARE = 0.15
"""Of a worker's memory, or of what is free on its GPU: what the batches of all its threads may take."""
MOST_CHAINS = 3
"""That a worker usually runs at once, however many threads it has: two shards, and the rows that lead."""

_device_turn = threading.RLock()


class Candidates(NamedTuple):
    """The tiles that have not converged."""

    tiles: np.ndarray
    started: np.ndarray
    ranks: np.ndarray
    """Found so far, or expected."""
    nbytes: np.ndarray
    flops: np.ndarray
    """Of the next round."""


class Chooser(Protocol):
    @property
    def top_up(self) -> bool: ...

    def choose(self, round_number: int, candidates: Candidates) -> np.ndarray:
        """The tiles of the next batch, in the candidates' order."""


@dataclass(frozen=True)
class Policy:
    """The paper's dynamic batching: converged tiles leave, and waiting ones take their room, highest rank first.

    A tile that does not fit is passed over for smaller ones that do.
    """

    workspace: int
    top_up: bool = True
    """False gives fixed batches: no tile starts until the whole batch before it has converged."""
    flops: float = float("inf")

    def choose(self, round_number: int, candidates: Candidates) -> np.ndarray:
        tiles, started, ranks, nbytes, flops = candidates
        stragglers = np.count_nonzero(started)
        order = np.lexsort((-nbytes, -ranks, ~started))  # The paper's sortRanks.
        fits = (np.add.accumulate(nbytes[order]) <= self.workspace) & (np.add.accumulate(flops[order]) <= self.flops)
        fits[0] = True
        # Stragglers hold memory while they wait, so no tile starts unless they all go on.
        if stragglers and not (self.top_up and fits[stragglers - 1]):
            return tiles[np.sort(order[:stragglers][fits[:stragglers]])]
        if fits[-1]:
            return tiles
        room, time = self.workspace - nbytes[order[fits]].sum(), self.flops - flops[order[fits]].sum()
        for at in np.flatnonzero(~fits & (nbytes[order] <= room)):
            if nbytes[order[at]] <= room and flops[order[at]] <= time:
                fits[at], room, time = True, room - nbytes[order[at]], time - flops[order[at]]
        return tiles[np.sort(order[fits])]


def device_workspace(asked: int, free_bytes: int | None) -> int:
    """No more than a share of what is free, rounded so that small changes in that leave the batches as they are."""
    return asked if free_bytes is None else min(asked, 2 ** int(MEMORY_SHARE * free_bytes).bit_length() // 2)


@contextlib.contextmanager
def taking_workspace(backend: Backend, asked: int) -> Iterator[int]:
    """Yields the bytes that a task's batches may take, for tasks of which many are ready at once.

    On a GPU they take turns, so that the bound holds for all of them together. Their kernels run in turn anyway.
    """
    with contextlib.nullcontext() if backend.device == "cpu" else _device_turn:
        yield device_workspace(asked, backend.free_bytes())

"""Which tiles make up the next batch of ARA. The scheduler plugin and the threaded scheduler share this policy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np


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
    def choose(self, round_number: int, candidates: Candidates) -> np.ndarray:
        """The tiles of the next batch, in the candidates' order."""


@dataclass(frozen=True)
class Policy:
    """The paper's dynamic batching: converged tiles leave, and waiting ones take their room, highest rank first."""

    workspace: int
    top_up: bool = True
    """False gives fixed batches: no tile starts until the whole batch before it has converged."""
    flops: float = float("inf")

    def choose(self, round_number: int, candidates: Candidates) -> np.ndarray:
        tiles, started, ranks, nbytes, flops = candidates
        stragglers = np.count_nonzero(started)
        if stragglers and not self.top_up:
            return tiles[started]
        order = np.lexsort((-ranks, ~started))  # The paper's sortRanks.
        fits = (np.add.accumulate(nbytes[order]) <= self.workspace) & (np.add.accumulate(flops[order]) <= self.flops)
        # Stragglers hold their workspace already, so they always go on.
        return tiles[np.sort(order[: max(1, stragglers, np.count_nonzero(fits))])]

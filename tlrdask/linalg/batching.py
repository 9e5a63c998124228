"""Which tiles make up the next batch of ARA. The scheduler plugin and the threaded scheduler share this policy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol


class Candidate(NamedTuple):
    row: int
    rank: int
    """Found so far, or expected."""
    nbytes: int
    flops: float
    """Of its next round."""


class Chooser(Protocol):
    def choose(self, round_number: int, unconverged: Sequence[Candidate], waiting: Sequence[Candidate]) -> list[int]:
        """The rows of the next batch."""


@dataclass(frozen=True)
class Policy:
    """The paper's dynamic batching: converged tiles leave, and waiting ones take their room, highest rank first."""

    workspace: int
    top_up: bool = True
    """False gives fixed batches: no tile starts until the whole batch before it has converged."""
    flops: float = float("inf")

    def choose(self, round_number: int, unconverged: Sequence[Candidate], waiting: Sequence[Candidate]) -> list[int]:
        # Stragglers hold their workspace already, so they always go on.
        batch = list(unconverged)
        if self.top_up or not batch:
            nbytes, flops = sum(tile.nbytes for tile in batch), sum(tile.flops for tile in batch)
            for tile in sorted(waiting, key=lambda tile: (-tile.rank, tile.row)):
                if not batch or (nbytes + tile.nbytes <= self.workspace and flops + tile.flops <= self.flops):
                    batch.append(tile)
                    nbytes, flops = nbytes + tile.nbytes, flops + tile.flops
        return [tile.row for tile in batch]

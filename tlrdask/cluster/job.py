"""What the plugin knows of one running construction or factorization."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from dask.typing import Key

from tlrdask.cluster.keys import Place


@dataclass
class Job:
    pending: dict[Key, Place] = field(default_factory=dict)
    """Its tasks that are waiting or running. The job ends with the last of them."""
    owners: dict[int, str] = field(default_factory=dict)
    answers: dict[tuple[Any, ...], Any] = field(default_factory=dict)
    """Decisions, remembered so that a recomputed task gets the same one."""
    flops: float = 0.0
    seconds: float = 0.0

    def worker_for(self, owner: int, workers: Collection[str]) -> str:
        """The worker of an owner, chosen anew if it has left. ``workers`` is not empty."""
        if owner not in self.owners:
            # Alike in all jobs, and group g with shard g: a matrix's diagonal tiles then lie where they are factored.
            self.owners[owner] = sorted(workers)[max(owner, -1 - owner) % len(workers)]
        elif self.owners[owner] not in workers:
            load = self._load(workers, owner)
            self.owners[owner] = min(workers, key=lambda worker: (load[worker], worker))
        return self.owners[owner]

    def share_with(self, newcomer: str, workers: Collection[str]) -> None:
        """Move owners from the busiest workers until the newcomer has its part."""
        for kind in {owner < 0 for owner in self.owners}:
            while True:
                load = self._load(workers, -1 if kind else 0)
                busiest = max(workers, key=lambda worker: load[worker])
                if load[busiest] <= load[newcomer] + 1:
                    break
                self.owners[max(h for h, worker in self.owners.items() if worker == busiest and (h < 0) == kind)] = (
                    newcomer
                )

    def _load(self, workers: Collection[str], like: int) -> Counter[str]:
        # Shards are work, and groups of finished panels (negative owners) are memory: each is spread on its own.
        return Counter(
            worker for owner, worker in self.owners.items() if (owner < 0) == (like < 0) and worker in workers
        )

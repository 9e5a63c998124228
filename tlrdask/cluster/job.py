"""What the plugin knows of one running construction or factorization."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from dask.typing import Key

from tlrdask.cluster.keys import Place
from tlrdask.cluster.load import Load

# Loads are compared over at least this long, and over a turn of every shard.
_LEAST_SECONDS = 2.0
_ALWAYS_BUSY = 0.9
# A move costs a transfer, so it must shorten the slowest worker's time to this share.
_WORTH_A_MOVE = 0.8


@dataclass
class Job:
    pending: dict[Key, Place] = field(default_factory=dict)
    """Its tasks that are waiting or running. The job ends with the last of them."""
    owners: dict[int, str] = field(default_factory=dict)
    answers: dict[tuple[Any, ...], Any] = field(default_factory=dict)
    """Decisions, remembered so that a recomputed task gets the same one."""
    flops: float = 0.0
    seconds: float = 0.0
    load: Load = field(default_factory=Load)
    _turns: set[int] = field(default_factory=set)
    """The shards that have had a diagonal tile since loads were last compared."""
    _holders: set[str] = field(default_factory=set)
    """The workers that have or had a shard."""
    _builds: Counter[int] = field(default_factory=Counter)
    """How many builds of each shard's tiles have gone to other workers."""

    def worker_for(self, owner: int, workers: Collection[str]) -> str:
        """The worker of an owner, chosen anew if it has left. ``workers`` is not empty."""
        if owner not in self.owners:
            # Alike in all jobs, and group g with shard g: a matrix's diagonal tiles then lie where they are factored.
            self._give(owner, sorted(workers)[max(owner, -1 - owner) % len(workers)])
        elif self.owners[owner] not in workers:
            load = self._load(workers, owner)
            self._give(owner, min(workers, key=lambda worker: (load[worker], worker)))
        return self.owners[owner]

    def builder_for(self, shard: int, workers: Collection[str]) -> str:
        """Who builds a shard's next tiles. Workers for which no shard was left each take turns at this for one."""
        own, shards = self.worker_for(shard, workers), sorted(owner for owner in self.owners if owner >= 0)
        builders = sorted(set(workers) - self._holders)[shards.index(shard) :: len(shards)]
        if not builders:
            return own
        self._builds[shard] += 1
        return builders[self._builds[shard] % len(builders)]

    def _give(self, owner: int, worker: str) -> None:
        self.owners[owner] = worker
        if owner >= 0:
            self._holders.add(worker)

    def share_with(self, newcomer: str, workers: Collection[str]) -> None:
        """Move owners from the busiest workers until the newcomer has its part."""
        for kind in {owner < 0 for owner in self.owners}:
            while True:
                load = self._load(workers, -1 if kind else 0)
                busiest = max(workers, key=lambda worker: load[worker])
                if load[busiest] <= load[newcomer] + 1:
                    break
                held = [owner for owner, worker in self.owners.items() if worker == busiest and (owner < 0) == kind]
                self._give(max(held), newcomer)

    def after_turn(self, shard: int, workers: Collection[str], now: float) -> None:
        """Now and then, move a shard from a worker that holds the others up to one that has time for it."""
        self._turns.add(shard)
        is_due = self.load.since is not None and now - self.load.since >= _LEAST_SECONDS
        if not is_due or len(self._turns) < sum(owner >= 0 for owner in self.owners):
            return
        self._turns.clear()
        shares, counts = self.load.take_shares(now), self._load(workers, shard)
        if len(counts) < 2:
            return
        slowest = max(counts, key=lambda worker: shares.get(worker, 0.0))
        with_one_more = {worker: shares.get(worker, 0.0) * (count + 1) / count for worker, count in counts.items()}
        fastest = min(with_one_more, key=with_one_more.__getitem__)
        if shares.get(slowest, 0.0) >= _ALWAYS_BUSY and with_one_more[fastest] <= _WORTH_A_MOVE * shares[slowest]:
            self._give(max(owner for owner, worker in self.owners.items() if worker == slowest), fastest)

    def _load(self, workers: Collection[str], like: int) -> Counter[str]:
        # Shards are work, and groups of finished panels (negative owners) are memory: each is spread on its own.
        return Counter(
            worker for owner, worker in self.owners.items() if (owner < 0) == (like < 0) and worker in workers
        )

"""How long each worker has had tasks of one job to do. A slow worker always has some, while the others wait for it."""

from __future__ import annotations

from collections import Counter

from dask.typing import Key


class Load:
    """Counts from ``since``. Fetching inputs counts as work, and so does being paused with work to do."""

    def __init__(self) -> None:
        self.since: float | None = None
        self._workers: dict[Key, str] = {}
        self._tasks: Counter[str] = Counter()
        self._seconds: dict[str, float] = {}
        self._busy_since: dict[str, float] = {}

    def assigned(self, key: Key, worker: str, now: float) -> None:
        self.since = now if self.since is None else self.since
        self._workers[key] = worker
        self._tasks[worker] += 1
        self._busy_since.setdefault(worker, now)

    def ended(self, key: Key, now: float) -> None:
        if (worker := self._workers.pop(key, None)) is None:
            return
        self._tasks[worker] -= 1
        if not self._tasks[worker]:
            self._seconds[worker] = self._seconds.get(worker, 0.0) + now - self._busy_since.pop(worker)

    def take_shares(self, now: float) -> dict[str, float]:
        """The share of the time for which each worker was busy. The count then starts again."""
        assert self.since is not None
        for worker, start in self._busy_since.items():
            self._seconds[worker] = self._seconds.get(worker, 0.0) + now - start
        shares = {worker: seconds / (now - self.since) for worker, seconds in self._seconds.items()}
        self.since, self._seconds, self._busy_since = now, {}, dict.fromkeys(self._busy_since, now)
        return shares

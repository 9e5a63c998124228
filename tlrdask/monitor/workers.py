"""How each worker has spent the last few seconds, and what follows for the run."""

from __future__ import annotations

import statistics
from dataclasses import dataclass

_STRAGGLER_RATE = 0.6
_BUSY = 0.7
_SPILLING = 0.15


@dataclass(frozen=True)
class WorkerRow:
    name: str
    rate: float | None
    """Flops a second while it factors. None if it has finished no tile yet."""
    computing: float
    """The share of the time in which a task ran."""
    waiting: float
    """The share in which it had tasks, and none of them ran."""
    receiving: float
    """The share in which inputs were on their way to it."""
    on_disk: float
    """The share in which it wrote or read spilled results."""
    is_paused: bool
    """By Dask, for lack of memory."""
    memory: int
    memory_limit: int
    gpu_memory: int = 0
    gpu_memory_limit: int = 0

    @property
    def idle(self) -> float:
        return max(0.0, 1 - self.computing - self.waiting)


@dataclass(frozen=True)
class ClusterState:
    workers: tuple[WorkerRow, ...] = ()
    scheduler_busy: float = 0.0

    @property
    def memory_limit(self) -> int:
        """Of all workers, or 0 if one has none."""
        limits = [worker.memory_limit for worker in self.workers]
        return sum(limits) if all(limits) else 0

    def stragglers(self) -> list[WorkerRow]:
        """Those that work far more slowly than the typical one."""
        rates = [worker.rate for worker in self.workers if worker.rate]
        slow = _STRAGGLER_RATE * statistics.median_high(rates) if rates else 0.0
        return [worker for worker in self.workers if worker.rate and worker.rate < slow]

    def limit(self) -> tuple[str, str]:
        """What limits the run, and the evidence with a remedy. There must be a worker."""
        computing, waiting, idle, receiving = (
            statistics.fmean(getattr(worker, share) for worker in self.workers)
            for share in ("computing", "waiting", "idle", "receiving")
        )
        if short := [worker for worker in self.workers if worker.is_paused or worker.on_disk >= _SPILLING]:
            return "spilling", f"Worker {short[0].name} is short of memory. Add workers or memory."
        if slow := [worker for worker in self.stragglers() if worker.computing + worker.waiting >= _BUSY]:
            return f"arithmetic on worker {slow[0].name}", "It is much slower than the others. Check its host."
        if computing >= _BUSY:
            return "arithmetic", f"Workers compute {computing:.0%} of the time."
        if self.scheduler_busy >= _BUSY:
            return "the scheduler", f"It is busy {self.scheduler_busy:.0%} of the time. Use fewer, larger workers."
        if waiting > idle and receiving >= waiting / 2:
            return "the network", f"Workers wait for rows {waiting:.0%} of the time. Use fewer, larger workers."
        return "the critical path", f"Workers compute only {computing:.0%} of the time. More of them would not help."

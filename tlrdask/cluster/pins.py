"""Sending a task to certain workers, within the restrictions that its user gave it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dask.typing import Key
from distributed import Status

if TYPE_CHECKING:
    from distributed import Scheduler
    from distributed.scheduler import TaskState, WorkerState

_STAYING = (Status.init, Status.running, Status.paused)


class Pins:
    """A task is pinned only from when it is ready until Dask has assigned it, which is one step of the scheduler.

    No worker can leave in between. At all other times the task has its user's restrictions, so Dask obeys those
    when it has to choose another worker.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._users_restrictions: dict[Key, tuple[set[str] | None, set[str] | None]] = {}

    def allowed(self, task: TaskState) -> set[str]:
        """Where it may run. Unlike Dask's `valid_workers` this has paused workers, which should keep their shards."""
        staying = [worker for worker in self._scheduler.workers.values() if worker.status in _STAYING]
        suitable = [worker for worker in staying if self._suits(task, worker)]
        if not suitable and task.loose_restrictions:
            suitable = staying
        return {worker.address for worker in suitable}

    def _suits(self, task: TaskState, worker: WorkerState) -> bool:
        resources = task.resource_restrictions or {}
        if any(worker.resources.get(name, 0) < amount for name, amount in resources.items()):
            return False
        addresses = task.worker_restrictions or ()
        hosts = [self._scheduler.coerce_hostname(host) for host in task.host_restrictions or ()]
        return not (addresses or hosts) or worker.address in addresses or worker.host in hosts

    def pin(self, task: TaskState, addresses: set[str]) -> None:
        """``addresses`` are allowed ones. If none of them is running, Dask chooses."""
        running = {address for address in addresses if self._scheduler.workers[address].status == Status.running}
        if running:
            self._users_restrictions[task.key] = (task.worker_restrictions, task.host_restrictions)
            task.worker_restrictions = running
            task.host_restrictions = None  # Dask would add these hosts' workers to ours.

    def unpin(self, task: TaskState) -> None:
        if task.key in self._users_restrictions:
            task.worker_restrictions, task.host_restrictions = self._users_restrictions.pop(task.key)

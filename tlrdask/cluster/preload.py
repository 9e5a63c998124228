"""``dask scheduler --preload tlrdask.cluster.preload`` has the plugin and the page ``/tlr`` from the start."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tlrdask.cluster.plugin import TlrPlugin

if TYPE_CHECKING:
    from distributed import Scheduler


class _PreloadedPlugin(TlrPlugin):
    """The scheduler starts it after its preloads, and then insists on a coroutine."""

    async def start(self, scheduler: Scheduler) -> None:  # type: ignore[override]
        super().start(scheduler)


def dask_setup(scheduler: Scheduler) -> None:
    scheduler.add_plugin(_PreloadedPlugin(), idempotent=True)

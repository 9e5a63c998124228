"""Whether what a graph has persisted on a cluster is still within reach."""

from __future__ import annotations

import distributed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from tlrdask.cluster.listening import running_client


def check_reachable(graph: HighLevelGraph) -> None:
    """Dask would only name a missing key."""
    for layer in graph.layers.values():
        # Persisting leaves a layer of futures alone, so its first task tells.
        first = next(iter(layer.values()), None) if isinstance(layer, MaterializedLayer) else None
        if isinstance(first, distributed.Future) and _is_orphaned(first) and not _is_held_for_another_client(first):
            raise RuntimeError(
                "this matrix or factor, or what it is made from, was persisted through a client that has closed or "
                "lost its cluster, or that belongs to a parent process. Build it again. To keep a result, call "
                "compute() or save() on it while the client is open."
            )


def _is_orphaned(future: distributed.Future) -> bool:
    client = future.client
    if client is None or client.status == "running":
        return False
    return client.status == "closed" or future.cancelled()


def _is_held_for_another_client(future: distributed.Future) -> bool:
    """A published dataset outlives its client."""
    client = running_client()
    return client is not None and any(client.sync(client.scheduler.who_has, keys=[future.key]).values())

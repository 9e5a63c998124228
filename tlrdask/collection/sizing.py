"""The automatic choices (tile size, shards, groups), and the refusal of jobs that cannot work."""

from __future__ import annotations

import inspect
import logging
import math
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import dask
import distributed
from dask.array import PerformanceWarning
from dask.base import get_scheduler
from dask.utils import format_bytes

from tlrdask.cluster.cores import CPU_COUNT
from tlrdask.cluster.internals import internal
from tlrdask.cluster.keys import GROUPS
from tlrdask.graph.shape import TASK_SECONDS, Pace
from tlrdask.tiles.layout import Layout

logger = logging.getLogger("tlrdask")

_MOST_TASKS = 1_000_000
_MOST_TILES = 4096
_WORKERS_OF_AN_UNKNOWN_CLUSTER = 4
_GROUP_BYTES = 2**26
_GPU_SPEED = 50.0
_THREADS_POWER = 0.85
_SHARD_SECONDS = 0.25
"""A shard's part of a column takes at least this long, beyond those that a worker always has."""
_MOST_SHARDS_ON_A_WORKER = 16
_LONGEST_STRIDE = 8
_SCHEDULER_SHARE = 0.1
_UNLIMITED = 2**62
# Dense copies of a tile that a task holds at once.
_TILES_IN_FLIGHT = 6
# A tile size is slow if it is this many times off the automatic one, in a job that is large enough to notice.
_FAR_OFF, _MANY_TILES, _LARGE_TILE = 8, 200, 8192

MEMORY_LIMIT: int = internal("distributed.system", "MEMORY_LIMIT", "its checks of memory") or _UNLIMITED


@dataclass(frozen=True)
class Resources:
    """What the scheduler in use has to offer."""

    threads: int
    workers: int
    """0 without a cluster."""
    worker_memory: int
    requested: int = 0
    """How many workers the cluster has asked for, of which some may still wait in a queue."""

    @classmethod
    def find(cls) -> Resources:
        try:
            client = getattr(get_scheduler(), "__self__", None)
        except RuntimeError:  # An asynchronous client, which cannot be asked from here.
            return cls(_WORKERS_OF_AN_UNKNOWN_CLUSTER, _WORKERS_OF_AN_UNKNOWN_CLUSTER, _UNLIMITED)
        if not isinstance(client, distributed.Client):
            return cls(dask.config.get("num_workers", None) or CPU_COUNT, 0, MEMORY_LIMIT)
        workers = () if client.asynchronous else client.scheduler_info(n_workers=-1)["workers"].values()
        requested = len(client.cluster.plan) if isinstance(client.cluster, distributed.SpecCluster) else 0
        if not workers:
            return cls(_WORKERS_OF_AN_UNKNOWN_CLUSTER, _WORKERS_OF_AN_UNKNOWN_CLUSTER, _UNLIMITED, requested)
        memory = max(worker["memory_limit"] or _UNLIMITED for worker in workers)
        return cls(sum(worker["nthreads"] for worker in workers), len(workers), memory, requested)

    def groups(self, layout: Layout) -> int:
        """In how many groups the panels are kept. Each costs a solve two tasks, one after the other."""
        workers, nbytes = max(self.workers, 1), 8 * layout.n * layout.tile_size
        return workers * math.ceil(min(GROUPS, nbytes / _GROUP_BYTES) / workers)

    def speed(self, device: str) -> float:
        """Of one worker, in cores."""
        return _GPU_SPEED if device == "cuda" else (self.threads / max(self.workers, 1)) ** _THREADS_POWER


def choose_tile_size(n: int, dimension: int | None, device: str) -> int:
    """Low-rank work falls with the tile size and dense work grows with it; they balance near a multiple of √n.

    The tiles come out nearly equal, and their number is a power of two, for which the KD-tree's clusters are roundest.
    """
    target = max(256.0, (2.8 if device == "cpu" else 5.6) * math.sqrt(n))
    if dimension in (1, 2):
        # Ranks are so low that the fixed cost of a tile outweighs its arithmetic.
        target = max(target, min(1024.0, n / 32))
    tiles = 2 ** max(0, round(math.log2(n / target)))
    size = min(n, 8 * math.ceil(n / tiles / 8))
    logger.debug("tile size %d for %d rows in %s dimensions", size, n, dimension)
    return size


def choose_shards(pace: Pace, resources: Resources, device: str) -> int:
    """A process needs only one, since its threads share each batch. Every further one repeats the marshalling.

    A cluster has spare ones, which move to workers that join and away from slow ones: a second for each CPU worker, and
    more where the columns are long. A second on a GPU would double its launches, so it too waits for long columns.
    """
    workers, shards = resources.workers, 1
    if workers:
        affordable = min(int(pace.column_seconds / workers / _SHARD_SECONDS), _MOST_SHARDS_ON_A_WORKER)
        on_a_worker = max(affordable, 2 if device == "cpu" else 1)
        shards = max(1, min(max(workers * on_a_worker, resources.requested), pace.layout.tiles // 2))
    logger.debug("%d shards for %d tile rows on %d workers", shards, pace.layout.tiles, workers)
    return shards


def choose_stride(pace: Pace, resources: Resources, shards: int) -> int:
    """Longer strides spare the scheduler, but every worker holds the finished rows of a stride."""
    workers = resources.workers
    wanted = (shards + workers) * TASK_SECONDS * workers / (_SCHEDULER_SHARE * pace.column_seconds)
    stride = max(1, min(round(wanted), _LONGEST_STRIDE, pace.layout.tiles // 16))
    logger.debug("strides of up to %d columns, each of about %.2g s", stride, pace.column_seconds)
    return stride


def check_layout(layout: Layout, resources: Resources, *, memory: bool) -> None:
    """Refuse what fails whatever the ranks turn out to be, and warn of what will be very slow."""
    n, m, tiles = layout.n, layout.tile_size, layout.tiles
    if tiles > _MOST_TILES:
        raise ValueError(
            f"tile_size={m} cuts {n:,} rows into {tiles:,} tile rows and {tiles * (tiles - 1) // 2:,} tiles, each a "
            f"piece of work in some task; the limit is {_MOST_TILES:,} tile rows. Leave tile_size out, or use at "
            f"least {math.ceil(n / _MOST_TILES)}."
        )
    if memory:
        _check_memory(layout, resources)
    if slowness := _slowness(layout):
        advice = "Leave tile_size (--tile-size) out to have it chosen."
        message = f"tile_size={m} will be very slow: {slowness}. {advice}"
        warnings.warn(message, PerformanceWarning, stacklevel=_level_of_the_user())


def _level_of_the_user() -> int:
    """The first frame outside the package, counted from the caller."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return next((level for level, name in enumerate(modules) if not name.startswith("tlrdask.")), 1)


def _slowness(layout: Layout) -> str | None:
    n, m, tiles = layout.n, layout.tile_size, layout.tiles
    usual = choose_tile_size(n, None, "cpu")
    if tiles >= _MANY_TILES and _FAR_OFF * m <= usual:
        reason = f"it cuts {n:,} rows into {tiles * (tiles - 1) // 2:,} tiles, and each has a fixed cost"
    elif m >= _LARGE_TILE and m >= _FAR_OFF * usual:
        reason = f"each diagonal tile is a dense matrix of {format_bytes(8 * m * m)}"
    else:
        return None
    return f"{reason}. A size near {usual:,} suits this matrix"


def _check_memory(layout: Layout, resources: Resources) -> None:
    n, m, tiles = layout.n, layout.tile_size, layout.tiles
    override = "To go ahead regardless, set tlrdask.check_memory to False in Dask's config."
    if (needed := _TILES_IN_FLIGHT * 8 * m * m) > resources.worker_memory:
        raise MemoryError(
            f"work on a tile of {m:,} rows takes {format_bytes(needed)}, and one worker has "
            f"{format_bytes(resources.worker_memory)} of memory. Use a smaller tile_size. {override}"
        )
    # The diagonal tiles, and one term for each other tile. Workers spill, but a group of panels must fit on one.
    needed, workers = 4 * n * (m + tiles), resources.workers
    if needed > resources.worker_memory * (max(GROUPS, workers) if workers else 1):
        holder = f"each of the {workers} workers" if workers else "this machine"
        raise MemoryError(
            f"a matrix of {n:,} rows in tiles of {m:,} takes at least {format_bytes(needed)}, and {holder} has "
            f"{format_bytes(resources.worker_memory)} of memory. Start a distributed Client on a larger cluster first. "
            f"{override}"
        )


def check_task_count(tasks: int, layout: Layout, shards: int) -> None:
    if tasks > _MOST_TASKS:
        raise ValueError(
            f"{layout.tiles:,} tile rows on {shards} shards would make about {tasks:,} tasks; the limit is "
            f"{_MOST_TASKS:,}. Use a larger tile_size, fewer tlrdask.shards, or set tlrdask.fuse to True."
        )


def check_point_count(sides: Sequence[int]) -> None:
    """Refuse a grid before its points are made."""
    n = math.prod(sides)
    # Ordering them takes several copies.
    if (needed := 32 * n * len(sides)) > MEMORY_LIMIT:
        raise MemoryError(
            f"the coordinates alone of {n:,} points take {format_bytes(needed)} to order, and this machine has "
            f"{format_bytes(MEMORY_LIMIT)} of memory. Use a smaller grid."
        )

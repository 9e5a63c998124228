"""From a survey on one thread to the time and the memory on any number of threads and workers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from tlrdask.collection.config import Config
from tlrdask.collection.header import Header
from tlrdask.collection.sizing import Resources
from tlrdask.collection.specs import choose_shape
from tlrdask.cost.survey import Survey
from tlrdask.graph.shape import TASK_SECONDS

USABLE_MEMORY = 0.6
"""Dask's workers begin to spill at this share of their limit."""
# For a column of one shard. Threads do not shorten it.
_PYTHON_SECONDS = 0.01
_BUILDING_IN_A_RUN = 1.2
"""How much longer a column takes to build among the other work than alone."""
# Assumed: a message through the scheduler, and TCP between two workers.
_HOP_SECONDS = 0.005
_BYTES_A_SECOND = 1e9
# Rows have spare room to grow into. On a cluster, finished ones also move to the worker that keeps them.
_ROOM_IN_ONE_PROCESS = 1.1
_ROOM_ON_A_WORKER = 1.5
_COLUMNS_IN_FLIGHT = 20
_TILES_IN_FLIGHT = 4
# Twice the workers are worth having if they cut the time to this share.
_WORTH_DOUBLING = 0.75
_MOST_WORKERS = 4096


@dataclass(frozen=True)
class Model:
    header: Header
    config: Config
    survey: Survey
    matrix_nbytes: int
    """Of a matrix that is kept beside its factor."""

    def limits(self, resources: Resources) -> dict[str, float]:
        """The seconds that each would take if nothing else took any."""
        workload, tiles = self.survey.workload, self.header.layout.tiles
        shape = choose_shape(self.header, self.config, resources)
        workers = max(1, min(resources.workers, shape.shards))
        speed = self._speed(resources)
        rate = self.survey.rates.thin * speed
        building = _BUILDING_IN_A_RUN * self.survey.build_seconds / speed
        work = building + (workload.tile_flops.sum() + workload.diagonal_flops) / rate
        # With lookahead a worker also has its turns at the lead.
        parties = math.ceil(shape.shards / workers) + shape.lookahead / workers
        limits = {"arithmetic": work / workers + parties * tiles * _PYTHON_SECONDS}
        if resources.workers:
            on_path = workload.diagonal_flops + workload.tile_flops[:2].sum()
            limits["the critical path"] = on_path / rate + tiles * (_PYTHON_SECONDS + _HOP_SECONDS)
            limits["the scheduler"] = shape.count_tasks(is_pivoted=False) * TASK_SECONDS
            limits["the network"] = workload.nbytes * (1 - 1 / workers) / _BYTES_A_SECOND
        return limits

    def seconds(self, resources: Resources) -> float:
        """The limits overlap, but not fully."""
        return math.hypot(*self.limits(resources).values())

    def dense_seconds(self, resources: Resources) -> float:
        """LAPACK's Cholesky in one process, at the rate of a large product."""
        return self.header.layout.n**3 / 3 / self.survey.rates.dense / self._speed(resources)

    def _speed(self, resources: Resources) -> float:
        """Of a worker, over that of the survey."""
        return resources.speed("cpu") if self.header.device == "cpu" else 1.0

    def peak_nbytes(self, resources: Resources) -> int:
        layout, nbytes = self.header.layout, self.survey.workload.nbytes
        room = _ROOM_ON_A_WORKER if resources.workers else _ROOM_IN_ONE_PROCESS
        workers = max(1, min(resources.workers, layout.tiles))
        column = max(0, nbytes - 4 * layout.n * layout.tile_size) / layout.tiles
        # Each worker has its part of the columns that are being built and sampled, and a few current rows.
        in_flight = column * (_COLUMNS_IN_FLIGHT / workers + 4) + _TILES_IN_FLIGHT * 8 * layout.tile_size**2
        return round(self.survey.resident_nbytes + (room * nbytes + self.matrix_nbytes) / workers + in_flight)

    def fewest_workers(self, resources: Resources) -> int | None:
        """Of the same kind, to hold the factor without spilling. None if no number of them can."""
        for workers in range(1, min(self.header.layout.tiles, _MOST_WORKERS) + 1):
            if self.peak_nbytes(_with_workers(resources, workers)) <= USABLE_MEMORY * resources.worker_memory:
                return workers
        return None

    def useful_workers(self, resources: Resources) -> int:
        workers = 1
        while workers < _MOST_WORKERS:
            now, doubled = (self.seconds(_with_workers(resources, count)) for count in (workers, 2 * workers))
            if doubled > _WORTH_DOUBLING * now:
                break
            workers *= 2
        return max(workers, self.fewest_workers(resources) or 1)


def _with_workers(resources: Resources, workers: int) -> Resources:
    return replace(resources, workers=workers, threads=workers * (resources.threads // max(resources.workers, 1)))

"""What is measured for an estimate, on one thread of the process that would do the work."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import psutil

from tlrdask.backends import Backend, Device, get_backend
from tlrdask.backends.blocks import Blocks, multiply
from tlrdask.compress.column import CompressSpec, compress_diagonal, compress_part
from tlrdask.compress.sources import Source
from tlrdask.cost.ranks import UpdatedColumn, classes_of
from tlrdask.cost.workload import Workload

_FEWEST_COLUMNS = 4
_MOST_COLUMNS = 16
_BUILT_COLUMNS = 3
_SHORT_COLUMN = 64
_BUILT_TILES = 10
_SHARE_OF_BUILDING = 0.02
_MOST_BUDGETS = 4
_TIMED_SECONDS = 0.03
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Rates:
    """Flops a second."""

    thin: float
    """Of a batch of float32 products, in the shape of those that sample a tile."""
    dense: float
    """Of one large float64 product."""


@dataclass(frozen=True)
class Survey:
    workload: Workload
    rates: Rates
    resident_nbytes: int
    """What the process held before."""
    sampled_tiles: int = 0
    relative_error: float = 0.0
    """The standard error of the factor's bytes that comes from the choice of tiles."""
    build_seconds: float = 0.0


def survey_matrix(workload: Workload, device: Device) -> Survey:
    """Where the matrix's own ranks have to stand for the factor's."""
    return Survey(workload, measure_rates(get_backend(device)), psutil.Process().memory_info().rss)


def survey_source(source: Source, spec: CompressSpec, is_built: bool, budget: float) -> Survey:
    """After the first few columns, sampling stops at ``budget`` seconds, or later in a job that takes long to build."""
    rates, resident = measure_rates(spec.backend), psutil.Process().memory_info().rss
    start = _clock(spec.backend)()
    spec = spec.for_source(source)
    classes = classes_of(source)
    build_seconds = 0.0 if is_built else _time_building(source, spec, classes)
    longer = min(_SHARE_OF_BUILDING * build_seconds, _MOST_BUDGETS * budget)
    found = _sample_classes(source, spec, classes, start + max(budget, longer))
    # The last row is for class −1.
    means = np.array([*(np.mean(terms or [(0, 0)], axis=0) for terms in found), (0, 0)], np.float32)
    workload = Workload.of(spec.layout, means[classes, 0], means[classes, 1])
    counts = np.bincount(classes[classes >= 0])
    variances = [np.var(np.sum(terms, axis=1)) / max(len(terms) - 1, 1) if terms else 0.0 for terms in found]
    error = 8 * spec.layout.tile_size * float(np.sqrt(counts**2.0 @ variances)) / workload.nbytes
    return Survey(workload, rates, resident, sum(map(len, found)), error, build_seconds)


def _sample_classes(
    source: Source, spec: CompressSpec, classes: np.ndarray, deadline: float
) -> list[list[tuple[int, int]]]:
    """For each class, the ranks and the float64 terms of some of its tiles."""
    rng, tiles = np.random.default_rng(0), spec.layout.tiles
    found: list[list[tuple[int, int]]] = [[] for _ in range(int(classes.max()) + 1)]

    def sample(k: int) -> None:
        column = UpdatedColumn(source, spec, k, rng)
        for number in np.unique(classes[k + 1 :, k]):
            guess = max((rank for rank, _ in found[number]), default=0)
            found[number].append(column.count_terms(rng.choice(np.flatnonzero(classes[:, k] == number)), guess))

    spread = dict.fromkeys(_column_at((0.5 + at * _GOLDEN) % 1, tiles) for at in range(_MOST_COLUMNS) if tiles > 1)
    for at, k in enumerate(spread):
        if at < _FEWEST_COLUMNS or _clock(spec.backend)() < deadline:
            sample(k)
    for number, terms in enumerate(found):
        if not terms and len(columns := np.nonzero(classes == number)[1]):
            sample(int(rng.choice(columns)))
    return found


def _column_at(share: float, tiles: int) -> int:
    """The column that has this share of all tiles before it."""
    return int((tiles - 1) * (1 - (1 - share) ** 0.5))


def _time_building(source: Source, spec: CompressSpec, classes: np.ndarray) -> float:
    clock, tiles, seconds = _clock(spec.backend), spec.layout.tiles, 0.0
    # The first call loads compiled code.
    compress_part(source, spec, 0, np.arange(1, tiles)[-1:])
    for at in range(_BUILT_COLUMNS):
        k = int(tiles * (at + 0.5) / _BUILT_COLUMNS)
        start = clock()
        compress_diagonal(source, spec, k)
        seconds += clock() - start
        for rows, weight in _parts_to_build(classes, k):
            if spec.sampled and source.points is not None:
                # A run finds these once for all columns.
                source.landmarks(np.append(rows, k), np.zeros(len(rows) + 1, int))
            start = clock()
            compress_part(source, spec, k, rows)
            seconds += weight * (clock() - start)
    return seconds * tiles / _BUILT_COLUMNS


def _parts_to_build(classes: np.ndarray, k: int) -> Iterator[tuple[np.ndarray, float]]:
    """Rows of column k, and for how many each stands: a short column whole, or some near and some far tiles."""
    rows = k + 1 + np.argsort(classes[k + 1 :, k], kind="stable")
    if len(rows) <= _SHORT_COLUMN:
        yield np.sort(rows), 1.0
        return
    for part in np.split(rows, [_SHORT_COLUMN // 2]):
        chosen = part[(2 * np.arange(_BUILT_TILES) + 1) * len(part) // (2 * _BUILT_TILES)]
        yield np.sort(chosen), len(part) / _BUILT_TILES


def _clock(backend: Backend) -> Callable[[], float]:
    """On the CPU it leaves out what other programs take."""
    return time.thread_time if backend.reads_freely else time.perf_counter


def measure_rates(backend: Backend) -> Rates:
    batch, side = (8, 512) if backend.reads_freely else (512, 4096)
    left = Blocks.of(backend.xp.ones((batch, 32, 512), np.float32))
    right = Blocks.of(backend.xp.ones((batch, 512, 512), np.float32))
    out = Blocks.of(backend.xp.ones((batch, 32, 512), np.float32))
    square = backend.xp.ones((side, side))
    thin = _fastest(backend, lambda: multiply(out, left, right))
    dense = _fastest(backend, lambda: square @ square)
    return Rates(2 * batch * 32 * 512**2 / thin, 2 * side**3 / dense)


def _fastest(backend: Backend, call: Callable[[], object]) -> float:
    """Seconds, without the first call's loading and compiling."""
    seconds: list[float] = []
    while len(seconds) < 4 or sum(seconds[1:]) < _TIMED_SECONDS:
        start = time.perf_counter()
        call()
        # A copy to the host waits for the device.
        backend.to_host(backend.xp.zeros(1))
        seconds.append(time.perf_counter() - start)
    return min(seconds)

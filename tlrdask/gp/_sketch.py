"""A cheap approximation of the likelihood. It only guides the search: no result is taken from it."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from tlrdask.backends.blocks import Blocks
from tlrdask.backends.process import serial_blas
from tlrdask.cluster.cores import local_threads
from tlrdask.compress.expansion import Expansion, expand
from tlrdask.compress.ordering import kd_order
from tlrdask.gp._likelihood import Likelihood
from tlrdask.gp._observations import Covariance, Nugget, Observations

_FIRST_LEVEL = 256
_CLUSTER = 64
_NEIGHBOURS = 96
_CANDIDATES = 48
_BATCH, _STRIP = 6, 32
# More threads would only wait for the GIL.
_MOST_THREADS, _BATCHES_PER_THREAD = 4, 12
# On the diagonal, it keeps a bordered matrix positive definite.
_HUGE = 1e300
_MOST_COLUMNS = 32


@dataclass(frozen=True, eq=False)
class _Block:
    rows: np.ndarray
    """The neighbours, then the cluster. A batch of blocks has a row for each."""
    neighbours: int
    weight: float


class Sketch:
    """Vecchia's approximation in blocks: a product of densities of small clusters, each given some earlier points.

    The points come in ever denser levels, so that long and short ranges are both seen. In each level, at most
    ``clusters`` stand for all. Neighbours are the nearest among ``scaled_points``.
    """

    def __init__(self, data: Observations, scaled_points: np.ndarray, clusters: int) -> None:
        self._data, self._columns = data, np.column_stack([data.basis, _mixed(data.columns)])
        alike: dict[tuple[int, int, float], list[np.ndarray]] = {}
        for block in _blocks(scaled_points, clusters):
            alike.setdefault((len(block.rows), block.neighbours, block.weight), []).append(block.rows)
        self._batches = [
            _Block(np.array(rows[start : start + _BATCH]), neighbours, weight)
            for (_, neighbours, weight), rows in alike.items()
            for start in range(0, len(rows), _BATCH)
        ]

    @property
    def thinning(self) -> float:
        """The most clusters that one stands for."""
        return max(batch.weight for batch in self._batches)

    def likelihood(self, kernel: Covariance, nugget: Nugget) -> Likelihood:
        nuggets = np.broadcast_to(nugget, len(self._data.points))
        expansion = expand(kernel, self._data.points)
        whiten = functools.partial(self._whiten, kernel, expansion and expansion.tabulated(), nuggets)
        threads = min(local_threads(), _MOST_THREADS, len(self._batches) // _BATCHES_PER_THREAD)
        with serial_blas(), ThreadPoolExecutor(max(threads, 1)) as pool:
            logdets, whitened = zip(*(pool.map if threads > 1 else map)(whiten, self._batches), strict=True)
            return Likelihood.from_whitened(self._data, math.fsum(logdets), np.concatenate(whitened))

    def _whiten(
        self, kernel: Covariance, expansion: Expansion | None, nuggets: np.ndarray, batch: _Block
    ) -> tuple[float, np.ndarray]:
        """The log-determinant of a batch's clusters, and their whitened columns: the last rows of a bordered factor."""
        (count, size), width = batch.rows.shape, self._columns.shape[1]
        matrices = np.zeros((count, size + width, size + width))
        if expansion:
            _fill_lower(matrices, expansion, batch.rows)
        else:
            matrices[:, :size, :size] = [kernel(points, points) for points in self._data.points[batch.rows]]
        diagonals = matrices.reshape(count, -1)[:, :: size + width + 1]
        diagonals[:, :size] += nuggets[batch.rows]
        matrices[:, size:, :size], diagonals[:, size:] = self._columns[batch.rows].transpose(0, 2, 1), _HUGE
        lower, cluster = np.linalg.cholesky(matrices), slice(batch.neighbours, size)
        logdet = 2 * batch.weight * np.log(lower.diagonal(axis1=1, axis2=2)[:, cluster]).sum()
        return logdet, batch.weight**0.5 * lower[:, size:, cluster].transpose(0, 2, 1).reshape(-1, width)


def _mixed(columns: np.ndarray) -> np.ndarray:
    """A few random sums of many columns Y. The likelihood depends only on Y Yᵀ, which they keep on average."""
    if columns.shape[1] <= _MOST_COLUMNS:
        return columns
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (columns.shape[1], _MOST_COLUMNS))
    return columns @ signs / math.sqrt(_MOST_COLUMNS)


def _fill_lower(matrices: np.ndarray, expansion: Expansion, rows: np.ndarray) -> None:
    """The covariances among each set of rows, in strips that reach as far as the diagonal."""
    by_axis = Blocks.of(np.ascontiguousarray(expansion.features[rows].transpose(0, 2, 1)))[:, None]
    starts = np.arange(0, rows.shape[1], _STRIP)
    stops = np.minimum(starts + _STRIP, rows.shape[1])
    strips = Blocks.of(matrices).cut(starts, stops - starts)
    expansion.evaluate(strips, by_axis.column_range(starts, stops - starts), by_axis.column_range(0, stops))


def _blocks(points: np.ndarray, clusters: int) -> Iterator[_Block]:
    generator = np.random.default_rng(0)
    order, start = generator.permutation(len(points)), _FIRST_LEVEL
    yield _Block(order[:start], 0, 1.0)
    while start < len(points):
        stop = min(len(points), 4 * start)
        level = order[start:stop]
        order[start:stop] = level[kd_order(points[level], _CLUSTER)]
        tree, firsts = KDTree(points[order[:stop]]), np.arange(start, stop, _CLUSTER)
        # One at random from each run: a fixed stride would take the same corner of every branch of the tree.
        firsts = np.array([generator.choice(run) for run in np.array_split(firsts, min(clusters, len(firsts)))])
        weight = (stop - start) / np.minimum(_CLUSTER, stop - firsts).sum()
        for first in firsts:
            members = order[first : min(first + _CLUSTER, stop)]
            # Every member's nearest point comes before any member's second nearest.
            nearest = tree.query(points[members], _CANDIDATES)[1].T.ravel()
            earlier = nearest[nearest < first]
            neighbours = order[earlier[np.sort(np.unique(earlier, return_index=True)[1])[:_NEIGHBOURS]]]
            yield _Block(np.concatenate([neighbours, members]), len(neighbours), weight)
        start = stop

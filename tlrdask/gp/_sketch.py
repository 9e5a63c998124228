"""A cheap approximation of the likelihood. It only guides the search: no result is taken from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from tlrdask.backends.process import serial_blas
from tlrdask.compress.ordering import kd_order
from tlrdask.gp._likelihood import Likelihood
from tlrdask.gp._observations import Covariance, Nugget, Observations

_FIRST_LEVEL = 256
_CLUSTER = 64
_NEIGHBOURS = 96
_CANDIDATES = 48


@dataclass(frozen=True, eq=False)
class _Block:
    rows: np.ndarray
    """The neighbours, then the cluster."""
    neighbours: int
    weight: float


class Sketch:
    """Vecchia's approximation in blocks: a product of densities of small clusters, each given some earlier points.

    The points come in ever denser levels, so that long and short ranges are both seen. In each level, at most
    ``clusters`` stand for all. Neighbours are the nearest among ``scaled_points``.
    """

    def __init__(self, data: Observations, scaled_points: np.ndarray, clusters: int) -> None:
        self._data, self._columns = data, np.column_stack([data.basis, data.values])
        self._blocks = list(_blocks(scaled_points, clusters))

    @property
    def thinning(self) -> float:
        """The most clusters that one stands for."""
        return max(block.weight for block in self._blocks)

    def likelihood(self, kernel: Covariance, nugget: Nugget) -> Likelihood:
        n, logdet, whitened = len(self._data.points), 0.0, []
        nuggets = np.broadcast_to(nugget, n)
        with serial_blas():
            for block in self._blocks:
                points = self._data.points[block.rows]
                covariance = kernel(points, points)
                covariance.reshape(-1)[:: len(points) + 1] += nuggets[block.rows]
                lower, failed = lapack.dpotrf(covariance.T, lower=True, clean=False, overwrite_a=True)
                if failed:
                    raise np.linalg.LinAlgError("the covariance of a cluster is not positive definite")
                solved, _ = lapack.dtrtrs(lower, self._columns[block.rows], lower=True)
                logdet += 2 * block.weight * np.log(lower.diagonal()[block.neighbours :]).sum()
                whitened.append(block.weight**0.5 * solved[block.neighbours :])
            return Likelihood.from_whitened(self._data, logdet, np.concatenate(whitened))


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

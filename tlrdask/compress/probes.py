"""Which rows and columns of a tile to look at, from the geometry of its two clusters.

What is left of a smooth kernel varies, at a point, over the distance from that point to the other cluster. So a point's
*urgency* is its distance to the nearest point that has been looked at, over that distance. Probing the most urgent
covers a cluster evenly where the other is far and finely along a shared border, takes strays, and skips repeats.
"""

from __future__ import annotations

import numpy as np

from tlrdask.backends.threads import caller
from tlrdask.compress.sources import Source

_RANDOM_PROBES = 2


class Probes:
    """The points on one side of some tiles, which lie in the clusters ``own`` and face the clusters ``others``."""

    def __init__(self, source: Source, own: np.ndarray, others: np.ndarray) -> None:
        # On the host, whatever the device. Imported late, since a client needs no compiled code.
        from tlrdask.backends.cpu import BACKEND, pivots

        m, points = source.layout.tile_size, source.points_by_tile
        self.own, self.sizes = own, np.minimum(source.layout.n - m * own, m)
        self.urgent = np.empty(len(own), np.int64)
        """How many points have an urgency above 1. At first, how many lie in the other cluster's box."""
        # For each point: its squared distance to the nearest probe, and 1 over that to the other cluster.
        spacings, closeness = np.empty((2, len(own), m))
        self._arrays = points, 1 / source.units, np.array(own, np.int64), spacings, closeness, self.urgent
        self._places = np.array(pivots.Places(points.shape[1], m, *map(BACKEND.address, self._arrays)))
        low, high = map(np.ascontiguousarray, source.boxes)
        pivots.face(self._places, np.array(others, np.int64), low, high, caller.address)

    def take(self, tiles: np.ndarray, counts: np.ndarray, hints: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """So many new points for each tile, tile after tile: its hints, a few at random, and the most urgent."""
        wishes = np.full((len(tiles), counts.max()), -1)
        wishes[:, : hints.shape[1]] = hints
        wishes[np.arange(len(tiles))[:, None], counts[:, None] - 1 - np.arange(_RANDOM_PROBES)] = (
            rng.random(_RANDOM_PROBES) * self.sizes[tiles, None]
        )
        return self._visit(tiles, counts, wishes[np.arange(wishes.shape[1]) < counts[:, None]], replace=True)

    def exclude(self, tiles: np.ndarray, counts: np.ndarray, pivots: np.ndarray) -> None:
        """Pivots are exact by construction, so they and their like prove nothing."""
        self._visit(tiles, counts, pivots, replace=False)

    def _visit(self, tiles: np.ndarray, counts: np.ndarray, points: np.ndarray, *, replace: bool) -> np.ndarray:
        from tlrdask.backends.cpu import pivots

        pivots.visit(self._places, tiles, np.add.accumulate(counts), points, replace, caller.address)
        return points

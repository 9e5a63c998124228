"""Which rows and columns of a tile to look at, from the geometry of its two clusters.

What is left of a smooth kernel varies, at a point, over the distance from that point to the other cluster. So a point's
*urgency* is its distance to the nearest point that has been looked at, over that distance. Probing the most urgent
covers a cluster evenly where the other is far and finely along a shared border, takes strays, and skips repeats.
"""

from __future__ import annotations

import numpy as np

from tlrdask.compress.sources import Source

_RANDOM_PROBES = 2
_TOUCHING = 1e-200


class Probes:
    """The points on one side of some tiles, which lie in the clusters ``own`` and face the clusters ``others``."""

    def __init__(self, source: Source, own: np.ndarray, others: np.ndarray) -> None:
        (low, high), m = source.boxes, source.layout.tile_size
        self.own, self.sizes, self._points = own, np.minimum(source.layout.n - m * own, m), source.points_by_tile
        self._inverse_scales = 1 / source.units
        # All of these distances are squared.
        diameters = (((high - low)[own] * self._inverse_scales) ** 2).sum(axis=1)
        self._spacings, distances = diameters[:, None].repeat(m, axis=1), np.full((len(own), m), _TOUCHING)
        for axis, inverse in enumerate(self._inverse_scales):
            gaps = self._points[own, axis]
            gaps -= np.minimum(np.maximum(gaps, low[others, axis, None]), high[others, axis, None])
            gaps *= inverse
            distances += np.square(gaps, out=gaps)
        self.urgent = np.count_nonzero(distances == _TOUCHING, axis=1)
        """How many points have an urgency above 1. At first, how many lie in the other cluster's box."""
        self._closeness = np.reciprocal(distances, out=distances)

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
        # On the host, whatever the device. Imported late, since a client needs no compiled code.
        from tlrdask.backends.cpu import pivots

        state = self._spacings, self._closeness, self.urgent
        pivots.visit(self._points, self._inverse_scales, self.own, *state, tiles, counts, points, replace)
        return points

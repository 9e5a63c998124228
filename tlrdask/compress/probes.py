"""Which rows and columns of a tile to look at, from the geometry of its two clusters.

What is left of a smooth kernel varies, at a point, over the distance from that point to the other cluster. So a point's
*urgency* is how far it lies from the points that come before it in its cluster, over that distance. Probing in order of
urgency covers the cluster evenly where the other is far, and finely along a border that they share.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlrdask.tiles.layout import Layout

_NET_SIZE = 128
_RANDOM_PROBES = 4
_TINY = 1e-300
_PLACE = 2**24 - 1


class Clusters(NamedTuple):
    """The points of each tile, with a net laid over them farthest first, so that strays and corners lead."""

    points: np.ndarray
    """(axes, tiles, tile size). Copies of the last point fill the last tile."""
    sizes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """(axes, tiles): the corners of their boxes."""
    spacings: np.ndarray
    """(tiles, tile size): the squared distance to the net, as it was before the point joined it."""
    nearest: np.ndarray
    """The closest point of the net."""

    @classmethod
    def of(cls, points: np.ndarray, layout: Layout) -> Clusters:
        tiles, m = np.arange(layout.tiles), layout.tile_size
        points = np.pad(points.T, ((0, 0), (0, len(tiles) * m - layout.n)), "edge")
        points = np.ascontiguousarray(points).reshape(-1, len(tiles), m)
        low, high = points.min(axis=2), points.max(axis=2)
        spacings, nearest = np.repeat(((high - low) ** 2).sum(axis=0)[:, None], m, axis=1), np.tile(tiles[:, None], m)
        nearest[...] = chosen = _squares(points - points.mean(axis=2, keepdims=True)).argmax(axis=1)[:, None]
        net = np.zeros_like(spacings)
        for _ in range(min(_NET_SIZE, m // 8)):
            at = tiles[:, None], chosen
            net[at] += spacings[at]
            distances = _squares(points - points[:, *at])
            np.copyto(nearest, chosen, where=distances < spacings)
            chosen = np.minimum(spacings, distances, out=spacings).argmax(axis=1)[:, None]
        # Ties are broken at random, or a grid would be probed from one end.
        spacings = (spacings + net + _TINY) * (1 + 0.01 * np.random.default_rng(0).random(m))
        sizes = np.minimum(m, layout.n - m * tiles)
        spacings[-1, sizes[-1] :] = -1.0
        return cls(points, sizes, low, high, spacings, nearest)

    @property
    def diameters(self) -> np.ndarray:
        return np.sqrt(_squares(self.high - self.low))


def _squares(gaps: np.ndarray) -> np.ndarray:
    return np.einsum("a...,a...->...", gaps, gaps)


class Probes:
    """The points on one side of some tiles, which lie in the clusters ``own`` and face the clusters ``others``."""

    def __init__(self, clusters: Clusters, own: np.ndarray, others: np.ndarray) -> None:
        self._clusters, self.own, distances = clusters, own, np.full((len(own), clusters.points.shape[2]), _TINY)
        for axis, low, high in zip(clusters.points, clusters.low, clusters.high, strict=True):
            gaps = axis[own]
            gaps -= gaps.clip(low[others, None], high[others, None])
            distances += np.square(gaps, out=gaps)
        closest = distances.argmin(axis=1)
        with np.errstate(over="ignore"):
            self._urgency = np.divide(clusters.spacings[own], distances, out=distances)
        # A kernel that falls fast leaves most of a tile at its closest point.
        self._urgency[np.arange(len(own)), closest] = np.inf
        self.urgent = np.count_nonzero(self._urgency > 1.0, axis=1)
        """How many points have yet to be probed because no other stands for them."""

    def take(self, tiles: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """So many for each tile, tile after tile: a few at random, and the most urgent."""
        width = int(counts.max()) - _RANDOM_PROBES
        random = (rng.random(_RANDOM_PROBES) * self._clusters.sizes[self.own[tiles], None]).astype(np.int64)
        self._urgency[tiles[:, None], random] = 0.0
        # With its place in the last bits of each, a sort of integers does for the much slower argsort.
        keys = self._urgency[tiles].view(np.int64)
        keys &= ~_PLACE
        keys |= np.arange(keys.shape[1])
        keys.partition(-width, axis=1)
        best = np.hstack([random, np.sort(keys[:, -width:], axis=1)[:, ::-1] & _PLACE])
        chosen = best[np.arange(best.shape[1]) < counts[:, None]]
        self._urgency[tiles.repeat(counts), chosen] = 0.0
        pending = tiles[self.urgent[tiles] > 0]
        self.urgent[pending] = np.count_nonzero(self._urgency[pending] > 1.0, axis=1)
        return chosen

    def exclude(self, tiles: np.ndarray, points: np.ndarray) -> None:
        """Pivots, one for each of ``tiles``. They are exact by construction, so they and their like prove nothing."""
        own, (*_, spacings, nearest) = self.own[tiles], self._clusters
        beside = nearest[own, points]
        self._urgency[tiles, beside] *= np.minimum(1.0, spacings[own, points] / spacings[own, beside])
        self._urgency[tiles, points] = 0.0

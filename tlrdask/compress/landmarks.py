"""The points of a cluster at which an approximation of a tile is checked. They follow from the cluster alone.

On a lattice, the error of a cross approximation can be zero on almost every row and column. Say that two clusters each
have four planes of points, and three points of a fifth. If no probe meets those, the error lies in nine entries, which
random samples miss too. But those three points are the ones that the rest of their cluster says least about. So the
landmarks are the points that interpolation would pick first: the pivots of a smooth kernel's matrix on the cluster.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlrdask.backends.threads import caller

_MOST_PIVOTS = 160
_MOST_RARE = 16
_LENGTHS_ACROSS = 3.0
"""The smooth kernel's length is at most the cluster's diameter over this, lest its matrix have too few pivots."""


class Landmarks(NamedTuple):
    order: np.ndarray
    """All points of the cluster, the most telling first. Those after the pivots are in random order."""
    required: int
    """How many of them come before the pivots."""

    @classmethod
    def of(cls, points: np.ndarray, pivots: np.ndarray, *, is_smooth: bool) -> Landmarks:
        shuffled = np.random.default_rng(0).permutation(len(points))
        required = _with_rare_coordinates(points)
        if not is_smooth:
            required = np.union1d(required, shuffled[_on_each_line_and_plane(points[shuffled])])
        # Copies of the last point fill a short cluster.
        wishes = np.concatenate([required, pivots.clip(max=len(points) - 1), shuffled])
        return cls(wishes[np.sort(np.unique(wishes, return_index=True)[1])], len(required))


def pivots_of(clusters: np.ndarray, length_scales: np.ndarray | None) -> list[np.ndarray]:
    """``clusters`` is (clusters, axes, points). Without ``length_scales``, each axis is scaled to its extent."""
    # Imported late, since a client needs no compiled code.
    from tlrdask.backends.cpu.radial import gaussian_pivots

    offsets = clusters - clusters.min(axis=2, keepdims=True)
    extents = offsets.max(axis=2, keepdims=True)
    scaled = offsets / (np.where(extents > 0, extents, 1.0) if length_scales is None else length_scales[:, None])
    diameters = np.linalg.norm(scaled.max(axis=2), axis=1)
    scaled *= (_LENGTHS_ACROSS / np.where(diameters > 0, diameters, np.inf).clip(max=_LENGTHS_ACROSS))[:, None, None]
    pivots = np.full((len(clusters), min(_MOST_PIVOTS, clusters.shape[2])), -1)
    gaussian_pivots(scaled, pivots, np.empty((*pivots.shape, clusters.shape[2])), caller.address)
    return [own[own >= 0] for own in pivots]


def _with_rare_coordinates(points: np.ndarray) -> np.ndarray:
    """Where coordinates repeat, the points with one that seldom does: a stray plane, or a station with few reports."""
    shares = np.ones(len(points))
    for coordinates in points.T:
        _, value, counts = np.unique(coordinates, return_inverse=True, return_counts=True)
        shares = np.minimum(shares, counts[value] / counts.mean())
    rarest = np.argsort(shares, kind="stable")[:_MOST_RARE]
    return rarest[shares[rarest] < 0.5]


def _on_each_line_and_plane(points: np.ndarray) -> np.ndarray:
    """Where points share one coordinate, or all but one, the first of each such set.

    A product of rough kernels, one for each axis, has a term of its own for each set, however near the others it lies.
    """
    firsts = [np.zeros(0, np.int64)]
    for axis in range(points.shape[1]):
        for shared in (points[:, [axis]], np.delete(points, axis, axis=1)):
            first = np.unique(shared, axis=0, return_index=True)[1]
            if 2 * len(first) <= len(points):
                firsts.append(first)
    return np.concatenate(firsts)

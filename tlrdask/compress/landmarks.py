"""The points of a cluster at which an approximation of a tile is checked. They follow from the cluster alone.

On a lattice, the error of a cross approximation can be zero on almost every row and column. Say that two clusters each
have four planes of points, and three points of a fifth. If no probe meets those, the error lies in nine entries, which
random samples miss too. But those three points are the ones that the rest of their cluster says least about. So the
landmarks are the points that interpolation would pick first: the pivots of a smooth kernel's matrix on the cluster.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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
    def of(cls, points: np.ndarray, length_scales: np.ndarray | None) -> Landmarks:
        """``length_scales`` are None for a kernel that is not known to be a smooth function of the distance."""
        shuffled = np.random.default_rng(0).permutation(len(points))
        required = _with_rare_coordinates(points)
        if length_scales is None:
            required = np.union1d(required, shuffled[_on_each_line_and_plane(points[shuffled])])
        wishes = np.concatenate([required, _pivots(points, length_scales), shuffled])
        return cls(wishes[np.sort(np.unique(wishes, return_index=True)[1])], len(required))


def _pivots(points: np.ndarray, length_scales: np.ndarray | None) -> np.ndarray:
    # Imported late, since a client needs no compiled code.
    from tlrdask.backends.cpu.radial import gaussian_pivots

    offsets = points - points.min(axis=0)
    extents = offsets.max(axis=0)
    scaled = offsets / (np.where(extents > 0, extents, 1.0) if length_scales is None else length_scales)
    diameter = np.linalg.norm(scaled.max(axis=0))
    if 0 < diameter < _LENGTHS_ACROSS:
        scaled *= _LENGTHS_ACROSS / diameter
    pivots = np.empty(min(_MOST_PIVOTS, len(points)), np.int64)
    found = gaussian_pivots(np.ascontiguousarray(scaled.T), pivots, np.empty((len(pivots) + 1, len(points))))
    return pivots[:found]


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

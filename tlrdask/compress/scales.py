"""A kernel's length scale along each axis, so that the order of the points does not follow their units."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tlrdask.compress.expansion import expand

_UNLIKE_EXTENTS = 16.0
_UNLIKE_SCALES = 3.0
_ORIGINS = 8
_STEPS = 2.0 ** np.arange(-24.0, 0.25, 0.5)
"""As shares of the way from a point to the farther end of the data."""


def geometry_of(
    kernel: Callable[..., Any] | None, points: np.ndarray, *, may_call: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The points as a kernel sees them, and its length scales there. Those are None if they are alike or unknown."""
    if expansion := expand(kernel, points):
        return expansion.features, expansion.scales if np.ptp(expansion.scales) else None
    extents = np.ptp(points, axis=0)
    # Otherwise a user's function is not called before its matrix is computed.
    has_unlike_units = extents.max() > _UNLIKE_EXTENTS * extents[extents > 0].min(initial=np.inf)
    if kernel is None or not may_call or not has_unlike_units:
        return points, None
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            scales = _measured_scales(kernel, points)
    except Exception:  # It may be defined on the given points alone. A real fault shows when it is computed.
        return points, None
    known = scales[extents > 0]
    return points, scales if (scales > 0).all() and known.max() > _UNLIKE_SCALES * known.min() else None


def _measured_scales(kernel: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    """Along each axis, the distance over which the kernel changes by one common amount. Infinite if it is constant."""
    origins = points[np.linspace(0, len(points) - 1, _ORIGINS).astype(int)]
    low = points.min(axis=0)
    high = points.max(axis=0)
    ways = np.where(high - origins > origins - low, high, low) - origins
    changes = np.empty((points.shape[1], len(origins), len(_STEPS)))
    for at, (origin, way) in enumerate(zip(origins, ways, strict=True)):
        moved = origin + np.diag(way)[:, None] * _STEPS[:, None]
        values = np.reshape(kernel(origin[None].copy(), moved.reshape(-1, len(origin))), moved.shape[:2])
        changes[:, at] = np.maximum.accumulate(np.abs(values - values[:, :1]), axis=1)
    typical = np.median(changes, axis=1)
    level = typical.max() / 2
    # Where the data end before the kernel has changed that much, the change is taken to go on in proportion.
    steps = [np.interp(level, row, _STEPS) * np.maximum(1.0, level / row[-1]) for row in typical]
    return np.where(high > low, np.median(np.abs(ways), axis=0) * steps, np.inf)

"""Orderings of the points, which make tiles compact clusters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tlrdask.kernels import Exponential, Matern, Sum

_FEWEST_FOR_COARSE = 200_000
_TILES_FOR_EACH_COARSE = 128


def kd_order(points: np.ndarray, tile_size: int, scales: np.ndarray | None = None) -> np.ndarray:
    """The permutation that splits each cluster across its widest axis until every cluster is one tile.

    Splits fall on multiples of the tile size, so only the last tile is short. Widths count in ``scales``.
    """
    order = np.arange(len(points))
    clusters = [(0, len(points))]
    while clusters:
        start, stop = clusters.pop()
        tiles = -(-(stop - start) // tile_size)
        if tiles > 1:
            members = order[start:stop]
            cluster = points[members]
            widths = np.ptp(cluster, axis=0)
            if scales is not None:
                # Of equal widths the first wins, however a unit has rounded them.
                widths = widths / scales * (1 - 1e-9 * np.arange(len(scales)))
            widest = np.argmax(widths)
            # Stable, so that ties on a grid stay together.
            order[start:stop] = members[np.argsort(cluster[:, widest], kind="stable")]
            middle = start + (tiles + 1) // 2 * tile_size
            clusters += [(start, middle), (middle, stop)]
    return order


def coarse_first_order(points: np.ndarray, tile_size: int, scales: np.ndarray | None = None) -> np.ndarray:
    """An even sample of the points in the first few tiles, and then the others, each in the KD-tree's order.

    Given the sample, distant clusters of a rough field are nearly independent, so their tiles of the factor are small.
    """
    n = len(points)
    count = min(n, tile_size * max(1, round(n / tile_size / _TILES_FOR_EACH_COARSE)))
    is_coarse = np.zeros(n, bool)
    is_coarse[kd_order(points, max(16, n // (4 * count)), scales)[(2 * np.arange(count) + 1) * n // (2 * count)]] = True
    levels = np.flatnonzero(is_coarse), np.flatnonzero(~is_coarse)
    return np.concatenate([level[kd_order(points[level], tile_size, scales)] for level in levels])


ORDERINGS = {"kd": kd_order, "coarse": coarse_first_order}


def choose_ordering(points: np.ndarray, kernel: Callable[..., object] | None) -> str:
    """The coarse tiles are dear to build. They pay on large planar sets, unless the kernel is smooth."""
    terms = kernel.terms if type(kernel) is Sum else (kernel,)
    orders = [term.nu for term in terms if isinstance(term, Matern) and type(term) in (Matern, Exponential)]
    is_rough = len(orders) == len(terms) and min(orders) <= 1.5
    return "coarse" if is_rough and points.shape[1] == 2 and len(points) >= _FEWEST_FOR_COARSE else "kd"

"""KD-tree ordering, which makes each tile a compact cluster of points."""

from __future__ import annotations

import numpy as np


def kd_order(points: np.ndarray, tile_size: int) -> np.ndarray:
    """The permutation that splits each cluster across its widest axis until every cluster is one tile.

    Splits fall on multiples of the tile size, so only the last tile is short.
    """
    order = np.arange(len(points))
    clusters = [(0, len(points))]
    while clusters:
        start, stop = clusters.pop()
        tiles = -(-(stop - start) // tile_size)
        if tiles > 1:
            members = order[start:stop]
            cluster = points[members]
            widest = np.argmax(np.ptp(cluster, axis=0))
            # Stable, so that ties on a grid stay together.
            order[start:stop] = members[np.argsort(cluster[:, widest], kind="stable")]
            middle = start + (tiles + 1) // 2 * tile_size
            clusters += [(start, middle), (middle, stop)]
    return order

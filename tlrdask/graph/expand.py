"""The graph that turns a matrix back into a dense Dask array, in the user's order."""

from __future__ import annotations

from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from tlrdask.backends import to_host
from tlrdask.graph.layer import Layer, LazyPanels
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import MatrixPanel

_CHUNK_ROWS = 4096


def _members(layout: Layout, positions: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each tile that some of the positions lie in: which of them do, and where in the tile."""
    tiles, within = np.divmod(positions, layout.tile_size)
    return {int(tile): (at := np.flatnonzero(tiles == tile), within[at]) for tile in np.unique(tiles)}


def _block(layout: Layout, panels: Sequence[MatrixPanel], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    out = np.empty((len(rows), len(columns)))
    sides = _members(layout, rows), _members(layout, columns)
    for panel in (panel.map_arrays(to_host) for panel in panels):
        k = panel.index
        # The panel is tile column k, and its transpose is tile row k.
        for own, others, target in ((*sides, out), (*sides[::-1], out.T)):
            if k not in own:
                continue
            at, within = own[k]
            for i, (other_at, other_within) in others.items():
                if i == k:
                    high, low = np.maximum.outer(within, other_within), np.minimum.outer(within, other_within)
                    target[np.ix_(at, other_at)] = panel.unit * panel.diagonal[high * (high + 1) // 2 + low]
                elif i > k:
                    u, v = panel.low_rank.tile(i - k - 1)
                    target[np.ix_(at, other_at)] = panel.unit * (u[:, within].T @ v[:, other_within])
    return out


def expand(lazy: LazyPanels, layout: Layout, permutation: np.ndarray) -> da.Array:
    name, layer = f"tlr-dense-{tokenize(lazy.name)}", Layer(lazy.name)
    positions = np.split(np.argsort(permutation), range(_CHUNK_ROWS, layout.n, _CHUNK_ROWS))
    held = [layer.hold((f"positions-{name}", i), chunk) for i, chunk in enumerate(positions)]
    tiles = [set((chunk // layout.tile_size).tolist()) for chunk in positions]
    for i, j in np.ndindex(len(positions), len(positions)):
        layer.add((name, i, j), _block, layout, lazy.group(sorted(tiles[i] | tiles[j])), held[i], held[j])
    sizes = tuple(len(chunk) for chunk in positions)
    return da.Array(layer.on_top_of(name, [lazy.graph]), name, (sizes, sizes), dtype=np.float64)

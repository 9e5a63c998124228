"""The graph that turns a matrix, or some of its rows and columns, back into a dense Dask array."""

from __future__ import annotations

from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from tlrdask.backends import to_host
from tlrdask.graph.layer import Layer, LazyPanels
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import MatrixColumn, both_halves

_CHUNK_ROWS = 4096
# A selection whose shorter side is at most this is thin.
_THIN = 256


def _members(layout: Layout, positions: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each tile that some of the positions lie in: which of them do, and where in the tile."""
    tiles, within = np.divmod(positions, layout.tile_size)
    order = np.argsort(tiles, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1)
    return {int(tiles[at[0]]): (at, within[at]) for at in runs}


def _block(layout: Layout, panels: Sequence[MatrixColumn], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The entries that these panels hold, and zeros for the rest."""
    out = np.zeros((len(rows), len(columns)))
    sides = _members(layout, rows), _members(layout, columns)
    for lower, upper in (both_halves(panel.map_arrays(to_host)) for panel in panels):
        k = lower.index
        # The upper half is tile row k, and the lower half is that row of the transpose.
        for panel, own, others, target in ((upper, *sides, out), (lower, *sides[::-1], out.T)):
            if k not in own:
                continue
            at, within = own[k]
            for i, (other_at, other_within) in others.items():
                if i == k:
                    high, low = np.maximum.outer(within, other_within), np.minimum.outer(within, other_within)
                    place = np.ix_(at, other_at)
                    values = panel.unit * panel.diagonal[high * (high + 1) // 2 + low]
                    target[place] = np.where(within[:, None] <= other_within, values, target[place])
                elif i > k:
                    u, v = panel.low_rank.tile(i - k - 1)
                    target[np.ix_(at, other_at)] = panel.unit * (u[:, within].T @ v[:, other_within])
    return out


def _needed(layout: Layout, rows: np.ndarray, columns: np.ndarray) -> set[int]:
    """The panels that hold those entries. Tile (i, j) is in panel min(i, j)."""
    tiles = np.concatenate([rows, columns]) // layout.tile_size
    last = min(rows.max(), columns.max()) // layout.tile_size
    return set(np.unique(tiles[tiles <= last]).tolist())


def expand(lazy: LazyPanels, layout: Layout, rows: np.ndarray, columns: np.ndarray) -> da.Array:
    """``rows`` and ``columns`` are positions in tile order."""
    if not len(rows) or not len(columns):
        return da.zeros((len(rows), len(columns)), chunks=-1)
    token = tokenize(lazy.name, rows, columns)
    name = f"tlr-dense-{token}"
    layer = Layer(token)
    shorter = min(len(rows), len(columns))
    side = max(_CHUNK_ROWS, _CHUNK_ROWS * _THIN // shorter)
    chunks = [np.split(positions, range(side, len(positions), side)) for positions in (rows, columns)]
    held = [
        [layer.hold((f"positions-{name}", axis, i), chunk) for i, chunk in enumerate(chunks[axis])] for axis in (0, 1)
    ]
    for i, j in np.ndindex(len(chunks[0]), len(chunks[1])):
        needed = _needed(layout, chunks[0][i], chunks[1][j])
        where = held[0][i], held[1][j]
        if shorter > _THIN:
            layer.add((name, i, j), _block, layout, lazy.group(sorted(needed)), *where)
            continue
        # A row crosses every panel. Each group gives its own part, so that no worker gathers the matrix.
        parts = [
            layer.add((f"tlr-entries-{token}", i, j, g), _block, layout, lazy.group(panels), *where)
            for g, group in enumerate(lazy.groups)
            if (panels := sorted(needed.intersection(group)))
        ]
        layer.add((name, i, j), sum, parts)
    sizes = tuple(tuple(map(len, along)) for along in chunks)
    return da.Array(layer.on_top_of(name, [lazy.graph]), name, sizes, dtype=np.float64)

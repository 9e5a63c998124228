"""Symmetric pivoting between tiles (the paper's Algorithm 9): the row whose updated diagonal tile is largest goes next.

Each row keeps that tile in float32. It only ranks the rows; the factor's diagonal is computed afresh.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tlrdask.backends.blocks import SINGLE, Blocks, copy, multiply, product
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import PRECISIONS, Pairs, joined
from tlrdask.tiles.panel import MatrixPanel, mirrored
from tlrdask.tiles.shard import Shard

_POWER_ITERATIONS = 8
# Norms this close are a tie, so that rounding does not decide the order on a regular grid.
_TIE = 1e-3
# A diagonal that was added to later may be beyond float32.
_LARGEST = 1e37


def with_panels(spec: FactorSpec, shard: Shard, panels: Sequence[MatrixPanel]) -> Shard:
    """The shard, its rows given their columns of the matrix and their diagonal tiles, updated by what they hold."""
    backend, m, by_index = spec.backend, spec.layout.tile_size, {panel.index: panel for panel in panels}
    remainders = backend.xp.zeros((len(shard.rows), m, m), np.float32)
    for remainder, i in zip(remainders, shard.rows.tolist(), strict=True):
        size = spec.layout.size(i)
        remainder[:size, :size] = mirrored(backend.xp.minimum(backend.unpack(by_index[i].diagonal, size), _LARGEST))
    shard = replace(shard, panels=by_index, remainders=Blocks.of(remainders).top(np.full(len(shard.rows), m)))
    for position in range(shard.tiles.tiles):
        shard = downdated(shard, position)
    return shard


def downdated(shard: Shard, position: int) -> Shard:
    """The shard, with the update by one tile of each row taken from that row's diagonal tile."""
    old = shard.remainders
    assert old is not None
    u, v = joined([run.tiles(position) for run in shard.tiles.runs], SINGLE)
    new = copy(Blocks.empty(old.backend, old.rows, shard.tiles.tile_size, SINGLE), old)
    return replace(shard, remainders=multiply(new, u.T, product(product(v, v.T, SINGLE), u, SINGLE), -1.0, add=True))


def matrix_tiles(k: int, panel: MatrixPanel, shard: Shard) -> list[Pairs]:
    """The double and the single terms of each A_ik. The matrix keeps it in the column that has the lower index."""
    places = [(panel, i - k - 1) if i > k else (shard.panels[i], k - i - 1) for i in shard.rows.tolist()]
    parts, m, owners = [], shard.tiles.tile_size, (panel, shard.panels)
    for p, itemsize in enumerate(PRECISIONS):
        runs = [(holder.low_rank.runs[p], at) for holder, at in places]
        u, v, starts, counts = np.array([(r.u.address, r.v.address, r.starts[at], r.counts[at]) for r, at in runs]).T
        sides = np.where(shard.rows > k, [v, u], [u, v])
        whole = [Blocks(shard.tiles.backend, itemsize, side, counts, m, m, owners) for side in sides]
        parts.append(Pairs(*(side.row_range(starts, counts) for side in whole)))
    return parts


def norms(spec: FactorSpec, shard: Shard) -> dict[int, float]:
    """The norm of each row's updated diagonal tile, in storage units."""
    tiles, backend, m, count = shard.remainders, spec.backend, spec.layout.tile_size, len(shard.rows)
    if tiles is None or not count:
        return {}
    xp = backend.xp
    if spec.pivot == "frobenius":
        flat, squares = Blocks(backend, SINGLE, tiles.address, 1, m * m, m * m, tiles), xp.empty((count, 1, 1))
        multiply(Blocks.of(squares), flat, flat.T)
    else:
        x = backend.asarray(np.tile(np.random.default_rng(spec.seed).random(m), (count, 1, 1)))
        for _ in range(_POWER_ITERATIONS):
            unit = x / (xp.sqrt((x * x).sum(axis=2, keepdims=True)) + 1e-300)
            multiply(Blocks.of(x), Blocks.of(unit), tiles)
        squares = (x * x).sum(axis=2)
    return dict(zip(shard.rows.tolist(), np.sqrt(backend.to_host(squares).ravel()).tolist(), strict=True))


def pick(found: Sequence[Mapping[int, float]]) -> int:
    merged = {i: norm for norms in found for i, norm in norms.items()}
    largest = max(merged.values())
    return min(i for i, norm in merged.items() if not norm < largest * (1 - _TIE))

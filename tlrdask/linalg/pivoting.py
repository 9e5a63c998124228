"""Symmetric pivoting between tiles: the row whose updated diagonal tile is largest goes next.

Each row keeps that tile in float32. It only ranks the rows; the factor's diagonal is computed afresh.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tlrdask.backends import Array, Backend
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.panel import MatrixPanel, mirrored
from tlrdask.tiles.shard import Row, Shard
from tlrdask.tiles.work import Phase

_POWER_ITERATIONS = 8
# Norms this close are a tie, so that rounding does not decide the order on a regular grid.
_TIE = 1e-3


def with_panels(spec: FactorSpec, shard: Shard, panels: Sequence[MatrixPanel]) -> Shard:
    """The shard, its rows given their columns of the matrix and their diagonal tiles, updated by what they hold."""
    backend, rows = spec.backend, {}
    for panel in panels:
        row = shard.rows[panel.index]
        lower = backend.unpack(panel.diagonal, spec.layout.size(panel.index)) / (panel.norm or 1.0)
        # The norm leaves out huge diagonal entries, whose squares would overflow float32.
        remainder = mirrored(backend.xp.minimum(lower, 1e15)).astype(np.float32)
        for position in range(len(shard.order)):
            remainder = _without(remainder, *row.low_rank.tile(position), panel)
        rows[panel.index] = replace(row, panel=panel, remainder=remainder)
    return replace(shard, rows=rows)


def _without(remainder: Array, u: Array, v: Array, panel: MatrixPanel) -> Array:
    if not len(u):
        return remainder
    u = u[:, : len(remainder)].astype(np.float32)
    core = (v @ v.T * (-1 / (panel.norm or 1.0))).astype(np.float32)
    updated = u.T @ (core @ u)
    updated += remainder
    return updated


def downdated(row: Row, phase: Phase) -> Row:
    """The row, with its newest tile's update taken from its diagonal."""
    assert row.panel is not None and row.remainder is not None
    u, v = row.low_rank.tile(len(row.low_rank.ranks) - 1)
    phase.flops += 2 * len(u) * row.remainder.size
    return replace(row, remainder=_without(row.remainder, u, v, row.panel))


def norms(spec: FactorSpec, shard: Shard) -> dict[int, float]:
    """The norm of each row's updated diagonal tile, in storage units."""
    if not shard.rows:
        return {}
    backend = spec.backend
    start = backend.asarray(np.random.default_rng(spec.seed).random(spec.layout.tile_size, np.float32))
    found, scales = [], []
    for row in shard.rows.values():
        assert row.panel is not None and row.remainder is not None
        x = row.remainder.ravel() if spec.pivot == "frobenius" else _power_iteration(backend, row.remainder, start)
        found.append(backend.xp.sqrt(x @ x))
        scales.append(row.panel.norm)
    return dict(zip(shard.rows, (backend.to_host(backend.xp.stack(found)) * scales).tolist(), strict=True))


def _power_iteration(backend: Backend, tile: Array, start: Array) -> Array:
    x = start[: len(tile)]
    for _ in range(_POWER_ITERATIONS):
        x = tile @ (x / (backend.xp.sqrt(x @ x) + np.float32(1e-30)))
    return x


def pick(found: Sequence[Mapping[int, float]]) -> int:
    merged = {i: norm for norms in found for i, norm in norms.items()}
    largest = max(merged.values())
    return min(i for i, norm in merged.items() if not norm < largest * (1 - _TIE))

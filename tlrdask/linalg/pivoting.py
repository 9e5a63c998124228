"""Symmetric pivoting between tiles: the row whose updated diagonal tile is largest goes next.

Each row keeps that tile in float32. It only ranks the rows; the factor's diagonal is computed afresh.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tlrdask.backends import Array, Backend
from tlrdask.linalg.spec import Plan
from tlrdask.tiles.panel import MatrixBand, mirrored
from tlrdask.tiles.shard import Row, Shard
from tlrdask.tiles.work import Phase

_POWER_ITERATIONS = 8
# Norms this close are a tie, so that rounding does not decide the order on a regular grid.
_TIE = 1e-3


def with_bands(plan: Plan, shard: Shard, bands: Sequence[MatrixBand]) -> Shard:
    """The shard, its rows given their columns of the matrix and their diagonal tiles, updated by what they hold."""
    backend, rows = plan.backend, {}
    for band in bands:
        row = shard.rows[band.index]
        lower = backend.unpack(band.diagonal, plan.layout.size(band.index)) / (band.norm or 1.0)
        remainder = mirrored(lower).astype(np.float32)
        for position in range(len(shard.order)):
            remainder = _without(remainder, *row.strip.tile(position), band)
        rows[band.index] = replace(row, band=band, remainder=remainder)
    return replace(shard, rows=rows)


def _without(remainder: Array, u: Array, v: Array, band: MatrixBand) -> Array:
    if not len(u):
        return remainder
    u = u[:, : len(remainder)].astype(np.float32)
    core = (v @ v.T * (-1 / (band.norm or 1.0))).astype(np.float32)
    updated = u.T @ (core @ u)
    updated += remainder
    return updated


def downdated(row: Row, phase: Phase) -> Row:
    """The row, with its newest tile's update taken from its diagonal."""
    assert row.band is not None and row.remainder is not None
    u, v = row.strip.tile(len(row.strip.ranks) - 1)
    phase.flops += 2 * len(u) * row.remainder.size
    return replace(row, remainder=_without(row.remainder, u, v, row.band))


def norms(plan: Plan, shard: Shard) -> dict[int, float]:
    """The norm of each row's updated diagonal tile, in storage units."""
    if not shard.rows:
        return {}
    backend = plan.backend
    start = backend.asarray(np.random.default_rng(plan.seed).random(plan.layout.tile_size, np.float32))
    found, scales = [], []
    for row in shard.rows.values():
        assert row.band is not None and row.remainder is not None
        x = row.remainder.ravel() if plan.pivot == "frobenius" else _power_iteration(backend, row.remainder, start)
        found.append(backend.xp.sqrt(x @ x))
        scales.append(row.band.norm)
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

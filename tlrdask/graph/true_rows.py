"""Products with some rows of the true matrix, whose entries are evaluated afresh and never kept."""

from __future__ import annotations

import uuid

import dask.array as da
import numpy as np
from dask.base import get_scheduler

from tlrdask.backends import Device, get_backend
from tlrdask.compress.sources import KernelSource, Source
from tlrdask.graph.layer import Layer

_MOST_TASKS = 32


def true_product(source: Source, device: Device, rows: np.ndarray, x: np.ndarray, *, transposed: bool) -> np.ndarray:
    """T x or Tᵀ x, computed now, where T is these rows of the source's matrix. All indices are in tile order."""
    job = uuid.uuid4().hex
    layer, name, layout = Layer(job), f"tlr-true-rows-{job}", source.layout
    held, keys = layer.hold(f"tlr-true-source-{job}", source), []
    for part, tiles in enumerate(np.array_split(np.arange(layout.tiles), min(layout.tiles, _MOST_TASKS))):
        span = slice(layout.span(tiles[0]).start, layout.span(tiles[-1]).stop)
        operand = x if transposed else x[span]
        keys.append(layer.add((name, part), _product, held, device, rows, tiles, operand, transposed).key)
    schedule = get_scheduler() or da.Array.__dask_scheduler__
    parts = schedule(layer.on_top_of(name, ()), keys)
    result = np.concatenate(parts) if transposed else np.sum(parts, axis=0)
    if isinstance(source, KernelSource):
        nugget = source.nugget[rows, None]
        if transposed:
            result[rows] += nugget * x
        else:
            result += nugget * x[rows]
    return result


def _product(
    source: Source, device: Device, rows: np.ndarray, tiles: np.ndarray, x: np.ndarray, transposed: bool
) -> np.ndarray:
    backend, layout, parts = get_backend(device), source.layout, []
    operand = backend.asarray(x)
    for at, tile in enumerate(tiles.tolist()):
        size, start = layout.size(tile), at * layout.tile_size
        block = source.rows(backend, rows, np.array([len(rows)]), np.array([tile]), 1.0)[:, :size]
        parts.append(backend.to_host(block.T @ operand if transposed else block @ operand[start : start + size]))
    return np.concatenate(parts) if transposed else np.sum(parts, axis=0)

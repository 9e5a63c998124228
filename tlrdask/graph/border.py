"""The graph of a border. Each block of its rows visits the groups of the factor's panels, as a solve's vectors do."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from dask.tokenize import tokenize

from tlrdask.backends import Array, Device, get_backend
from tlrdask.compress.column import CompressSpec, compress_column
from tlrdask.compress.sources import KernelSource
from tlrdask.graph.layer import Layer, LazyPanels, meter
from tlrdask.linalg.border import BorderRows
from tlrdask.linalg.products import to_tiles
from tlrdask.linalg.spec import FactorSpec
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import FactorPanel
from tlrdask.tiles.work import Work

# Tile rows in a block. They share a column's fixed costs, and the memory of a block grows with them.
_MOST_ROWS = {"cpu": 8, "cuda": 64}
_BLOCKS_PER_THREAD = 2


@dataclass(frozen=True, eq=False)
class Cross:
    """The kernel between new points and those of the factor, which are in tile order."""

    kernel: Callable[[Array, Array], Array]
    points: np.ndarray
    sampled: bool


def _start(spec: FactorSpec, cross: Cross, new: np.ndarray, factor: Summary, *after: Any) -> BorderRows:
    """A tile row of the cross matrix is the first column of a matrix in which its points precede the old ones."""
    m, panels = spec.layout.tile_size, []
    layout = Layout(m + spec.layout.n, m)
    how = CompressSpec(layout, spec.device, spec.tol or factor.tol, spec.mixed, cross.sampled, spec.workspace)
    for start in range(0, len(new), m):
        # Only the last tile of a matrix may be short, so points repeat.
        own = np.resize(new[start : start + m], (m, new.shape[1]))
        source = KernelSource(layout, cross.kernel, np.concatenate([own, cross.points]), np.zeros(layout.n))
        panels.append(compress_column(source, replace(how, unit=factor.unit), 0))
        meter(panels[-1].work)
    return BorderRows.of(spec, panels)


def _forward(spec: FactorSpec, panels: Sequence[FactorPanel], rows: BorderRows) -> BorderRows:
    rows = replace(rows, shard=replace(rows.shard, work=Work()))
    for panel in panels:
        rows = rows.after(spec, panel.map_arrays(spec.backend.asarray))
    meter(rows.shard.work)
    return rows


def _done(rows: BorderRows) -> None:
    """Lets another block start, without sending it these rows."""


def border_blocks(job: str, factor: LazyPanels, spec: FactorSpec, cross: Cross, new: np.ndarray, threads: int) -> Any:
    """A Dask array with a `BorderRows` for each chunk. Few are under way at once, whatever order Dask prefers."""
    layer, name, m, under_way = Layer(job), f"tlr-border-{job}", spec.layout.tile_size, _BLOCKS_PER_THREAD * threads
    tiles = math.ceil(len(new) / m)
    count = min(tiles, threads * math.ceil(tiles / _MOST_ROWS[spec.device] / threads))
    held, done = layer.hold(f"tlr-cross-{job}", cross), list[TaskRef]()
    for b, points in enumerate(np.split(new, [tiles * b // count * m for b in range(1, count)])):
        after = [done[b - under_way]] if b >= under_way else []
        rows = layer.add((f"tlr-crossing-{job}", b), _start, spec, held, points, TaskRef(factor.summary), *after)
        for g, group in enumerate(factor.groups):
            rows = layer.add((f"tlr-forward-{job}", b, g), _forward, spec, factor.group(group), rows)
        done.append(layer.add((f"tlr-done-{job}", b), _done, rows))
        layer.add((name, b), _kept, rows)
    return da.Array(layer.on_top_of(name, [factor.graph]), name, ((1,) * count,), meta=np.empty(0, object))


def _kept(rows: BorderRows) -> BorderRows:
    return rows


def _keys(blocks: da.Array) -> list[tuple[str, int]]:
    return [(blocks.name, b) for b in range(len(blocks))]


def _in_order(order: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    rows = np.concatenate(parts)[: len(order)]
    result = np.empty(rows.shape)
    result[order] = rows
    return result


def squared_norms(blocks: da.Array, order: np.ndarray) -> da.Array:
    job = tokenize("squared norms", blocks.name)
    layer, name = Layer(job), f"tlr-squares-result-{job}"
    keys = _keys(blocks)
    parts = [layer.add((f"tlr-squares-{job}", b), BorderRows.squared_norms, TaskRef(x)) for b, x in enumerate(keys)]
    layer.add((name, 0), _in_order, order, parts)
    return da.Array(layer.on_top_of(name, [blocks.dask]), name, ((len(order),),), dtype=np.float64)


def _enter(device: Device, layout: Layout, permutation: np.ndarray, columns: Array) -> Array:
    return to_tiles(get_backend(device), layout, permutation, columns)


def times(
    blocks: da.Array, order: np.ndarray, device: Device, layout: Layout, permutation: np.ndarray, columns: da.Array
) -> da.Array:
    """``columns`` has one chunk of rows. ``order`` is that of the new points, and ``permutation`` of the old."""
    job = tokenize("times", blocks.name, columns.name)
    layer, name, keys = Layer(job), f"tlr-times-result-{job}", _keys(blocks)
    new, old = layer.hold(f"tlr-order-{job}", order), layer.hold(f"tlr-permutation-{job}", permutation)
    for c in range(columns.numblocks[1]):
        x = layer.add((f"tlr-vectors-{job}", c), _enter, device, layout, old, TaskRef((columns.name, 0, c)))
        parts = [layer.add((f"tlr-times-{job}", c, b), BorderRows.times, TaskRef(key), x) for b, key in enumerate(keys)]
        layer.add((name, 0, c), _in_order, new, parts)
    graph = layer.on_top_of(name, [blocks.dask, columns.dask])
    return da.Array(graph, name, ((len(order),), columns.chunks[1]), dtype=np.float64)

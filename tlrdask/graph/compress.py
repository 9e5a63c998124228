"""The graph that builds a matrix: one task for each tile column."""

from __future__ import annotations

import math

import dask.array as da
from dask.task_spec import TaskRef

from tlrdask.cluster import link
from tlrdask.compress import blocks
from tlrdask.compress.column import CompressSpec, compress_column
from tlrdask.compress.sources import Source
from tlrdask.graph.layer import Layer, LazyPanels, collect, cyclic_groups, group_owner, meter
from tlrdask.tiles.panel import MatrixPanel

_BLOCK_ROWS = 2048
# The diagonal blocks that settle the default tolerance wait in memory until it is known.
_SAMPLED_ENTRIES = 2**25


def _start(source: Source, spec: CompressSpec) -> CompressSpec:
    link.register_plugin()
    return spec.for_source(source)


def _announced(job: str, panel: MatrixPanel, tiles: int) -> MatrixPanel:
    meter(panel.work)
    link.announce(job, "built", column=panel.index, tiles=tiles)
    return panel


def _compress(job: str, source: Source, spec: CompressSpec, index: int) -> MatrixPanel:
    return _announced(job, compress_column(source, spec, index), spec.layout.tiles)


def _gather(job: str, spec: CompressSpec, index: int, crossed: list[blocks.Block]) -> MatrixPanel:
    return _announced(job, blocks.gather_column(spec, index, crossed), spec.layout.tiles)


def from_source(job: str, source: Source, spec: CompressSpec, groups: int) -> LazyPanels:
    layer, tiles = Layer(job), spec.layout.tiles
    held = layer.hold(f"tlr-source-{job}", source)
    scaled = layer.place("start", (0, group_owner(0)), _start, held, spec)
    panels = [
        layer.place("compress", (k, group_owner(k % groups)), _compress, job, held, scaled, k) for k in range(tiles)
    ]
    return collect(layer, f"tlr-matrix-{job}", spec.layout, panels, cyclic_groups(tiles, groups))


def from_dask_array(job: str, array: da.Array, spec: CompressSpec, groups: int) -> LazyPanels:
    """Each block is compressed where it appears and then dropped, so the array need not fit in memory."""
    layer, layout = Layer(job), spec.layout
    per_block = max(1, min(_BLOCK_ROWS, int(max(array.chunksize))) // layout.tile_size)
    array = array.rechunk(per_block * layout.tile_size)
    count, sizes = array.numblocks[0], array.chunks[0]
    informed: CompressSpec | TaskRef = spec
    if spec.tol is None:
        samples = [
            layer.add((f"tlr-examine-{job}", i), blocks.sample_block, spec, TaskRef((array.name, i, i)), sizes[i])
            for i in range(0, count, math.ceil(count * sizes[0] ** 2 / _SAMPLED_ENTRIES))
        ]
        informed = layer.add(f"tlr-demand-{job}", spec.with_samples, samples)
    compressed = {
        (i, j): layer.add(
            (f"tlr-block-{job}", i, j),
            blocks.compress_block,
            informed,
            TaskRef((array.name, i, j)),
            (i * per_block, j * per_block),
            (sizes[i], sizes[j]),
        )
        for i in range(count)
        for j in range(count)
    }
    surveys = [layer.add((f"tlr-survey-{job}", *at), blocks.survey, block) for at, block in compressed.items()]
    scaled = layer.add(f"tlr-settle-{job}", blocks.settle, informed, array.dtype, surveys)
    panels = []
    for k in range(layout.tiles):
        crossed = [compressed[i, k // per_block] for i in range(k // per_block, count)]
        panels.append(layer.place("compress", (k, group_owner(k % groups)), _gather, job, scaled, k, crossed))
    return collect(layer, f"tlr-matrix-{job}", layout, panels, cyclic_groups(layout.tiles, groups), [array.dask])

"""The graph that builds a matrix: one task for each tile column."""

from __future__ import annotations

import dask.array as da
from dask.task_spec import TaskRef

from tlrdask.cluster import link
from tlrdask.compress import blocks
from tlrdask.compress.column import Recipe, compress_column
from tlrdask.compress.sources import Source
from tlrdask.graph.layer import Layer, Pieces, collect, cyclic_groups, group_home, meter
from tlrdask.tiles.panel import MatrixBand

_BLOCK_ROWS = 2048


def _start(source: Source, recipe: Recipe) -> Recipe:
    link.register_plugin()
    return recipe.scaled(source.largest(recipe.backend))


def _announced(job: str, band: MatrixBand, tiles: int) -> MatrixBand:
    meter(band.work)
    link.announce(job, "built", column=band.index, tiles=tiles)
    return band


def _compress(job: str, source: Source, recipe: Recipe, index: int) -> MatrixBand:
    return _announced(job, compress_column(source, recipe, index), recipe.layout.tiles)


def _gather(job: str, recipe: Recipe, index: int, crossed: list[blocks.Block]) -> MatrixBand:
    return _announced(job, blocks.gather_column(recipe, index, crossed), recipe.layout.tiles)


def from_source(job: str, source: Source, recipe: Recipe, groups: int) -> Pieces:
    layer, tiles = Layer(job), recipe.layout.tiles
    held = layer.hold(f"tlr-source-{job}", source)
    scaled = layer.place("start", (0, group_home(0)), _start, held, recipe)
    bands = [
        layer.place("compress", (k, group_home(k % groups)), _compress, job, held, scaled, k) for k in range(tiles)
    ]
    return collect(layer, f"tlr-matrix-{job}", recipe.layout, bands, cyclic_groups(tiles, groups))


def from_dask_array(job: str, array: da.Array, recipe: Recipe, groups: int) -> Pieces:
    """Each block is compressed where it appears and then dropped, so the array need not fit in memory."""
    layer, layout = Layer(job), recipe.layout
    per_block = max(1, min(_BLOCK_ROWS, int(max(array.chunksize))) // layout.tile_size)
    array = array.rechunk(per_block * layout.tile_size)
    count, sizes = array.numblocks[0], array.chunks[0]
    compressed = {
        (i, j): layer.add(
            (f"tlr-block-{job}", i, j),
            blocks.compress_block,
            recipe,
            TaskRef((array.name, i, j)),
            (i * per_block, j * per_block),
            (sizes[i], sizes[j]),
        )
        for i in range(count)
        for j in range(count)
    }
    surveys = [layer.add((f"tlr-survey-{job}", *at), blocks.survey, block) for at, block in compressed.items()]
    scaled = layer.add(f"tlr-settle-{job}", blocks.settle, recipe, array.dtype, surveys)
    bands = []
    for k in range(layout.tiles):
        crossed = [compressed[i, k // per_block] for i in range(k // per_block, count)]
        bands.append(layer.place("compress", (k, group_home(k % groups)), _gather, job, scaled, k, crossed))
    return collect(layer, f"tlr-matrix-{job}", layout, bands, cyclic_groups(layout.tiles, groups), [array.dask])

"""The graph that builds a matrix: one task for each tile column."""

from __future__ import annotations

import collections
import itertools
import math
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task, TaskRef
from dask.typing import Key

from tlrdask.cluster import link
from tlrdask.compress import blocks
from tlrdask.compress.column import CompressSpec, compress_column
from tlrdask.compress.sources import Source
from tlrdask.compress.tolerance import demand_of
from tlrdask.errors import AccuracyWarning
from tlrdask.graph.layer import Group, Layer, LazyPanels, collect, group_owner, meter, owners_of
from tlrdask.tiles.panel import MatrixColumn, from_halves

_BLOCK_ROWS = 2048
# The diagonal blocks that settle the default tolerance wait in memory until it is known.
_SAMPLED_BLOCKS = 4
_MUCH_LOOSER = 10.0
_INLINED_DEPTH = 16


def _start(source: Source, spec: CompressSpec) -> CompressSpec:
    link.register_plugin()
    return spec.for_source(source)


def _announced(job: str, halves: list[Any], tiles: int) -> MatrixColumn:
    for half in halves:
        meter(half.work)
    link.announce(job, "built", column=halves[0].index, tiles=tiles)
    return from_halves(halves)


def _compress(job: str, source: Source, spec: CompressSpec, index: int) -> MatrixColumn:
    return _announced(job, [compress_column(half, spec, index) for half in source.halves], spec.layout.tiles)


def _gather(job: str, spec: CompressSpec, index: int, *crossed: list[blocks.Block]) -> MatrixColumn:
    return _announced(job, [blocks.gather_column(spec, index, half) for half in crossed], spec.layout.tiles)


def from_source(job: str, source: Source, spec: CompressSpec, groups: list[Group], *, lacks_points: bool) -> LazyPanels:
    layer, tiles, owners = Layer(job), spec.layout.tiles, owners_of(groups)
    held = layer.hold(f"tlr-source-{job}", source)
    scaled = layer.place("start", (0, group_owner(0)), _start, held, spec)
    panels = [layer.place("compress", (k, owners[k]), _compress, job, held, scaled, k) for k in range(tiles)]
    name = f"tlr-matrix-{job}"
    lazy = collect(layer, name, spec.layout, panels, groups, lacks_points=lacks_points)
    return replace(lazy, origin=(held.key, spec))


def ingredients_of(matrix: LazyPanels) -> tuple[Source, CompressSpec] | None:
    """With which any tile can be built. A persisted or loaded matrix has none, nor has a Dask array's."""
    tasks = matrix.graph.layers[matrix.name]
    if matrix.origin is None or matrix.origin[0] not in tasks:
        return None
    key, spec = matrix.origin
    return tasks[key].value, spec


def _inlined_chunks(job: str, array: da.Array, but: set[Key]) -> tuple[dict[Key, Task], HighLevelGraph]:
    """Each chunk as one nested task, with the tasks that serve it alone, and the graph that those still need.

    Left to themselves, chunks would be made and pile up while their compression waits for the tolerance.
    """
    keys = list(flatten(array.__dask_keys__()))
    graph = dict(array.__dask_optimize__(array.dask, keys))
    is_plain = all(type(node) is Task or not isinstance(node, Task | tuple) for node in graph.values())
    if not is_plain or any(layer.annotations for layer in array.dask.layers.values()):
        return {}, array.dask  # Such tasks are placed by their keys.
    tasks = {key: node for key, node in graph.items() if isinstance(node, Task | Alias)}
    uses = collections.Counter([*keys, *(key for node in tasks.values() for key in node.dependencies)])

    def nested(node: Any, depth: int) -> Any:
        own = [key for key in node.dependencies if uses[key] == 1 and key in tasks]
        return node.substitute({key: nested(tasks[key], depth - 1) for key in own}) if own and depth else node

    made = {key: nested(tasks[key], _INLINED_DEPTH) for key in keys if key in tasks and key not in but}
    inlined = {key: task for key, task in made.items() if isinstance(task, Task)}
    return inlined, HighLevelGraph.from_collections(f"tlr-chunks-{job}", graph)


def _settle(spec: CompressSpec, dtype: np.dtype, surveys: list[blocks.Survey], is_general: bool) -> CompressSpec:
    settled = blocks.settle(spec, dtype, surveys, is_general=is_general)
    samples = [survey.sample for survey in surveys if survey.sample is not None]
    if samples and _MUCH_LOOSER * (wanted := demand_of(samples, spec.layout.tile_size).tol) < settled.tolerance:
        link.warn(
            AccuracyWarning(
                f"the default tol of {settled.tolerance:.3g} follows a few chunks of the array, and others are harder "
                f"to resolve, so results may be inaccurate. Give tol={wanted:.1e}."
            )
        )
    return settled


def from_dask_array(
    job: str, array: da.Array, spec: CompressSpec, groups: list[Group], *, lacks_points: bool, is_general: bool = False
) -> LazyPanels:
    """Each block is compressed where it appears and then dropped, so the array need not fit in memory."""
    layer, layout, owners = Layer(job), spec.layout, owners_of(groups)
    per_block = max(1, min(_BLOCK_ROWS, int(max(array.chunksize))) // layout.tile_size)
    array = array.rechunk(per_block * layout.tile_size)
    count, sizes = array.numblocks[0], array.chunks[0]
    informed: CompressSpec | TaskRef = spec
    inlined: dict[Key, Task] = {}
    below = array.dask
    if spec.tol is None:
        sampled = range(0, count, math.ceil(count / _SAMPLED_BLOCKS))
        samples = [
            layer.add((f"tlr-examine-{job}", i), blocks.sample_block, spec, TaskRef((array.name, i, i)), sizes[i])
            for i in sampled
        ]
        informed = layer.add(f"tlr-demand-{job}", spec.with_samples, samples)
        inlined, below = _inlined_chunks(job, array, but={(array.name, i, i) for i in sampled})
    halves = range(2 if is_general else 1)
    compressed = {}
    for half, i, j in itertools.product(halves, range(count), range(count)):
        if is_general and i < j:
            continue
        chunk = (array.name, j, i) if half else (array.name, i, j)
        compressed[i, j, half] = layer.add(
            (f"tlr-block-{job}", i, j, half),
            blocks.compress_transposed if half else blocks.compress_block,
            informed,
            inlined.get(chunk) or TaskRef(chunk),
            (i * per_block, j * per_block),
            (sizes[i], sizes[j]),
        )
    surveys = [layer.add((f"tlr-survey-{job}", *at), blocks.survey, block) for at, block in compressed.items()]
    scaled = layer.add(f"tlr-settle-{job}", _settle, informed, array.dtype, surveys, is_general)
    panels = []
    for k in range(layout.tiles):
        crossed = [[compressed[i, k // per_block, half] for i in range(k // per_block, count)] for half in halves]
        panels.append(layer.place("compress", (k, owners[k]), _gather, job, scaled, k, *crossed))
    name = f"tlr-matrix-{job}"
    return collect(layer, name, layout, panels, groups, [below], lacks_points=lacks_points)

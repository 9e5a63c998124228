"""A fingerprint of a matrix that does not depend on the process, the cluster or the device that takes it.

Dask's tokens do not serve: ours include choices made for the cluster, and a function's may change with its file.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Iterable, Sequence

import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.task_spec import TaskRef
from dask.tokenize import tokenize

from tlrdask.backends import Array, Device, backend_of, get_backend, to_host
from tlrdask.compress.general import ArrayEntries, EntrySource
from tlrdask.compress.sources import ArraySource, KernelSource, Source
from tlrdask.graph.compress import ingredients_of
from tlrdask.graph.layer import Layer, LazyPanels
from tlrdask.store.identity import Fingerprint, Probes
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import MatrixColumn, both_halves

_SAMPLED_COLUMNS = 16


def source_of(lazy: LazyPanels) -> Source | None:
    """Where a lazy matrix takes its entries from. A persisted or loaded one has no source, nor has a Dask array's."""
    ingredients = ingredients_of(lazy)
    return ingredients[0] if ingredients else None


def fingerprint(lazy: LazyPanels, layout: Layout, device: Device, permutation: np.ndarray) -> Fingerprint:
    """Computed now. With a source, it takes a few entries of each row and compresses no tile."""
    source, job = source_of(lazy), tokenize("probe", lazy.name)
    layer, name = Layer(job), f"tlr-probe-{job}"
    # The last panel has a diagonal tile and nothing else.
    keys = [layer.add(f"tlr-scale-{job}", _scale, TaskRef(lazy.panels[-1])).key]
    held = None if source is None else layer.hold(f"tlr-probed-{job}", source)
    for g, group in enumerate(lazy.groups):
        if held is None:
            keys.append(layer.add((name, g), _probe_panels, layout, lazy.group(group)).key)
        else:
            keys.append(layer.add((name, g), _probe_source, device, held, group).key)
    schedule = get_scheduler() or da.Array.__dask_scheduler__
    (tol, unit), *parts = schedule(da.Array.__dask_optimize__(layer.on_top_of(name, [lazy.graph]), keys), keys)
    probes = {what: np.sum([part[what] for part in parts], axis=0) for what in parts[0]}
    return Fingerprint(tol, unit, _tokens(source, permutation), probes)


def _scale(column: MatrixColumn) -> tuple[float, float]:
    panel, _ = both_halves(column)
    return float(panel.tol), float(panel.unit)


def _digest(arrays: Iterable[Array], dtype: str = "<f8") -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(to_host(array), dtype).data)
    return digest.hexdigest()


def _tokens(source: Source | None, permutation: np.ndarray) -> dict[str, str]:
    tokens = {}
    if source is not None and source.points is not None:
        tokens["points"] = _digest([source.points])
    if isinstance(source, KernelSource):
        tokens["nugget"] = _digest([source.nugget])
    if isinstance(source, ArraySource):
        tokens["array"] = _digest(source.array[start : start + 256] for start in range(0, source.layout.n, 256))
    if isinstance(source, EntrySource) and isinstance(source.entries, ArrayEntries):
        array = source.entries.array
        rows = (array[start : start + 256] for start in range(0, len(array), 256))
        tokens["array"] = _digest(rows, "<c16" if source.form.is_complex else "<f8")
    return tokens | {"order": order_token(permutation)}


def order_token(permutation: np.ndarray) -> str:
    return _digest([permutation], "<i8")


@functools.lru_cache(maxsize=1)
def _weights(layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights of the rows and of the columns, as (tiles, tile size), and the sampled columns."""
    # Unlike `Generator`, this one promises the same stream in every NumPy.
    left, right = np.random.RandomState(0).standard_normal((2, layout.tiles * layout.tile_size))
    left[layout.n :] = right[layout.n :] = 0
    columns = np.unique((2 * np.arange(_SAMPLED_COLUMNS) + 1) * layout.n // (2 * _SAMPLED_COLUMNS))
    return left.reshape(layout.tiles, -1), right.reshape(layout.tiles, -1), columns


def _probe_source(device: Device, source: Source, indices: Sequence[int]) -> Probes:
    backend, layout = get_backend(device), source.layout
    left, right, columns = _weights(layout)
    probes = {what: np.zeros(layout.tiles) for what in ("diagonal", "columns")}
    for k in indices:
        x, y = left[k, : layout.size(k)], right[k, : layout.size(k)]
        probes["diagonal"][k] = x @ np.tril(to_host(source.diagonal_tile(backend, k))) @ y
        outside = columns[columns // layout.tile_size != k]
        if len(outside):
            probes["columns"][k] = x @ to_host(source.block(backend, layout.span(k), outside)) @ right.ravel()[outside]
    return probes


def _probe_panels(layout: Layout, panels: Sequence[MatrixColumn]) -> Probes:
    left, right, columns = _weights(layout)
    sampled = np.zeros(right.size)
    sampled[columns] = right.ravel()[columns]
    vectors = np.stack([sampled.reshape(right.shape), right], axis=2)
    diagonal, beside = np.zeros(layout.tiles), np.zeros((layout.tiles, 2))
    for panel, upper in (both_halves(panel.map_arrays(to_host)) for panel in panels):
        k, size = panel.index, layout.size(panel.index)
        lower = backend_of(panel.diagonal).unpack(panel.diagonal, size)
        diagonal[k] = panel.unit * (left[k, :size] @ lower @ right[k, :size])
        for at, i in enumerate(panel.tiles):
            u, v = upper.low_rank.tile(at)
            beside[k] += panel.unit * ((u @ left[k]) @ (v @ vectors[i]))
            u, v = panel.low_rank.tile(at)
            beside[i] += panel.unit * ((v @ left[i]) @ (u @ vectors[k]))
    return {"diagonal": diagonal, "columns": beside[:, 0], "all": beside[:, 1]}

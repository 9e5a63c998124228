"""The graphs of arithmetic on matrices. Each task takes the same panels of its operands."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from dask.tokenize import tokenize

from tlrdask.backends import Device, get_backend
from tlrdask.cluster import link
from tlrdask.graph.layer import Layer, LazyPanels, collect, group_owner, meter, owners_of
from tlrdask.linalg.arithmetic import diagonal_of, inner_product
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import MatrixColumn, both_halves, halves_of


def _on(device: Device, panels: Sequence[MatrixColumn]) -> list[MatrixColumn]:
    return [panel.map_arrays(get_backend(device).asarray) for panel in panels]


def _panel(device: Device, function: Callable[..., MatrixColumn], panels: Sequence[MatrixColumn], *after: Any) -> Any:
    panel = function(*_on(device, panels))
    for half in halves_of(panel):
        meter(half.work)
    return panel


def _heed(summaries: Sequence[Summary]) -> None:
    """Making a summary gives the warnings of its matrix."""


def map_panels(
    job: str,
    functions: Sequence[Callable[..., MatrixColumn]],
    operands: Sequence[LazyPanels],
    layout: Layout,
    device: Device,
) -> LazyPanels:
    """The matrix whose panel k is ``functions[k]`` of the operands' panels k."""
    layer, groups = Layer(job), operands[0].groups
    started = layer.place("start", (0, group_owner(0)), link.register_plugin)
    owners = owners_of(groups)
    panels = [
        layer.place("compress", (k, owners[k]), _panel, device, f, [TaskRef(x.panels[k]) for x in operands], started)
        for k, f in enumerate(functions)
    ]
    # An inverse checks itself in its summary. Others have nothing to say that the result's summary does not.
    checked = [TaskRef(x.summary) for x in operands if x.is_checked]
    check = layer.add(f"tlr-verdict-{job}", _heed, checked) if checked else None
    return collect(layer, f"tlr-matrix-{job}", layout, panels, groups, [x.graph for x in operands], check)


def _diagonals(panels: Sequence[MatrixColumn], is_complex: bool) -> dict[int, np.ndarray]:
    return {lower.index: diagonal_of(lower, is_complex=is_complex) for lower, _ in map(both_halves, panels)}


def _in_order(permutation: np.ndarray, parts: Sequence[dict[int, np.ndarray]], summary: Summary) -> np.ndarray:
    pieces, values = {k: piece for part in parts for k, piece in part.items()}, np.empty(len(permutation))
    values[permutation] = np.concatenate([pieces[k] for k in range(len(pieces))])
    return values


def diagonal(lazy: LazyPanels, permutation: np.ndarray, is_complex: bool) -> da.Array:
    """Of a complex matrix, the real parts and then the imaginary parts."""
    job = tokenize("diagonal", lazy.name)
    name, layer = f"tlr-entries-{job}", Layer(job)
    parts = [
        layer.add((f"tlr-multiply-{job}", g), _diagonals, lazy.group(x), is_complex) for g, x in enumerate(lazy.groups)
    ]
    layer.add((name, 0), _in_order, permutation, parts, TaskRef(lazy.summary))
    return da.Array(layer.on_top_of(name, [lazy.graph]), name, ((len(permutation),),), dtype=np.float64)


def _inner_products(device: Device, first: Sequence[MatrixColumn], second: Sequence[MatrixColumn]) -> list[float]:
    return [inner_product(*_on(device, pair)) for pair in zip(first, second, strict=True)]


def _total(parts: Sequence[Sequence[float]], *summaries: Summary) -> np.float64:
    return np.float64(math.fsum(term for part in parts for term in part))


def trace(first: LazyPanels, second: LazyPanels, device: Device) -> da.Array:
    job = tokenize("trace", first.name, second.name)
    name, layer = f"tlr-trace-{job}", Layer(job)
    parts = [
        layer.add((f"tlr-multiply-{job}", g), _inner_products, device, first.group(group), second.group(group))
        for g, group in enumerate(first.groups)
    ]
    layer.add((name,), _total, parts, TaskRef(first.summary), TaskRef(second.summary))
    return da.Array(layer.on_top_of(name, [first.graph, second.graph]), name, (), dtype=np.float64)

"""The graphs of solves and products. The vectors go to the panels, which stay where they are."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from dask.tokenize import tokenize

from tlrdask.backends import Array, Device, get_backend, on_device, to_host
from tlrdask.graph.layer import Layer, LazyPanels
from tlrdask.linalg.products import Operation, Pass
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.form import PLAIN, Form
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import Panel

_CHUNK_BYTES = 128 * 2**20
_SUMMED_TOGETHER = 4


def columns_per_chunk(layout: Layout) -> int:
    return max(1, _CHUNK_BYTES // (8 * layout.n))


def _enter(operation: Operation, device: Device, layout: Layout, order: np.ndarray, form: Form, x: Array) -> Array:
    return operation.start(get_backend(device), layout, order, form, x)


def _leave(operation: Operation, summary: Summary, order: np.ndarray, form: Form, x: Array, like: Device) -> Array:
    result = operation.finish(summary, order, form, x)
    if like != "cuda":
        return to_host(result)
    backend = get_backend(like)
    result = backend.asarray(result)
    # The caller may read it in a stream of their own, which does not wait for this one.
    backend.xp.cuda.get_current_stream().synchronize()
    return result


def _run(step: Pass, device: Device, summary: Summary, panels: Sequence[Panel], x: Array, opens: bool) -> Array:
    if device == "cuda":
        panels = [panel.map_arrays(get_backend(device).asarray) for panel in panels]
    return step.run(summary, panels, x, opens)


def _sum(terms: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def operate(
    operation: Operation,
    lazy: LazyPanels,
    layout: Layout,
    permutation: np.ndarray,
    device: Device,
    columns: da.Array,
    form: Form = PLAIN,
) -> da.Array:
    """The operation on an (n, k) array with one chunk of rows. Its chunks go through it one behind the other."""
    # Results stay on a GPU only for those who brought their vectors on one.
    like: Device = "cuda" if on_device(columns._meta) else "cpu"
    token = tokenize(operation.name, lazy.name, columns.name, form)
    name, layer = f"tlr-{operation.name}-result-{token}", Layer(token)
    order, summary = layer.hold(f"tlr-permutation-{tokenize(permutation)}", permutation), TaskRef(lazy.summary)
    for chunk in range(columns.numblocks[1]):
        x = TaskRef((columns.name, 0, chunk))
        x = layer.add((f"tlr-vectors-{token}", chunk), _enter, operation, device, layout, order, form, x)
        for step in operation.passes:
            x = add_pass(layer, step, lazy, device, chunk, x)
        layer.add((name, 0, chunk), _leave, operation, summary, order, form, x, like)
    graph = layer.on_top_of(name, [lazy.graph, columns.dask])
    meta = columns._meta.astype(np.float64) if like == "cuda" else np.empty((0, 0))
    rows = operation.oriented(form).shape(layout)[0]
    return da.Array(graph, name, ((rows,), columns.chunks[1]), meta=meta)


def add_pass(layer: Layer, step: Pass, lazy: LazyPanels, device: Device, chunk: int, x: TaskRef) -> TaskRef:
    def add(g: int, x: TaskRef, opens: bool) -> TaskRef:
        key = (f"tlr-{step.name}-{layer.job}", chunk, g)
        return layer.add(key, _run, step, device, TaskRef(lazy.summary), lazy.group(lazy.groups[g]), x, opens)

    groups = range(len(lazy.groups))
    if step.flow != "sum":
        for count, g in enumerate(groups if step.flow == "forward" else reversed(groups)):
            x = add(g, x, count == 0)
        return x
    terms = [add(g, x, True) for g in groups]
    while len(terms) > 1:
        key = (f"tlr-sum-{layer.job}", step.name, chunk, len(terms))
        terms = [
            layer.add((*key, first), _sum, terms[first : first + _SUMMED_TOGETHER])
            for first in range(0, len(terms), _SUMMED_TOGETHER)
        ]
    return terms[0]


def _fact(function: Callable[[Summary], Any], dtype: type, summary: Summary) -> np.ndarray:
    return np.asarray(function(summary), dtype)


def from_summary(
    lazy: LazyPanels, what: str, function: Callable[[Summary], Any], shape: tuple[int, ...], dtype: type
) -> da.Array:
    """A fact about a lazy matrix or factor, as a Dask array of one chunk."""
    name, layer = f"tlr-{what}-{tokenize(lazy.name)}", Layer(lazy.name)
    layer.add((name, *(0,) * len(shape)), _fact, function, dtype, TaskRef(lazy.summary))
    return da.Array(layer.on_top_of(name, [lazy.graph]), name, tuple((size,) for size in shape), dtype=dtype)

"""The graph of A @ B. Each group of panels gathers the tile rows of its own indices, from A and from Bᵀ.

Then row j of each visits the groups, which compress their tiles of column j and of row j.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dask.task_spec import TaskRef

from tlrdask.cluster import link
from tlrdask.compress.column import ColumnPart, CompressSpec, join_column
from tlrdask.compress.product import MatrixRow, ProductSpec, diagonal_panels, product_part, row_piece
from tlrdask.graph.layer import Group, Layer, LazyPanels, collect, group_owner, meter, owners_of
from tlrdask.tiles.panel import Halves, MatrixColumn, MatrixPanel, swapped

Rows = dict[int, MatrixRow]


def _pieces(spec: CompressSpec, rows: Group, panels: list[MatrixColumn], is_transposed: bool, *after: Any) -> Rows:
    panels = [panel.map_arrays(spec.backend.asarray) for panel in panels]
    columns = list(map(swapped, panels)) if is_transposed else panels
    return {i: row_piece(spec, i, columns) for i in rows}


def _rows(pieces: Sequence[Rows]) -> Rows:
    return {i: MatrixRow.joined([piece[i] for piece in pieces]) for i in pieces[0]}


def _row(j: int, of_first: Rows, of_second: Rows) -> tuple[MatrixRow, MatrixRow]:
    return of_first[j], of_second[j]


def _parts(spec: ProductSpec, j: int, own: tuple[MatrixRow, MatrixRow], *rows: Rows) -> Halves[ColumnPart]:
    below = [{i: row for i, row in held.items() if i > j} for held in rows]
    parts = [product_part(spec, j, left, right) for left, right in zip(below, own[::-1], strict=True)]
    for part in parts:
        meter(part.work)
    return Halves(*parts)


def _panel(
    spec: ProductSpec, j: int, own: tuple[MatrixRow, MatrixRow], parts: Sequence[Halves[ColumnPart]]
) -> Halves[MatrixPanel]:
    diagonal = diagonal_panels(spec, j, *own)
    lower = join_column(diagonal.lower, [part.lower for part in parts])
    upper = join_column(diagonal.upper, [part.upper for part in parts])
    return Halves(lower, upper)


def multiply(job: str, first: LazyPanels, second: LazyPanels, spec: CompressSpec) -> LazyPanels:
    layer, groups, owners = Layer(job), first.groups, owners_of(first.groups)
    started = layer.place("start", (0, group_owner(0)), link.register_plugin)
    scaled = layer.add(f"tlr-settle-{job}", ProductSpec.of, spec, TaskRef(first.summary), TaskRef(second.summary))

    def rows_of(operand: LazyPanels, g: int, is_transposed: bool) -> TaskRef:
        pieces = []
        for h, panels in enumerate(operand.groups):
            inputs = spec, groups[g], operand.group(panels), is_transposed, started
            pieces.append(layer.place("share", (0, group_owner(h), g, int(is_transposed)), _pieces, *inputs))
        return layer.place("shard", (0, group_owner(g), int(is_transposed)), _rows, pieces)

    rows = {group_owner(g): (rows_of(first, g, False), rows_of(second, g, True)) for g in range(len(groups))}
    panels = []
    for j in range(spec.layout.tiles):
        own = layer.place("row", (j, owners[j]), _row, j, *rows[owners[j]])
        below = [group_owner(g) for g, group in enumerate(groups) if group[-1] > j]
        parts = [layer.place("step", (j, owner), _parts, scaled, j, own, *rows[owner]) for owner in below]
        panels.append(layer.place("compress", (j, owners[j]), _panel, scaled, j, own, parts))
    return collect(layer, f"tlr-matrix-{job}", spec.layout, panels, groups, [first.graph, second.graph])

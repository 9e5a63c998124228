"""Products and solves, as passes over panels. Vectors are (tiles, right-hand sides, tile size), in tile order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from tlrdask.backends import Array, Backend, backend_of, refuse_masked
from tlrdask.backends.blocks import Blocks, multiply
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.form import Form
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import FactorPanel, MatrixColumn, MatrixPanel, Panel, both_halves, on_diagonal, swapped


def to_tiles(backend: Backend, layout: Layout, permutation: np.ndarray, columns: Array) -> Array:
    """(n, k) in the user's order, as tiled vectors on the device."""
    refuse_masked("the operand", columns)
    columns = backend.asarray(columns)
    if not bool(backend.xp.isfinite(columns).all()):
        raise ValueError("the vectors contain NaN or infinite values; remove or fill them first")
    rows = backend.xp.zeros((layout.tiles * layout.tile_size, columns.shape[1]))
    rows[: layout.n] = columns[backend.asarray(permutation)]
    return backend.xp.ascontiguousarray(rows.reshape(layout.tiles, layout.tile_size, -1).transpose(0, 2, 1))


def from_tiles(layout: Layout, permutation: np.ndarray, x: Array) -> Array:
    backend = backend_of(x)
    columns = backend.xp.empty((layout.n, x.shape[1]))
    columns[backend.asarray(permutation)] = x.transpose(0, 2, 1).reshape(-1, x.shape[1])[: layout.n]
    return columns


def add_low_rank(panel: MatrixPanel | FactorPanel, x: Blocks, out: Blocks, sign: float, transposed: bool) -> None:
    """out[index] += sign · Σ uᵀ v x[tiles], or out[tiles] += sign · vᵀ u x[index]."""
    tiles = panel.tiles
    for run in panel.low_rank.runs:
        if run.u.rows:
            weights = Blocks.matrix(x.backend, run.u.rows, x.rows)
            by_tile, v = weights.row_range(run.starts, run.counts), run.v.row_range(run.starts, run.counts)
            if transposed:
                multiply(weights, run.u, x[panel.index].T)
                multiply(out[tiles], by_tile.T, v, sign, add=True)
            else:
                multiply(by_tile, v, x[tiles].T)
                multiply(out[panel.index], weights.T, run.u, sign, add=True)


def _times_diagonal(lower: MatrixPanel, upper: MatrixPanel, x: Array) -> Array:
    backend = backend_of(x)
    if lower is upper:
        return backend.symmetric(lower.diagonal, x)
    below = backend.triangular(lower.diagonal, x, inverse=False, transposed=False)
    above = backend.triangular(upper.diagonal, x, inverse=False, transposed=True)
    # Both triangles have the diagonal.
    return below + (above - x * upper.diagonal[on_diagonal(upper.diagonal)])


def _multiply_matrix(layout: Layout, panels: Sequence[MatrixColumn], x: Array) -> Array:
    backend = backend_of(x)
    out = backend.xp.zeros(x.shape)
    blocks = Blocks.of(x), Blocks.of(out)
    for lower, upper in map(both_halves, panels):
        k = lower.index
        if len(lower.diagonal):
            out[k, :, : layout.size(k)] += _times_diagonal(lower, upper, x[k, :, : layout.size(k)])
        add_low_rank(upper, *blocks, 1, transposed=False)
        add_low_rank(lower, *blocks, 1, transposed=True)
    return out


def _multiply_factor(panels: Sequence[FactorPanel], x: Array, transposed: bool) -> Array:
    backend = backend_of(x)
    out = backend.xp.zeros(x.shape)
    blocks = Blocks.of(x), Blocks.of(out)
    for panel in panels:
        out[panel.index] += panel.diagonal.apply(x[panel.index], transposed=transposed)
        add_low_rank(panel, *blocks, 1, transposed)
    return out


def _multiply_lower(layout: Layout, panels: Sequence[Panel], x: Array) -> Array:
    return _multiply_factor([lower for lower, _ in map(both_halves, panels)], x, transposed=False)


def _multiply_upper(layout: Layout, panels: Sequence[Panel], x: Array) -> Array:
    return _multiply_factor([upper for _, upper in map(both_halves, panels)], x, transposed=True)


def _solve_lower(layout: Layout, panels: Sequence[Panel], x: Array) -> Array:
    """The paper's Algorithm 7."""
    x = x.copy()
    blocks = Blocks.of(x)
    for panel, _ in map(both_halves, panels):
        add_low_rank(panel, blocks, blocks, -1, transposed=False)
        x[panel.index] = panel.diagonal.apply(x[panel.index], inverse=True)
    return x


def _solve_upper(layout: Layout, panels: Sequence[Panel], x: Array) -> Array:
    x = x.copy()
    blocks = Blocks.of(x)
    for _, panel in map(both_halves, reversed(panels)):
        x[panel.index] = panel.diagonal.apply(x[panel.index], inverse=True, transposed=True)
        add_low_rank(panel, blocks, blocks, -1, transposed=True)
    return x


@dataclass(frozen=True)
class Pass:
    """Work on all the panels that can be cut into groups of them: added up, or chained forward or backward."""

    name: str
    function: Callable[[Layout, Any, Array], Array]
    flow: Literal["sum", "forward", "backward"]
    signed: bool = False
    """Σ is applied first."""
    swaps: bool = False
    """The halves change places, which transposes the matrix."""

    def run(self, summary: Summary, panels: Sequence[Panel], x: Array, opens: bool = True) -> Array:
        """``opens`` is False where x has been through this pass for other panels."""
        if any(summary.order[len(panel.tiles)] != panel.index for panel in panels if isinstance(panel, FactorPanel)):
            raise RuntimeError("part of the factor was lost and recomputed in another pivot order; compute it again")
        if self.signed and opens and summary.signs is not None:
            x = x * backend_of(x).asarray(summary.signs)
        return self.function(summary.layout, list(map(swapped, panels)) if self.swaps else panels, x)


@dataclass(frozen=True)
class Operation:
    name: str
    passes: tuple[Pass, ...]
    power: float
    """Of the storage unit in the result."""
    conjugates: bool = False
    """The operand and the result of a complex matrix."""

    @property
    def H(self) -> Operation:
        """With the conjugate transpose of the matrix."""
        passes = tuple(replace(step, swaps=True) for step in self.passes)
        return replace(self, name=f"{self.name}-adjoint", passes=passes)

    @property
    def T(self) -> Operation:
        """With its transpose."""
        return replace(self.H, name=f"{self.name}-transposed", conjugates=True)

    def oriented(self, form: Form) -> Form:
        """That of the matrix as this operation applies it."""
        return form.T if self.passes[0].swaps else form

    def _conjugates(self, form: Form, *, result: bool) -> bool:
        """The operand, or the result. A flipped matrix's signs are undone on the side of its rows."""
        has_rows_in_result = (self.power > 0) != self.passes[0].swaps
        return self.conjugates != (form.is_flipped and result == has_rows_in_result)

    def start(self, backend: Backend, layout: Layout, permutation: np.ndarray, form: Form, columns: Array) -> Array:
        refuse_masked("the operand", columns)
        conjugate = self._conjugates(form, result=False)
        stored = self.oriented(form).embed(layout, backend.asarray(columns), conjugate=conjugate)
        return to_tiles(backend, layout, permutation, stored)

    def finish(self, summary: Summary, permutation: np.ndarray, form: Form, x: Array) -> Array:
        if self.power < 0 and summary.inertia[2]:
            raise np.linalg.LinAlgError(
                f"the matrix is singular ({summary.inertia[2]} zero pivots), so it has no solve; add a nugget"
            )
        stored = from_tiles(summary.layout, permutation, x) * summary.unit**self.power
        return self.oriented(form).extract(summary.layout, stored, conjugate=self._conjugates(form, result=True))


_FORWARD = Pass("forward", _solve_lower, "forward")
MULTIPLY = Operation("multiply", (Pass("multiply", _multiply_matrix, "sum"),), 1)
SOLVE = Operation("solve", (_FORWARD, Pass("back", _solve_upper, "backward", signed=True)), -1)
APPLY = Operation("apply", (Pass("upper", _multiply_upper, "sum"), Pass("lower", _multiply_lower, "sum", True)), 1)
CORRELATE = Operation("correlate", (Pass("lower", _multiply_lower, "sum"),), 0.5)
WHITEN = Operation("whiten", (_FORWARD,), -0.5)

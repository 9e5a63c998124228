"""Sources of general, rectangular and complex matrices. Construction sees each as one or two symmetric ones."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tlrdask.backends import Array, Backend, backend_of
from tlrdask.compress.column import GLIMPSE
from tlrdask.compress.sources import TAKEN_AS_REAL, Positions, Source, finite_block, returned_block
from tlrdask.tiles.form import Form
from tlrdask.tiles.layout import Layout

_SCALE_SAMPLE = 512
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class KernelEntries:
    """Like the two classes below, it gives a new block of real or complex entries, for the user's indices."""

    kernel: Callable[[Array, Array], Array]
    points: np.ndarray
    nugget: np.ndarray
    diagonal: np.ndarray | None
    """In place of the kernel's own."""

    def __call__(self, backend: Backend, rows: np.ndarray, columns: np.ndarray) -> Array:
        x, y = (backend.asarray(self.points[at]) for at in (rows, columns))
        with np.errstate(divide="ignore", invalid="ignore"):
            values = returned_block(backend, self.kernel(x, y), (len(rows), len(columns)), "the kernel")
        if self.diagonal is not None and self.diagonal.dtype.kind == "c":
            values = values.astype(np.complex128)
        if rows.min() <= columns.max() and columns.min() <= rows.max():
            self._set_diagonal(backend, values, rows, columns)
        return finite_block(backend, values, "the kernel")

    def _set_diagonal(self, backend: Backend, values: Array, rows: np.ndarray, columns: np.ndarray) -> None:
        shared = np.flatnonzero(np.isin(rows, columns))
        if not len(shared):
            return
        which, at_columns = np.nonzero(rows[shared, None] == columns)
        indices = columns[at_columns]
        places = backend.asarray(shared[which] * len(columns) + at_columns)
        flat = values.reshape(-1)
        own = flat[places] if self.diagonal is None else backend.asarray(self.diagonal[indices])
        flat[places] = own + backend.asarray(self.nugget[indices])


@dataclass(frozen=True, eq=False)
class FunctionEntries:
    function: Callable[[np.ndarray, np.ndarray], Array]

    def __call__(self, backend: Backend, rows: np.ndarray, columns: np.ndarray) -> Array:
        origin = "entries(rows, cols)"
        values = returned_block(backend, self.function(rows, columns), (len(rows), len(columns)), origin)
        return finite_block(backend, values, origin)


@dataclass(frozen=True, eq=False)
class ArrayEntries:
    array: Array

    def __call__(self, backend: Backend, rows: np.ndarray, columns: np.ndarray) -> Array:
        holder = backend_of(self.array)
        values = self.array[holder.asarray(rows[:, None]), holder.asarray(columns)]
        return returned_block(backend, values, values.shape, "the array")


Entries = KernelEntries | FunctionEntries | ArrayEntries


def embedded(values: Array, is_flipped: bool) -> Array:
    """The real matrix in which each entry a + ib is the block [[a, −b], [b, a]], or flipped [[a, −b], [−b, −a]]."""
    rows, columns = values.shape
    sign = -1.0 if is_flipped else 1.0
    out = backend_of(values).xp.empty((rows, 2, columns, 2))
    out[:, 0, :, 0] = values.real
    out[:, 1, :, 1] = values.real * sign
    out[:, 1, :, 0] = values.imag * sign
    out[:, 0, :, 1] = values.imag * -1.0
    return out.reshape(2 * rows, 2 * columns)


def points_of_parts(points: np.ndarray) -> np.ndarray:
    """A place for the real and the imaginary part of each row.

    Probes and landmarks skip a repeated point. A tiny step, forward or back at random, makes them choose either part.
    """
    steps = _NUDGE * np.ptp(points, axis=0) * np.random.default_rng(0).choice([-1.0, 1.0], (len(points), 1))
    return np.stack([points, points + steps], axis=1).reshape(-1, points.shape[1])


def _indices(positions: Positions) -> np.ndarray:
    return np.arange(positions.start, positions.stop, positions.step) if isinstance(positions, slice) else positions


@dataclass(frozen=True, eq=False)
class EntrySource(Source):
    """The stored matrix, with its nugget. It is symmetric only if its form says so."""

    layout: Layout
    entries: Entries
    order: np.ndarray
    """The user's index of each row in tile order. A complex row counts once."""
    points: np.ndarray | None
    form: Form
    largest_entry: float | None = None

    @functools.cached_property
    def halves(self) -> tuple[Source, ...]:
        return (Triangle(self, False), Triangle(self, True)) if self.form.is_general else (self,)

    @property
    def is_trusted(self) -> bool:
        return isinstance(self.entries, ArrayEntries)

    def block(self, backend: Backend, rows: Positions, columns: Positions) -> Array:
        rows, columns = _indices(rows), _indices(columns)
        if self.form.is_complex:
            return self._complex_block(backend, rows, columns)
        values = self.entries(backend, self.order[rows], self.order[columns])
        if values.dtype.kind == "c":
            raise TypeError(f"the matrix has complex entries, {TAKEN_AS_REAL}")
        return values

    def _complex_block(self, backend: Backend, rows: np.ndarray, columns: np.ndarray) -> Array:
        """Each entry is evaluated once, for all of its four places."""
        i, at_rows = np.unique(rows // 2, return_inverse=True)
        j, at_columns = np.unique(columns // 2, return_inverse=True)
        values = embedded(self.entries(backend, self.order[i], self.order[j]), self.form.is_flipped)
        for axis, wanted in enumerate((2 * at_rows + rows % 2, 2 * at_columns + columns % 2)):
            if not np.array_equal(wanted, np.arange(values.shape[axis])):
                values = backend.xp.take(values, backend.asarray(wanted), axis=axis)
        return backend.xp.ascontiguousarray(values)

    def largest(self, backend: Backend) -> float:
        return super().largest(backend) if self.largest_entry is None else self.largest_entry


class Triangle(Source):
    """The symmetric matrix that has the lower triangle of another, or of its transpose."""

    def __init__(self, whole: Source, is_transposed: bool) -> None:
        self.layout = whole.layout
        self.points = whole.points
        self._whole = whole
        self._is_transposed = is_transposed

    @property
    def is_trusted(self) -> bool:
        return self._whole.is_trusted

    def block(self, backend: Backend, rows: Positions, columns: Positions) -> Array:
        i, j = _indices(rows), _indices(columns)
        is_below, is_above = i.min() > j.max(), i.max() < j.min()
        if is_below or is_above:
            is_direct = is_below != self._is_transposed
            values = self._whole.block(backend, i, j) if is_direct else self._whole.block(backend, j, i).T
            return backend.xp.ascontiguousarray(values)
        direct = self._whole.block(backend, i, j)
        mirror = (direct if np.array_equal(i, j) else self._whole.block(backend, j, i)).T
        takes_direct = backend.asarray((i[:, None] > j) != self._is_transposed)
        return backend.xp.ascontiguousarray(backend.xp.where(takes_direct, direct, mirror))


class Rectangle(Triangle):
    """[[0, B], [Bᵀ, 0]]. The kernel is called only between a row's point and a column's, where the user expects it."""

    def __init__(self, whole: Source, split: int, *, rows_come_first: bool) -> None:
        """``split`` is the first tile of the second side."""
        super().__init__(whole, rows_come_first)
        self._split = split

    def diagonal_tile(self, backend: Backend, index: int, stride: int = 1) -> Array:
        """Construction learns a cluster's scale and range from this. The nearest tile tells them here."""
        low, high = self.boxes
        centres = (low + high) / 2
        nearest = self._split + int(np.linalg.norm(centres[self._split :] - centres[index], axis=1).argmin())
        span = self.layout.span(index)
        return self.block(backend, slice(span.start, span.stop, stride), self.layout.span(nearest))

    def largest(self, backend: Backend) -> float:
        edge = self._split * self.layout.tile_size
        sides = (0, edge - 1), (edge, self.layout.n - 1)
        first, second = (np.unique(np.linspace(*ends, _SCALE_SAMPLE).astype(np.int64)) for ends in sides)
        spread = float(backend.xp.abs(self.block(backend, first, second)).max())
        near = (self.diagonal_tile(backend, k, GLIMPSE) for k in range(self._split))
        return max(spread, *(float(backend.xp.abs(values).max()) for values in near))

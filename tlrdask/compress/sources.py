"""Where the entries of a matrix come from. Rows and columns are positions in tile order."""

from __future__ import annotations

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from tlrdask.backends import Array, Backend, backend_of, on_device, refuse_masked
from tlrdask.backends.blocks import Blocks, copy, covariance, multiply
from tlrdask.backends.matern import radial_of
from tlrdask.compress.landmarks import Landmarks
from tlrdask.kernels import Exponential, Gaussian, Matern, Sum
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.payload import Shared

Positions = slice | np.ndarray
_SCALE_SAMPLE = 512
SHORT_RANGE = 1e-3
"""A kernel has a short range where most entries within one cluster are below this share of the largest."""


class Picks(NamedTuple):
    """Sets of positions, one behind the other."""

    positions: np.ndarray
    counts: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    def sets(self) -> list[np.ndarray]:
        return np.split(self.positions, self.starts[1:])


class Source(Shared, ABC):
    layout: Layout
    points: np.ndarray | None
    """In tile order."""

    @abstractmethod
    def block(self, backend: Backend, rows: Positions, columns: Positions) -> Array:
        """A new float64 array of the entries, without any nugget."""

    def rows(self, backend: Backend, rows: np.ndarray, counts: np.ndarray, tiles: np.ndarray, scale: float) -> Array:
        """``scale`` times the entries of so many of these rows in each of these tile columns, as one padded stack."""
        stack, ends = backend.empty((len(rows), self.layout.tile_size), np.float64), np.append(0, np.cumsum(counts))
        # One call for each run of rows in the same tile column.
        for first, last in itertools.pairwise([*np.flatnonzero(np.diff(tiles, prepend=-1)), len(tiles)]):
            run = slice(ends[first], ends[last])
            values = self.block(backend, rows[run], self.layout.span(tiles[first]))
            copy(Blocks.of(stack[run], backend), Blocks.of(values, backend), scale)
            if values.shape[1] < stack.shape[1]:
                stack[run, values.shape[1] :] = 0.0
        return stack

    def blocks(self, backend: Backend, rows: Picks, columns: Picks, scale: float) -> Blocks:
        """``scale`` times the entries where each set of rows meets its set of columns."""
        out = Blocks.empty(backend, rows.counts, columns.counts)
        for at, (i, j) in enumerate(zip(rows.sets(), columns.sets(), strict=True)):
            copy(out[[at]], Blocks.of(self.block(backend, i, j), backend), scale)
        return out

    def diagonal_tile(self, backend: Backend, index: int, stride: int = 1) -> Array:
        """Or every so many of its rows."""
        span = self.layout.span(index)
        return self.block(backend, slice(span.start, span.stop, stride), span)

    @property
    def is_trusted(self) -> bool:
        """Known to be symmetric and finite."""
        return False

    def largest(self, backend: Backend) -> float:
        """The largest entry in magnitude, as far as the diagonal and an even sample show it."""
        n = self.layout.n
        spread = np.unique(np.linspace(0, n - 1, _SCALE_SAMPLE).astype(np.int64))
        runs: list[Positions] = [slice(start, min(start + 128, n)) for start in range(0, n, 128)]
        return max(float(backend.xp.abs(self.block(backend, run, run)).max()) for run in [spread, *runs])

    def bounds(self, gaps: np.ndarray) -> np.ndarray | None:
        """The largest entry between points at least these gaps apart along each axis, where that is known."""
        return None

    def hidden_bounds(self, index: int, gaps: np.ndarray) -> np.ndarray:
        """As `bounds`, for the known terms whose range is so short beside this cluster that others hide them."""
        return np.zeros(len(gaps))

    @property
    def length_scales(self) -> np.ndarray | None:
        """For each axis, if the entries are known to be a smooth function of the distance in these."""
        return None

    @functools.cached_property
    def points_by_tile(self) -> np.ndarray:
        """(tiles, axes, tile size). Copies of the last point fill the last tile."""
        assert self.points is not None
        points = np.pad(self.points, ((0, -self.layout.n % self.layout.tile_size), (0, 0)), "edge")
        return np.ascontiguousarray(points.reshape(self.layout.tiles, self.layout.tile_size, -1).transpose(0, 2, 1))

    def landmarks(self, clusters: np.ndarray, pivots: np.ndarray) -> Picks:
        """The points of each cluster at which its tiles are checked: the required ones, and so many pivots."""
        assert self.points is not None
        known: dict[int, Landmarks] = self.__dict__.setdefault("_landmarks", {})
        chosen = []
        for cluster, count in zip(clusters.tolist(), pivots.tolist(), strict=True):
            span = self.layout.span(cluster)
            if cluster not in known:
                known[cluster] = Landmarks.of(self.points[span], self.length_scales)
            order, required = known[cluster]
            # In rising order, they are gathered faster.
            chosen.append(span.start + np.sort(order[: required + count]))
        return Picks(np.concatenate(chosen), np.array([len(points) for points in chosen]))

    @functools.cached_property
    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper corner of each tile's points."""
        assert self.points is not None
        starts = np.arange(0, self.layout.n, self.layout.tile_size)
        return np.minimum.reduceat(self.points, starts), np.maximum.reduceat(self.points, starts)


@dataclass(frozen=True, eq=False)
class KernelSource(Source):
    layout: Layout
    kernel: Callable[[Array, Array], Array]
    points: np.ndarray
    nugget: np.ndarray

    @property
    def terms(self) -> tuple[Callable[[Array, Array], Array], ...]:
        return self.kernel.terms if type(self.kernel) is Sum else (self.kernel,)

    @property
    def is_trusted(self) -> bool:
        # By exact type: a subclass may compute anything.
        return all(type(term) in (Matern, Exponential, Gaussian) for term in self.terms)

    def block(self, backend: Backend, rows: Positions, columns: Positions) -> Array:
        x, y = self.points[rows], self.points[columns]
        if self.is_trusted:
            return self.kernel(backend.asarray(x), backend.asarray(y))
        # Copies, since other tasks share the points and the kernel may write to its arguments.
        values = self.kernel(backend.asarray(x.copy()), backend.asarray(y.copy()))
        return checked_block(backend, values, (len(x), len(y)), "the kernel")

    def rows(self, backend: Backend, rows: np.ndarray, counts: np.ndarray, tiles: np.ndarray, scale: float) -> Array:
        if not self.is_trusted:
            return super().rows(backend, rows, counts, tiles, scale)
        m, starts, first = self.layout.tile_size, np.cumsum(counts) - counts, tiles.min()
        stack, sizes = backend.empty((len(rows), m), np.float64), np.minimum(self.layout.n - tiles * m, m)
        out = Blocks.of(stack, backend).row_range(starts, counts)
        x = self._points_of(backend, Picks(rows, counts))
        y = Blocks.of(backend.asarray(self.points_by_tile[first : tiles.max() + 1]), backend)[tiles - first]
        self._evaluate(out, x, y.column_range(0, sizes), scale)
        if sizes.min() < m:
            multiply(out.column_range(sizes, m - sizes), out.column_range(0, 0), out.column_range(0, m - sizes))
        return stack

    def blocks(self, backend: Backend, rows: Picks, columns: Picks, scale: float) -> Blocks:
        if not self.is_trusted:
            return super().blocks(backend, rows, columns, scale)
        out = Blocks.empty(backend, rows.counts, columns.counts)
        self._evaluate(out, self._points_of(backend, rows), self._points_of(backend, columns), scale)
        return out

    def _points_of(self, backend: Backend, picks: Picks) -> Blocks:
        """A block for each set, with a row for each axis."""
        points = backend.asarray(self.points[picks.positions].T.copy())
        return Blocks.of(points, backend).column_range(picks.starts, picks.counts)

    def lower_triangle(self, backend: Backend, index: int, scale: float) -> Array:
        """``scale`` times a built-in kernel's diagonal tile, packed, and without any nugget."""
        rows, points = np.arange(self.layout.size(index)), Blocks.of(backend.asarray(self.points_by_tile[index]))
        packed = backend.xp.empty(len(rows) * (len(rows) + 1) // 2)
        out = Blocks.of(packed[None]).column_range(np.cumsum(rows), rows + 1)
        self._evaluate(out, points.column_range(rows, 1), points.column_range(0, rows + 1), scale)
        return packed

    def _evaluate(self, out: Blocks, x: Blocks, y: Blocks, scale: float) -> None:
        for at, term in enumerate(self._materns):
            radial = radial_of(out.backend, term.nu, term.variance * scale, np.full(x.rows, term.length_scale))
            covariance(out, x, y, radial, add=at > 0)

    @property
    def _materns(self) -> tuple[Matern, ...]:
        return cast("tuple[Matern, ...]", self.terms) if self.is_trusted else ()

    @property
    def length_scales(self) -> np.ndarray | None:
        scales = [np.full(self.points.shape[1], term.length_scale) for term in self._materns]
        return scales[0] if scales and all(np.ptp(np.log(own) - np.log(scales[0])) < 0.1 for own in scales) else None

    def diagonal_tile(self, backend: Backend, index: int, stride: int = 1) -> Array:
        tile = super().diagonal_tile(backend, index, stride)
        tile.reshape(-1)[:: tile.shape[1] + stride] += backend.asarray(self.nugget[self.layout.span(index)][::stride])
        return tile

    def largest(self, backend: Backend) -> float:
        if self.is_trusted:
            variance = float(self.kernel(self.points[:1], self.points[:1])[0, 0])
            return max(float(np.abs(variance + self.nugget).max()), variance)
        return super().largest(backend) + float(np.abs(self.nugget).max())

    def bounds(self, gaps: np.ndarray) -> np.ndarray | None:
        return self.kernel(np.zeros((1, gaps.shape[1])), gaps)[0] if self.is_trusted else None

    def hidden_bounds(self, index: int, gaps: np.ndarray) -> np.ndarray:
        total, own, origin = np.zeros(len(gaps)), self.points[self.layout.span(index)], np.zeros((1, gaps.shape[1]))
        for term in self._materns:
            if np.median(term(own[::8], own[4::8])) <= SHORT_RANGE * term(origin, origin)[0, 0]:
                total += term(origin, gaps)[0]
        return total


@dataclass(frozen=True, eq=False)
class FunctionSource(Source):
    layout: Layout
    entries: Callable[[np.ndarray, np.ndarray], Array]
    permutation: np.ndarray
    points: np.ndarray | None

    def block(self, backend: Backend, rows: Positions, columns: Positions) -> Array:
        i, j = self.permutation[rows].copy(), self.permutation[columns].copy()
        return checked_block(backend, self.entries(i, j), (len(i), len(j)), "entries(rows, cols)")


@dataclass(frozen=True, eq=False)
class ArraySource(Source):
    """An array in memory, which has been checked."""

    layout: Layout
    array: Array
    permutation: np.ndarray | None
    largest_entry: float
    points: None = None

    @property
    def is_trusted(self) -> bool:
        return True

    def block(self, backend: Backend, rows: Positions, columns: Positions) -> Array:
        if self.permutation is not None:
            rows, columns = self.permutation[rows], self.permutation[columns]
        holder = backend_of(self.array)
        if isinstance(columns, np.ndarray):
            columns = holder.asarray(columns)
        if isinstance(rows, np.ndarray):
            rows = holder.asarray(rows if isinstance(columns, slice) else rows[:, None])
        return backend.asarray(self.array[rows, columns]).astype(np.float64, order="C")

    def largest(self, backend: Backend) -> float:
        return self.largest_entry


def checked_block(backend: Backend, values: Any, shape: tuple[int, ...], origin: str) -> Array:
    refuse_masked(origin, values)
    values = values if on_device(values) else np.asarray(values)
    if values.shape != shape:
        raise ValueError(
            f"{origin} returned shape {values.shape} for {shape[0]} rows and {shape[1]} columns; "
            f"it must return the whole block, of shape {shape}"
        )
    if values.dtype.kind not in "fiub":
        raise TypeError(f"{origin} returned {values.dtype} values; only real symmetric matrices are supported")
    values = backend.asarray(values).astype(np.float64, order="C")
    if not bool(backend.xp.isfinite(values).all()):
        raise ValueError(
            f"{origin} returned NaN or infinite values; every entry must be finite, also between coincident points"
        )
    return values


def check_symmetric(asymmetry: float, largest: float, tol: float, layout: Layout, epsilon: float) -> None:
    """Allow the difference between mirrored entries that rounding explains, or that the tolerance hides."""
    if asymmetry > max(64 * epsilon * largest, tol / layout.tile_size**0.5):
        raise ValueError(
            f"the matrix is not symmetric: mirrored entries differ by {asymmetry:.3g}, where the largest is "
            f"{largest:.3g}. If that is rounding, use (A + A.T) / 2."
        )

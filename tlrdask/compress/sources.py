"""Where the entries of a matrix come from. Rows and columns are positions in tile order."""

from __future__ import annotations

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tlrdask.backends import Array, Backend, backend_of, on_device, refuse_masked
from tlrdask.backends.blocks import Blocks, copy, multiply
from tlrdask.backends.threads import caller
from tlrdask.compress.expansion import Expansion, Term, expand
from tlrdask.compress.landmarks import Landmarks, pivots_of
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.payload import Shared

Positions = slice | np.ndarray
_SCALE_SAMPLE = 512
_RANGE_SAMPLE = 1024
SHORT_RANGE = 1e-3
"""A kernel has a short range where most entries within one cluster are below this share of the largest."""
_SEPARATION = 0.25
"""The gap, in diameters, from which two clusters are separated."""
TAKEN_AS_REAL = (
    "where real ones were expected. For a complex matrix, return a complex array for every block, also for a single "
    "entry where the matrix is made; or pass symmetric=False."
)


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
    def halves(self) -> tuple[Source, ...]:
        """The symmetric matrices that are stored for it."""
        return (self,)

    @property
    def is_trusted(self) -> bool:
        """Known to be symmetric and finite."""
        return False

    @property
    def is_definite(self) -> bool:
        """Known to be a covariance with no negative entry, and one variance but for the nugget."""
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
        """As `bounds`, for the known terms that samples could miss in this cluster's tiles."""
        return np.zeros(len(gaps))

    @property
    def length_scales(self) -> np.ndarray | None:
        """For each axis, if the entries are known to be a smooth function of the distance in these."""
        return None

    @property
    def features(self) -> np.ndarray:
        """The points as the entries see them. All geometry is in these."""
        assert self.points is not None
        return self.points

    @property
    def units(self) -> np.ndarray:
        """For each axis, the length that counts as one."""
        return np.ones(self.features.shape[1])

    def separations(self, index: int, units: np.ndarray) -> np.ndarray:
        """For each cluster, whether it is well apart from this one, in these units. Clusters without extent are."""
        low, high = self.boxes
        gaps = np.maximum(0.0, np.maximum(low - high[index], low[index] - high))
        diameters = np.linalg.norm((high - low) / units, axis=1)
        return np.linalg.norm(gaps / units, axis=1) >= _SEPARATION * np.maximum(diameters, diameters[index])

    @functools.cached_property
    def points_by_tile(self) -> np.ndarray:
        """(tiles, axes, tile size). Copies of the last point fill the last tile."""
        points = np.pad(self.features, ((0, -self.layout.n % self.layout.tile_size), (0, 0)), "edge")
        return np.ascontiguousarray(points.reshape(self.layout.tiles, self.layout.tile_size, -1).transpose(0, 2, 1))

    def landmarks(self, clusters: np.ndarray, pivots: np.ndarray) -> Picks:
        """The points of each cluster at which its tiles are checked: the required ones, and so many pivots."""
        known: dict[int, Landmarks] = self.__dict__.setdefault("_landmarks", {})
        chosen = []
        for cluster, count in zip(clusters.tolist(), pivots.tolist(), strict=True):
            if cluster not in known:
                # One for each thread, since the next clusters will be asked for too.
                later = (other for other in range(cluster + 1, self.layout.tiles) if other not in known)
                known |= self._find_landmarks([cluster, *itertools.islice(later, caller.threads - 1)])
            order, required = known[cluster]
            # In rising order, they are gathered faster.
            chosen.append(cluster * self.layout.tile_size + np.sort(order[: required + count]))
        return Picks(np.concatenate(chosen), np.array([len(points) for points in chosen]))

    def _find_landmarks(self, clusters: list[int]) -> dict[int, Landmarks]:
        scales = self.length_scales
        return {
            cluster: Landmarks.of(self.features[self.layout.span(cluster)], pivots, is_smooth=scales is not None)
            for cluster, pivots in zip(clusters, pivots_of(self.points_by_tile[clusters], scales), strict=True)
        }

    @functools.cached_property
    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper corner of each tile's points."""
        starts = np.arange(0, self.layout.n, self.layout.tile_size)
        return np.minimum.reduceat(self.features, starts), np.maximum.reduceat(self.features, starts)


@dataclass(frozen=True, eq=False)
class KernelSource(Source):
    layout: Layout
    kernel: Callable[[Array, Array], Array]
    points: np.ndarray
    nugget: np.ndarray

    @functools.cached_property
    def expansion(self) -> Expansion | None:
        """None if only the kernel itself can give the entries."""
        return self._written_out and self._written_out.tabulated()

    @functools.cached_property
    def _written_out(self) -> Expansion | None:
        return expand(self.kernel, self.points)

    @property
    def is_trusted(self) -> bool:
        return self.expansion is not None

    @property
    def is_definite(self) -> bool:
        return self.expansion is not None and not self.expansion.has_users_function

    @property
    def features(self) -> np.ndarray:
        return self._written_out.features if self._written_out else self.points

    @property
    def units(self) -> np.ndarray:
        if (scales := self.length_scales) is not None:
            return scales
        return self._written_out.scales if self._written_out else super().units

    @property
    def length_scales(self) -> np.ndarray | None:
        return self.expansion.factors[0].scales if self.expansion and self.expansion.is_radial else None

    def block(self, backend: Backend, rows: Positions, columns: Positions) -> Array:
        if self.expansion:
            x, y = (backend.asarray(self.features[at].T.copy()) for at in (rows, columns))
            out = backend.xp.empty((x.shape[1], y.shape[1]))
            self.expansion.evaluate(Blocks.of(out), Blocks.of(x), Blocks.of(y))
            return out
        x, y = self.points[rows], self.points[columns]
        # Copies, since other tasks share the points and the kernel may write to its arguments.
        values = self.kernel(backend.asarray(x.copy()), backend.asarray(y.copy()))
        return checked_block(backend, values, (len(x), len(y)), "the kernel")

    def rows(self, backend: Backend, rows: np.ndarray, counts: np.ndarray, tiles: np.ndarray, scale: float) -> Array:
        if not self.expansion:
            return super().rows(backend, rows, counts, tiles, scale)
        m, starts, first = self.layout.tile_size, np.cumsum(counts) - counts, tiles.min()
        stack, sizes = backend.empty((len(rows), m), np.float64), np.minimum(self.layout.n - tiles * m, m)
        out = Blocks.of(stack, backend).row_range(starts, counts)
        x = self._points_of(backend, Picks(rows, counts))
        y = Blocks.of(backend.asarray(self.points_by_tile[first : tiles.max() + 1]), backend)[tiles - first]
        self.expansion.evaluate(out, x, y.column_range(0, sizes), scale)
        if sizes.min() < m:
            multiply(out.column_range(sizes, m - sizes), out.column_range(0, 0), out.column_range(0, m - sizes))
        return stack

    def blocks(self, backend: Backend, rows: Picks, columns: Picks, scale: float) -> Blocks:
        if not self.expansion:
            return super().blocks(backend, rows, columns, scale)
        out = Blocks.empty(backend, rows.counts, columns.counts)
        self.expansion.evaluate(out, self._points_of(backend, rows), self._points_of(backend, columns), scale)
        return out

    def _points_of(self, backend: Backend, picks: Picks) -> Blocks:
        """A block for each set, with a row for each axis."""
        points = backend.asarray(self.features[picks.positions].T.copy())
        return Blocks.of(points, backend).column_range(picks.starts, picks.counts)

    def lower_triangle(self, backend: Backend, index: int, scale: float) -> Array:
        """``scale`` times a built-in kernel's diagonal tile, packed, and without any nugget."""
        assert self.expansion
        rows, points = np.arange(self.layout.size(index)), Blocks.of(backend.asarray(self.points_by_tile[index]))
        packed = backend.xp.empty(len(rows) * (len(rows) + 1) // 2)
        out = Blocks.of(packed[None]).column_range(np.cumsum(rows), rows + 1)
        self.expansion.evaluate(out, points.column_range(rows, 1), points.column_range(0, rows + 1), scale)
        return packed

    def diagonal_tile(self, backend: Backend, index: int, stride: int = 1) -> Array:
        tile = super().diagonal_tile(backend, index, stride)
        tile.reshape(-1)[:: tile.shape[1] + stride] += backend.asarray(self.nugget[self.layout.span(index)][::stride])
        return tile

    def largest(self, backend: Backend) -> float:
        if self.is_definite:
            variance = float(self.kernel(self.points[:1], self.points[:1])[0, 0])
            return max(float(np.abs(variance + self.nugget).max()), variance)
        return super().largest(backend) + float(np.abs(self.nugget).max())

    def bounds(self, gaps: np.ndarray) -> np.ndarray | None:
        return np.sum([term.bounds(gaps) for term in self.expansion.terms], axis=0) if self.expansion else None

    def hidden_bounds(self, index: int, gaps: np.ndarray) -> np.ndarray:
        total = np.zeros(len(gaps))
        for term in self.expansion.terms if self.expansion else ():
            bounds = term.bounds(gaps)
            total += bounds * (self._has_short_range(term, index) | self._has_crease(term, index))
            total += self._roughness(term, index, gaps)
        return total

    def _has_short_range(self, term: Term, index: int) -> bool:
        own = self.features[self.layout.span(index)]
        first, second = np.random.default_rng(0).integers(len(own), size=(2, _RANGE_SAMPLE))
        gaps = own[first] - own[second]
        correlations = np.prod([factor.bounds(gaps) for factor in term.factors if not factor.radial], axis=0)
        return bool(np.median(correlations) <= SHORT_RANGE)

    def _has_crease(self, term: Term, index: int) -> np.ndarray:
        """A rough factor in time has a crease wherever two times meet, however far apart the places are."""
        has_crease = np.zeros(self.layout.tiles, bool)
        for factor in term.factors if self.length_scales is None else ():
            if not factor.is_gaussian:
                has_crease |= ~self.separations(index, factor.scales)
        return has_crease

    def _roughness(self, term: Term, index: int, gaps: np.ndarray) -> np.ndarray:
        """The size of any kink or bump that a user's function has at the distances in each tile."""
        low, high = self.boxes
        spans = np.maximum(high - low[index], high[index] - low)
        total = np.zeros(len(gaps))
        for factor in term.factors:
            if factor.profile:
                others = [other.bounds(gaps) for other in term.factors if other is not factor]
                roughness = factor.profile.roughness_between(factor.squared(gaps), factor.squared(spans))
                total += term.variance * np.prod(others, axis=0) * roughness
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
    values = returned_block(backend, values, shape, origin)
    if values.dtype.kind == "c":
        raise TypeError(f"{origin} returned complex values, {TAKEN_AS_REAL}")
    return finite_block(backend, values, origin)


def returned_block(backend: Backend, values: Any, shape: tuple[int, ...], origin: str) -> Array:
    """A copy on the device, in float64 or complex128."""
    refuse_masked(origin, values)
    values = values if on_device(values) else np.asarray(values)
    if values.shape != shape:
        raise ValueError(
            f"{origin} returned shape {values.shape} for {shape[0]} rows and {shape[1]} columns; "
            f"it must return the whole block, of shape {shape}"
        )
    if values.dtype.kind not in "fiubc":
        raise TypeError(f"{origin} returned {values.dtype} values; it must return numbers")
    return backend.asarray(values).astype(np.complex128 if values.dtype.kind == "c" else np.float64, order="C")


def finite_block(backend: Backend, values: Array, origin: str) -> Array:
    if not bool(backend.xp.isfinite(values).all()):
        raise ValueError(
            f"{origin} returned NaN or infinite values; every entry must be finite, also between coincident points. "
            "For a kernel that is singular there, give from_kernel the diagonal."
        )
    return values


def check_symmetric(asymmetry: float, largest: float, tol: float, layout: Layout, epsilon: float) -> None:
    """Allow the difference between mirrored entries that rounding explains, or that the tolerance hides."""
    if asymmetry > max(64 * epsilon * largest, tol / layout.tile_size**0.5):
        raise ValueError(
            f"the matrix is not symmetric: mirrored entries differ by {asymmetry:.3g}, where the largest is "
            f"{largest:.3g}. If that is rounding, use (A + A.T) / 2. Otherwise pass symmetric=False, and factor it "
            "with lu. A collocation matrix with a symmetric kernel becomes symmetric if each row is multiplied by the "
            "area of its panel. A complex matrix may be symmetric or Hermitian."
        )

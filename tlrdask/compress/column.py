"""Construction: a source's tile columns as panels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlrdask.backends import Array, Backend, Device, get_backend
from tlrdask.backends.blocks import Blocks
from tlrdask.compress.lists import listed
from tlrdask.compress.sources import Source, check_symmetric
from tlrdask.compress.tolerance import RELATIVE_TOL, Demand, Sample, demand_of, sample_source, tol_and_unit
from tlrdask.linalg.accuracy import EPSILON, Accuracy, choose_unit
from tlrdask.linalg.ara import compress_dense
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.low_rank import LowRankTiles, Terms
from tlrdask.tiles.panel import MatrixPanel, padded
from tlrdask.tiles.work import Work

Tile = tuple[Array, Array]

# The factor inherits the matrix's error and adds its own, so the matrix gets the smaller part of the tolerance.
_MATRIX_SHARE = 0.5
_HOST_BATCH = 4


@dataclass(frozen=True)
class CompressSpec:
    """How to compress. `scaled` fills in what depends on the entries."""

    layout: Layout
    device: Device
    tol: float | None
    mixed: bool
    sampled: bool
    workspace: int
    unit: float = 1.0
    demand: Demand | None = None
    """What a default ``tol`` follows."""

    @property
    def backend(self) -> Backend:
        return get_backend(self.device)

    @property
    def tolerance(self) -> float:
        assert self.tol is not None
        return self.tol

    @property
    def allowed_asymmetry(self) -> float:
        """A matrix that is hard to resolve is no less symmetric for that."""
        return self.tolerance if self.demand is None else max(self.tolerance, RELATIVE_TOL * self.demand.typical)

    def with_samples(self, samples: Sequence[Sample]) -> CompressSpec:
        return replace(self, demand=demand_of(samples, self.layout.tile_size))

    def for_source(self, source: Source) -> CompressSpec:
        spec = self.with_samples([sample_source(source, self.backend)]) if self.tol is None else self
        return spec.scaled(source.largest(self.backend))

    def scaled(self, largest: float) -> CompressSpec:
        if self.tol is not None:
            return replace(self, unit=choose_unit(self.tol, largest))
        assert self.demand is not None
        tol, unit = tol_and_unit(self.demand, largest)
        return replace(self, tol=tol, unit=unit)

    def accuracy(self, norm: float) -> Accuracy:
        return Accuracy(self.tolerance / self.unit, norm, self.layout.tile_size, self.mixed, _MATRIX_SHARE)


def compress_column(source: Source, spec: CompressSpec, index: int) -> MatrixPanel:
    backend, layout, work = spec.backend, spec.layout, Work()
    with work.phase("compress"):
        diagonal = source.diagonal_tile(backend, index)
        if not source.is_trusted:
            _check_column(source, spec, index, diagonal)
        diagonal *= 1 / spec.unit
        work.count("entries", diagonal.size)
        norm = diagonal_norm(spec, diagonal)
        found = _without_evaluating(source, spec, index, diagonal, norm, work)
        whole = [i for i in range(index + 1, layout.tiles) if i not in found]
        step = _HOST_BATCH if spec.device == "cpu" else max(1, spec.workspace // (32 * layout.tile_size**2))
        for batch in (whole[start : start + step] for start in range(0, len(whole), step)):
            tiles = [_whole_tile(source, spec, index, i) for i in batch]
            found.update(zip(batch, compress_tiles(spec, tiles, norm, (index, batch[0])), strict=True))
            work.count("entries", sum(layout.size(i) for i in batch) * layout.tile_size)
        return assemble(spec, index, backend.pack(diagonal), norm, [found[i] for i in sorted(found)], work)


def diagonal_norm(spec: CompressSpec, tile: Array) -> float:
    """A huge diagonal entry puts no rounding into other entries, so it counts only as far as it raises no threshold."""
    xp = spec.backend.xp
    magnitudes = xp.ascontiguousarray(xp.abs(tile))
    diagonal = magnitudes.diagonal().copy()
    ordinary = diagonal.min() if spec.demand is None else 0.0
    harmless = spec.tolerance / spec.unit / (128 * EPSILON)
    magnitudes.reshape(-1)[:: len(tile) + 1] = xp.minimum(diagonal, xp.maximum(ordinary, harmless))
    return float(magnitudes.sum(axis=1).max())


def compress_tiles(spec: CompressSpec, tiles: Sequence[Array], norm: float, seed: Sequence[int]) -> list[Tile]:
    """Whole tiles, in storage units. ``norm`` is that of their column's diagonal tile."""
    backend = spec.backend
    squares = backend.xp.stack([tile.ravel() @ tile.ravel() for tile in tiles])
    accuracy = spec.accuracy(max(norm, float(squares.max()) ** 0.5))
    return list(zip(*map(listed, compress_dense(Blocks.of(backend.xp.stack(tiles)), accuracy, seed)), strict=True))


def assemble(
    spec: CompressSpec, index: int, packed: Array, norm: float, tiles: Sequence[Tile], work: Work
) -> MatrixPanel:
    backend = spec.backend
    low_rank = LowRankTiles.empty(backend, spec.layout.tile_size)
    if tiles:
        u, v = zip(*tiles, strict=True)
        terms = Terms(backend.xp.concatenate(u), backend.xp.concatenate(v), np.array([len(side) for side in u]))
        weights = terms.weights
        norm = max(norm, float(weights.max(initial=0.0)))
        limit = spec.accuracy(norm).single_limit()
        low_rank = LowRankTiles.split(terms.run.tiles(slice(None)), weights, limit, spec.layout.tile_size)
    return MatrixPanel(index, packed, low_rank, spec.unit, spec.tolerance, norm, work)


def _whole_tile(source: Source, spec: CompressSpec, index: int, other: int) -> Array:
    tile = source.block(spec.backend, spec.layout.span(index), spec.layout.span(other))
    tile *= 1 / spec.unit
    return padded(tile, spec.layout.tile_size)


def _without_evaluating(
    source: Source, spec: CompressSpec, index: int, diagonal: Array, norm: float, work: Work
) -> dict[int, Tile]:
    """The tiles that are provably negligible, and those that a verified sample captures."""
    if source.points is None or not spec.sampled or index == spec.layout.tiles - 1:
        return {}
    (low, high), m, accuracy = source.boxes, spec.layout.tile_size, spec.accuracy(norm)
    below = np.arange(index + 1, spec.layout.tiles)
    gaps = np.maximum(0.0, np.maximum(low[below] - high[index], low[index] - high[below]))
    bounds, negligible_entry = source.bounds(gaps), accuracy.cutoffs[0] * spec.unit / m
    negligible = np.zeros(len(below), bool) if bounds is None else bounds <= negligible_entry
    nothing = spec.backend.xp.empty((0, m))
    found = dict.fromkeys(below[negligible].tolist(), (nothing, nothing))
    if spec.device != "cpu":
        return found  # A GPU evaluates a whole tile faster than the host could choose its samples.
    from tlrdask.compress import cross

    eligible = below[cross.separated(source, index, gaps, diagonal, negligible_entry) & ~negligible].tolist()
    sampled, evaluated = cross.compress_sampled(source, index, eligible, accuracy, spec.unit)
    work.count("entries", evaluated)
    if sampled and not source.is_trusted:
        # Nothing says that a user's function is smooth, so one tile of each column is checked entry by entry.
        audited = int(np.random.default_rng(index).choice(list(sampled)))
        u, v = sampled[audited]
        work.count("entries", m * m)
        error = np.linalg.norm(_whole_tile(source, spec, index, audited) - u.T @ v)
        if error > 4 * accuracy.cutoffs[len(u)] * np.sqrt(1 + len(u) / 4):
            return found
    work.count("sampled_tiles", len(sampled))
    return found | sampled


def _check_column(source: Source, spec: CompressSpec, index: int, diagonal: Array) -> None:
    """Compare the diagonal tile, and a sample of the entries below it, with their mirror images."""
    backend, span, n = spec.backend, spec.layout.span(index), spec.layout.n
    rng = np.random.default_rng(index)
    rows, columns = rng.integers(span.start, span.stop, 16), rng.integers(span.start, n, 48)
    sample, mirrored = source.block(backend, rows, columns), source.block(backend, columns, rows)
    with np.errstate(over="ignore"):
        is_single = bool((sample.astype(np.float32) == sample).all())
    epsilon = float(np.finfo(np.float32).eps) if is_single else EPSILON
    for block, mirror in ((diagonal, diagonal), (sample, mirrored)):
        asymmetry, largest = (float(backend.xp.abs(x).max()) for x in (block - mirror.T, block))
        check_symmetric(asymmetry, largest, spec.allowed_asymmetry, spec.layout, epsilon)

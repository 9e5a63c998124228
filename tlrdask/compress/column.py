"""Construction: a source's tile columns as panels, whole or in parts that are built apart and joined."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlrdask.backends import Array, Backend, Device, get_backend
from tlrdask.backends.blocks import ALL, Blocks, multiply
from tlrdask.compress.cross import Cross, no_terms
from tlrdask.compress.sources import SHORT_RANGE, KernelSource, Source, check_symmetric
from tlrdask.compress.tolerance import RELATIVE_TOL, Demand, Sample, demand_of, sample_source, tol_and_unit
from tlrdask.linalg.accuracy import EPSILON, Accuracy, choose_unit, tile_share
from tlrdask.linalg.ara import compress_dense
from tlrdask.linalg.batching import taking_workspace
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.low_rank import LowRankTiles, NewTerms, Pairs
from tlrdask.tiles.panel import MatrixPanel
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.work import Work

_HOST_WHOLE_BYTES, _HOST_SAMPLED_ROWS = 2**23, 2**16
_SMALLEST_SAMPLED = 128
GLIMPSE = 16
"""Every so many rows of the diagonal tile tell the tiles below it enough."""
_DISTANT = 1.75
"""The way between the centres of distant clusters, in diameters."""
_WITNESSES = 8
# The factor inherits the matrix's error and adds its own, so the matrix gets the smaller part of the tolerance.
_MATRIX_SHARE = 0.5
_SMALLEST_NORM = 2.0**-420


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
    split: int = 0
    """In a rectangular matrix, the first tile of the second side. Only tiles between the two sides have terms."""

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
        if self.split:
            # It has no eigenvalues to resolve.
            return replace(self, demand=Demand(np.inf, 0.0)).scaled(source.largest(self.backend))
        spec = self.with_samples([sample_source(source, self.backend)]) if self.tol is None else self
        return spec.scaled(source.largest(self.backend))

    def scaled(self, largest: float) -> CompressSpec:
        if self.tol is not None:
            return replace(self, unit=choose_unit(self.tol, largest))
        assert self.demand is not None
        tol, unit = tol_and_unit(self.demand, largest)
        return replace(self, tol=tol, unit=unit)

    def accuracy(self, norm: float) -> Accuracy:
        if norm and max(norm, self.tolerance / self.unit) < _SMALLEST_NORM:
            raise ValueError(
                "some entries of the matrix are 1e150 times others, whose squares then underflow. If a huge nugget "
                "marks a missing observation, leave that point out, or use a nugget such as 1e30."
            )
        share = _MATRIX_SHARE * tile_share(self.layout.tiles)
        return Accuracy(self.tolerance / self.unit, norm, self.layout.tile_size, self.mixed, share)


@dataclass(frozen=True, eq=False)
class ColumnPart(Payload):
    """Some of the tiles below the diagonal of a `MatrixPanel`."""

    tiles: np.ndarray
    low_rank: LowRankTiles
    norm: float
    """The weight of their largest term, or about the norm of the diagonal tile if that is more."""
    work: Work

    @classmethod
    def of(cls, spec: CompressSpec, tiles: np.ndarray, found: Pairs, work: Work) -> ColumnPart:
        """A copy, with the small terms in float32."""
        backend, terms = spec.backend, found.each_term()
        squares = backend.empty((2, len(terms.u.address), 1, 1), np.float64)
        for out, side in zip(squares, terms, strict=True):
            multiply(Blocks.of(out, backend), side, side.T)
        weights = np.sqrt(backend.to_host(squares)).prod(axis=0).ravel()
        low_rank = LowRankTiles.split(found, weights, spec.accuracy(0.0).single_limit(), spec.layout.tile_size)
        return cls(tiles, low_rank, float(weights.max(initial=0.0)), work)


def compress_column(source: Source, spec: CompressSpec, index: int) -> MatrixPanel:
    below = np.arange(index + 1, spec.layout.tiles)
    if spec.split:
        positions = np.flatnonzero((index < spec.split) & (below >= spec.split))
        part = compress_part(source, spec, index, below[positions])
        low_rank = part.low_rank.spread(positions, len(below))
        return MatrixPanel(index, spec.backend.xp.empty(0), low_rank, spec.unit, spec.tolerance, part.norm, part.work)
    return join_column(compress_diagonal(source, spec, index), [compress_part(source, spec, index, below)])


def compress_diagonal(source: Source, spec: CompressSpec, index: int) -> MatrixPanel:
    """The panel, as yet without the tiles below its diagonal."""
    backend, size, work = spec.backend, spec.layout.size(index), Work()
    with taking_workspace(backend, spec.workspace), work.phase("compress"):
        if isinstance(source, KernelSource) and source.is_trusted:
            packed = source.lower_triangle(backend, index, 1 / spec.unit)
            magnitudes = packed if source.is_definite else backend.xp.abs(packed)
            beside = backend.symmetric(magnitudes, backend.asarray(np.ones((1, size))))[0]
            places = backend.asarray(np.cumsum(np.arange(1, size + 1)) - 1)
            variances = packed[places]
            packed[places] = diagonal = variances + backend.asarray(source.nugget[spec.layout.span(index)] / spec.unit)
            norm = _norm(spec, beside - backend.xp.abs(variances), backend.xp.abs(diagonal))
            work.count("entries", packed.size)
        else:
            tile = source.diagonal_tile(backend, index)
            if not source.is_trusted:
                _check_column(source, spec, index, tile)
            tile *= 1 / spec.unit
            packed, norm = backend.pack(tile), diagonal_norm(spec, tile)
            work.count("entries", tile.size)
    nothing = LowRankTiles.empty(backend, spec.layout.tile_size)
    return MatrixPanel(index, packed, nothing, spec.unit, spec.tolerance, norm, work)


def compress_part(source: Source, spec: CompressSpec, index: int, tiles: np.ndarray) -> ColumnPart:
    """Any of the tiles below the diagonal, in rising order. Which others go with a tile changes only its rounding."""
    backend, m, work = spec.backend, spec.layout.tile_size, Work()
    with taking_workspace(backend, spec.workspace) as workspace, work.phase("compress"):
        found, done = no_terms(backend, len(tiles), m), np.zeros(len(tiles), bool)
        if not len(tiles):
            return ColumnPart.of(spec, tiles, found, work)
        glimpse = source.diagonal_tile(backend, index, GLIMPSE) * (1 / spec.unit)
        norm = diagonal_norm(spec, glimpse, GLIMPSE)
        work.count("entries", glimpse.size)
        if source.points is not None and spec.sampled:
            cross = Cross(source, backend, index, spec.accuracy(norm), spec.unit, work)
            found, done = _without_evaluating(cross, spec, tiles, backend.to_host(glimpse), workspace)
        most = _HOST_WHOLE_BYTES if spec.device == "cpu" else workspace // 4
        for batch in _batches(~done, most // (8 * m * m)):
            whole = _whole_tiles(source, spec, index, tiles[batch], work)
            found = found.replaced(batch, compress_tiles(spec, whole, norm, (index,)))
        part = ColumnPart.of(spec, tiles, found, work)
        return replace(part, norm=max(part.norm, norm))


def join_column(diagonal: MatrixPanel, parts: Sequence[ColumnPart]) -> MatrixPanel:
    """The panel with its parts, which between them have each tile once, in any order."""
    low_rank = parts[0].low_rank if parts else diagonal.low_rank
    if len(parts) > 1:
        gathered, first, count = [], diagonal.index + 1, sum(len(part.tiles) for part in parts)
        for runs in zip(*(part.low_rank.runs for part in parts), strict=True):
            tiles = Pairs(*(side.none_for(count) for side in runs[0].tiles(ALL)))
            for part, run in zip(parts, runs, strict=True):
                tiles = tiles.replaced(part.tiles - first, run.tiles(ALL))
            gathered.append(NewTerms(tiles, tiles.u.rows))
        low_rank = LowRankTiles.gathered(gathered, low_rank.double.u.shape[1])
    norm, work = max([diagonal.norm, *(part.norm for part in parts)]), sum((x.work for x in parts), diagonal.work)
    return replace(diagonal, low_rank=low_rank, norm=norm, work=work)


def diagonal_norm(spec: CompressSpec, rows: Array, stride: int = 1) -> float:
    """Of a diagonal tile, from every so many of its rows."""
    magnitudes = spec.backend.xp.ascontiguousarray(spec.backend.xp.abs(rows))
    diagonal = magnitudes.reshape(-1)[:: rows.shape[1] + stride]
    own, diagonal[...] = diagonal.copy(), 0.0
    return _norm(spec, magnitudes.sum(axis=1), own)


def _norm(spec: CompressSpec, beside: Array, diagonal: Array) -> float:
    """A huge diagonal entry puts no rounding into other entries, so it counts only as far as it raises no threshold."""
    xp, ordinary = spec.backend.xp, diagonal.min() if spec.demand is None else 0.0
    harmless = spec.tolerance / spec.unit / (128 * EPSILON)
    return float((beside + xp.minimum(diagonal, xp.maximum(ordinary, harmless))).max())


def compress_tiles(spec: CompressSpec, tiles: Array, norm: float, seed: Sequence[int]) -> Pairs:
    """Whole tiles along an array's first axis, in storage units. ``norm`` is that of their column's diagonal tile."""
    squares = spec.backend.squared_norms(tiles.reshape(-1, tiles.shape[2])).reshape(len(tiles), -1).sum(axis=1)
    return compress_dense(Blocks.of(tiles), spec.accuracy(max(norm, float(squares.max()) ** 0.5)), seed)


def _batches(mask: np.ndarray, most: int) -> Iterator[np.ndarray]:
    if len(chosen := np.flatnonzero(mask)):
        yield from np.array_split(chosen, -(-len(chosen) // max(1, most)))


def _whole_tiles(source: Source, spec: CompressSpec, index: int, tiles: np.ndarray, work: Work) -> Array:
    m = spec.layout.tile_size
    work.count("entries", len(tiles) * m * m)
    rows = np.tile(np.arange(index * m, (index + 1) * m), len(tiles))
    return source.rows(spec.backend, rows, np.full(len(tiles), m), tiles, 1 / spec.unit).reshape(-1, m, m)


def _without_evaluating(
    cross: Cross, spec: CompressSpec, tiles: np.ndarray, glimpse: np.ndarray, workspace: int
) -> tuple[Pairs, np.ndarray]:
    """The tiles that are provably negligible or that probes capture, and a mask of them."""
    source, index, m = cross.source, cross.index, spec.layout.tile_size
    (low, high), negligible_entry = source.boxes, cross.accuracy.cutoffs[0] * spec.unit / m
    gaps = np.maximum(0.0, np.maximum(low - high[index], low[index] - high))
    bounds, found = source.bounds(gaps), no_terms(spec.backend, len(gaps), m)
    done, wanted = np.zeros((2, len(gaps)), bool)
    wanted[tiles] = True
    if bounds is not None:
        done = bounds <= negligible_entry
    magnitudes = np.abs(glimpse[:, 4::8])
    # Where most entries within one cluster are negligible, probes could miss what lies between two.
    if m < _SMALLEST_SAMPLED or (magnitudes <= SHORT_RANGE * magnitudes.max()).mean() >= 0.5:
        return found.select(tiles), done[tiles]
    eligible = ~done & (source.hidden_bounds(index, gaps) <= negligible_entry) & (np.arange(len(gaps)) > index)
    eligible[: spec.split] = False
    is_separated = source.separations(index, source.units)
    if source.length_scales is None:
        eligible &= is_separated & gaps.any(axis=1)
    distant = np.zeros(len(gaps), bool)
    if not source.is_trusted:
        eligible[-1] &= spec.layout.n % m == 0
        # A smooth kernel gets smoother with distance. One that is rough far away may graze any other tile unseen. So
        # every part of the column looks at some distant tiles, whether or not they are its own.
        centres = (low + high) / 2 / source.units
        diameter = np.linalg.norm((high - low)[index] / source.units)
        distant = eligible & (np.linalg.norm(centres - centres[index], axis=1) > _DISTANT * diameter)
        wanted[np.random.default_rng(index).permutation(np.flatnonzero(distant))[:_WITNESSES]] = True
    sampled = np.zeros(len(gaps), bool)
    most = _HOST_SAMPLED_ROWS // m if spec.device == "cpu" else workspace // (8 * m * m)
    for batch in _batches(eligible & wanted, most):
        terms, sampled[batch] = cross.compress(batch)
        found = found.replaced(batch, terms)
    if not source.is_trusted and ((distant & wanted & ~sampled).any() or _fails_audit(cross, spec, found, sampled)):
        sampled[:] = False
    cross.work.count("sampled_tiles", int(sampled[tiles].sum()))
    return found.select(tiles), (done | sampled)[tiles]


def _fails_audit(cross: Cross, spec: CompressSpec, found: Pairs, sampled: np.ndarray) -> bool:
    """Nothing says that a user's function is smooth, so one of the sampled tiles is checked entry by entry."""
    if not sampled.any():
        return False
    audited = np.random.default_rng(cross.index).choice(np.flatnonzero(sampled), 1)
    (u, v), error = found.select(audited), _whole_tiles(cross.source, spec, cross.index, audited, cross.work)
    multiply(Blocks.of(error), u.T, v, -1.0, add=True)
    rank = u.rows[0]
    return not spec.backend.squared_norms(error[0]).sum() <= 16 * cross.accuracy.cutoffs[rank] ** 2 * (1 + rank / 4)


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

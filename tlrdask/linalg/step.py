"""The column step: compress each S = A_ik − Σⱼ L_ij Σⱼ L_kjᵀ by ARA, and solve for L_ik = S G_k⁻ᵀ Σ_k.

    ┌──────────────────────────────────────────────┐
    └─> sample ─> reduce ─> orthogonalize ─> rebatch ─> project ─> trsm

Each stage takes a `Sweep` and returns a new one, so stages can be tasks of their own or run together in one.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tlrdask.backends import Array
from tlrdask.linalg import pivoting
from tlrdask.linalg.accuracy import SPARE_SAMPLES
from tlrdask.linalg.batching import Candidate, Chooser
from tlrdask.linalg.schur import Links, Update
from tlrdask.linalg.spec import FactorSpec
from tlrdask.tiles.low_rank import LowRankTiles, Unsplit
from tlrdask.tiles.panel import Diagonal, MatrixPanel, padded
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.shard import CurrentRow, Row, Shard
from tlrdask.tiles.work import Work

_OVERSAMPLING = SPARE_SAMPLES + 2
# Bases are projected in stacks of about this many vectors: enough for GEMM, few enough for the cache.
_PROJECTED_TOGETHER = 256
# How far a tile may exceed the norm that its column's tails were sized for.
_OVERSIZE = 16.0


@dataclass(frozen=True, slots=True, eq=False)
class Progress(Payload):
    """A tile that has started ARA."""

    links: Links
    basis: Array
    drawn: int
    """How many rows of Ω it has used."""

    @property
    def nbytes(self) -> int:
        return self.basis.nbytes + sum(cores.nbytes for cores in self.links.values())


@dataclass(frozen=True, eq=False)
class Sweep(Payload):
    """Where the tiles of one shard and column stand. Dictionaries are by tile row."""

    versions: tuple[int, int]
    waiting: tuple[int, ...]
    batch: tuple[int, ...] = ()
    unconverged: dict[int, Progress] = field(default_factory=dict)
    samples: dict[int, list[Array]] = field(default_factory=dict)
    """A part for each precision, until `reduce` leaves their sum."""
    converged: dict[int, Progress] = field(default_factory=dict)
    compressed: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    rounds: tuple[tuple[int, int, int], ...] = ()
    """For each round: the size of its batch, how many of those were stragglers, how many stayed unconverged."""
    work: Work = field(default_factory=Work)


class Step:
    """The stages, for the tiles ``rows`` of a shard in the pivot's column. What they do is counted in ``work``."""

    def __init__(
        self,
        spec: FactorSpec,
        chooser: Chooser,
        current: CurrentRow,
        panel: MatrixPanel,
        shard: Shard,
        rows: Sequence[int],
    ) -> None:
        self._spec, self._chooser, self._backend = spec, chooser, spec.backend
        self._current, self._panel, self._shard, self._rows = current, panel, shard, tuple(rows)
        self._accuracy = spec.accuracy(panel)
        double = current.row.oversized or any(shard.rows[i].oversized for i in rows)
        self._update = Update(self._backend, current, double)
        # The matrix's tails were sized for its own tolerance.
        self._matrix_in_single = spec.mixed and spec.tol_for(panel) >= panel.tol
        self.work = Work()

    def resume(self, sweep: Sweep | None) -> Sweep:
        """The sweep if it was made from these very inputs, or else a new one: cores do not fit a recomputed row."""
        versions = (self._current.version, self._shard.version)
        if sweep is not None and sweep.versions == versions:
            return sweep
        return self.rebatch(Sweep(versions, self._rows))

    def _locate(self, i: int) -> tuple[LowRankTiles, int, bool]:
        """Where the matrix keeps tile (i, k): the strip, the position in it, and whether u lies on row i."""
        k, own = self._current.index, self._shard.rows[i].panel
        if i > k or own is None:
            return self._panel.low_rank, i - k - 1, False
        return own.low_rank, k - i - 1, True

    def _matrix_tile(self, i: int) -> list[tuple[Array, Array]]:
        """A_ik as a sum of uᵀ v with u on row i: its head, and its tail where float32 products are accurate enough."""
        low_rank, position, as_stored = self._locate(i)
        parts = low_rank.tile_parts(position) if self._matrix_in_single else [low_rank.tile(position)]
        if self._matrix_in_single:
            # Summed from the smallest term up, the tail leaves far less rounding noise for ARA to mistake for rank.
            parts[1] = parts[1][0][::-1].copy(), parts[1][1][::-1].copy()
        return [(u, v) if as_stored else (v, u) for u, v in parts if len(u)]

    @functools.cached_property
    def _guesses(self) -> dict[int, int]:
        """The rank of A_ik, which that of S is close to."""
        places = {i: self._locate(i) for i in self._rows}
        return {
            i: int(low_rank.double.counts[at] + low_rank.single.counts[at]) for i, (low_rank, at, _) in places.items()
        }

    def _draw(self, i: int, progress: Progress | None) -> slice:
        """The rows of Ω for a tile's next round. They depend on its own history alone."""
        if progress is None or not progress.drawn:
            return slice(0, -(-(self._guesses[i] + _OVERSAMPLING) // 4) * 4)
        return slice(progress.drawn, progress.drawn + max(self._spec.block_size, len(progress.basis) // 16 * 4))

    def _candidate(self, i: int, progress: Progress | None) -> Candidate:
        draw, m = self._draw(i, progress), self._spec.layout.tile_size
        ranks = self._shard.rows[i].low_rank.ranks
        samples, terms = draw.stop - draw.start, int(ranks.sum())
        held = progress.nbytes if progress else 8 * int(ranks @ self._current.row.low_rank.ranks)
        rank = len(progress.basis) if progress else self._guesses[i]
        return Candidate(i, rank, held + 8 * samples * (4 * m + terms), 2.0 * samples * terms * m)

    def sample(self, sweep: Sweep) -> Sweep:
        """The parts of Ω Sᵀ, each (samples, tile size), for every tile of the batch."""
        if not sweep.batch or sweep.samples:
            return sweep
        unconverged, samples = dict(sweep.unconverged), {}
        draws = {i: self._draw(i, unconverged.get(i)) for i in sweep.batch}
        with self.work.phase("cores") as phase:
            nothing = self._backend.xp.empty((0, self._spec.layout.tile_size))
            for i in sweep.batch:
                if i not in unconverged:
                    unconverged[i] = Progress(self._update.link(self._shard.rows[i].low_rank, phase), nothing, 0)
        with self.work.phase("sample") as phase:
            most = max(draw.stop for draw in draws.values())
            omega, *sketch = self._current.sketch(self._spec.seed, most, self._update.double)
            for i, draw in draws.items():
                row, links = self._shard.rows[i].low_rank, unconverged[i].links
                update = self._update.sample(row, links, [part[:, draw] for part in sketch], phase)
                own = [self._backend.inner(v, omega[draw]).T @ u for u, v in self._matrix_tile(i)]
                samples[i] = self._differences(own, update, draw.stop - draw.start)
                phase.flops += 4 * self._guesses[i] * omega[draw].size
        return replace(sweep, unconverged=unconverged, samples=samples)

    def reduce(self, sweep: Sweep) -> Sweep:
        """Ω Sᵀ, in float64."""
        with self.work.phase("reduce"):
            return replace(sweep, samples={i: [_total(parts)] for i, parts in sweep.samples.items()})

    def _differences(self, own: Sequence[Array], update: Sequence[Array], vectors: int) -> list[Array]:
        """Products with A_ik less those with its update, as one part for each precision. It overwrites them."""
        parts = {part.dtype: part for part in own}
        for part in update:
            if part.dtype in parts:
                parts[part.dtype] -= part
            else:
                parts[part.dtype] = -part
        return list(parts.values()) or [self._backend.xp.zeros((vectors, self._spec.layout.tile_size))]

    def orthogonalize(self, sweep: Sweep) -> Sweep:
        """Extend each basis Q by its new samples. A tile has converged when enough of them were already in its span."""
        if not sweep.samples:
            return sweep
        unconverged, converged = dict(sweep.unconverged), dict(sweep.converged)
        before = [unconverged.pop(i) for i in sweep.samples]
        samples = [parts[0] for parts in sweep.samples.values()]
        with self.work.phase("orthogonalize") as phase:
            ranks = [max(self._guesses[i], len(tile.basis)) for i, tile in zip(sweep.samples, before, strict=True)]
            bases, spares = self._backend.extend(
                [tile.basis for tile in before], samples, self._accuracy.residuals[ranks]
            )
            for i, tile, drawn, basis, spare in zip(sweep.samples, before, samples, bases, spares, strict=True):
                finished = spare >= SPARE_SAMPLES or len(basis) >= self._spec.layout.size(i)
                (converged if finished else unconverged)[i] = Progress(tile.links, basis, tile.drawn + len(drawn))
                phase.flops += drawn.size * (2 * len(drawn) + 8 * len(tile.basis))
        stragglers = sum(tile.drawn > 0 for tile in before)
        self.work.count("batches")
        self.work.count("rounds", len(before))
        self.work.count("rebatched_tiles", sum(not sweep.unconverged[i].drawn for i in unconverged))
        rounds = (*sweep.rounds, (len(before), stragglers, len(unconverged)))
        return replace(sweep, batch=(), samples={}, unconverged=unconverged, converged=converged, rounds=rounds)

    def rebatch(self, sweep: Sweep) -> Sweep:
        """Ask for the next batch."""
        if sweep.batch or not (sweep.waiting or sweep.unconverged):
            return sweep
        if sum(tile.nbytes for tile in sweep.converged.values()) > self._spec.workspace:
            sweep = self._compress(sweep)
        unconverged = [self._candidate(i, tile) for i, tile in sweep.unconverged.items()]
        waiting = [self._candidate(i, None) for i in sweep.waiting]
        batch = tuple(self._chooser.choose(len(sweep.rounds), unconverged, waiting))
        return replace(sweep, batch=batch, waiting=tuple(i for i in sweep.waiting if i not in batch))

    def project(self, sweep: Sweep) -> Sweep:
        """Run the rounds that are left, however many, and then compress every tile."""
        while (sweep := self.rebatch(sweep)).batch:
            sweep = self.orthogonalize(self.reduce(self.sample(sweep)))
        return self._compress(sweep)

    def _compress(self, sweep: Sweep) -> Sweep:
        """S ≈ Qᵀ (Q S), recompressed to the tolerance, for each converged tile."""
        if not sweep.converged:
            return sweep
        rows, projections = sorted(sweep.converged), []
        bases = [sweep.converged[i].basis for i in rows]
        with self.work.phase("project") as phase:
            for group in _groups(rows, [len(basis) for basis in bases]):
                tiles = [
                    (self._shard.rows[i].low_rank, sweep.converged[i].links, sweep.converged[i].basis) for i in group
                ]
                update, stop = self._update.project(tiles, phase), 0
                for i, (_, _, basis) in zip(group, tiles, strict=True):
                    start, stop = stop, stop + len(basis)
                    own = [self._backend.inner(u, basis).T @ v for u, v in self._matrix_tile(i)]
                    projections.append(
                        _total(self._differences(own, [part[start:stop] for part in update], len(basis)))
                    )
                    phase.flops += 4 * self._guesses[i] * basis.size
        with self.work.phase("recompress") as phase:
            compressed = self._backend.truncate(bases, projections, self._accuracy.cutoffs)
            phase.flops = sum(3 * basis.size * len(basis) for basis in bases)
        return replace(sweep, converged={}, compressed=sweep.compressed | dict(zip(rows, compressed, strict=True)))

    def trsm(self, sweep: Sweep, diagonal: Diagonal) -> tuple[Shard, Sweep]:
        """Turn every v into Σ G⁻¹ v with one solve, and add the tiles to their rows. The shard has no other rows."""
        sweep, shard, rows = self.project(sweep), self._shard, {}
        if self._rows:
            with self.work.phase("trsm") as phase:
                u, sides = zip(*(sweep.compressed[i] for i in self._rows), strict=True)
                v = self._backend.xp.concatenate(sides)
                v = diagonal.apply(v, inverse=True) if len(v) else v
                if diagonal.signs is not None:
                    v *= padded(self._backend.asarray(diagonal.signs[None].astype(np.float64)), v.shape[1])
                terms = Unsplit(u, [v], np.array([len(side) for side in u], np.int64))
                phase.flops = v.size * diagonal.size
            with self.work.phase("store"):
                rows = self._store(terms, diagonal)
        if self._spec.pivot:
            with self.work.phase("pivot") as phase:
                rows = {i: pivoting.downdated(row, phase) for i, row in rows.items()}
        order, signs = np.append(shard.order, self._current.index), (*shard.signs, diagonal.signs)
        return Shard(rows, order, signs, self._current.lineage_after(shard.lineage, diagonal)), sweep

    def _store(self, terms: Unsplit, diagonal: Diagonal) -> dict[int, Row]:
        column = terms.split(self._accuracy.single_limit(diagonal.norm))
        oversized = set(np.repeat(self._rows, terms.counts)[terms.weights > _OVERSIZE * diagonal.norm].tolist())
        rows = {}
        for position, i in enumerate(self._rows):
            row = self._shard.rows[i]
            low_rank = row.low_rank.appended(self._backend, column.tile_parts(position))
            rows[i] = Row(low_rank, row.oversized or i in oversized, row.panel, row.remainder)
        return rows


def _total(parts: Sequence[Array]) -> Array:
    return parts[0] + parts[1] if len(parts) > 1 else parts[0].astype(np.float64, copy=False)


def _groups(rows: Sequence[int], sizes: Sequence[int]) -> Iterator[list[int]]:
    group: list[int] = []
    total = 0
    for i, size in zip(rows, sizes, strict=True):
        group.append(i)
        total += size
        if total >= _PROJECTED_TOGETHER:
            yield group
            group, total = [], 0
    if group:
        yield group

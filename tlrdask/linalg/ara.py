"""Adaptive randomized approximation (ARA) of a batch of tiles: the paper's Algorithm 1, batched as in its Algorithm 5.

    ┌──────────────────────────────────────────────┐
    └─> sample ─> reduce ─> orthogonalize ─> rebatch ─> project

Each stage takes an `AraState` and returns a new one, so stages can be tasks of their own or run together in one.
A tile's samples depend on its own history alone, so batching changes only rounding.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tlrdask.backends.blocks import ALL, Blocks, Selection
from tlrdask.linalg.accuracy import SPARE_SAMPLES, Accuracy
from tlrdask.linalg.batching import Candidates, Chooser, Policy
from tlrdask.linalg.expressions import Couplings, DenseTiles, Expression, total
from tlrdask.linalg.orthogonal import extend, truncate
from tlrdask.tiles.low_rank import Pairs
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.work import Work

WAITING, UNCONVERGED, CONVERGED, COMPRESSED = range(4)
_NO_TILES = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class AraState(Payload):
    """Where each tile of an expression stands."""

    origin: tuple[int, ...]
    """Tells the inputs that it was made from."""
    stages: np.ndarray
    drawn: np.ndarray
    """How many rows of Ω each tile has used."""
    ranks: np.ndarray
    batch: np.ndarray = field(default_factory=lambda: _NO_TILES)
    offered: np.ndarray = field(default_factory=lambda: _NO_TILES)
    """Where the chooser is asked ahead: the waiting tiles that it would have next."""
    couplings: Couplings = ()
    samples: tuple[Blocks, ...] = ()
    """Of the batch: a part for each precision, until `Ara.reduce` leaves their sum."""
    bases: Blocks | None = None
    tiles: Pairs | None = None
    """The result."""
    rounds: tuple[tuple[int, int, int], ...] = ()
    """For each round: the size of its batch, how many of those were stragglers, how many stayed unconverged."""
    work: Work = field(default_factory=Work)

    @property
    def nbytes(self) -> int:
        return sum(held.nbytes for held in (*self.couplings, *self.samples, self.bases, *(self.tiles or ())) if held)

    def selection(self, tiles: np.ndarray) -> Selection:
        return ALL if len(tiles) == len(self.stages) else tiles

    def with_blocks(self, known: Blocks | None, tiles: Selection, new: Blocks) -> Blocks:
        return new if tiles is ALL else (known or new.none_for(len(self.stages))).replaced(tiles, new)


@dataclass(frozen=True)
class Ara:
    """The stages, for one expression. What they do is counted in ``work``."""

    expression: Expression
    accuracy: Accuracy
    chooser: Chooser
    workspace: int
    block_size: int = 16
    spare_samples: int = SPARE_SAMPLES
    """A basis is complete once this many of a round's samples add nothing to it."""
    work: Work = field(default_factory=Work)
    waits: bool = False
    """The host waits for a device to end each round. So rounds are larger, and the chooser is asked while they run."""
    hints: np.ndarray | None = None
    """Ranks that the first round is ready for, besides the expression's guesses."""

    def start(self, origin: tuple[int, ...] = ()) -> AraState:
        stages, drawn, ranks = np.zeros((3, len(self.expression.guesses)), np.int64)
        return self.rebatch(AraState(origin, stages, drawn, ranks))

    def _draws(self, state: AraState, tiles: Selection) -> np.ndarray:
        """How many samples each tile's next round takes."""
        expected = self.expression.guesses if self.hints is None else np.maximum(self.expression.guesses, self.hints)
        first = expected[tiles] + (self.spare_samples + 2)
        if not state.rounds:
            return first
        later = np.maximum(self.block_size, state.ranks[tiles] // 16 * 4)
        return np.where(state.drawn[tiles], 2 * later if self.waits else later, first)

    def _costs(self, tiles: Selection, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expression's, with the bytes of a copy of the vectors, and of their Gram matrices and factors."""
        nbytes, flops = self.expression.costs(tiles, vectors)
        return nbytes + 8 * vectors * (self.accuracy.tile_size + 7 * vectors), flops

    def sample(self, state: AraState) -> AraState:
        """The parts of Ω Sᵀ, for every tile of the batch."""
        if not len(state.batch) or state.samples:
            return state
        batch, couplings = state.selection(state.batch), state.couplings
        with self.work.phase("cores"):
            if len(fresh := state.batch[state.drawn[batch] == 0]):
                tiles = state.selection(fresh)
                made = self.expression.couple(tiles)
                known: Sequence[Blocks | None] = couplings or [None] * len(made)
                couplings = tuple(state.with_blocks(old, tiles, new) for old, new in zip(known, made, strict=True))
        with self.work.phase("sample"):
            own = tuple(piece[batch] for piece in couplings)
            samples = self.expression.sample(batch, own, state.drawn[batch], self._draws(state, batch))
        offered = _NO_TILES
        if self.waits and len(waiting := np.setdiff1d((state.stages == WAITING).nonzero()[0], state.batch)):
            offered = self.chooser.choose(len(state.rounds) + 1, self.candidates(state, waiting))
        return state.changed(couplings=couplings, samples=tuple(samples), offered=offered)

    def reduce(self, state: AraState, *, overwrite: bool = False) -> AraState:
        """Ω Sᵀ, in float64. The parts may be overwritten unless they are the result of a task."""
        with self.work.phase("reduce"):
            return state.changed(samples=(total(state.samples, overwrite=overwrite),)) if state.samples else state

    def orthogonalize(self, state: AraState) -> AraState:
        """batchOrthog extends each basis Q by its samples. getConvergedTiles finds those with enough to spare."""
        if not state.samples:
            return state
        (samples,), batch = state.samples, state.selection(state.batch)
        stages, drawn, ranks = state.stages.copy(), state.drawn.copy(), state.ranks.copy()
        with self.work.phase("orthogonalize"):
            known = state.bases[batch] if state.bases else samples.top(ranks[batch])
            cutoffs = self.accuracy.residuals[np.maximum(self.expression.guesses[batch], known.rows)]
            bases, spares = extend(known, samples, cutoffs)
        unconverged = (spares < self.spare_samples) & (bases.rows < self.accuracy.tile_size)
        stragglers = drawn[batch] > 0
        stages[batch], ranks[batch] = CONVERGED - unconverged, bases.rows
        drawn[batch] += samples.rows
        self.work.count("batches")
        self.work.count("rounds", len(spares))
        self.work.count("rebatched_tiles", int(np.count_nonzero(unconverged & ~stragglers)))
        facts = len(spares), int(np.count_nonzero(stragglers)), int(np.count_nonzero(unconverged))
        bases, rounds = state.with_blocks(state.bases, batch, bases), (*state.rounds, facts)
        return state.changed(
            stages=stages, drawn=drawn, ranks=ranks, batch=_NO_TILES, samples=(), bases=bases, rounds=rounds
        )

    def rebatch(self, state: AraState) -> AraState:
        """updateSubset: ask for the next batch."""
        if len(state.batch) or not np.count_nonzero(state.stages < CONVERGED):
            return state
        chooser, tiles = self.chooser, (state.stages < CONVERGED).nonzero()[0]
        if self.waits:
            # The device is idle, so nobody is asked: the stragglers take their room from what was offered.
            chooser = Policy(self.workspace, chooser.top_up)
            tiles = np.union1d((state.stages == UNCONVERGED).nonzero()[0], state.offered) if state.rounds else tiles
        candidates = self.candidates(state, tiles)
        batch = chooser.choose(len(state.rounds), candidates)
        if state.rounds:
            needed = candidates.nbytes[tiles.searchsorted(batch)].sum()
            if needed + self._held(state, state.stages == CONVERGED) > self.workspace:
                state = self._compress(state)
        return state.changed(batch=batch)

    def candidates(self, state: AraState, tiles: np.ndarray) -> Candidates:
        started, chosen = state.stages[tiles] == UNCONVERGED, state.selection(tiles)
        nbytes, flops = self._costs(chosen, self._draws(state, chosen))
        if not state.rounds:
            return Candidates(tiles, started, self.expression.guesses[chosen], nbytes, flops)
        ranks = np.where(started, state.ranks[chosen], self.expression.guesses[chosen])
        # A straggler's basis is copied as it grows.
        return Candidates(tiles, started, ranks, nbytes + 16 * self.accuracy.tile_size * state.drawn[chosen], flops)

    def _held(self, state: AraState, tiles: np.ndarray) -> int:
        """The bytes that tiles keep until they are compressed. A basis has room for all its samples."""
        bases = 8 * self.accuracy.tile_size * int(state.drawn[tiles].sum())
        return bases + sum(piece[tiles].nbytes for piece in state.couplings)

    def converge(self, state: AraState) -> AraState:
        """The rounds that are left: Algorithm 1 for each tile, in the batches of Algorithm 5."""
        state = self.rebatch(state)
        while len(state.batch):
            is_sampled_here = not state.samples
            # sampleLeft: Y = Ω Sᵀ, as a part for each precision, and then their sum
            state = self.sample(state)
            state = self.reduce(state, overwrite=is_sampled_here)
            # batchOrthog: Q gains an orthonormal basis of Y − Y Qᵀ Q
            state = self.orthogonalize(state)
            # updateSubset: waiting tiles take the place of those that have converged
            state = self.rebatch(state)
        return state

    def project(self, state: AraState) -> AraState:
        """S ≈ Qᵀ (Q S) for every tile, after any rounds that are left."""
        return self._compress(self.converge(state))

    def _compress(self, state: AraState) -> AraState:
        """Every converged tile, as many at a time as the workspace has room for."""
        converged = (state.stages == CONVERGED).nonzero()[0]
        if len(converged) < 2:
            return self._compress_together(state, converged) if len(converged) else state
        tiles, room = state.selection(converged), self.workspace // 4
        needs = self._costs(tiles, state.ranks[tiles])[0]
        if needs.sum() > room:
            room = max(room, self.workspace - self._held(state, state.stages < COMPRESSED))
        while len(converged):
            count = max(1, int(np.add.accumulate(needs).searchsorted(room, "right")))
            state = self._compress_together(state, converged[:count])
            converged, needs = converged[count:], needs[count:]
        return state

    def _compress_together(self, state: AraState, converged: np.ndarray) -> AraState:
        """S ≈ Qᵀ (Q S), recompressed to the tolerance."""
        assert state.bases is not None
        tiles, stages = state.selection(converged), state.stages.copy()
        bases, stages[tiles] = state.bases[tiles], COMPRESSED
        with self.work.phase("project"):
            parts = self.expression.project(tiles, tuple(x[tiles] for x in state.couplings), bases)
            projections = total(parts, overwrite=True)
        with self.work.phase("recompress"):
            new = truncate(bases, projections, self.accuracy.cutoffs)
        known = state.tiles or (None, None)
        done = Pairs(*(state.with_blocks(old, tiles, side) for old, side in zip(known, new, strict=True)))
        if not np.count_nonzero(stages < COMPRESSED):
            return state.changed(stages=stages, tiles=done, couplings=(), bases=None)
        *couplings, bases = (x.replaced(tiles, x.none_for(len(converged))) for x in (*state.couplings, state.bases))
        return state.changed(stages=stages, tiles=done, couplings=tuple(couplings), bases=bases)

    def run(self) -> Pairs:
        """Every stage, for an expression of at least one tile."""
        tiles = self.project(self.start()).tiles
        assert tiles is not None
        return tiles


def compress_dense(tiles: Blocks, accuracy: Accuracy, seed: Sequence[int], guess: int = 16) -> Pairs:
    """Each square tile as uᵀ v, with u on its rows."""
    expression, unlimited = DenseTiles(tiles, np.full(len(tiles.address), min(guess, tiles.columns)), seed), 2**62
    # More than in the factorization, where a sample is dearer: each makes it five times less likely to miss a term.
    return Ara(expression, accuracy, Policy(unlimited), unlimited, block_size=28, spare_samples=10).run()

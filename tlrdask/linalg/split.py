"""Long sums, cut into ranges of j that are multiplied side by side: the paper's parallel buffers.

    sample ─┐                                         ┌─ project ─┐
    sample ─┼─> reduce ─> orthogonalize ─> converge ──┼─ project ─┼─> reduce ─> finish
    sample ─┘                                         └─ project ─┘

A range's result is an `AraState` that holds the range's part of a product as its ``samples``.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlrdask.backends.blocks import Blocks, Selection
from tlrdask.linalg.ara import CONVERGED, Ara, AraState
from tlrdask.linalg.expressions import Couplings, LowRankSums
from tlrdask.tiles.shard import new_version
from tlrdask.tiles.work import Work


@dataclass(frozen=True)
class SplitSums:
    """The sum of its ``ranges``. Its couplings are theirs, one range after the other."""

    whole: LowRankSums
    ranges: Sequence[LowRankSums]
    projections: Blocks | None = None
    """Q S of the converged tiles, where it is known."""

    @classmethod
    def of(cls, whole: LowRankSums, count: int) -> SplitSums:
        """Ranges with about equally many terms. The first has the addends, which count as a few tiles."""
        terms = np.cumsum(sum(run.counts for run in whole.right) + 1)
        inner = np.searchsorted(terms, terms[-1:].sum() * np.arange(1, count) / count).tolist()
        ranges = [
            replace(
                whole,
                addends=() if at else whole.addends,
                left=[run.over(slice(*edges)) for run in whole.left],
                right=[run.over(slice(*edges)) for run in whole.right],
                sketches=whole.sketches.setdefault(edges, {}),
            )
            for at, edges in enumerate(itertools.pairwise([0, *inner, len(terms)]))
        ]
        return cls(whole, ranges)

    @property
    def guesses(self) -> np.ndarray:
        return self.whole.guesses

    def costs(self, tiles: Selection, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nbytes, flops = self.whole.costs(tiles, samples)
        return nbytes + 12 * len(self.ranges) * samples * self.whole.right[0].u.columns, flops

    def couple(self, tiles: Selection) -> Couplings:
        return tuple(piece for part in self.ranges for piece in part.couple(tiles))

    def by_range(self, couplings: Couplings) -> Iterator[tuple[LowRankSums, Couplings]]:
        rest = iter(couplings)
        return ((part, tuple(itertools.islice(rest, part.coupling_count))) for part in self.ranges)

    def sample(self, tiles: Selection, couplings: Couplings, first: np.ndarray, count: np.ndarray) -> list[Blocks]:
        return [x for part, own in self.by_range(couplings) for x in part.sample(tiles, own, first, count)]

    def project(self, tiles: Selection, couplings: Couplings, bases: Blocks) -> list[Blocks]:
        if self.projections is not None:
            return [self.projections[tiles]]
        return [x for part, own in self.by_range(couplings) for x in part.project(tiles, own, bases)]


def _sums(ara: Ara) -> SplitSums:
    assert isinstance(ara.expression, SplitSums)
    return ara.expression


def split(ara: Ara, count: int) -> Ara:
    assert isinstance(ara.expression, LowRankSums)
    return replace(ara, expression=SplitSums.of(ara.expression, count))


def sample_range(ara: Ara, state: AraState, at: int) -> AraState:
    """One range's couplings, and its part of the first round's Ω Sᵀ."""
    return replace(ara, expression=_sums(ara).ranges[at]).sample(state)


def converge(ara: Ara, state: AraState) -> AraState:
    """Run the rounds that are left. The new origin tells these bases from those of a recomputation."""
    while len((state := ara.rebatch(state)).batch):
        state = ara.orthogonalize(ara.reduce(ara.sample(state)))
    return replace(state, origin=(*state.origin, new_version()))


def project_range(ara: Ara, state: AraState, at: int) -> AraState:
    """One range's part of Q S."""
    converged = np.flatnonzero(state.stages == CONVERGED)
    if len(state.batch) or state.bases is None:
        # It had to start again, and the last task of the chain does it all; or every tile is compressed already.
        return replace(state, couplings=(), work=Work() if at else state.work)
    tiles, (part, couplings) = state.selection(converged), list(_sums(ara).by_range(state.couplings))[at]
    with ara.work.phase("project"):
        projections = part.project(tiles, tuple(x[tiles] for x in couplings), state.bases[tiles])
    return replace(state, couplings=couplings, samples=tuple(projections), work=Work() if at else state.work)


def merged(found: Sequence[AraState | None]) -> AraState | None:
    """The ranges' states as one; None if a recomputation gave them different inputs or batches."""
    states = [state for state in found if state is not None]
    if len(states) < len(found):
        return None
    first = states[0]
    if any(state.origin != first.origin or not np.array_equal(state.batch, first.batch) for state in states):
        return None
    # A matrix tile that was built again may have another rank, and with it another number of samples.
    if any(not np.array_equal(part.rows, first.samples[0].rows) for state in states for part in state.samples):
        return None
    return replace(
        first,
        couplings=tuple(piece for state in states for piece in state.couplings),
        samples=tuple(part for state in states for part in state.samples),
        work=sum((state.work for state in states), Work()),
    )


def with_projections(ara: Ara, state: AraState) -> Ara:
    """The ARA that takes Q S from a state that has it reduced, and only recompresses."""
    if len(state.batch) or not state.samples:
        return ara
    projections = state.with_blocks(None, state.selection(np.flatnonzero(state.stages == CONVERGED)), *state.samples)
    return replace(ara, expression=replace(_sums(ara), projections=projections))

"""Orthogonalization and recompression of a batch of tiles, both by pivoted Cholesky of small Gram matrices."""

from __future__ import annotations

import numpy as np

from tlrdask.backends.blocks import ALL, Blocks, Elimination, Selection, copy, eliminate, largest, multiply, product
from tlrdask.tiles.low_rank import Pairs

# Pivots of a Gram matrix below this share of the largest are mostly rounding.
_GRAM_RESOLUTION = 1e-13
# A unit vector of which deflation leaves less than this, squared, was rounding error along the basis.
_VANISHED = 0.01
_BELOW_NOTICE = 0.25


def _pivots(found: Elimination) -> np.ndarray:
    return _checked(found.factor.backend.to_host(found.pivots))


def _both_pivots(first: Elimination, second: Elimination) -> np.ndarray:
    """With one wait for the device."""
    backend = first.factor.backend
    return _checked(backend.to_host(backend.xp.stack([first.pivots, second.pivots])))


def _checked(pivots: np.ndarray) -> np.ndarray:
    if np.isnan(pivots[..., 0]).any():
        raise np.linalg.LinAlgError("a tile cannot be compressed: its entries overflow or are not finite")
    return pivots


def _deflate(rows: Blocks, bases: Blocks) -> None:
    if np.count_nonzero(bases.rows):
        multiply(rows, product(rows, bases.T), bases, -1.0, add=True)


def extend(bases: Blocks, samples: Blocks, cutoffs: np.ndarray) -> tuple[Blocks, np.ndarray]:
    """Grow each orthonormal basis until what it leaves of each of its samples is within that tile's cutoff.

    New vectors come roughly in order of importance. Also returns how many of each tile's samples were spare: they
    needed no new vector. A Gram matrix resolves about six digits, so a wider range of sizes takes several passes.
    """
    backend, m, floors = samples.backend, largest(samples.columns), cutoffs**2
    ranks, rest, tiles = bases.rows.copy(), samples, np.arange(len(floors))
    grown = Blocks.empty(backend, ranks + samples.rows, m)
    if np.count_nonzero(ranks):
        copy(grown, bases)
        rest = copy(Blocks.empty(backend, samples.rows, m), samples)
    known = grown.top(bases.rows)
    while True:
        _deflate(rest, known)
        first = eliminate(rest, floors, _GRAM_RESOLUTION, most=m - known.rows)
        found = rest.rows
        careful: Selection = ALL
        if backend.reads_freely:
            pivots = _pivots(first)
            found = np.count_nonzero(pivots, axis=1)
            # Otherwise the loss of orthogonality, weighted by the size of each direction, is far below the cutoff.
            careful = np.flatnonzero((known.rows > 0) | (_GRAM_RESOLUTION * pivots.max(axis=1) > floors))
        new = multiply(known.row_range(known.rows, found), first.transform.top(found), rest)
        added = found.copy()
        if not backend.reads_freely or found[careful].any():
            rough = new[careful]
            _deflate(rough, known[careful])
            second = eliminate(rough, _VANISHED)
            copy(rough, product(second.transform, rough))
            pivots, kept = (pivots, _pivots(second)) if backend.reads_freely else _both_pivots(first, second)
            added[careful] = np.count_nonzero(kept, axis=1)
        ranks[tiles] += added
        again = (_GRAM_RESOLUTION * pivots.max(axis=1) > floors) & (ranks[tiles] < m)
        if not np.count_nonzero(again):
            return grown.top(ranks), samples.rows - (ranks - bases.rows)
        tiles, floors, rest, pivots = tiles[again], floors[again], rest[again], pivots[again]
        drawn = np.arange(pivots.shape[1]) < rest.rows[:, None]
        unused = drawn & (pivots == 0)
        remaining = Blocks.empty(backend, unused.sum(axis=1), m)
        copy(remaining.each_row(), rest.each_row()[unused[drawn]])
        rest, known = remaining, grown[tiles].top(ranks[tiles])


def truncate(bases: Blocks, projections: Blocks, cutoffs: np.ndarray, metric: Blocks | None = None) -> Pairs:
    """Recompress each tile Qᵀ B to uᵀ v, ending at the first term t no larger than ``cutoffs[t]``.

    Stewart's QLP decomposition stands in for the SVD: B = F₁ᵀ W and F₁ = F₂ᵀ Z, with orthonormal rows in W and Z, so
    Qᵀ B = (Z Q)ᵀ (F₂ W). The Gram matrices lose no digits because the rows of B fall in size as its singular values
    do, which a basis from `extend` sees to. The rows of u have norms near 1. ``metric`` is that of B and of v,
    as `eliminate` takes it.
    """
    first = eliminate(projections, (_BELOW_NOTICE * cutoffs[0]) ** 2, metric=metric)
    second = eliminate(first.factor, cutoffs[0] ** 2)
    if projections.backend.reads_freely:
        _pivots(first)
    sizes = np.sort(_pivots(second), axis=1)[:, ::-1]
    ranks = np.count_nonzero(sizes > cutoffs[: sizes.shape[1]] ** 2, axis=1)
    u = product(product(second.transform.top(ranks), first.factor), bases)
    return Pairs(u, product(product(second.factor.top(ranks), first.transform), projections))

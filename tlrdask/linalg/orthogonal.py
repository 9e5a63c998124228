"""Orthogonalization and recompression of a batch of tiles, both by pivoted Cholesky of small Gram matrices."""

from __future__ import annotations

import numpy as np

from tlrdask.backends.blocks import Blocks, Elimination, copy, eliminate, largest, multiply, product
from tlrdask.tiles.low_rank import Pairs

# Pivots of a Gram matrix below this share of the largest are mostly rounding.
_GRAM_RESOLUTION = 1e-13
# A unit vector of which deflation leaves less than this, squared, was rounding error along the basis.
_VANISHED = 0.01
_BELOW_NOTICE = 0.25


def _pivots(found: Elimination) -> np.ndarray:
    return _checked(found.factor.backend.to_host(found.pivots))


def _checked(pivots: np.ndarray) -> np.ndarray:
    if np.isnan(pivots[..., 0]).any():
        raise np.linalg.LinAlgError("a tile cannot be compressed: its entries overflow or are not finite")
    return pivots


def _deflate(rows: Blocks, bases: Blocks) -> None:
    if np.count_nonzero(bases.rows):
        multiply(rows, product(rows, bases.T), bases, -1.0, add=True)


def _polish(rough: Blocks, known: Blocks) -> Elimination:
    """Orthonormalize once more, in place. Vectors that were only rounding error drop out."""
    _deflate(rough, known)
    second = eliminate(rough, _VANISHED)
    copy(rough, product(second.transform, rough))
    return second


def _new_vectors(first: Elimination, rest: Blocks, known: Blocks, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write an orthonormal basis of ``rest`` behind ``known``. Returns the first pivots, and how many it has."""
    pivots = _pivots(first)
    added = np.count_nonzero(pivots, axis=1)
    new = multiply(known.row_range(known.rows, added), first.transform.top(added), rest)
    # Elsewhere the loss of orthogonality, weighted by the size of each direction, is far below the cutoff.
    careful = np.flatnonzero((known.rows > 0) | (_GRAM_RESOLUTION * pivots.max(axis=1) > floors))
    if np.count_nonzero(added[careful]):
        added[careful] = np.count_nonzero(_pivots(_polish(new[careful], known[careful])), axis=1)
    return pivots, added


def _new_vectors_with_one_wait(
    first: Elimination, rest: Blocks, known: Blocks, floors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for a device, which polishes all tiles, zero rows too, rather than let the host read the ranks."""
    backend = rest.backend
    second = _polish(multiply(known.row_range(known.rows, rest.rows), first.transform, rest), known)
    pivots, kept = _checked(backend.to_host(backend.xp.stack([first.pivots, second.pivots])))
    return pivots, np.count_nonzero(kept, axis=1)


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
        new_vectors = _new_vectors if backend.reads_freely else _new_vectors_with_one_wait
        pivots, added = new_vectors(first, rest, known, floors)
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
    # B = F₁ᵀ W, with W = T₁ B
    first = eliminate(projections, (_BELOW_NOTICE * cutoffs[0]) ** 2, metric=metric)
    # F₁ = F₂ᵀ Z, with Z = T₂ F₁
    second = eliminate(first.factor, cutoffs[0] ** 2)
    if projections.backend.reads_freely:
        _pivots(first)
    sizes = np.sort(_pivots(second), axis=1)[:, ::-1]
    ranks = np.count_nonzero(sizes > cutoffs[: sizes.shape[1]] ** 2, axis=1)
    # u = Z Q and v = F₂ W
    u = product(product(second.transform.top(ranks), first.factor), bases)
    v = product(product(second.factor.top(ranks), first.transform), projections)
    return Pairs(u, v)

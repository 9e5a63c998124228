"""Adaptive randomized approximation of tiles that are at hand as dense arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tlrdask.backends import Array, Backend
from tlrdask.linalg.accuracy import Accuracy

# More than in the factorization, where a sample is dearer: each makes it five times less likely to miss a term.
_SPARE_SAMPLES = 10


def compress_dense(
    backend: Backend, tiles: Sequence[Array], accuracy: Accuracy, seed: Sequence[int], guess: int = 16
) -> list[tuple[Array, Array]]:
    """Each square tile as uᵀ v, with u on its rows."""
    m, rng = len(tiles[0]), np.random.default_rng(seed)
    bases = [backend.xp.empty((0, m))] * len(tiles)
    unconverged, count = list(range(len(tiles))), guess + _SPARE_SAMPLES + 2
    while unconverged:
        omega = backend.asarray(rng.standard_normal((count, m)))
        samples = [backend.xp.ascontiguousarray(backend.inner(tiles[t], omega).T) for t in unconverged]
        known = [bases[t] for t in unconverged]
        cutoffs = accuracy.residuals[[len(basis) for basis in known]]
        grown, spares = backend.extend(known, samples, cutoffs)
        for t, basis in zip(unconverged, grown, strict=True):
            bases[t] = basis
        unconverged = [
            t for t, spare in zip(unconverged, spares, strict=True) if spare < _SPARE_SAMPLES and len(bases[t]) < m
        ]
        count = max(24, max((len(bases[t]) for t in unconverged), default=0) // 3)
    return backend.truncate(bases, [basis @ tile for basis, tile in zip(bases, tiles, strict=True)], accuracy.cutoffs)

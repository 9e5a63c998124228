"""The piece in which matrices and factors are computed, kept and saved: a diagonal tile and those beside it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from tlrdask.backends import Array, backend_of
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.work import Work


@dataclass(frozen=True, eq=False)
class MatrixPanel(Payload):
    """Tile column ``index`` of A / unit. ``low_rank`` holds the tiles below the diagonal."""

    index: int
    diagonal: Array
    """The packed lower triangle."""
    low_rank: LowRankTiles
    unit: float
    tol: float
    """In the user's units."""
    norm: float
    """A bound on the norms of the column's tiles, in storage units."""
    work: Work = field(default_factory=Work)

    @property
    def tiles(self) -> np.ndarray:
        return np.arange(self.index + 1, self.index + 1 + len(self.low_rank.double.counts), dtype=np.int64)

    @property
    def nbytes(self) -> int:
        return self.diagonal.nbytes + self.low_rank.nbytes


@dataclass(frozen=True, eq=False)
class Mixing(Payload):
    """What turns a triangle L into the factor G = P L M of an indefinite tile G Σ Gᵀ.

    P puts row i at ``order[i]``. M has blocks of 1 x 1 and 2 x 2: it takes x to ``c[0] * x + c[1] * x[partner]``.
    """

    order: np.ndarray
    partner: np.ndarray
    forward: Array
    """c for M"""
    inverse: Array
    """c for M⁻¹"""
    signs: np.ndarray
    """The diagonal of Σ. Zeros occur in the last tile alone."""


@dataclass(frozen=True, eq=False)
class Diagonal(Payload):
    """The factor G of a diagonal tile: a packed triangle, mixed if the tile is indefinite."""

    size: int
    lower: Array
    mixing: Mixing | None
    unit: float
    tol: float
    """In the user's units."""
    log_determinant: float
    """Of |G Σ Gᵀ|, in storage units."""
    norm: float
    """About ‖G‖, and the norm that the tiles below it are expected to stay under."""
    notes: dict[str, float] = field(default_factory=dict)
    """Perturbations and signs of trouble, in the user's units."""
    work: Work = field(default_factory=Work)

    @property
    def signs(self) -> np.ndarray | None:
        return None if self.mixing is None else self.mixing.signs

    def apply(self, rows: Array, *, inverse: bool = False, transposed: bool = False) -> Array:
        """G x, Gᵀ x, G⁻¹ x or G⁻ᵀ x for each row x. Padding beyond ``size`` comes out zero."""
        backend, mixing = backend_of(rows), self.mixing
        x = rows[:, : self.size]
        if mixing is None:
            x = backend.triangular(self.lower, x, inverse=inverse, transposed=transposed)
        else:
            partner = backend.asarray(mixing.partner)
            own, other = mixing.inverse if inverse else mixing.forward

            def mix(x: Array) -> Array:
                return own * x + (other[partner] if transposed else other) * backend.xp.take(x, partner, axis=1)

            if inverse != transposed:
                x = backend.xp.take(x, backend.asarray(mixing.order), axis=1)
                x = mix(backend.triangular(self.lower, x, inverse=inverse, transposed=transposed))
            else:
                x = backend.triangular(self.lower, mix(x), inverse=inverse, transposed=transposed)
                x = backend.xp.take(x, backend.asarray(np.argsort(mixing.order)), axis=1)
        return padded(x, rows.shape[1])


@dataclass(frozen=True, eq=False)
class FactorPanel(Payload):
    """Tile row ``index`` of L / √unit, where A ≈ L Σ Lᵀ. Its low-rank tiles lie in the columns ``tiles``.

    Those are the tiles eliminated before this one, in order, so pivoting needs no permutation of vectors.
    """

    index: int
    tiles: np.ndarray
    diagonal: Diagonal
    low_rank: LowRankTiles
    lineage: tuple[int, int] = (0, 0)
    """Hashes of the earlier rows as this one saw them, and of those with this row."""
    work: Work = field(default_factory=Work)

    @property
    def unit(self) -> float:
        return self.diagonal.unit

    @property
    def tol(self) -> float:
        return self.diagonal.tol

    @property
    def nbytes(self) -> int:
        return self.diagonal.nbytes + self.low_rank.nbytes


Panel = MatrixPanel | FactorPanel


def padded(rows: Array, length: int) -> Array:
    if rows.shape[1] == length:
        return rows
    out = backend_of(rows).xp.zeros((len(rows), length), rows.dtype)
    out[:, : rows.shape[1]] = rows
    return out


def mirrored(tile: Array) -> Array:
    """The symmetric matrix that has this tile's lower triangle."""
    xp = backend_of(tile).xp
    return xp.tril(tile) + xp.tril(tile, -1).T

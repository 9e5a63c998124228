"""The piece in which matrices and factors are computed, kept and saved: a diagonal tile and those beside it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from tlrdask.backends import Array, backend_of
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.work import Work

Half = TypeVar("Half")


@dataclass(frozen=True, eq=False)
class MatrixPanel(Payload):
    """Tile column ``index`` of A / unit. ``low_rank`` holds the tiles below the diagonal."""

    index: int
    diagonal: Array
    """The packed lower triangle. Empty in a rectangular matrix, whose diagonal tiles are zero."""
    low_rank: LowRankTiles
    unit: float
    tol: float
    """In the user's units."""
    norm: float
    """A bound on the norms of the column's tiles, in storage units."""
    work: Work = field(default_factory=Work)
    subtracted: int = 0
    """On its way to the diagonal step: how many tiles of its row of L have updated the diagonal tile."""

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
    order: np.ndarray | None = None
    """In the L of an LU factor, G = P T, where P puts row i at ``order[i]``."""

    @property
    def signs(self) -> np.ndarray | None:
        return None if self.mixing is None else self.mixing.signs

    def apply(self, rows: Array, *, inverse: bool = False, transposed: bool = False) -> Array:
        """G x, Gᵀ x, G⁻¹ x or G⁻ᵀ x for each row x. Padding beyond ``size`` comes out zero."""
        backend, mixing = backend_of(rows), self.mixing
        x = rows[:, : self.size]
        order = self.order if mixing is None else mixing.order
        # P⁻¹ = Pᵀ comes first in G⁻¹ and Gᵀ, and P last in G and G⁻ᵀ.
        permutes_first = inverse != transposed
        if order is not None and permutes_first:
            x = backend.xp.take(x, backend.asarray(order), axis=1)
        if mixing is None:
            x = backend.triangular(self.lower, x, inverse=inverse, transposed=transposed)
        else:
            partner = backend.asarray(mixing.partner)
            own, other = mixing.inverse if inverse else mixing.forward

            def mix(x: Array) -> Array:
                return own * x + (other[partner] if transposed else other) * backend.xp.take(x, partner, axis=1)

            if permutes_first:
                x = mix(backend.triangular(self.lower, x, inverse=inverse, transposed=transposed))
            else:
                x = backend.triangular(self.lower, mix(x), inverse=inverse, transposed=transposed)
        if order is not None and not permutes_first:
            x = backend.xp.take(x, backend.asarray(np.argsort(order)), axis=1)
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


@dataclass(frozen=True, eq=False)
class Halves(Payload, Generic[Half]):
    """The same piece of two lower triangles: those of a general A and of Aᵀ, or the L and the Uᵀ of its factor.

    Both halves of a matrix have the entries of its diagonal. Both have the same unit and tolerance.
    """

    lower: Half
    upper: Half

    @property
    def nbytes(self) -> int:
        return sum(half.nbytes for half in halves_of(self))


MatrixColumn = MatrixPanel | Halves[MatrixPanel]
Panel = MatrixPanel | FactorPanel | Halves


def halves_of(piece: Any) -> tuple[Any, ...]:
    """The two, or a symmetric piece alone."""
    return (piece.lower, piece.upper) if isinstance(piece, Halves) else (piece,)


def both_halves(piece: Any) -> tuple[Any, Any]:
    """A symmetric piece is its own upper half."""
    return (piece.lower, piece.upper) if isinstance(piece, Halves) else (piece, piece)


def from_halves(halves: Sequence[Any]) -> Any:
    """The inverse of `halves_of`."""
    return Halves(*halves) if len(halves) == 2 else halves[0]


def by_half(function: Callable[..., Any], *pieces: Any) -> Any:
    """A function of symmetric pieces, applied to each half if any piece has halves."""
    if not any(isinstance(piece, Halves) for piece in pieces):
        return function(*pieces)
    return Halves(*map(function, *map(both_halves, pieces)))


def swapped(piece: Any) -> Any:
    """The same piece of the transpose."""
    return from_halves(halves_of(piece)[::-1])


def on_diagonal(packed: Array) -> Array:
    """Where the diagonal lies in a packed triangle."""
    rows = np.arange(math.isqrt(2 * len(packed)))
    return backend_of(packed).asarray(rows * (rows + 3) // 2)


def whole_diagonal(column: MatrixColumn, size: int) -> Array:
    """The dense diagonal tile, as a new array."""
    lower, upper = both_halves(column)
    backend = backend_of(lower.diagonal)
    tile = backend.unpack(lower.diagonal, size)
    tile += backend.xp.tril(backend.unpack(upper.diagonal, size), -1).T
    return tile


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

"""What ARA compresses: batches of tiles S that are known by their products from either side."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from tlrdask.backends import Backend
from tlrdask.backends.blocks import ALL, DOUBLE, SINGLE, Blocks, Selection, copy, largest, multiply, product
from tlrdask.tiles.low_rank import Pairs, Run

Couplings = tuple[Blocks, ...]
"""What an expression works out once for each tile, and needs for every product."""

# Ω is multiplied in chunks of this many rows, so that not even rounding depends on how many were asked for.
_CHUNK = 24


class Expression(Protocol):
    """``tiles`` are positions in the batch. A product comes as a part for each precision, which `total` adds up."""

    @property
    def guesses(self) -> np.ndarray:
        """The rank that each tile is expected to have."""

    def costs(self, tiles: Selection, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bytes and the flops that so many samples take."""

    def couple(self, tiles: Selection) -> Couplings: ...

    def sample(self, tiles: Selection, couplings: Couplings, first: np.ndarray, count: np.ndarray) -> list[Blocks]:
        """Ω Sᵀ, for these rows of one random matrix Ω."""

    def project(self, tiles: Selection, couplings: Couplings, bases: Blocks) -> list[Blocks]:
        """Q S"""


def total(parts: Sequence[Blocks], *, overwrite: bool = False) -> Blocks:
    """The sum in float64."""
    summed, *others = sorted(parts, key=lambda part: -part.itemsize)
    if summed.itemsize == SINGLE or (others and not overwrite):
        summed = copy(summed.like(DOUBLE), summed)
    for part in others:
        copy(summed, part, add=True)
    return summed


def random_rows(backend: Backend, seed: Sequence[int], count: int, length: int) -> Blocks:
    """The first rows of Ω. They are float32, so that both precisions see the same numbers."""
    return Blocks.of(
        backend.asarray(_gaussian(tuple(seed), max(128, 1 << count.bit_length()), length)[:count]), backend
    )


@functools.lru_cache(maxsize=4)
def _gaussian(seed: tuple[int, ...], count: int, length: int) -> np.ndarray:
    drawn = np.empty(count * length + 16, np.float32)
    aligned = drawn[-drawn.ctypes.data % 64 // 4 :][: count * length].reshape(count, length)
    return np.random.default_rng(seed).standard_normal(out=aligned, dtype=np.float32)


@dataclass(frozen=True)
class DenseTiles:
    """Tiles that are at hand."""

    tiles: Blocks
    guesses: np.ndarray
    seed: Sequence[int]

    def costs(self, tiles: Selection, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 32 * samples * self.tiles.columns, 2 * samples * self.tiles.columns**2

    def couple(self, tiles: Selection) -> Couplings:
        return ()

    def sample(self, tiles: Selection, couplings: Couplings, first: np.ndarray, count: np.ndarray) -> list[Blocks]:
        omega = random_rows(self.tiles.backend, self.seed, largest(first + count), self.tiles.columns)
        return [product(omega.row_range(first, count), self.tiles[tiles].T)]

    def project(self, tiles: Selection, couplings: Couplings, bases: Blocks) -> list[Blocks]:
        return [product(bases, self.tiles[tiles])]


class _Parts(dict[int, Blocks]):
    """A sum of products for each tile, kept apart by precision."""

    def __init__(self, backend: Backend, rows: np.ndarray, columns: int) -> None:
        self._shape = backend, rows, columns

    def add(self, itemsize: int, left: Blocks, right: Blocks, scale: float = 1.0, *, stacked: bool = False) -> None:
        """With ``stacked``, left is one block with the rows of all the tiles."""
        add = itemsize in self
        out = self[itemsize] if add else self.setdefault(itemsize, Blocks.empty(*self._shape, itemsize))
        multiply(out[0].top(left.rows) if stacked else out, left, right, scale, add=add)

    def listed(self) -> list[Blocks]:
        if not self:
            zeros = self[DOUBLE] = Blocks.empty(*self._shape)
            multiply(zeros, zeros.column_range(0, 0), zeros)
        return list(self.values())


@dataclass(frozen=True)
class LowRankSums:
    """The tiles S = A − Σⱼ Xⱼ Yⱼᵀ, where A and each Xⱼ and Yⱼ are low-rank tiles, and Y is the same for the batch.

    With the u of all the Xⱼ stacked as U_x, and likewise U_y, the sum is U_xᵀ C U_y. C is block diagonal, with the
    *couplings* v(Xⱼ) v(Yⱼ)ᵀ. Each side has double and single terms, so C comes in four pieces, and only double by
    double needs float64.
    """

    addends: Sequence[tuple[Pairs, int]]
    """The parts of A, each with the precision in which it may be multiplied."""
    left: Sequence[Run]
    """The double and the single terms of X."""
    right: Sequence[Run]
    guesses: np.ndarray
    seed: Sequence[int]
    double: bool = False
    """Single terms are multiplied in float64 too."""
    sketches: dict[Any, Any] = field(default_factory=dict)
    """Ω and U_y Ωᵀ, for expressions with the same seed and Y to share."""
    _pieces: list[tuple[int, int]] = field(init=False)
    """The pieces of C that are not empty: 0 for double or 1 for single terms, in X and in Y."""

    def __post_init__(self) -> None:
        in_x, in_y = ([kind for kind in (0, 1) if largest(side[kind].u.rows)] for side in (self.left, self.right))
        object.__setattr__(self, "_pieces", [(x, y) for x in in_x for y in in_y])

    @property
    def _backend(self) -> Backend:
        return self.right[0].u.backend

    def _precision(self, is_single: int) -> int:
        return SINGLE if is_single and not self.double else DOUBLE

    def _lefts(self, tiles: Selection) -> dict[int, Run]:
        return {x: self.left[x] if tiles is ALL else self.left[x].select(tiles) for x in dict(self._pieces)}

    def costs(self, tiles: Selection, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (double, single), m = self.left, self.right[0].u.columns
        terms = (double.u.rows + single.u.rows)[tiles]
        couplings = terms * (self.right[0].u.rows + self.right[1].u.rows) // max(1, double.counts.shape[1])
        return 8 * (couplings + samples * (4 * m + terms)), 2 * m * samples * terms

    def couple(self, tiles: Selection) -> Couplings:
        """Cⱼ = v(Xⱼ) v(Yⱼ)ᵀ, for each piece."""
        v_x = {x: run.v.cut(run.starts, run.counts) for x, run in self._lefts(tiles).items()}
        v_y = [run.v.row_range(run.starts, run.counts).T for run in self.right]
        return tuple(product(v_x[x], v_y[y], self._precision(x or y)) for x, y in self._pieces)

    def through_couplings(
        self, tiles: Selection, couplings: Couplings, operands: Sequence[Blocks]
    ) -> list[tuple[Blocks, Blocks]]:
        """C Z, given the rows of Z for Y's double and single terms: each part, with the U_x that it goes with."""
        z = {y: operands[y].cut(self.right[y].starts, self.right[y].counts) for y in {y for _, y in self._pieces}}
        found = []
        for kind, left in self._lefts(tiles).items():
            weights = Blocks.empty(self._backend, left.u.rows, operands[0].columns, self._precision(kind))
            by_tile = weights.cut(left.starts, left.counts)
            own = [(y, coupling) for (x, y), coupling in zip(self._pieces, couplings, strict=True) if x == kind]
            for at, (y, coupling) in enumerate(own):
                multiply(by_tile, coupling, z[y], add=at > 0)
            found.append((weights, left.u))
        return found

    def _sketch(self, samples: int) -> list[Blocks]:
        """At least that many rows of Ω, then U_y Ωᵀ for the double and the single terms."""
        known = self.sketches.get(self.double)
        if known is None or known[0].rows < samples:
            count, first = -(-samples // _CHUNK) * _CHUNK, known[0].rows if known else 0
            grown = [random_rows(self._backend, self.seed, count, self.right[0].u.columns)]
            starts = np.arange(first, samples, _CHUNK)
            chunks = grown[0].row_range(starts, _CHUNK).T
            for y, run in enumerate(self.right):
                grown.append(Blocks.matrix(self._backend, run.u.rows, count, self._precision(y)))
                if run.u.rows:
                    multiply(grown[-1].column_range(starts, _CHUNK), run.u, chunks)
                    if known:
                        copy(grown[-1], known[1 + y])
            known = self.sketches[self.double] = grown
        return known

    def sample(self, tiles: Selection, couplings: Couplings, first: np.ndarray, count: np.ndarray) -> list[Blocks]:
        """The paper's sampleLeft (Algorithm 4): Ω Sᵀ = Ω Aᵀ − (C U_y Ωᵀ)ᵀ U_x."""
        omega, *sketches = self._sketch(largest(first + count))
        omega = omega.row_range(first, count)
        parts = _Parts(self._backend, count, omega.columns)
        # Z = U_y Ωᵀ, which all tiles share
        z = [sketch.column_range(first, count) for sketch in sketches]
        # − (C Z)ᵀ U_x
        for weights, u_x in self.through_couplings(tiles, couplings, z):
            parts.add(weights.itemsize, weights.T, u_x, -1.0)
        # + (v Ωᵀ)ᵀ u, where A = uᵀ v
        for (u, v), itemsize in self.addends:
            parts.add(itemsize, product(v[tiles], omega.T, itemsize).T, u[tiles])
        return parts.listed()

    def project(self, tiles: Selection, couplings: Couplings, bases: Blocks) -> list[Blocks]:
        """The paper's sampleLeftT: Q S = Q A − (Cᵀ U_x Qᵀ)ᵀ U_y."""
        ranks, ends = bases.rows, np.add.accumulate(bases.rows)
        parts = _Parts(self._backend, ranks, self.right[0].u.columns)
        # W = U_x Qᵀ
        weights = {
            x: product(left.u, bases.T, self._precision(x)).cut(left.starts, left.counts)
            for x, left in self._lefts(tiles).items()
        }
        for kind in dict.fromkeys(y for _, y in self._pieces):
            # Z = Cᵀ W, with the tiles side by side
            right = self.right[kind]
            z = Blocks.matrix(self._backend, right.u.rows, int(ends[-1]), self._precision(kind))
            by_tile = z.column_range(ends - ranks, ranks).cut(right.starts, right.counts)
            own = [(x, coupling) for (x, y), coupling in zip(self._pieces, couplings, strict=True) if y == kind]
            for at, (x, coupling) in enumerate(own):
                multiply(by_tile, coupling.T, weights[x], add=at > 0)
            # − Zᵀ U_y, in one product for all tiles
            parts.add(z.itemsize, z.T, right.u, -1.0, stacked=True)
        # + (u Qᵀ)ᵀ v
        for (u, v), itemsize in self.addends:
            parts.add(itemsize, product(u[tiles], bases.T, itemsize).T, v[tiles])
        return parts.listed()


def addends_of(parts: Sequence[Pairs], *, double: bool) -> list[tuple[Pairs, int]]:
    """The double and the single terms of some tiles, for `LowRankSums`."""
    # Summed from the smallest term up, float32 leaves far less rounding noise for ARA to mistake for rank.
    return [
        (part, DOUBLE) if double or part.u.itemsize == DOUBLE else (Pairs(*(x.upside_down() for x in part)), SINGLE)
        for part in parts
        if np.count_nonzero(part.u.rows)
    ]

"""How the user's matrix lies in the real square matrix that is stored.

general        two symmetric matrices, with the lower triangles of A and of Aᵀ: see `tlrdask.tiles.panel.Halves`
rectangular    a block of the symmetric [[0, B], [Bᵀ, 0]], with each side padded to whole tiles
complex        an entry a + ib is the block [[a, −b], [b, a]], so the stored transpose is the conjugate transpose
Hermitian      those blocks make a symmetric matrix
flipped        so do those of a complex symmetric one, once the rows of the imaginary parts have changed their sign

Before the permutation, a stored vector has all the real parts and then all the imaginary parts. The permutation puts
the two parts of an entry side by side.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tlrdask.backends import Array, backend_of
from tlrdask.tiles.layout import Layout


@dataclass(frozen=True)
class Form:
    is_general: bool = False
    is_complex: bool = False
    block: tuple[range, range] | None = None
    """The rows and the columns of a rectangular matrix. A complex entry counts once."""
    is_flipped: bool = False

    @property
    def is_plain(self) -> bool:
        """Real and symmetric."""
        return self == PLAIN

    @property
    def parts(self) -> int:
        """The stored rows for each of the user's."""
        return 2 if self.is_complex else 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex128 if self.is_complex else np.float64)

    @property
    def has_complex_determinant(self) -> bool:
        return self.is_complex and (self.is_general or self.is_flipped)

    @property
    def unflipped(self) -> Form:
        """The form that a sum with any other, a product or an LU factor has."""
        return Form(is_general=True, is_complex=True) if self.is_flipped else self

    @property
    def T(self) -> Form:
        return replace(self, block=self.block[::-1]) if self.block else self

    def span(self, layout: Layout, axis: int) -> range:
        return self.block[axis] if self.block else range(layout.n // self.parts)

    def shape(self, layout: Layout) -> tuple[int, int]:
        return len(self.span(layout, 0)), len(self.span(layout, 1))

    def embed(self, layout: Layout, columns: Array, *, conjugate: bool) -> Array:
        """An operand as stored vectors. For a complex matrix, the later half of its columns are the imaginary parts."""
        if not (self.block or self.is_complex):
            return columns
        span = self.span(layout, 1)
        count = columns.shape[1] // self.parts
        stored = backend_of(columns).xp.zeros((self.parts, layout.n // self.parts, count))
        stored[0, span.start : span.stop] = columns[:, :count]
        if self.is_complex:
            stored[1, span.start : span.stop] = columns[:, count:] * (-1.0 if conjugate else 1.0)
        return stored.reshape(layout.n, count)

    def extract(self, layout: Layout, stored: Array, *, conjugate: bool) -> Array:
        """The result in stored vectors, with columns like those that `embed` takes."""
        span = self.span(layout, 0)
        real = stored[span.start : span.stop]
        if not self.is_complex:
            return real
        imaginary = stored[layout.n // 2 :][span.start : span.stop] * (-1.0 if conjugate else 1.0)
        return backend_of(stored).xp.concatenate([real, imaginary], axis=1)

    def row_order(self, layout: Layout, permutation: np.ndarray) -> np.ndarray:
        """The user's index of each row in tile order."""
        span = self.span(layout, 0)
        return permutation[:: self.parts][span.start : span.stop] - span.start

    def ranks(self, layout: Layout, stored: np.ndarray) -> np.ndarray:
        """Of the user's tiles. A complex term takes two real ones."""
        m = layout.tile_size // self.parts
        spans = self.span(layout, 0), self.span(layout, 1)
        rows, columns = (slice(span.start // m, -(-span.stop // m)) for span in spans)
        return -(-stored[rows, columns] // self.parts)

    def low_ranks(self, layout: Layout, stored: np.ndarray) -> np.ndarray:
        """Those of the `ranks` that belong to stored low-rank tiles, in one row."""
        ranks = self.ranks(layout, stored)
        if self.block:
            return ranks.ravel()
        is_below = np.tri(len(ranks), k=-1, dtype=bool)
        return ranks[is_below | is_below.T if self.is_general else is_below]


PLAIN = Form()


def interleaved(order: np.ndarray) -> np.ndarray:
    """The stored permutation of complex rows that are in this order."""
    return np.stack([order, order + len(order)], axis=1).ravel()

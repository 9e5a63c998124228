"""The few primitives that differ between NumPy and CuPy. Everything above this layer is written once.

Vectors are rows throughout: a stack of ``r`` vectors of length ``m`` is a C-ordered ``(r, m)`` array. Floating-point
arrays live on the back end's device; integer tables (counts, indices) are always NumPy arrays on the host.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""

Device: TypeAlias = Literal["cpu", "cuda"]

NEGLIGIBLE = np.float32(2.0**-36)
"""Added and taken away, it rounds entries far below any tolerance to zero: their products would be slow denormals."""


class Cores(Protocol):
    """A block-diagonal matrix C with ragged blocks. Operands may be column slices.

    They have its precision, except that one operand of a float32 C may be float64.
    """

    @property
    def nbytes(self) -> int: ...

    def add_product(self, out: Array, x: Array) -> None:
        """out += C x"""

    def add_transposed_product(self, out: Array, x: Array) -> None:
        """out += Cᵀ x"""


class Backend(Protocol):
    device: Device
    xp: Any

    def asarray(self, array: Array) -> Array:
        """The array on this device, without a copy where it is there already."""

    def to_host(self, array: Array) -> np.ndarray: ...

    def free_bytes(self) -> int | None:
        """Device memory that can still be allocated; None on the host, where Dask's own limit applies."""

    def empty(self, shape: tuple[int, int], dtype: np.dtype) -> Array:
        """A stack in the memory that products read fastest."""

    def inner(self, left: Array, right: Array) -> Array:
        """left rightᵀ, in left's precision."""

    def squared_norms(self, stacks: Sequence[Array]) -> np.ndarray:
        """Of all the rows of one or more float64 stacks."""

    def split(self, stacks: Sequence[Array], in_double: np.ndarray) -> tuple[Array, Array]:
        """The marked rows of one or more float64 stacks, and the others in float32, without `NEGLIGIBLE` entries."""

    def cores(self, left: Array, left_counts: np.ndarray, right: Array, right_counts: np.ndarray) -> Cores:
        """Block j is left_j right_jᵀ, where the counts cut both stacks (of one dtype) into as many runs of rows."""

    def extend(
        self, bases: Sequence[Array], samples: Sequence[Array], cutoffs: np.ndarray
    ) -> tuple[list[Array], np.ndarray]:
        """Grow each orthonormal basis until what it leaves of each of its samples is within that tile's cutoff.

        New vectors come roughly in order of importance. Also returns, for each tile, how many samples were spare:
        those that needed no new vector.
        """

    def truncate(
        self, bases: Sequence[Array], projections: Sequence[Array], cutoffs: np.ndarray
    ) -> list[tuple[Array, Array]]:
        """Recompress each tile basisᵀ projection to uᵀ v, ending at the first term t no larger than ``cutoffs[t]``.

        The rows of u have norms near 1. What is dropped has that term's size in the 2-norm.
        """

    def cholesky(self, matrix: Array) -> Array | None:
        """A matrix whose lower triangle is the Cholesky factor, or None. Reads the lower triangle alone."""

    def pack(self, matrix: Array) -> Array:
        """The lower triangle, row after row."""

    def unpack(self, packed: Array, size: int) -> Array:
        """The lower triangular matrix, with zeros above."""

    def triangular(self, packed: Array, rows: Array, *, inverse: bool, transposed: bool) -> Array:
        """L x, Lᵀ x, L⁻¹ x or L⁻ᵀ x for each row x, as a new array."""

    def symmetric(self, packed: Array, rows: Array) -> Array:
        """A x for each row x, where ``packed`` is the lower triangle of A."""

    def pair(self, terms: Array, counts: np.ndarray, tiles: np.ndarray, vectors: Array) -> Array:
        """terms_j vectors[tiles[j]]ᵀ, stacked: (terms, m) and (tiles, k, m) give (terms, k), computed in float64."""

    def spread(self, terms: Array, counts: np.ndarray, tiles: np.ndarray, weights: Array, vectors: Array) -> None:
        """vectors[tiles[j]] += weights_jᵀ terms_j, the transpose of `pair`. No tile occurs twice."""


def on_device(array: object) -> bool:
    return hasattr(array, "__cuda_array_interface__")


def refuse_masked(name: str, values: Any) -> None:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values; remove or fill them first")


def get_backend(device: Device) -> Backend:
    # Imported late: a client needs neither a GPU nor compiled kernels to build a graph.
    if device == "cuda":
        from tlrdask.backends.cuda import backend as cuda

        return cuda()
    from tlrdask.backends.cpu import BACKEND

    return BACKEND


def backend_of(array: Array) -> Backend:
    return get_backend("cuda" if on_device(array) else "cpu")


def to_host(array: Array) -> np.ndarray:
    return backend_of(array).to_host(array) if on_device(array) else array

"""The CuPy back end. It uses CuPy's own operations alone, and waits for the device only where a rank is read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tlrdask.backends import NEGLIGIBLE, Array, Device
from tlrdask.backends.cuda import gram, ragged, runtime


class CudaBackend:
    device: Device = "cuda"

    cores = staticmethod(ragged.cores)
    pair = staticmethod(ragged.pair)
    spread = staticmethod(ragged.spread)
    extend = staticmethod(gram.extend)
    truncate = staticmethod(gram.truncate)
    free_bytes = staticmethod(runtime.free_bytes)

    def __init__(self, xp: Any) -> None:
        self.xp = xp

    def asarray(self, array: Array) -> Array:
        return self.xp.asarray(array)

    def to_host(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def empty(self, shape: tuple[int, int], dtype: np.dtype) -> Array:
        return self.xp.empty(shape, dtype)

    def inner(self, left: Array, right: Array) -> Array:
        return left @ right.astype(left.dtype, copy=False).T

    def squared_norms(self, stacks: Sequence[Array]) -> np.ndarray:
        rows = self._joined(stacks)
        return self.to_host(self.xp.einsum("ij,ij->i", rows, rows)) if len(rows) else np.zeros(0)

    def split(self, stacks: Sequence[Array], in_double: np.ndarray) -> tuple[Array, Array]:
        rows = self._joined(stacks)
        double, single = (rows[self.asarray(np.flatnonzero(chosen))] for chosen in (in_double, ~in_double))
        single = single.astype(np.float32)
        single += NEGLIGIBLE
        single -= NEGLIGIBLE
        return double, single

    def _joined(self, stacks: Sequence[Array]) -> Array:
        return stacks[0] if len(stacks) == 1 else self.xp.concatenate(stacks)

    def cholesky(self, matrix: Array) -> Array | None:
        try:
            # Otherwise CuPy ignores cuSOLVER's status, and returns numbers that may well be finite.
            with runtime.extensions().errstate(linalg="raise"):
                factor = self.xp.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
        return factor if bool(self.xp.isfinite(factor.diagonal()).all()) else None

    def pack(self, matrix: Array) -> Array:
        # Indices by arithmetic, because a boolean mask would make the host wait for its count.
        size, starts = len(matrix), self._row_starts(len(matrix))
        positions = self.xp.arange(size * (size + 1) // 2)
        rows = self.xp.searchsorted(starts, positions, side="right") - 1
        return matrix[rows, positions - starts.take(rows)]

    def unpack(self, packed: Array, size: int) -> Array:
        return self.xp.tril(packed.take(self._row_starts(size)[:, None] + self.xp.arange(size)))

    def triangular(self, packed: Array, rows: Array, *, inverse: bool, transposed: bool) -> Array:
        lower = self.unpack(packed, rows.shape[1])
        if not inverse or not len(rows):
            return rows @ (lower if transposed else lower.T)
        # Both transposes are in Fortran order, which cuBLAS takes as it is.
        solve = runtime.extensions().scipy.linalg.solve_triangular
        return solve(lower.T, rows.T, trans="N" if transposed else "T", lower=False).T

    def symmetric(self, packed: Array, rows: Array) -> Array:
        lower = self.unpack(packed, rows.shape[1])
        return rows @ lower + rows @ lower.T - rows * lower.diagonal()

    def _row_starts(self, size: int) -> Array:
        rows = self.xp.arange(size)
        return rows * (rows + 1) // 2


def backend() -> CudaBackend:
    """Raises `RuntimeError`, saying what is missing, where there is no CuPy or no GPU."""
    return CudaBackend(runtime.library())

"""The NumPy back end. Its loops are compiled and release the GIL."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlrdask.backends import Array, Device, dense, ragged, to_host, triangles


@dataclass(frozen=True, slots=True)
class BlockDiagonal:
    blocks: np.ndarray
    row_counts: np.ndarray
    column_counts: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.blocks.nbytes

    def add_product(self, out: np.ndarray, x: np.ndarray) -> None:
        self._add(self.row_counts, self.column_counts, False, x, out)

    def add_transposed_product(self, out: np.ndarray, x: np.ndarray) -> None:
        self._add(self.column_counts, self.row_counts, True, x, out)

    def _add(
        self, out_counts: np.ndarray, x_counts: np.ndarray, transposed: bool, x: np.ndarray, out: np.ndarray
    ) -> None:
        dtype = self.blocks.dtype
        if x.dtype != dtype:
            x = x.astype(dtype, order="C")
        target = out if out.dtype == dtype else np.zeros(out.shape, dtype)
        ragged.add_block_product(self.blocks, out_counts, x_counts, transposed, x, target)
        if target is not out:
            out += target


class CpuBackend:
    device: Device = "cpu"
    xp: Any = np

    def asarray(self, array: Array) -> np.ndarray:
        return to_host(array)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def free_bytes(self) -> None:
        return None

    def cores(
        self, left: np.ndarray, left_counts: np.ndarray, right: np.ndarray, right_counts: np.ndarray
    ) -> BlockDiagonal:
        return BlockDiagonal(ragged.cores(left, left_counts, right, right_counts), left_counts, right_counts)

    def extend(
        self, bases: Sequence[np.ndarray], samples: Sequence[np.ndarray], cutoffs: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        results = [dense.extend(*tile) for tile in zip(bases, samples, cutoffs, strict=True)]
        return [basis for basis, _ in results], np.array([spare for _, spare in results])

    def truncate(
        self, bases: Sequence[np.ndarray], projections: Sequence[np.ndarray], cutoffs: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        return [dense.truncate(*tile, cutoffs) for tile in zip(bases, projections, strict=True)]

    def cholesky(self, matrix: np.ndarray) -> np.ndarray | None:
        factor = np.array(matrix, order="C")
        return factor if triangles.cholesky_in_place(factor) else None

    def pack(self, matrix: np.ndarray) -> np.ndarray:
        return triangles.pack(np.ascontiguousarray(matrix))

    def unpack(self, packed: np.ndarray, size: int) -> np.ndarray:
        return triangles.unpack(packed, size)

    def triangular(self, packed: np.ndarray, rows: np.ndarray, *, inverse: bool, transposed: bool) -> np.ndarray:
        out = np.array(rows, order="C")
        (triangles.solve_in_place if inverse else triangles.multiply_in_place)(packed, out, transposed)
        return out

    def symmetric(self, packed: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if len(rows) <= 8:
            return triangles.symmetric_by_row(packed, np.ascontiguousarray(rows))
        lower = triangles.unpack(packed, rows.shape[1])
        return rows @ lower + rows @ lower.T - rows * lower.diagonal()

    def pair(self, terms: np.ndarray, counts: np.ndarray, tiles: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return ragged.pair(terms, counts, tiles, vectors)

    def spread(
        self, terms: np.ndarray, counts: np.ndarray, tiles: np.ndarray, weights: np.ndarray, vectors: np.ndarray
    ) -> None:
        ragged.spread(terms, counts, tiles, weights, vectors)


BACKEND = CpuBackend()

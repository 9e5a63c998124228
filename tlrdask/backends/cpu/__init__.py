"""The NumPy back end. Its loops are compiled and release the GIL."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlrdask.backends import Array, Device, to_host
from tlrdask.backends.cpu import dense, precision, ragged, triangles


@dataclass(frozen=True, slots=True)
class BlockDiagonal:
    blocks: np.ndarray
    row_counts: np.ndarray
    column_counts: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.blocks.nbytes

    def add_product(self, out: np.ndarray, x: np.ndarray) -> None:
        ragged.add_block_product(self.blocks, self.row_counts, self.column_counts, False, x, out)

    def add_transposed_product(self, out: np.ndarray, x: np.ndarray) -> None:
        ragged.add_block_product(self.blocks, self.column_counts, self.row_counts, True, x, out)


class CpuBackend:
    device: Device = "cpu"
    xp: Any = np

    def asarray(self, array: Array) -> np.ndarray:
        return to_host(array)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def free_bytes(self) -> None:
        return None

    def empty(self, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
        return np.ndarray(shape, dtype, ragged.aligned_bytes(shape[0] * shape[1] * dtype.itemsize))

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        counts, aligned = np.array([[len(left)], [len(right)]], np.int64), self.empty(right.shape, left.dtype)
        aligned[...] = right
        return ragged.cores(left, counts[0], aligned, counts[1]).reshape(len(left), len(right))

    def squared_norms(self, stacks: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([precision.squared_norms(stack) for stack in stacks])

    def split(self, stacks: Sequence[np.ndarray], in_double: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        large, m = int(in_double.sum()), stacks[0].shape[1]
        double, single = np.empty((large, m)), np.empty((len(in_double) - large, m), np.float32)
        filled = 0, 0
        for stack in stacks:
            filled = precision.deal(stack, in_double, double, single, *filled)
        return double, single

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

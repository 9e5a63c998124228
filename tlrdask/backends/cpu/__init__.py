"""The NumPy back end. Each primitive is one compiled call, which releases the GIL and shares its work with the pool."""

from __future__ import annotations

import ctypes
import functools
import math
from typing import Any

import numpy as np

from tlrdask.backends.blocks import Blocks, multiply
from tlrdask.backends.cpu.caching import compiled_once
from tlrdask.backends.interface import Array, Device, Form, Radial, on_device
from tlrdask.backends.threads import POOL, caller

with compiled_once():
    from tlrdask.backends.cpu import copying, gram, pivots, pool, products, triangles
    from tlrdask.backends.cpu import radial as covariances

# A load across two cache lines counts twice, and NumPy does not align arrays that far.
_LINE = 64
_FEW_VECTORS = 2
_LARGEST_IN_LOW_BLOCKS = 1024

POOL.open(pool.serve, pool.wake)


class CpuBackend:
    device: Device = "cpu"
    xp: Any = np
    reads_freely = True

    @functools.cached_property
    def find_fault(self) -> Any:
        """For the checked mode of any device, and compiled only for that."""
        from tlrdask.backends.cpu.faults import find_fault

        return find_fault

    def asarray(self, array: Array) -> np.ndarray:
        return array.get() if on_device(array) else array

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def free_bytes(self) -> None:
        return None

    def empty(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        owner = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _LINE, np.uint8)
        return np.ndarray(shape, dtype, owner, -self.address(owner) % _LINE)

    def allocate(self, nbytes: int) -> tuple[np.ndarray, int]:
        owner = np.empty(nbytes + _LINE, np.uint8)
        return owner, (self.address(owner) + _LINE - 1) & -_LINE

    def address(self, array: np.ndarray) -> int:
        # NumPy's binary interface puts it right behind the object's header. `array.ctypes` takes ten times as long.
        return ctypes.c_ssize_t.from_address(id(array) + object.__basicsize__).value

    def multiply(self, table: np.ndarray, itemsize: int, left: Form, right: Form, scale: float, add: bool) -> float:
        return products.multiply(table, itemsize, *left, *right, scale, add, caller.address)

    def copy(self, table: np.ndarray, itemsize: int, source: Form, scale: float, add: bool) -> None:
        copying.copy(table, itemsize, *source, scale, add, caller.address)

    def eliminate(self, table: np.ndarray, floors: np.ndarray, resolution: float, width: int) -> np.ndarray:
        found = np.zeros((len(floors), width))
        gram.eliminate(table, floors, resolution, found, caller.address)
        return found

    def reduce_rows(self, table: np.ndarray, floors: np.ndarray, width: int) -> np.ndarray:
        found = np.full((len(floors), width), -1)
        pivots.reduce_rows(table, floors, found, caller.address)
        return found

    def covariance(self, table: np.ndarray, radial: Radial, add: int) -> None:
        nu, variance, scales, pieces, first = radial
        tabulated = (0, 0) if pieces is None else (self.address(pieces), len(pieces))
        axes = self.address(scales), len(scales)
        covariances.covariance(table, *axes, *tabulated, first, add, nu, variance, caller.address)

    def squared_norms(self, rows: np.ndarray) -> np.ndarray:
        rows, out = np.ascontiguousarray(rows), np.empty(len(rows))
        gram.squared_norms(self.address(rows), *rows.shape, rows.itemsize, self.address(out), caller.address)
        return out

    def cholesky(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        matrix, size = np.ascontiguousarray(matrix), len(matrix)
        # Low blocks give more threads work, and high ones read less memory.
        height = 32 if size <= _LARGEST_IN_LOW_BLOCKS else 64
        blocks = -(-size // height)
        _owner, transposed = self.allocate(blocks * (blocks + 1) // 2 * height**2 * matrix.itemsize)
        packed = np.empty(size * (size + 1) // 2)
        places = transposed, self.address(packed)
        if not triangles.cholesky(self.address(matrix), size, matrix.itemsize, height, *places, caller.address):
            return None
        return packed, packed[np.add.accumulate(np.arange(1, size + 1)) - 1]

    def eigenpairs(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(matrix)

    def pack(self, matrix: np.ndarray) -> np.ndarray:
        matrix, size = np.ascontiguousarray(matrix), len(matrix)
        packed = np.empty(size * (size + 1) // 2)
        triangles.repack(self.address(packed), self.address(matrix), size, matrix.itemsize, 1, caller.address)
        return packed

    def unpack(self, packed: np.ndarray, size: int, dtype: Any = np.float64) -> np.ndarray:
        packed, matrix = np.ascontiguousarray(packed), self.empty((size, size), dtype)
        triangles.repack(self.address(packed), self.address(matrix), size, matrix.itemsize, 0, caller.address)
        return matrix

    def triangular(self, packed: np.ndarray, rows: np.ndarray, *, inverse: bool, transposed: bool) -> np.ndarray:
        if not inverse:
            return self._times(packed, rows, lower=not transposed, upper=transposed)
        (count, size), packed = rows.shape, np.ascontiguousarray(packed)
        lower = self.address(packed)
        if count > _FEW_VECTORS or rows.itemsize == 4:
            rows, out = np.ascontiguousarray(rows), self.empty(rows.shape, rows.dtype)
            stacks = self.address(rows), self.address(out)
            triangles.solve_stack(lower, size, *stacks, count, out.itemsize, transposed, caller.address)
            return out
        out = np.array(rows, order="C")
        for x in range(self.address(out), self.address(out) + out.nbytes, 8 * size):
            triangles.solve_vector(lower, size, x, transposed)
        return out

    def symmetric(self, packed: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._times(packed, rows, lower=True, upper=True)

    def _times(self, packed: np.ndarray, rows: np.ndarray, *, lower: bool, upper: bool) -> np.ndarray:
        """L x or Lᵀ x for each row x, or with both flags A x."""
        (count, size), packed = rows.shape, np.ascontiguousarray(packed)
        rows = np.ascontiguousarray(rows, np.float64)
        if count <= 4 * _FEW_VECTORS:
            sums = np.zeros((min(triangles.BANDS, 1 + size // 64), count, size))
            operands = self.address(packed), size, self.address(rows), count, self.address(sums), len(sums)
            triangles.multiply_vectors(*operands, lower, upper, caller.address)
            return sums.sum(axis=0)
        matrix = self.unpack(packed, size)
        out = -rows * matrix.diagonal() if lower and upper else np.zeros((count, size))
        triangle = Blocks.of(matrix, self)
        for operand in [triangle.T] * lower + [triangle] * upper:
            multiply(Blocks.of(out, self), Blocks.of(rows, self), operand, add=True)
        return out


BACKEND = CpuBackend()

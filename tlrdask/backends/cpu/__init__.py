"""The NumPy back end. Each primitive is one compiled call, which releases the GIL."""

from __future__ import annotations

import ctypes
import math
import threading
from typing import Any

import numpy as np

from tlrdask.backends.cpu.caching import compiled_once
from tlrdask.backends.interface import Array, Device, Form, Radial, on_device

with compiled_once():
    from tlrdask.backends.cpu import copying, gram, pivots, products, simd, triangles
    from tlrdask.backends.cpu import radial as covariances

# A load across two cache lines counts twice, and NumPy does not align arrays that far.
_LINE = 64
_FEW_VECTORS = 2


class _Scratch(threading.local):
    nbytes = 0


class CpuBackend:
    device: Device = "cpu"
    xp: Any = np
    reads_freely = True

    def __init__(self) -> None:
        self._local: Any = _Scratch()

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

    def _scratch(self, nbytes: int) -> int:
        local = self._local
        if local.nbytes < nbytes:
            local.nbytes, (local.owner, local.address) = nbytes, self.allocate(nbytes)
        return local.address

    def multiply(self, table: np.ndarray, itemsize: int, left: Form, right: Form, scale: float, add: bool) -> float:
        scratch = self._scratch(products.SCRATCH_BYTES)
        return products.multiply(table, itemsize, *left, *right, scale, add, scratch, products.NARROW)

    def copy(self, table: np.ndarray, itemsize: int, source: Form, scale: float, add: bool) -> None:
        copying.copy(table, itemsize, *source, scale, add)

    def eliminate(self, table: np.ndarray, floors: np.ndarray, resolution: float, width: int) -> np.ndarray:
        found = np.zeros((len(floors), width))
        gram.eliminate(table, floors, resolution, found, self._scratch(24 * width))
        return found

    def reduce_rows(self, table: np.ndarray, floors: np.ndarray, width: int) -> np.ndarray:
        found = np.full((len(floors), width), -1)
        pivots.reduce_rows(table, floors, found, self._scratch(8 * width))
        return found

    def covariance(self, table: np.ndarray, radial: Radial, add: bool) -> None:
        nu, variance, scales, pieces, first = radial
        tabulated = (0, 0) if pieces is None else (self.address(pieces), len(pieces))
        scratch = self._scratch(covariances.SCRATCH_BYTES)
        covariances.covariance(table, self.address(scales), len(scales), *tabulated, first, add, scratch, nu, variance)

    def squared_norms(self, rows: np.ndarray) -> np.ndarray:
        rows, out = np.ascontiguousarray(rows), np.empty(len(rows))
        gram.squared_norms(self.address(rows), rows.itemsize, rows.shape[1], out)
        return out

    def cholesky(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        matrix, size = np.ascontiguousarray(matrix), len(matrix)
        scratch = self._scratch(size * triangles.LANES_BYTES)
        worked = triangles.cholesky(self.address(matrix), size, matrix.itemsize, scratch, triangles.LARGEST_IN_LANES)
        # OpenBLAS does not stop at a NaN, but carries it to the last pivot.
        if not (worked and math.isfinite(matrix[-1, -1])):
            return None
        return self.pack(matrix), matrix.diagonal().astype(np.float64)

    def eigenpairs(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(matrix)

    def pack(self, matrix: np.ndarray) -> np.ndarray:
        matrix, size = np.ascontiguousarray(matrix), len(matrix)
        packed = np.empty(size * (size + 1) // 2)
        triangles.repack(self.address(packed), self.address(matrix), size, matrix.itemsize, True)
        return packed

    def unpack(self, packed: np.ndarray, size: int, dtype: Any = np.float64) -> np.ndarray:
        packed, matrix = np.ascontiguousarray(packed), self.empty((size, size), dtype)
        triangles.repack(self.address(packed), self.address(matrix), size, matrix.itemsize, False)
        return matrix

    def triangular(self, packed: np.ndarray, rows: np.ndarray, *, inverse: bool, transposed: bool) -> np.ndarray:
        (count, size), packed = rows.shape, np.ascontiguousarray(packed)
        few = count <= _FEW_VECTORS and rows.itemsize == 8
        if not (inverse or few):
            matrix = self.unpack(packed, size)
            return rows @ (matrix if transposed else matrix.T)
        lower = self.address(packed)
        if not few:
            rows, out = np.ascontiguousarray(rows), self.empty(rows.shape, rows.dtype)
            scratch = self._scratch(size * (triangles.LANES_BYTES + 8 * simd.OUTER_ROWS))
            triangles.solve_stack(
                lower, size, self.address(rows), self.address(out), count, out.itemsize, transposed, scratch
            )
            return out
        out = np.array(rows, order="C")
        for x in range(self.address(out), self.address(out) + out.nbytes, 8 * size):
            if inverse:
                triangles.solve_vector(lower, size, x, transposed)
            else:
                triangles.multiply_vector(lower, size, x, 0, transposed)
        return out

    def symmetric(self, packed: np.ndarray, rows: np.ndarray) -> np.ndarray:
        (count, size), packed = rows.shape, np.ascontiguousarray(packed)
        if count > 4 * _FEW_VECTORS:
            lower = self.unpack(packed, size)
            return rows @ lower + rows @ lower.T - rows * lower.diagonal()
        rows, out = np.ascontiguousarray(rows), np.empty((count, size))
        for x, y in zip(rows, out, strict=True):
            triangles.multiply_vector(self.address(packed), size, self.address(x), self.address(y), False)
        return out


BACKEND = CpuBackend()

"""Each ragged primitive is one launch of a kernel in kernels/, whatever the size of its table.

What is large and regular is left to cuBLAS and cuSOLVER. `tlrdask.backends.interface` says what each method does.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from tlrdask.backends.cpu.caching import compiled_once
from tlrdask.backends.cuda import runtime
from tlrdask.backends.cuda.launching import LANES, WARPS, Kernels
from tlrdask.backends.interface import Array, Device, Form, Radial

with compiled_once():
    from tlrdask.backends.cuda import tables

_CUBLAS_SIDE = 128
_BLOCKS_OF_A_MULTIPROCESSOR = 2
_FEWEST_ELIMINATING, _MOST_ELIMINATING = 64, 512


def _bits(itemsize: int, transposed: bool = False) -> int:
    """A ``Form`` as the kernels take it."""
    return (itemsize == 4) + 2 * transposed


class CudaBackend:
    device: Device = "cuda"
    reads_freely = False

    free_bytes = staticmethod(runtime.free_bytes)

    def __init__(self, xp: Any) -> None:
        self.xp, self._kernels = xp, Kernels(xp)
        self.free_bytes()  # So that RMM, if it is in use, counts all that follows.
        self._resident = _BLOCKS_OF_A_MULTIPROCESSOR * xp.cuda.Device().attributes["MultiProcessorCount"]
        # For products whose depth is cut. Launches run one after another, so they can all use the same.
        self._partial_sums = xp.empty((2 * self._resident, tables.LARGEST_PATCH))
        self._arrivals = xp.zeros(2 * self._resident, np.uint32)

    def asarray(self, array: Array) -> Array:
        return self.xp.asarray(array)

    def to_host(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.xp.empty(shape, dtype)

    def allocate(self, nbytes: int) -> tuple[Array, int]:
        owner = self.xp.empty(nbytes, np.uint8)
        return owner, owner.data.ptr

    def address(self, array: Array) -> int:
        return array.data.ptr

    def multiply(self, table: np.ndarray, itemsize: int, left: Form, right: Form, scale: float, add: bool) -> float:
        if add or not self._multiplied_by_cublas(table, itemsize, left, right, scale):
            records, blocks = tables.products(table, add, self._resident)
            name, real = ("multiply_single", np.float32) if itemsize == 4 else ("multiply_double", np.float64)
            batch = real(scale), _bits(*left), _bits(*right), add, self._partial_sums, self._arrivals
            self._kernels.launch_table(name, blocks, records, *batch)
        return 2.0 * float((table[0] * table[1]).dot(table[2]))

    def _multiplied_by_cublas(self, table: np.ndarray, itemsize: int, left: Form, right: Form, scale: float) -> bool:
        """One large product of one type and without gaps, which CuPy passes on as it lies."""
        if table.shape[1] != 1 or table[:3].min() < _CUBLAS_SIDE or not left.itemsize == right.itemsize == itemsize:
            return False
        rows, columns, depth, *places = table[:, 0].tolist()
        flags = False, left.transposed, right.transposed
        sizes = (rows, columns), (rows, depth), (depth, columns)
        shapes = [size[::-1] if flag else size for size, flag in zip(sizes, flags, strict=True)]
        if places[1::2] != [width for _, width in shapes]:
            return False
        out, a, b = (self._view(*where, itemsize) for where in zip(places[::2], shapes, strict=True))
        self.xp.matmul(a.T if left.transposed else a, b.T if right.transposed else b, out=out)
        if scale != 1:
            out *= float(scale)
        return True

    def _view(self, address: int, shape: tuple[int, ...], itemsize: int) -> Array:
        interface = {"shape": shape, "typestr": f"<f{itemsize}", "data": (address, False), "version": 3}
        return self.xp.asarray(SimpleNamespace(__cuda_array_interface__=interface))

    def copy(self, table: np.ndarray, itemsize: int, source: Form, scale: float, add: bool) -> None:
        records, blocks = tables.copies(table, source.transposed)
        name = "copy_transposed" if source.transposed else "copy_straight"
        self._kernels.launch_table(name, blocks, records, float(scale), _bits(itemsize), _bits(*source), add)

    def eliminate(self, table: np.ndarray, floors: np.ndarray, resolution: float, width: int) -> Array:
        count = len(floors)
        records = self._kernels.table(tables.eliminations(table, floors))
        pivots = self.xp.empty((count, width))
        arguments = records.argument, pivots, self.xp.empty((count, 3 * width))
        # A thread for each row, as a power of two.
        threads = min(max(_FEWEST_ELIMINATING, 1 << (width - 1).bit_length()), _MOST_ELIMINATING)
        self._kernels.launch("eliminate", count, *arguments, float(resolution), width, threads=threads)
        self._kernels.launch("solve_transforms", count * -(-width // LANES), *arguments, width)
        return pivots

    def reduce_rows(self, table: np.ndarray, floors: np.ndarray, width: int) -> np.ndarray:
        records = tables.reductions(table, floors)
        pivots = self.xp.empty((len(records), width), np.int32)
        self._kernels.launch_table("reduce_rows", len(records), records, pivots, width)
        return self.to_host(pivots).astype(np.int64)

    def covariance(self, table: np.ndarray, radial: Radial, add: int) -> None:
        (records, blocks), (nu, variance, scales, pieces, first) = tables.covariances(table), radial
        sizes = len(scales), 0 if pieces is None else len(pieces), first
        self._kernels.launch_table("covariance", blocks, records, scales, pieces, nu, variance, *sizes, add)

    def squared_norms(self, rows: Array) -> np.ndarray:
        if not len(rows):
            return np.zeros(0)
        rows, norms = self.xp.ascontiguousarray(rows), self.xp.empty(len(rows))
        self._kernels.launch("squared_norms", -(-len(rows) // WARPS), norms, rows, *rows.shape, rows.itemsize == 4)
        return self.to_host(norms)

    def cholesky(self, matrix: Array) -> tuple[Array, np.ndarray] | None:
        try:
            # Otherwise CuPy ignores cuSOLVER's status, and returns numbers that may well be finite.
            with runtime.extensions().errstate(linalg="raise"):
                factor = self.xp.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
        diagonal = self.xp.empty(len(factor))
        packed, diagonal = self._pack(factor, diagonal), self.to_host(diagonal)
        return (packed, diagonal) if np.isfinite(diagonal).all() else None

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        with runtime.extensions().errstate(linalg="raise"):
            return self.xp.linalg.eigh(matrix)

    def pack(self, matrix: Array) -> Array:
        return self._pack(matrix, None)

    def unpack(self, packed: Array, size: int, dtype: Any = np.float64) -> Array:
        return self._unpack(packed, size, dtype)

    def triangular(self, packed: Array, rows: Array, *, inverse: bool, transposed: bool) -> Array:
        if not len(rows):
            return self.xp.empty(rows.shape, rows.dtype)
        lower = self._unpack(packed, rows.shape[1], rows.dtype if inverse else np.float64)
        if not inverse:
            return rows @ (lower if transposed else lower.T)
        # Both transposes are in Fortran order, which cuBLAS takes as it is.
        solve = runtime.extensions().scipy.linalg.solve_triangular
        return solve(lower.T, rows.T, trans="N" if transposed else "T", lower=False).T

    def symmetric(self, packed: Array, rows: Array) -> Array:
        return rows @ self._unpack(packed, rows.shape[1], np.float64, mirrored=True)

    def _pack(self, matrix: Array, diagonal: Array | None) -> Array:
        matrix, size = self.xp.ascontiguousarray(matrix, np.float64), len(matrix)
        packed = self.xp.empty(size * (size + 1) // 2)
        self._kernels.launch("pack", size, packed, diagonal, matrix, size)
        return packed

    def _unpack(self, packed: Array, size: int, dtype: Any, mirrored: bool = False) -> Array:
        packed, matrix = self.xp.ascontiguousarray(packed, np.float64), self.xp.empty((size, size), dtype)
        self._kernels.launch("unpack", size, matrix, packed, size, matrix.itemsize == 4, mirrored)
        return matrix

"""The test that a device must pass before it does any work: every kernel and library call, on small known problems.

A compiler, a driver or a GPU that we have never met may get a kernel wrong, and a wrong factor looks like a right one.
`tlrdask check` is the longer test, with rates.
"""

from __future__ import annotations

import itertools
import socket
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tlrdask.backends.interface import PIECE_TERMS, Array, Backend, Form, Radial

Comparisons = Iterator[tuple[Array, np.ndarray]]
"""What the device found, and what it should have."""

_TYPES = np.float32, np.float64
_FLAGS = False, True
_TOLERANCE = 1e-9
# Rows, columns and depth. Each shape of patch, with more than one chunk; and no depth at all.
_PATCHES = [(60, 63, 37), (5, 60, 41), (62, 3, 35), (7, 9, 70), (2, 2, 0)]
# Lone and deep, so that its depth is cut into ranges.
_DEEP = [(10, 50, 300)]
# Cut into large patches for all the multiprocessors of a large device, which then hand each other their sums.
_SPREAD = [(250, 250, 2048)]
# Too many to travel among the arguments.
_MANY = [(2, 3, 4)] * 71
_FOR_CUBLAS = [(128, 129, 130)]


def require(backend: Backend) -> None:
    """Raises `RuntimeError`, naming all that is wrong."""
    problems = _Problems(backend)
    tests = {
        "the product": problems.products,
        "the copy": problems.copies,
        "the pivoted Cholesky": problems.eliminations,
        "the row reduction": problems.reductions,
        "the covariance": problems.covariances,
        "the norms": problems.norms,
        "the diagonal tile's operations": problems.diagonal_tiles,
    }
    faults = [f"{name} ({fault})" for name, test in tests.items() if (fault := _fault(backend, test()))]
    if faults:
        raise RuntimeError(
            f"the GPU of {socket.gethostname()} fails the known-answer test of {' and of '.join(faults)}, so tlrdask "
            "will not use it. Use the CPU, and please report this with the output of nvidia-smi."
        )


def _fault(backend: Backend, comparisons: Comparisons) -> str:
    try:
        for found, expected in comparisons:
            error = np.abs(backend.to_host(found) - expected).max()
            if not error <= _TOLERANCE * max(1.0, np.abs(expected).max()):
                return f"off by {error:.1e}"
    except Exception as failure:  # CuPy's errors share no narrower class.
        return f"{type(failure).__name__}: {failure}"
    return ""


def _flat(matrices: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([matrix.ravel() for matrix in matrices])


class _Operand:
    """Matrices on the device, one behind the other, and their fields of a table."""

    def __init__(self, backend: Backend, matrices: Sequence[np.ndarray], dtype: Any, transposed: bool = False) -> None:
        stored = [matrix.T if transposed else matrix for matrix in matrices]
        sizes = np.array([matrix.size for matrix in stored])
        self.form = Form(np.dtype(dtype).itemsize, transposed)
        self.entries = backend.asarray(_flat(stored).astype(dtype))
        self.addresses = backend.address(self.entries) + self.form.itemsize * (np.cumsum(sizes) - sizes)
        self.fields = self.addresses, [matrix.shape[1] for matrix in stored]


def _table(*fields: Any) -> np.ndarray:
    return np.array(fields, np.int64)


class _Problems:
    """Entries are small integers where possible, so that even float32 must be exact."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._rng = np.random.default_rng(0)

    def _integers(self, *shape: int) -> np.ndarray:
        return self._rng.integers(-4, 5, shape).astype(np.float64)

    def products(self) -> Comparisons:
        for types in itertools.product(_TYPES, repeat=3):
            for transposed in _FLAGS:
                yield self._product(_PATCHES, types, transposed, add=transposed)
        for dtype in _TYPES:
            # Twice, since the first launch must leave its counters at zero.
            yield self._product(_DEEP, [dtype] * 3, False, add=False)
            yield self._product(_DEEP, [dtype] * 3, True, add=True)
            yield self._product(_FOR_CUBLAS, [dtype] * 3, True, add=False)
        yield self._product(_SPREAD, [np.float32] * 3, False, add=True)
        yield self._product(_MANY, [np.float64] * 3, False, add=True)

    def _product(
        self, shapes: Sequence[tuple[int, int, int]], types: Sequence[Any], transposed: bool, *, add: bool
    ) -> tuple[Array, np.ndarray]:
        before = [self._integers(rows, columns) for rows, columns, _ in shapes]
        lefts = [self._integers(rows, depth) for rows, _, depth in shapes]
        rights = [self._integers(depth, columns) for _, columns, depth in shapes]
        out = _Operand(self._backend, before, types[0])
        left = _Operand(self._backend, lefts, types[1], transposed)
        right = _Operand(self._backend, rights, types[2], transposed)
        table = _table(*np.transpose(shapes), *out.fields, *left.fields, *right.fields)
        self._backend.multiply(table, out.form.itemsize, left.form, right.form, -2.0, add)
        return out.entries, _flat([add * old - 2 * a @ b for old, a, b in zip(before, lefts, rights, strict=True)])

    def copies(self) -> Comparisons:
        shapes = [(35, 40), (1, 3)]
        matrices = [self._integers(*shape) for shape in shapes]
        for out_type, source_type, transposed in itertools.product(_TYPES, _TYPES, _FLAGS):
            out = _Operand(self._backend, matrices, out_type)
            source = _Operand(self._backend, matrices, source_type, transposed)
            add = out_type is source_type
            table = _table(*np.transpose(shapes), *out.fields, *source.fields)
            self._backend.copy(table, out.form.itemsize, source.form, 2.0, add)
            yield out.entries, (2 + add) * _flat(matrices)

    def eliminations(self) -> Comparisons:
        # Over several panels: in shared memory, and with rows too long for that.
        yield from self._elimination(size=80, rank=70)
        yield from self._elimination(size=1001, rank=40)

    def _elimination(self, size: int, rank: int) -> Comparisons:
        """G is made from its factor, whose diagonal falls so steeply that the order of the pivots is certain."""
        triangle = np.triu(self._integers(rank, size), 1) / 256 + np.eye(rank, size)
        triangle *= 0.95 ** np.arange(rank)[:, None]
        order = self._rng.permutation(size)
        factor, transform = np.zeros((2, rank, size))
        factor[:, order] = triangle
        transform[:, order[:rank]] = np.linalg.inv(triangle[:, :rank]).T
        pivots = np.zeros(size)
        pivots[order[:rank]] = triangle.diagonal() ** 2

        gram = self._backend.asarray(factor.T @ factor)
        found = [self._backend.empty((size, size), np.float64) for _ in range(2)]
        table = _table([size], [size], *([self._backend.address(matrix)] for matrix in (gram, *found)))
        yield self._backend.eliminate(table, np.zeros(1), 1e-10, size), pivots
        for matrix, expected in zip(found, (factor, transform), strict=True):
            yield matrix[: rank + 1], np.vstack([expected, np.zeros(size)])

    def reductions(self) -> Comparisons:
        rows, columns, rank = 12, 300, 9
        matrix = self._integers(rows, rank) @ self._integers(rank, columns)
        reduced = _Operand(self._backend, [matrix], np.float64)
        transform = _Operand(self._backend, [np.zeros((rows, rows))], np.float64)
        table = _table([rows], [columns], reduced.addresses, transform.addresses)
        (found,) = self._backend.reduce_rows(table, np.full(1, 1e-12), 1 + rows)
        yield found[:1], np.array([rank])
        weights = self._backend.to_host(transform.entries).reshape(rows, rows)[:rank, :rank]
        basis = self._backend.to_host(reduced.entries).reshape(rows, columns)[:rank]
        yield matrix[:, found[1 : 1 + rank]] @ weights.T @ basis, matrix

    def covariances(self) -> Comparisons:
        points = [self._rng.random((2, count)) for count in (50, 45)]
        x, y = (_Operand(self._backend, [coordinates], np.float64) for coordinates in points)
        scales = np.array([2.0, 0.5])
        squares = (((points[0].T[:, None] - points[1].T) * scales) ** 2).sum(axis=2)
        z = np.sqrt(5 * squares)
        # One piece, in which h(t) = 1 + t. Sixteen pieces would span a factor of two.
        piece = self._backend.asarray(np.array([[1.0, 1.0] + [0.0] * (PIECE_TERMS - 2)]))
        t = 32 * np.frexp(squares)[0] % 1 - 0.5
        for nu, pieces, expected in [
            (0.5, None, np.exp(-np.sqrt(squares))),
            (2.5, None, (1 + z + z * z / 3) * np.exp(-z)),
            (np.inf, None, np.exp(-squares / 2)),
            (0.8, piece, np.exp(-1 - t)),
        ]:
            out = _Operand(self._backend, [np.ones(squares.shape)], np.float64)
            table = _table(*np.transpose([squares.shape]), *out.fields, *x.fields, *y.fields)
            self._backend.covariance(table, Radial(nu, 3.0, self._backend.asarray(scales), pieces), True)
            yield out.entries, 1 + 3 * expected.ravel()

    def norms(self) -> Comparisons:
        rows = self._integers(9, 70)
        for dtype in _TYPES:
            yield self._backend.squared_norms(self._backend.asarray(rows.astype(dtype))), (rows**2).sum(axis=1)

    def diagonal_tiles(self) -> Comparisons:
        backend, size = self._backend, 20
        lower = np.tril(self._integers(size, size), -1) + 16 * np.eye(size)
        matrix, rows = lower @ lower.T, self._integers(3, size)
        factored = backend.cholesky(backend.asarray(matrix))
        if factored is None or backend.cholesky(backend.asarray(-matrix)) is not None:
            raise ArithmeticError("a definite matrix was taken for an indefinite one, or the other way round")
        packed, diagonal = factored
        yield diagonal, lower.diagonal()
        yield backend.unpack(packed, size, np.float32), lower
        yield backend.symmetric(backend.pack(backend.asarray(matrix)), backend.asarray(rows)), rows @ matrix
        for transposed in _FLAGS:
            image = rows @ (lower if transposed else lower.T)
            yield backend.triangular(packed, backend.asarray(rows), inverse=False, transposed=transposed), image
            yield backend.triangular(packed, backend.asarray(image), inverse=True, transposed=transposed), rows

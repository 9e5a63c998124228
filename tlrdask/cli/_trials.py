"""What `tlrdask check` tries: each primitive against NumPy, and small factorizations against dense LAPACK."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
from scipy.spatial.distance import cdist

from tlrdask.backends import Backend, Device, get_backend
from tlrdask.backends.blocks import DOUBLE, DTYPES, SINGLE, Blocks, copy, eliminate, multiply, product, reduce_rows
from tlrdask.backends.process import serial_blas
from tlrdask.construct import from_kernel
from tlrdask.factorize import cholesky, ldl
from tlrdask.kernels import Exponential, Matern

# What is timed is the size of a column of a real job.
_TILE, _TILES, _SAMPLES, _SECONDS = 1024, 32, 32, 0.2
_POINTS, _TILE_ROWS, _TOL = 2048, 16, 1e-8
# Every patch of the product, and more operations than travel among a kernel's arguments.
_RAGGED = [(70, 67, 9), (3, 130, 40), (75, 2, 33), (5, 7, 300), (0, 4, 4), (4, 4, 0), *[(2, 3, 4)] * 130]

Found = tuple[float, float, str]
"""An error, its bound, and a rate."""


class Outcome(NamedTuple):
    name: str
    error: float | None
    bound: float | None
    remark: str
    """The rate, or what went wrong."""

    @property
    def passed(self) -> bool:
        return self.error is not None and self.bound is not None and self.error <= self.bound


def _outcome(name: str, trial: Callable[..., Found], *arguments: Any) -> Outcome:
    try:
        error, bound, rate = trial(*arguments)
    except Exception as failure:  # Whatever it is, it is this trial's result.
        return Outcome(name, None, None, f"{type(failure).__name__}: {failure}")
    return (
        Outcome(name, float(error), bound, rate) if math.isfinite(error) else Outcome(name, None, bound, "not finite")
    )


def _error(found: Sequence[np.ndarray], expected: Sequence[np.ndarray]) -> float:
    found_entries, entries = (np.concatenate([x.ravel() for x in arrays]) for arrays in (found, expected))
    return float(np.abs(found_entries - entries).max() / np.abs(entries).max())


def _random(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape)


class _Primitives:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def _per_second(self, action: Callable[[], object]) -> float:
        """With the host's share of the work, and until the device has finished."""
        marker, times = self._backend.xp.zeros(1), 1
        action()
        while True:
            self._backend.to_host(marker)
            start = time.perf_counter()
            for _ in range(times):
                action()
            self._backend.to_host(marker)
            if (seconds := time.perf_counter() - start) >= _SECONDS:
                return times / seconds
            times *= 2

    def _blocks(self, matrices: Sequence[np.ndarray], itemsize: int, transposed: bool = False) -> Blocks:
        stored = [matrix.T if transposed else matrix for matrix in matrices]
        rows, columns = np.array([matrix.shape for matrix in stored]).T
        entries = self._backend.asarray(np.concatenate([x.ravel() for x in stored]).astype(DTYPES[itemsize]))
        address = self._backend.address(entries) + itemsize * (np.cumsum(rows * columns) - rows * columns)
        blocks = Blocks(self._backend, itemsize, address, rows, columns, columns, entries)
        return blocks.T if transposed else blocks

    def _read(self, blocks: Blocks) -> list[np.ndarray]:
        return [self._backend.to_host(blocks.owner)]

    def products(self, itemsize: int, left_itemsize: int) -> Found:
        sides = [[_random(r, d) for r, _, d in _RAGGED], [_random(d, c) + 1 for _, c, d in _RAGGED]]
        lefts = [x.astype(DTYPES[left_itemsize]) for x in sides[0]]
        before, errors = [_random(r, c) for r, c, _ in _RAGGED], []
        for left_flag, right_flag, add in itertools.product([False, True], repeat=3):
            left, right = self._blocks(lefts, left_itemsize, left_flag), self._blocks(sides[1], itemsize, right_flag)
            out = multiply(self._blocks(before, itemsize), left, right, -0.5, add=add)
            expected = [old * add - 0.5 * a @ b for old, a, b in zip(before, lefts, sides[1], strict=True)]
            errors.append(_error(self._read(out), expected))
        depths = _TILE // 16 * (1 + np.arange(_TILES) % 8)
        left = self._blocks([np.ones((_SAMPLES, depth)) for depth in depths], left_itemsize, transposed=True)
        right = self._blocks([np.ones((depth, _TILE)) for depth in depths], itemsize)
        rate = self._per_second(lambda: product(left, right, itemsize)) * 2 * _SAMPLES * _TILE * depths.sum()
        return np.max(errors), 100 * float(np.finfo(DTYPES[itemsize]).eps), f"{rate / 1e9:.1f} GFLOP/s"

    def large_product(self) -> Found:
        a, b = _random(_TILE // 2, _TILE), _random(_TILE, _TILE)
        left, right = self._blocks([a], DOUBLE, transposed=True), self._blocks([b], DOUBLE)
        out = self._blocks([np.zeros_like(a)], DOUBLE)
        rate = self._per_second(lambda: multiply(out, left, right, -1.0)) * _TILE**3
        return _error(self._read(out), [-a @ b]), 1e-13, f"{rate / 1e9:.1f} GFLOP/s"

    def copies(self, transposed: bool) -> Found:
        matrices, errors = [_random(r, c) for r, c, _ in _RAGGED], []
        for itemsize, source_itemsize, add in itertools.product([SINGLE, DOUBLE], [SINGLE, DOUBLE], [False, True]):
            source = self._blocks(matrices, source_itemsize, transposed)
            out = copy(self._blocks(matrices, itemsize), source, 2.0, add=add)
            errors.append(_error(self._read(out), [(2 + add) * matrix for matrix in matrices]))
        stacks = [np.ones((4 * _SAMPLES, _TILE))] * _TILES
        out, source = self._blocks(stacks, DOUBLE), self._blocks(stacks, DOUBLE, transposed)
        return np.max(errors), 1e-6, f"{self._per_second(lambda: copy(out, source)) * 2 * out.nbytes / 1e9:.1f} GB/s"

    def eliminations(self) -> Found:
        shapes = [(1, 1), (20, 7), (40, 40), (270, 12)]
        stacks = [_random(count, rank) @ _random(rank, 300) for count, rank in shapes]
        found = eliminate(self._blocks(stacks, DOUBLE), 0.0, 1e-10)
        ranks, errors = np.count_nonzero(self._backend.to_host(found.pivots), axis=1), []
        for t, (stack, (_, rank)) in enumerate(zip(stacks, shapes, strict=True)):
            factor, transform = (self._backend.to_host(x[np.array([t])].stacked())[: ranks[t]] for x in found[:2])
            basis = transform @ stack
            errors += [abs(ranks[t] - rank), _error([factor.T @ basis], [stack])]
            errors.append(_error([basis @ basis.T], [np.eye(len(basis))]))
        rows = self._blocks([_random(_SAMPLES, _TILE)] * _TILES, DOUBLE)
        return np.max(errors), 1e-8, f"{self._per_second(lambda: eliminate(rows, 0.0)) * _TILES:,.0f} tiles/s"

    def reductions(self) -> Found:
        stacks = [_random(count, rank) @ _random(rank, 300) for count, rank in [(1, 1), (20, 7), (24, 24)]]
        rows, errors = self._blocks(stacks, DOUBLE), []
        ranks, pivots, transforms = reduce_rows(rows, np.full(len(stacks), 1e-16))
        for t, stack in enumerate(stacks):
            columns = pivots[t, : ranks[t]]
            reduced, transform = (self._backend.to_host(x[np.array([t])].stacked()) for x in (rows, transforms))
            rank = len(columns)
            weights = stack[:, columns] @ np.tril(transform[:rank, :rank]).T
            errors += [abs(rank - np.linalg.matrix_rank(stack)), _error([weights @ reduced[:rank]], [stack])]
        rows, floors = self._blocks([_random(_SAMPLES, _TILE)] * _TILES, DOUBLE), np.zeros(_TILES)
        rate = self._per_second(lambda: reduce_rows(copy(rows.like(), rows), floors)) * _TILES
        return np.max(errors), 1e-10, f"{rate:,.0f} tiles/s"

    def norms(self) -> Found:
        rows = _random(_TILES * _SAMPLES + 1, _TILE + 1).astype(np.float32)
        stacks = [self._backend.asarray(rows.astype(dtype)) for dtype in DTYPES.values()]
        found = [self._backend.squared_norms(stack) for stack in stacks]
        rate = self._per_second(lambda: self._backend.squared_norms(stacks[1])) * stacks[1].nbytes
        return _error(found, [(rows.astype(float) ** 2).sum(axis=1)] * 2), 1e-13, f"{rate / 1e9:.1f} GB/s"

    @functools.cached_property
    def _definite(self) -> np.ndarray:
        root = _random(_TILE, _TILE)
        return root @ root.T / _TILE + np.eye(_TILE)

    def diagonal_tile(self) -> Found:
        backend, tile = self._backend, self._backend.asarray(self._definite)
        if backend.cholesky(-tile) is not None or not (factored := backend.cholesky(tile.copy())):
            raise ArithmeticError("a definite matrix was taken for an indefinite one, or the other way round")
        found, lower = backend.to_host(backend.unpack(factored[0], _TILE)), np.linalg.cholesky(self._definite)
        rate = self._per_second(lambda: backend.cholesky(tile.copy())) * _TILE**3 / 3
        return _error([found, factored[1]], [lower, lower.diagonal()]), 1e-13, f"{rate / 1e9:.1f} GFLOP/s"

    def triangles(self) -> Found:
        backend, lower, rows = self._backend, np.linalg.cholesky(self._definite), _random(8 * _SAMPLES, _TILE)
        packed, stack = backend.pack(backend.asarray(lower)), backend.asarray(rows)
        found = [backend.symmetric(packed, stack)]
        expected = [rows @ (lower + np.tril(lower, -1).T)]
        for inverse, operator in ((False, lower), (True, np.linalg.inv(lower))):
            found += [backend.triangular(packed, stack, inverse=inverse, transposed=flag) for flag in (False, True)]
            expected += [rows @ operator.T, rows @ operator]
        rate = self._per_second(lambda: backend.triangular(packed, stack, inverse=True, transposed=False))
        error = _error([backend.to_host(x) for x in found], expected)
        return error, 1e-13, f"{rate * rows.size * _TILE / 1e9:.1f} GFLOP/s"

    def covariances(self, nu: float) -> Found:
        x, y = _random(_TILE, 3), _random(_TILE // 4, 3)
        r = math.sqrt(2 * nu) * cdist(x, y) / 0.7
        expected = 2 ** (1 - nu) / math.gamma(nu) * r**nu * scipy.special.kv(nu, r)
        evaluate = functools.partial(Matern(nu, 0.7), self._backend.asarray(x), self._backend.asarray(y))
        rate = self._per_second(evaluate) * r.size
        return _error([self._backend.to_host(evaluate())], [expected]), 1e-12, f"{rate / 1e6:,.0f} million entries/s"


def try_primitives(device: Device) -> list[Outcome]:
    """In this process."""
    try:
        trials = _Primitives(get_backend(device))
    except RuntimeError as failure:
        return [Outcome("start", None, None, str(failure))]
    with serial_blas():
        return [
            _outcome("ragged product, float64", trials.products, DOUBLE, DOUBLE),
            _outcome("ragged product, float32", trials.products, SINGLE, SINGLE),
            _outcome("ragged product, mixed", trials.products, DOUBLE, SINGLE),
            _outcome("large product", trials.large_product),
            _outcome("ragged copy", trials.copies, False),
            _outcome("ragged copy, transposed", trials.copies, True),
            _outcome("batched pivoted Cholesky", trials.eliminations),
            _outcome("batched row reduction", trials.reductions),
            _outcome("norms", trials.norms),
            _outcome("dense Cholesky", trials.diagonal_tile),
            _outcome("triangular solve", trials.triangles),
            _outcome("Matern, nu = 1.5", trials.covariances, 1.5),
            _outcome("Matern, nu = 0.8", trials.covariances, 0.8),
        ]


def try_factorizations(device: Device) -> list[Outcome]:
    """On the scheduler in use. An error is the larger relative one, of a solution and of the log-determinant."""
    points, b = np.random.default_rng(0).random((_POINTS, 2)), _random(_POINTS)
    lower = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.2) + 0.1 * np.eye(_POINTS))
    x, log_determinant = scipy.linalg.cho_solve((lower, True), b), 2 * np.log(lower.diagonal()).sum()

    def factorization(method: Callable[..., Any]) -> Found:
        start = time.perf_counter()
        A = from_kernel(Exponential(0.2), points, tol=_TOL, tile_size=_POINTS // _TILE_ROWS, nugget=0.1, device=device)
        F = method(A).persist()
        errors = _error([F.solve(b).compute()], [x]), abs(float(F.logdet().compute()) / log_determinant - 1)
        # The nugget bounds the inverse's norm by 10, and ‖A − L Lᵀ‖ is a small multiple of tol.
        return np.max(errors), 100 * _TOL, f"{_POINTS} points in {time.perf_counter() - start:.1f} s"

    methods = {"Cholesky": cholesky, "pivoted Cholesky": functools.partial(cholesky, pivot="frobenius"), "LDL": ldl}
    return [_outcome(name, factorization, method) for name, method in methods.items()]

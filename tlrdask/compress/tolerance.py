"""The default tolerance: small beside a typical entry, and beside the smallest eigenvalue that samples show."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from tlrdask.backends import Backend
from tlrdask.compress.sources import KernelSource, Source
from tlrdask.linalg.accuracy import EPSILON, Accuracy, choose_unit

RELATIVE_TOL = 1e-8
EIGENVALUE_SHARE = 1e-3

_BLOCK = 128
_MOST_RUNS = 1024
_SEEDS = 6
_POWER_ITERATIONS = 6
# A row of which the others explain all but this share is a combination of them, as far as float64 can tell.
_SINGULAR = 32 * EPSILON
# How much finer than its unit suggests a matrix can be compressed before its float32 terms underflow.
_SINGLE_REACH = 2.0**40


@dataclass(frozen=True, eq=False)
class Sample:
    """What some principal blocks show of a matrix."""

    couplings: np.ndarray
    """For each row, the largest magnitude beside the diagonal."""
    least_diagonal: float
    """The smallest magnitude on the diagonal that is not zero."""
    eigenvalue: float
    """The smallest, which the matrix's own cannot exceed. Zero if a block is singular or indefinite."""


@dataclass(frozen=True)
class Demand:
    """The tolerance that a matrix calls for, and the size of its ordinary entries."""

    tol: float
    typical: float


def demand_of(samples: Sequence[Sample], tile_size: int) -> Demand:
    whole = _merged(samples)
    least = whole.least_diagonal if math.isfinite(whole.least_diagonal) else 0.0
    typical = max(float(np.median(whole.couplings)), least)
    if not typical:
        return Demand(math.inf, 0.0)
    tol = RELATIVE_TOL * typical
    if whole.eigenvalue:
        floor = rounding_floor(max(float(whole.couplings.max()), least), tile_size)
        if floor > 10 * EIGENVALUE_SHARE * whole.eigenvalue:
            # Where rows differ in scale, the rounding of the large ones must not swamp the small ones.
            floor = rounding_floor(least, tile_size)
        tol = min(tol, max(EIGENVALUE_SHARE * whole.eigenvalue, floor))
    return Demand(max(tol, 5e-324), typical)


def rounding_floor(entry: float, tile_size: int) -> float:
    """The smallest tolerance that float64 can keep in tiles whose entries are up to this size."""
    return Accuracy(0.0, entry, tile_size, False).rounding * (tile_size + 1)


def loosest_tol(largest: float) -> float:
    return max(RELATIVE_TOL * (largest or 1.0), 5e-324)


def tol_and_unit(demand: Demand, largest: float) -> tuple[float, float]:
    """The loosest tolerance, halved until it is within a factor of two of the demand, and the loosest one's unit.

    A checkpoint knows its matrix by the two, so the sample and its rounding must have little say in them.
    """
    loosest = loosest_tol(largest)
    # The offset keeps ratios that are exact powers of two away from the edge.
    halvings = int(max(0.0, math.log2(loosest) - math.log2(demand.tol) - 0.01))
    tol = math.ldexp(loosest, -halvings)
    return tol, choose_unit(loosest if loosest <= _SINGLE_REACH * tol else tol, largest)


def sample_source(source: Source, backend: Backend) -> Sample:
    """Runs of rows along the diagonal, then the closest neighbours of the rows that look hardest to tell apart."""
    n = source.layout.n
    nugget = source.nugget if isinstance(source, KernelSource) else np.zeros(n)
    if isinstance(source, KernelSource) and source.is_definite:
        variance, least = float(source.kernel(source.points[:1], source.points[:1])[0, 0]), float(nugget.min())
        if EIGENVALUE_SHARE * least >= RELATIVE_TOL * (variance + least):
            return Sample(np.array([variance]), variance + least, least)

    def examine(rows: np.ndarray) -> tuple[Sample, int]:
        sample, weakest = _examine(backend.to_host(source.block(backend, rows, rows)) + np.diag(nugget[rows]))
        return sample, int(rows[weakest])

    def neighbours(row: int) -> np.ndarray:
        closeness = np.abs(backend.to_host(source.block(backend, np.array([row]), np.arange(n)))[0])
        closeness[row] = np.inf
        return np.sort(np.argpartition(closeness, -_BLOCK)[-_BLOCK:])

    starts = range(0, n, _BLOCK * math.ceil(n / _BLOCK / _MOST_RUNS))
    runs = [examine(np.arange(start, min(start + _BLOCK, n))) for start in starts]
    along = _merged([sample for sample, _ in runs])
    if n <= _BLOCK or not along.eigenvalue:
        return along
    seeds = {row for _, row in sorted(runs, key=lambda run: run[0].eigenvalue)[:_SEEDS]} | {int(nugget.argmin())}
    seeds |= set() if source.points is None else set(_crowded(source.points))
    eigenvalue = min(examine(neighbours(row))[0].eigenvalue for row in seeds)
    return Sample(along.couplings, along.least_diagonal, min(along.eigenvalue, eigenvalue))


def _merged(samples: Sequence[Sample]) -> Sample:
    return Sample(
        np.concatenate([sample.couplings for sample in samples]),
        min(sample.least_diagonal for sample in samples),
        min(sample.eigenvalue for sample in samples),
    )


def _crowded(points: np.ndarray) -> list[int]:
    """Points that nearly coincide with another. Such a pair is adjacent along almost any direction."""
    order = np.argsort(points @ np.sqrt(np.arange(2.0, points.shape[1] + 2)), kind="stable")
    gaps = np.abs(np.diff(points[order], axis=0)).max(axis=1)
    return order[np.argsort(gaps, kind="stable")[:_SEEDS]].tolist()


def _examine(block: np.ndarray) -> tuple[Sample, int]:
    """Also returns the row that the others explain best."""
    diagonal, beside = block.diagonal(), np.abs(block)
    np.fill_diagonal(beside, 0.0)
    eigenvalue, weakest = _smallest_eigenvalue(block) if diagonal.min() > 0 else (0.0, 0)
    least = float(np.abs(diagonal[diagonal != 0]).min(initial=math.inf))
    return Sample(beside.max(axis=1), least, eigenvalue), weakest


def _smallest_eigenvalue(block: np.ndarray) -> tuple[float, int]:
    """Through the inverse of the Cholesky factor: an eigensolver would lose it beside one huge diagonal entry."""
    roots = np.sqrt(block.diagonal())
    lower, failed = lapack.dpotrf(block / roots / roots[:, None], lower=True)
    if failed:
        return 0.0, 0
    inverse, _ = lapack.dtrtri(lower, lower=True)
    if not _SINGULAR * np.einsum("ij,ij->j", inverse, inverse).max() < 1:
        return 0.0, 0
    inverse *= roots.min() / roots
    weakest = int(np.einsum("ij,ij->j", inverse, inverse).argmax())
    x = inverse[:, weakest]
    for _ in range(_POWER_ITERATIONS):
        x = inverse @ (x / np.linalg.norm(x) @ inverse)
    return float(roots.min() ** 2 / np.linalg.norm(x)), weakest

"""Orthogonalization and recompression of a batch of tiles, by batched eigendecompositions of Gram matrices.

CuPy batches neither QR nor an SVD of this size. A Gram matrix resolves only the upper part of a spectrum, so each pass
rotates the rows to its eigenvectors, takes those that it resolves, and leaves the rest to the next pass. Masks stand
in for ranks on the device. The host reads the ranks once, after two passes, which span a factor of 1e12.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from tlrdask.backends import Array
from tlrdask.backends.cuda.padding import buckets, cut, leading_rows, stacked, transposed
from tlrdask.backends.cuda.runtime import extensions, library

# Rows whose eigenvalues exceed this share of the largest come out orthogonal to about 1e-4.
_RESOLUTION = 1e-12
_PASSES_BEFORE_READING = 2
# A sample's own rounding, squared, with a margin. A direction above it cannot be what deflating twice left of a basis.
_SAMPLE_ROUNDING = (np.finfo(np.float64).eps / 16) ** 2
_UNIT_NORM_SLACK = 1e-8


class _Bucket(Protocol):
    def advance(self) -> Array:
        """Run a pass, and return what the host must know of it: a row for each tile."""

    def record(self, findings: np.ndarray) -> bool:
        """Take note of a pass. Returns whether every tile is finished."""


def _run_passes(pending: Sequence[_Bucket]) -> None:
    xp, passes = library(), _PASSES_BEFORE_READING
    while pending:
        owners = [bucket for bucket in pending for _ in range(passes)]
        findings = [bucket.advance() for bucket in owners]
        flat = xp.asnumpy(xp.concatenate([found.ravel() for found in findings]))
        if not np.isfinite(flat).all():
            raise np.linalg.LinAlgError("the eigensolver failed on a tile: its entries overflow or are not finite")
        pieces = zip(owners, findings, cut(flat, [found.size for found in findings]), strict=True)
        finished = {bucket: bucket.record(piece.reshape(found.shape)) for bucket, found, piece in pieces}
        pending, passes = [bucket for bucket in pending if not finished[bucket]], 1


def _principal_axes(rows: Array) -> tuple[Array, Array]:
    """The squared singular values of each tile, largest first, and the rotation that sorts its rows by them."""
    xp = library()
    values, vectors = xp.linalg.eigh(rows @ transposed(rows))
    return values[:, ::-1], xp.ascontiguousarray(transposed(vectors)[:, ::-1])


def _squared_norms(rows: Array) -> Array:
    return (rows * rows).sum(axis=2)


class _Growth:
    """The bases of one bucket, growing by their samples."""

    def __init__(self, bases: Array, ranks: np.ndarray, samples: Array, cutoffs: np.ndarray) -> None:
        xp = library()
        self.stacks, self.counts, self._rest = [bases], [ranks], samples
        rounding = _SAMPLE_ROUNDING * _squared_norms(samples).max(axis=1, keepdims=True)
        self._floor = xp.maximum(xp.asarray(cutoffs[:, None] ** 2), rounding)

    def advance(self) -> Array:
        xp = library()
        rest = self._deflated(self._deflated(self._rest))
        values, rotation = _principal_axes(rest)
        rest, unresolved = rotation @ rest, _RESOLUTION * values[:, :1]
        taken = values > xp.maximum(self._floor, unresolved)
        rough = self._deflated(rest * (taken / xp.sqrt(xp.where(taken, values, 1.0)))[:, :, None])
        # Nearly orthonormal already, so one Cholesky QR finishes them. Ones on the diagonal fill in for the others.
        gram = rough @ transposed(rough) + xp.eye(rest.shape[1]) * ~taken[:, :, None]
        solved = extensions().scipy.linalg.solve_triangular(xp.linalg.cholesky(gram), rough, lower=True)
        vectors = xp.ascontiguousarray(solved)
        self.stacks.append(vectors)
        self._rest = rest * ~taken[:, :, None]
        # A failed Cholesky shows here, at no cost in synchronization.
        defect = xp.abs(_squared_norms(vectors) - taken).sum(axis=1, keepdims=True)
        return xp.concatenate([taken.sum(axis=1, keepdims=True), unresolved - self._floor, defect], axis=1)

    def record(self, findings: np.ndarray) -> bool:
        taken, excess, defect = findings.T
        if defect.max() > _UNIT_NORM_SLACK:
            raise np.linalg.LinAlgError("the device's batched eigensolver or Cholesky failed on a tile's samples")
        self.counts.append(taken.astype(np.int64))
        return bool((excess <= 0).all())

    def _deflated(self, rows: Array) -> Array:
        for basis in self.stacks:
            if basis.shape[1]:
                rows = rows - (rows @ transposed(basis)) @ basis
        return rows


def extend(bases: Sequence[Array], samples: Sequence[Array], cutoffs: np.ndarray) -> tuple[list[Array], np.ndarray]:
    ranks, drawn = (np.array([len(tile) for tile in tiles], np.int64) for tiles in (bases, samples))
    grown, groups = list(bases), buckets(drawn)
    if groups:
        stacks = zip(groups, stacked(bases, groups), stacked(samples, groups), strict=True)
        growths = [_Growth(basis, ranks[group], new, cutoffs[group]) for group, basis, new in stacks]
        _run_passes(growths)
        for group, growth in zip(groups, growths, strict=True):
            for t, basis in zip(group, leading_rows(growth.stacks, np.array(growth.counts)), strict=True):
                grown[t] = basis
    added = np.array([len(basis) for basis in grown], np.int64) - ranks
    return grown, np.maximum(drawn - added, 0)


class _Truncation:
    """The tiles uᵀ v of one bucket, sorted into terms of falling size. No step changes a tile beyond rounding."""

    def __init__(self, bases: Array, projections: Array, ranks: np.ndarray, cutoffs: np.ndarray) -> None:
        self._u, self._v, self._ranks, self._floors = bases, projections, ranks, cutoffs**2
        self._kept, self._open = np.zeros_like(ranks), np.ones(len(ranks), bool)
        self.u_stacks: list[Array] = []
        self.v_stacks: list[Array] = []
        self.counts: list[np.ndarray] = []

    def advance(self) -> Array:
        xp = library()
        values, rotation = _principal_axes(self._v)
        u, v = rotation @ self._u, rotation @ self._v
        resolved = values > _RESOLUTION * values[:, :1]
        large_u, large_v = u * resolved[:, :, None], v * resolved[:, :, None]
        small_u, small_v = u - large_u, v - large_v
        # What the rotation left of the large rows in the small ones goes back to them, or it would count as rank.
        x = (small_v @ transposed(large_v)) / xp.where(resolved, values, 1.0)[:, None, :]
        self.u_stacks.append(large_u + transposed(x) @ small_u)
        self.v_stacks.append(large_v)
        self._u, self._v = small_u, small_v - x @ large_v
        return values

    def record(self, findings: np.ndarray) -> bool:
        unresolved = _RESOLUTION * findings[:, :1]
        resolved = findings > unresolved
        terms = self._kept[:, None] + np.arange(findings.shape[1])
        wanted = resolved & (terms < self._ranks[:, None]) & (findings > self._floors.take(terms, mode="clip"))
        count = np.logical_and.accumulate(wanted, axis=1).sum(axis=1) * self._open
        self.counts.append(count)
        self._kept += count
        more_may_matter = unresolved[:, 0] > self._floors.take(self._kept, mode="clip")
        self._open &= (count == resolved.sum(axis=1)) & (self._kept < self._ranks) & more_may_matter
        return not self._open.any()


def truncate(bases: Sequence[Array], projections: Sequence[Array], cutoffs: np.ndarray) -> list[tuple[Array, Array]]:
    ranks = np.array([len(basis) for basis in bases], np.int64)
    tiles, groups = list(zip(bases, projections, strict=True)), buckets(ranks)
    if groups:
        stacks = zip(groups, stacked(bases, groups), stacked(projections, groups), strict=True)
        truncations = [_Truncation(u, v, ranks[group], cutoffs) for group, u, v in stacks]
        _run_passes(truncations)
        for group, done in zip(groups, truncations, strict=True):
            sides = (leading_rows(side, np.array(done.counts)) for side in (done.u_stacks, done.v_stacks))
            for t, u, v in zip(group, *sides, strict=True):
                tiles[t] = u, v
    return tiles

"""Construction from a dense array that passes by once, block by block.

The default tolerance depends on the diagonal blocks, which come first, and on the largest entry, which is known only at
the end. So each block is compressed to a tolerance that is never too loose, and its tiles are cut to the final one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tlrdask.backends import Array
from tlrdask.compress import lists
from tlrdask.compress.column import CompressSpec, Tile, assemble, compress_tiles, diagonal_norm
from tlrdask.compress.sources import ArraySource, check_symmetric, checked_block
from tlrdask.compress.tolerance import Sample, loosest_tol, sample_source
from tlrdask.linalg.accuracy import EPSILON
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import MatrixPanel, padded
from tlrdask.tiles.payload import Payload
from tlrdask.tiles.work import Work


@dataclass(frozen=True, eq=False)
class Block(Payload):
    """What is kept of a block. Above the diagonal that is only what the symmetry check needs."""

    corner: tuple[int, int]
    spec: CompressSpec
    largest: float
    right: Array
    left: Array
    """The block times random vectors, from the right and from the left."""
    tiles: dict[tuple[int, int], Tile]
    diagonals: dict[int, tuple[Array, float]]
    work: Work
    sample: Sample | None
    """Of a block on the diagonal, with the default tolerance."""


class Survey(NamedTuple):
    """What `settle` needs of a `Block`."""

    corner: tuple[int, int]
    largest: float
    right: np.ndarray
    left: np.ndarray
    sample: Sample | None


def sample_block(spec: CompressSpec, values: Array, size: int) -> Sample:
    """Of a block on the diagonal."""
    values = checked_block(spec.backend, values, (size, size), "a chunk of the array")
    return sample_source(ArraySource(Layout(size, size), values, None, 0.0), spec.backend)


def compress_block(spec: CompressSpec, values: Array, corner: tuple[int, int], shape: tuple[int, int]) -> Block:
    """``corner`` is the tile row and the tile column at which the block starts."""
    backend, m, work = spec.backend, spec.layout.tile_size, Work()
    with work.phase("compress"):
        values = checked_block(backend, values, shape, "a chunk of the array")
        largest = max(float(values.max()), -float(values.min()))
        left, right = (
            backend.asarray(np.random.default_rng(start).standard_normal(size) / np.sqrt(size))
            for start, size in zip(corner, shape, strict=True)
        )
        right, left = values @ right, left @ values
        sample = None
        if spec.demand is not None:
            sample = sample_block(spec, values, shape[0]) if corner[0] == corner[1] else None
            spec = replace(spec, tol=min(spec.demand.tol, loosest_tol(largest)))
        spec = spec.scaled(largest)
        values *= 1 / spec.unit
        tiles: dict[tuple[int, int], Tile] = {}
        diagonals = {}
        for k, start in enumerate(range(0, shape[1], m), corner[1]):
            parts = {i: values[at : at + m, start : start + m] for i, at in enumerate(range(0, shape[0], m), corner[0])}
            if k in parts:
                diagonals[k] = backend.pack(parts[k]), diagonal_norm(spec, parts[k])
            below = {(i, k): backend.xp.ascontiguousarray(padded(part.T, m)) for i, part in parts.items() if i > k}
            if below:
                compressed = compress_tiles(spec, list(below.values()), 0.0, (k, corner[0]))
                tiles |= {at: (u.copy(), v.copy()) for at, (u, v) in zip(below, compressed, strict=True)}
        work.count("entries", values.size)
    return Block(corner, spec, largest, right, left, tiles, diagonals, work, sample)


def survey(block: Block) -> Survey:
    to_host = block.spec.backend.to_host
    return Survey(block.corner, block.largest, to_host(block.right), to_host(block.left), block.sample)


def settle(spec: CompressSpec, dtype: np.dtype, surveys: Sequence[Survey]) -> CompressSpec:
    """The final tolerance, once every block has been seen and found to mirror its counterpart."""
    largest = max(found.largest for found in surveys)
    spec = spec.scaled(largest)
    left = {found.corner: found.left for found in surveys}
    asymmetry = max(float(np.abs(found.right - left[found.corner[::-1]]).max()) for found in surveys)
    check_symmetric(asymmetry, largest, spec.allowed_asymmetry, spec.layout, rounding_of(dtype))
    return spec


def rounding_of(dtype: np.dtype) -> float:
    return max(EPSILON, float(np.finfo(dtype).eps)) if dtype.kind == "f" else EPSILON


def gather_column(spec: CompressSpec, index: int, blocks: Sequence[Block]) -> MatrixPanel:
    """``blocks`` are those that the column crosses, from the diagonal down."""
    first = blocks[0]
    packed, norm = (value * (first.spec.unit / spec.unit) for value in first.diagonals[index])
    accuracy, tiles = spec.accuracy(norm), []
    for block in blocks:
        scale = block.spec.unit / spec.unit
        found = [(u, v * scale) for (_, k), (u, v) in block.tiles.items() if k == index]
        if found and block.spec.tolerance < spec.tolerance / 2:
            bases, _ = lists.extend([u[:0] for u, _ in found], [u for u, _ in found], np.full(len(found), 1e-7))
            projections = [(basis @ u.T) @ v for basis, (u, v) in zip(bases, found, strict=True)]
            found = lists.truncate(bases, projections, accuracy.cutoffs)
        tiles += found
    work = sum((block.work for block in blocks if block.corner[1] == index), Work())
    return assemble(spec, index, packed, norm, tiles, work)

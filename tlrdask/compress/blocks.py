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
from tlrdask.backends.blocks import ALL
from tlrdask.compress.column import ColumnPart, CompressSpec, compress_tiles, diagonal_norm, join_column
from tlrdask.compress.cross import recompressed
from tlrdask.compress.sources import ArraySource, check_symmetric, checked_block
from tlrdask.compress.tolerance import Sample, loosest_tol, sample_source
from tlrdask.linalg.accuracy import EPSILON
from tlrdask.linalg.batching import taking_workspace
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.low_rank import LowRankTiles, Terms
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
    tiles: dict[int, Terms]
    """For each tile column, the tiles below the diagonal."""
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
    with taking_workspace(backend, spec.workspace), work.phase("compress"):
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
        tiles, diagonals = {}, {}
        for k, start in enumerate(range(0, shape[1], m), corner[1]):
            column, skipped = values[:, start : start + m], max(0, k + 1 - corner[0]) * m
            if corner[0] == corner[1]:
                diagonals[k] = backend.pack(column[start:skipped]), diagonal_norm(spec, column[start:skipped])
            if len(below := column[skipped:]):
                whole = padded(below.T, -(-len(below) // m) * m).reshape(m, -1, m).transpose(1, 0, 2)
                u, v = compress_tiles(spec, backend.xp.ascontiguousarray(whole), 0.0, (k, corner[0]))
                tiles[k] = Terms(u.stacked(), v.stacked(), u.rows)
        work.count("entries", values.size)
    return Block(corner, spec, largest, right, left, tiles, diagonals, work, sample)


def compress_transposed(spec: CompressSpec, values: Array, corner: tuple[int, int], shape: tuple[int, int]) -> Block:
    """A block of the transposed array. ``values`` are its mirror image."""
    return compress_block(spec, values.T, corner, shape)


def survey(block: Block) -> Survey:
    to_host = block.spec.backend.to_host
    return Survey(block.corner, block.largest, to_host(block.right), to_host(block.left), block.sample)


def settle(spec: CompressSpec, dtype: np.dtype, surveys: Sequence[Survey], *, is_general: bool) -> CompressSpec:
    """The final tolerance, once every block has been seen and, in a symmetric matrix, found to mirror its partner."""
    largest = max(found.largest for found in surveys)
    spec = spec.scaled(largest)
    if is_general:
        return spec
    left = {found.corner: found.left for found in surveys}
    asymmetry = max(float(np.abs(found.right - left[found.corner[::-1]]).max()) for found in surveys)
    check_symmetric(asymmetry, largest, spec.allowed_asymmetry, spec.layout, rounding_of(dtype))
    return spec


def rounding_of(dtype: np.dtype) -> float:
    return max(EPSILON, float(np.finfo(dtype).eps)) if dtype.kind in "fc" else EPSILON


def gather_column(spec: CompressSpec, index: int, blocks: Sequence[Block]) -> MatrixPanel:
    """``blocks`` are those that the column crosses, from the diagonal down."""
    first = blocks[0]
    packed, norm = (value * (first.spec.unit / spec.unit) for value in first.diagonals[index])
    parts = []
    for block in (block for block in blocks if index in block.tiles):
        terms = block.tiles[index]
        found = replace(terms, v=terms.v * (block.spec.unit / spec.unit)).run.tiles(ALL)
        if block.spec.tolerance < spec.tolerance / 2:
            found = recompressed(found.T, spec.accuracy(norm).cutoffs).T
        tiles = max(block.corner[0], index + 1) + np.arange(len(terms.counts))
        parts.append(ColumnPart.of(spec, tiles, found, Work()))
    work = sum((block.work for block in blocks if block.corner[1] == index), Work())
    nothing = LowRankTiles.empty(spec.backend, spec.layout.tile_size)
    return join_column(MatrixPanel(index, packed, nothing, spec.unit, spec.tolerance, norm, work), parts)

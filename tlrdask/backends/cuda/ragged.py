"""Products with all the tiles of a strip, in one batched call for each bucket of ranks."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlrdask.backends import Array
from tlrdask.backends.cuda.padding import Padding, buckets, transposed, upload


@dataclass(frozen=True, eq=False)
class BucketedCores:
    """A block-diagonal matrix, as a padded stack of blocks for each bucket. The padding only ever meets zeros."""

    blocks: list[Array]
    row_counts: np.ndarray
    column_counts: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(stack.nbytes for stack in self.blocks)

    @functools.cached_property
    def paddings(self) -> tuple[Padding, Padding]:
        """Of the rows and of the columns."""
        rows, columns = self.row_counts, self.column_counts
        groups = buckets(np.maximum(rows, columns) * (rows * columns > 0))
        return Padding(rows, groups), Padding(columns, groups)

    def add_product(self, out: Array, x: Array) -> None:
        if self.blocks and x.size:
            rows, columns = self.paddings
            out += rows.products(self.blocks, columns.gather(x, self.blocks[0].dtype))

    def add_transposed_product(self, out: Array, x: Array) -> None:
        if self.blocks and x.size:
            rows, columns = self.paddings
            out += columns.products([transposed(stack) for stack in self.blocks], rows.gather(x, self.blocks[0].dtype))

    def __reduce__(self) -> tuple[Any, ...]:
        # The index tables stay behind: they are on this process's device, and follow from the counts.
        return type(self), (self.blocks, self.row_counts, self.column_counts)


def cores(left: Array, left_counts: np.ndarray, right: Array, right_counts: np.ndarray) -> BucketedCores:
    found = BucketedCores([], left_counts, right_counts)
    if left_counts @ right_counts:
        rows, columns = found.paddings
        lefts, rights = rows.gather(left, left.dtype, zeroed=False), columns.gather(right, left.dtype, zeroed=False)
        found.blocks.extend(a @ transposed(b) for a, b in zip(lefts, rights, strict=True))
    return found


def pair(terms: Array, counts: np.ndarray, tiles: np.ndarray, vectors: Array) -> Array:
    if len(counts) == 1 or not len(terms):
        return terms.astype(np.float64, copy=False) @ vectors[int(tiles[0]) if len(terms) else 0].T
    groups = buckets(counts)
    padding = Padding(counts, groups)
    partners = [transposed(vectors.take(index, axis=0)) for index in upload([tiles[group] for group in groups])]
    return padding.products(padding.gather(terms, np.float64, zeroed=False), partners)


def spread(terms: Array, counts: np.ndarray, tiles: np.ndarray, weights: Array, vectors: Array) -> None:
    if not len(terms):
        return
    if len(counts) == 1:
        target = vectors[int(tiles[0])]
        target += weights.T @ terms.astype(np.float64, copy=False)
        return
    groups = buckets(counts)
    padding = Padding(counts, groups)
    stacks = padding.gather(weights, np.float64), padding.gather(terms, np.float64, zeroed=False)
    for index, left, right in zip(upload([tiles[group] for group in groups]), *stacks, strict=True):
        vectors[index] += transposed(left) @ right

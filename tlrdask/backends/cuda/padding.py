"""Ragged runs of rows as a few padded stacks, so that one batched call serves each stack. Planned on the host."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from tlrdask.backends import Array
from tlrdask.backends.cuda.runtime import library

# A launch takes about as long as moving this many rows of a tile, so that much padding is cheaper than another bucket.
_ROWS_WORTH_A_LAUNCH = 256


def buckets(sizes: np.ndarray) -> list[np.ndarray]:
    """The positions of the sizes above zero, grouped by power of two. A group joins a larger one if that is cheap."""
    levels = np.where(sizes > 0, np.frexp(sizes - 1)[1], -1)
    groups: list[np.ndarray] = []
    for level in np.unique(levels[levels >= 0])[::-1]:
        members = np.flatnonzero(levels == level)
        if groups and (sizes[groups[-1]].max() - sizes[members]).sum() <= _ROWS_WORTH_A_LAUNCH:
            members = np.concatenate([groups.pop(), members])
        groups.append(members)
    return groups


def upload(tables: Sequence[np.ndarray]) -> list[Array]:
    """Flat integer tables on the device, in one transfer."""
    joined = library().asarray(np.concatenate(tables, dtype=np.int64))
    return cut(joined, [len(table) for table in tables])


def cut(rows: Array, counts: Sequence[int] | np.ndarray) -> list[Array]:
    return [rows[start:stop] for start, stop in itertools.pairwise([0, *np.cumsum(counts).tolist()])]


class Padding:
    """Where the rows of ragged runs lie once each bucket's runs are padded to its longest, bucket after bucket."""

    def __init__(self, counts: np.ndarray, groups: Sequence[np.ndarray]) -> None:
        starts = np.cumsum(counts) - counts
        self.shapes = [(len(group), int(counts[group].max())) for group in groups]
        sources, real = [], []
        for group, (_, longest) in zip(groups, self.shapes, strict=True):
            within, own = np.arange(longest), counts[group, None]
            # Padding repeats a run's last row: any valid index will do, and this one adds no larger numbers.
            sources.append((starts[group, None] + np.minimum(within, own - 1)).clip(0).ravel())
            real.append((within < own).ravel())
        source, is_real = np.concatenate(sources), np.concatenate(real)
        self.rows = len(source)
        # Rows of runs in no bucket come from one more row, of zeros.
        target = np.full(int(counts.sum()), self.rows)
        target[source[is_real]] = np.flatnonzero(is_real)
        self._source, self._is_real, self._target = upload([source, is_real, target])

    def gather(self, rows: Array, dtype: type | np.dtype, *, zeroed: bool = True) -> list[Array]:
        """One (runs, longest, width) stack for each bucket. Its padding is zero if ``zeroed``, and finite otherwise."""
        padded = rows.take(self._source, axis=0).astype(dtype, copy=False)
        if zeroed:
            padded *= self._is_real[:, None]
        return self._stacks(padded)

    def products(self, lefts: Sequence[Array], rights: Sequence[Array]) -> Array:
        """Each bucket's batched product, whose rows are padded like these runs, as ragged rows."""
        xp = library()
        padded = xp.zeros((self.rows + 1, rights[0].shape[2]), rights[0].dtype)
        for left, right, out in zip(lefts, rights, self._stacks(padded), strict=True):
            xp.matmul(left, right, out=out)
        return padded.take(self._target, axis=0)

    def _stacks(self, padded: Array) -> list[Array]:
        pieces = cut(padded, [runs * longest for runs, longest in self.shapes])
        return [piece.reshape(*shape, padded.shape[1]) for piece, shape in zip(pieces, self.shapes, strict=True)]


def stacked(tiles: Sequence[Array], groups: Sequence[np.ndarray]) -> list[Array]:
    """The float64 tiles of each bucket as one stack, padded with zero rows."""
    xp, counts = library(), np.array([len(tile) for tile in tiles])
    if not counts.any():
        return [xp.empty((len(group), 0, tiles[0].shape[1])) for group in groups]
    return Padding(counts, groups).gather(xp.concatenate([tile for tile in tiles if len(tile)]), np.float64)


def leading_rows(stacks: Sequence[Array], counts: np.ndarray) -> list[Array]:
    """For each tile t, the first ``counts[s, t]`` rows of each stack s, joined. They keep no padding alive."""
    xp, longest = library(), [stack.shape[1] for stack in stacks]
    chosen = np.hstack([np.arange(size) < count[:, None] for size, count in zip(longest, counts, strict=True)])
    joined = xp.concatenate([stack for stack in stacks if stack.shape[1]], axis=1)
    rows = joined.reshape(-1, joined.shape[2]).take(xp.asarray(np.flatnonzero(chosen)), axis=0)
    return cut(rows, counts.sum(axis=0))


def transposed(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)

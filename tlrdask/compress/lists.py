"""Batches to and from lists of stacks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from tlrdask.backends import Array, backend_of
from tlrdask.backends.blocks import Blocks
from tlrdask.linalg import orthogonal


def batched(stacks: Sequence[Array]) -> Blocks:
    counts = np.array([len(stack) for stack in stacks])
    xp = backend_of(stacks[0]).xp
    return Blocks.of(xp.ascontiguousarray(xp.concatenate(list(stacks)))).row_range(np.cumsum(counts) - counts, counts)


def listed(blocks: Blocks) -> list[Array]:
    stack = blocks.stacked()
    return [stack[start:stop] for start, stop in itertools.pairwise([0, *np.cumsum(blocks.rows).tolist()])]


def extend(bases: Sequence[Array], samples: Sequence[Array], cutoffs: np.ndarray) -> tuple[list[Array], np.ndarray]:
    grown, spares = orthogonal.extend(batched(bases), batched(samples), cutoffs)
    return listed(grown), spares


def truncate(bases: Sequence[Array], projections: Sequence[Array], cutoffs: np.ndarray) -> list[tuple[Array, Array]]:
    return list(zip(*map(listed, orthogonal.truncate(batched(bases), batched(projections), cutoffs)), strict=True))

"""Passes over all the panels of a matrix or factor in memory, on several threads."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from tlrdask.backends.blocks import Blocks
from tlrdask.linalg.products import Pass, add_low_rank
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.panel import Panel

# With less than this for each thread to read in a panel, Python's share is too large for threads to gain.
_BYTES_WORTH_A_THREAD = 2**20
_VECTORS_WORTH_A_THREAD = 12


def run_pass(step: Pass, summary: Summary, panels: Sequence[Panel], x: np.ndarray, threads: int) -> np.ndarray:
    """Threads share the vectors if there are many, and otherwise the panels."""
    vectors = x.shape[1]
    # A substitution shares each panel between threads that wait for each other.
    worth = _BYTES_WORTH_A_THREAD * (1 if step.flow == "sum" else 4)
    threads = min(threads, summary.nbytes * max(1, vectors // 4) // (len(panels) * worth))
    if threads < 2:
        return step.run(summary, panels, x)
    with ThreadPoolExecutor(threads) as pool:
        if vectors >= _VECTORS_WORTH_A_THREAD * threads:
            shares = [np.ascontiguousarray(share) for share in np.array_split(x, threads, axis=1)]
            return np.concatenate(list(pool.map(lambda share: step.run(summary, panels, share), shares)), axis=1)
        if step.flow == "sum":
            return np.sum(list(pool.map(lambda t: step.run(summary, panels[t::threads], x), range(threads))), axis=0)
        # A pass over no panels only copies x and gives it its signs.
        return _substitute(pool, threads - 1, panels, step.run(summary, (), x), step.flow == "backward")


def _substitute(pool: Executor, helpers: int, panels: Sequence[Any], x: np.ndarray, backward: bool) -> np.ndarray:
    """This thread goes through the groups of rows, with their diagonal tiles and those near them.

    Meanwhile the helpers take the far tiles of the next group, or going backward of the last, each into its own sum.
    """
    size, sums = max(4, helpers), np.zeros((helpers, *x.shape))
    vectors, outs = Blocks.of(x), [Blocks.of(own) for own in sums]

    def far(first: int, helper: int) -> None:
        for panel in panels[first + helper : first + size : helpers]:
            add_low_rank(panel, vectors, outs[helper], -1, backward, slice(0, first - size))

    def hand_over(first: int) -> None:
        while running:
            running.pop().result()
        if size < first < len(panels):
            running.extend(pool.submit(far, first, helper) for helper in range(helpers))

    starts, running = range(0, len(panels), size), list[Future[None]]()
    for first in reversed(starts) if backward else starts:
        group, near = panels[first : first + size], slice(max(0, first - size), None)
        if not backward:
            hand_over(first + size)
        indices = [panel.index for panel in group]
        x[indices] += sums[:, indices].sum(axis=0)
        for panel in reversed(group) if backward else group:
            if not backward:
                add_low_rank(panel, vectors, vectors, -1, False, near)
            x[panel.index] = panel.diagonal.apply(x[panel.index], inverse=True, transposed=backward)
            if backward:
                add_low_rank(panel, vectors, vectors, -1, True, near)
        if backward:
            hand_over(first)
    return x

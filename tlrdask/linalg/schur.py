"""Products with the update of tile (i, k), Σⱼ L_ij Σⱼ L_kjᵀ = U_iᵀ C U_k, which is never formed.

U_i and U_k stack the u of rows i and k. C is block diagonal, with the cores V_ij Σⱼ V_kjᵀ. Each row has a head and a
tail, so C comes in four pieces, and only head by head needs float64.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tlrdask.backends import Array, Backend
Cores = None
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.shard import CurrentRow
from tlrdask.tiles.work import Phase

Links = dict[tuple[int, int], Cores]
"""The pieces of C that are not empty, by part (0 head, 1 tail) of row i and of row k."""


class Update:
    """The updates that one pivot row makes. With ``double``, the tails are multiplied in float64 too."""

    def __init__(self, backend: Backend, current: CurrentRow, double: bool) -> None:
        self._backend, self._current, self.double = backend, current, double
        self._right = (current.signed_in_double if double else current.signed).parts

    def _parts(self, row: LowRankTiles) -> Sequence:
        return (row.in_double() if self.double else row).parts

    def link(self, row: LowRankTiles, phase: Phase) -> Links:
        links = {}
        for p, left in enumerate(self._parts(row)):
            for q, right in enumerate(self._right):
                size = int(left.counts @ right.counts)
                if size:
                    left_v, right_v = left.v, right.v
                    if left_v.dtype != right_v.dtype:
                        if p == 0:
                            left_v = left_v.astype(np.float32)
                        else:
                            right_v = self._current.double_v_in_single
                    links[p, q] = self._backend.cores(left_v, left.counts, right_v, right.counts)
                    phase.flops += 2 * size * left_v.shape[1]
        return links

    def _through_cores(self, row: LowRankTiles, links: Links, right: Sequence[Array]) -> list[tuple[Array, Array]]:
        """C x, for x in the pivot's two parts: each part of the result, with the u that it goes with."""
        products = []
        for p, left in enumerate(self._parts(row)):
            if (p, 0) in links or (p, 1) in links:
                product = self._backend.xp.zeros((len(left), right[0].shape[1]), left.u.dtype)
                for q in (0, 1):
                    if (p, q) in links:
                        links[p, q].add_product(product, right[q])
                products.append((product, left.u))
        return products

    def sample(self, row: LowRankTiles, links: Links, sketch: Sequence[Array], phase: Phase) -> list[Array]:
        """The parts of (U_iᵀ C U_k Ωᵀ)ᵀ, given the parts of U_k Ωᵀ."""
        products = self._through_cores(row, links, sketch)
        phase.flops += sum(2 * product.size * u.shape[1] for product, u in products)
        return [product.T @ u for product, u in products]

    def project(self, tiles: Sequence[tuple[LowRankTiles, Links, Array]], phase: Phase) -> list[Array]:
        """The parts of Q U_iᵀ C U_k for each (row, links, Q), stacked, so that U_k is multiplied once."""
        xp, total = self._backend.xp, sum(len(basis) for _, _, basis in tiles)
        inner = [xp.zeros((len(right), total), right.u.dtype) for right in self._right]
        stop = 0
        for row, links, basis in tiles:
            start, stop = stop, stop + len(basis)
            for p, left in enumerate(self._parts(row)):
                if stop > start and ((p, 0) in links or (p, 1) in links):
                    x = self._backend.inner(left.u, basis)
                    phase.flops += 2 * x.size * basis.shape[1]
                    for q in (0, 1):
                        if (p, q) in links:
                            links[p, q].add_transposed_product(inner[q][:, start:stop], x)
        phase.flops += sum(2 * total * right.u.size for right in self._right)
        return [x.T @ right.u for x, right in zip(inner, self._right, strict=True) if len(right)]

    def subtract_from_diagonal(self, tile: Array, phase: Phase) -> None:
        """Take the pivot row's own update from the lower triangle of ``tile``. What is above it is left undefined."""
        row, size = self._current.row.low_rank, len(tile)
        panel = max(128, -(-size // 4)) if self._backend.device == "cpu" else size
        for product, u in self._through_cores(row, self.link(row, phase), [right.u for right in self._right]):
            for start in range(0, size, panel):
                stop = min(start + panel, size)
                tile[start:stop, :stop] -= u[:, start:stop].T @ product[:, :stop]
                phase.flops += 2 * len(u) * (stop - start) * stop

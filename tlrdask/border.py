"""The rows that a Cholesky factor has for new points."""

from __future__ import annotations

import functools
from typing import Any

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from tlrdask.collection import checks
from tlrdask.collection.config import Config
from tlrdask.collection.header import Header
from tlrdask.collection.operands import Operand
from tlrdask.collection.sizing import Resources
from tlrdask.collection.specs import choose_specs
from tlrdask.compress.ordering import kd_order
from tlrdask.compress.scales import geometry_of
from tlrdask.graph import border
from tlrdask.graph.layer import LazyPanels
from tlrdask.graph.operate import columns_per_chunk
from tlrdask.kernels import Rotated, parts_of
from tlrdask.tiles.layout import Layout


class Border:
    """The lazy m x n matrix B = C G⁻ᵀ, where G is a Cholesky factor and C holds covariances with m new points.

    Make one with `CholeskyFactor.border`. It is computed in blocks of rows, two for each thread at a time.
    Results that go into one `dask.compute` share the blocks; `persist` keeps them all.
    """

    def __init__(self, header: Header, order: np.ndarray, blocks: da.Array) -> None:
        """Not for users: call `CholeskyFactor.border`."""
        self._header, self._order, self._blocks = header, order, blocks

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of new and of old points."""
        return len(self._order), self._header.layout.n

    def squared_norms(self) -> da.Array:
        """The squared norm of each row: the diagonal of C A⁻¹ Cᵀ, or the variance that the old points explain.

        Returns
        -------
        dask.array.Array
            Of shape (m,), in the order of the new points.
        """
        return border.squared_norms(self._blocks, self._order)

    def __matmul__(self, x: Any) -> da.Array:
        """B x. With ``x = F.whiten(y)``, that is C A⁻¹ y, the kriging mean.

        Parameters
        ----------
        x : array_like
            Of shape (n,), (n, k) or (..., n, k), and real or complex.

        Returns
        -------
        dask.array.Array
            In the shape of x, with m in place of n. It is on the host.

        Raises
        ------
        ValueError
            If ``x`` has another shape, or is not finite.
        """
        header = self._header
        where = header.device, header.layout, header.permutation
        on_columns = functools.partial(border.times, self._blocks, self._order, *where)
        width = columns_per_chunk(Layout(max(self.shape), header.layout.tile_size))
        return Operand.right_of_matmul("x", x, self.shape[1]).apply_lazily(on_columns, self.shape[0], width)

    def persist(self, **kwargs: Any) -> Border:
        """Compute every block once, and keep it.

        Parameters
        ----------
        **kwargs
            As in `dask.persist`.

        Returns
        -------
        Border
            The same rows, left on the workers.
        """
        return Border(self._header, self._order, self._blocks.persist(**kwargs))

    def __repr__(self) -> str:
        return f"<tlrdask.Border {self.shape[0]} x {self.shape[1]}, tile_size={self._header.layout.tile_size}>"


def border_of(header: Header, factor: LazyPanels, kernel: Any, points: Any, new_points: Any, tol: Any) -> Border:
    checks.refuse_pending("kernel", kernel)
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel must be a function of two arrays of points, such as Matern(nu=0.5), not {kernel!r}")
    old, new = checks.points_array(points, header.layout.n), checks.points_array(new_points)
    if new.shape[1] != old.shape[1]:
        raise ValueError(f"new_points must have shape (m, {old.shape[1]}), like points, not {new.shape}")
    while type(kernel) is Rotated:
        old, new, kernel = kernel.along_axes(old), kernel.along_axes(new), kernel.kernel
    spec, _ = choose_specs(header, method="border", tol=checks.tolerance(tol))
    features, scales = geometry_of(kernel, new, may_call=header.device == "cpu")
    order, threads = kd_order(features, header.layout.tile_size, scales), Resources.find().threads
    cross = border.Cross(kernel, old[header.permutation], Config.read().construction != "whole")
    # Dask knows a dataclass by its fields alone, and a subclass of a kernel may have more to it.
    state = [getattr(term, "__dict__", None) for term in parts_of(kernel)]
    job = tokenize(factor.name, spec, cross, state, new, threads)
    return Border(header, order, border.border_blocks(job, factor, spec, cross, new[order], threads))

"""The compressed symmetric matrix."""

from __future__ import annotations

from typing import Any

import dask.array as da

from tlrdask.backends import Array
from tlrdask.collection import checks
from tlrdask.collection.base import Collection
from tlrdask.graph.expand import expand
from tlrdask.graph.layer import cyclic_groups
from tlrdask.linalg.products import MULTIPLY


class Matrix(Collection):
    """A symmetric matrix in tile low rank form. Make one with `from_kernel`, `from_array` or `from_function`."""

    _kind = "matrix"
    _linear_operation = MULTIPLY
    _make_groups = cyclic_groups

    def __matmul__(self, x: Any) -> Array:
        return self._operate(MULTIPLY, "x", x)

    def __rmatmul__(self, x: Any) -> Array:
        return self._operate(MULTIPLY, "the transpose of x", checks.real_array("x", x).T).T

    def to_dask_array(self) -> da.Array:
        """The dense matrix, lazily, in the user's order."""
        return expand(self._lazy(), self._header.layout, self._header.permutation)

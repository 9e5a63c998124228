"""One order for two matrices whose kernels have ordered the same points differently."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TypeVar

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from tlrdask.collection.base import Collection
from tlrdask.collection.config import Config
from tlrdask.collection.specs import compress_spec
from tlrdask.compress.sources import KernelSource
from tlrdask.graph.compress import from_dask_array
from tlrdask.graph.expand import expand
from tlrdask.graph.probe import order_token, source_of

M = TypeVar("M", bound=Collection)


def in_one_order(first: M, second: M) -> tuple[M, M]:
    """Both as they are, unless their orders differ only because one follows its kernel's length scales."""
    one, other = first._header, second._header
    if one.layout != other.layout or np.array_equal(one.permutation, other.permutation):
        return first, second
    if not (one.form.is_plain and other.form.is_plain):
        # Only a symmetric matrix follows its kernel's scales.
        if one.plain_order != other.plain_order:
            return first, second
        if _can_be_rebuilt(first):
            return _reordered(first, second), second
        return first, _reordered(second, first) if _can_be_rebuilt(second) else second
    if one.plain_order and other.plain_order and one.plain_order != other.plain_order:
        return first, second
    # Rather the one that can be built again; then the one in its own scales, since the plain order suits any kernel.
    costs = [(not _can_be_rebuilt(matrix), _is_plain(matrix)) for matrix in (first, second)]
    if costs[0] < costs[1]:
        return _reordered(first, second), second
    return first, _reordered(second, first)


def _is_plain(matrix: Collection) -> bool:
    return matrix._header.plain_order == order_token(matrix._header.permutation)


def _can_be_rebuilt(matrix: Collection) -> bool:
    """What a user's function reads may have changed since its matrix was computed."""
    recipe = matrix._header.recipe
    return recipe is not None and (recipe.is_fixed or isinstance(source_of(matrix._lazy()), KernelSource))


def _reordered(matrix: M, like: Collection) -> M:
    header, order = matrix._header, like._header.permutation
    if header.recipe and _can_be_rebuilt(matrix):
        return header.recipe.make(tile_size=header.layout.tile_size, order=order)
    warnings.warn(
        "the matrices have their rows in different orders, so one is compressed again from all of its entries. To "
        "save that, build both from the same points with tlrdask.ordering set to 'kd' in Dask's config.",
        da.PerformanceWarning,
        stacklevel=4,
    )
    spec = compress_spec(header.layout, header.device, header.tol, Config.read())
    positions = np.argsort(header.permutation)[order]
    dense = expand(matrix._lazy(), header.layout, positions, positions)
    groups = list(like._lazy().groups)
    lazy = from_dask_array(tokenize(dense.name, spec, groups), dense, spec, groups, lacks_points=False)
    return type(matrix)(replace(header, name=lazy.name, permutation=order), lazy)

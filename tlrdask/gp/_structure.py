"""Taking a combined kernel apart, and putting it together with other parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tlrdask.kernels import MATERNS, Kernel, Matern, OnColumns, Periodic, Product, Radial, Rotated, Sum, parts_of

_SIMPLE = (*MATERNS, Periodic, Radial)
_COMBINED = (Sum, Product, OnColumns, Rotated)


@dataclass(frozen=True)
class Leaf:
    """A kernel that has no parts, and its place in a combined one."""

    kernel: Any
    columns: tuple[int, ...]
    """Those of X that it sees."""
    prefix: str = ""
    """Of the names of its parameters, such as ``terms[1].factors[0].``"""
    is_turned: bool = False
    has_free_variance: bool = True
    """A product has one variance, which its first factor carries."""


def is_built_in(kernel: Any) -> bool:
    """By exact type: a subclass may compute anything."""
    return all(type(part) in _SIMPLE + _COMBINED for part in parts_of(kernel))


def is_data(kernel: Any) -> bool:
    """Numbers describe it in full. It has no code of the user's."""
    return is_built_in(kernel) and not any(type(part) is Radial for part in parts_of(kernel))


def matern_terms(kernel: Any) -> tuple[Matern, ...] | None:
    """Of a Matérn kernel or a sum of them, rotated as a whole or not. None for any other kernel."""
    kernel = kernel.kernel if type(kernel) is Rotated else kernel
    terms: tuple[Any, ...] = kernel.terms if type(kernel) is Sum else (kernel,)
    return terms if all(type(term) in MATERNS for term in terms) else None


def angle_of(kernel: Any) -> float | None:
    return next((part.angle for part in parts_of(kernel) if isinstance(part, Rotated)), None)


def assembled(terms: list[Matern], angle: float | None) -> Kernel:
    kernel = terms[0] if len(terms) == 1 else Sum(tuple(terms))
    return kernel if angle is None else Rotated(kernel, angle)


def leaves_of(kernel: Any, dimension: int) -> list[Leaf]:
    return list(_leaves(Leaf(kernel, tuple(range(dimension)))))


def _leaves(place: Leaf) -> Iterator[Leaf]:
    kernel = place.kernel
    if type(kernel) is Sum:
        for index, term in enumerate(kernel.terms):
            prefix = f"{place.prefix}terms[{index}]." if len(kernel.terms) > 1 else place.prefix
            yield from _leaves(replace(place, kernel=term, prefix=prefix, has_free_variance=True))
    elif type(kernel) is Product:
        for index, factor in enumerate(kernel.factors):
            is_free = place.has_free_variance and not index
            prefix = f"{place.prefix}factors[{index}]."
            yield from _leaves(replace(place, kernel=factor, prefix=prefix, has_free_variance=is_free))
    elif type(kernel) is OnColumns:
        columns = tuple(place.columns[at] for at in kernel._among(len(place.columns)))
        yield from _leaves(replace(place, kernel=kernel.kernel, columns=columns))
    elif type(kernel) is Rotated:
        yield from _leaves(replace(place, kernel=kernel.kernel, is_turned=True))
    else:
        yield place


def _with_parts(kernel: Any, change: Callable[[Any], Any]) -> Any:
    """A combined kernel, with each of its own parts changed in turn."""
    if type(kernel) is Sum:
        terms = tuple(map(change, kernel.terms))
        return Sum(terms) if len(terms) > 1 else terms[0]
    if type(kernel) is Product:
        return Product(tuple(map(change, kernel.factors)))
    return replace(kernel, kernel=change(kernel.kernel))


def with_leaves(kernel: Any, leaves: Iterator[Any], angle: float | None) -> Any:
    """The same combination of other leaves, which come in the order of `leaves_of`."""
    if type(kernel) not in _COMBINED:
        return next(leaves)
    changed = _with_parts(kernel, lambda part: with_leaves(part, leaves, angle))
    return replace(changed, angle=angle) if type(kernel) is Rotated else changed


def variance_of(kernel: Any) -> float:
    if type(kernel) is Sum:
        return sum(map(variance_of, kernel.terms))
    if type(kernel) is Product:
        return math.prod(map(variance_of, kernel.factors))
    return variance_of(kernel.kernel) if type(kernel) in _COMBINED else kernel.variance


def variance_ratios(kernel: Any) -> list[float]:
    """For each sum, the variances of its later terms over that of its first."""
    sums = [part.terms for part in parts_of(kernel) if type(part) is Sum]
    return [variance_of(term) / variance_of(terms[0]) for terms in sums for term in terms[1:]]


def with_variances(kernel: Any, total: float, ratios: Iterator[float]) -> Any:
    """With this variance, and these `variance_ratios`. The later factors of a product keep their variance."""
    if type(kernel) not in _COMBINED:
        return replace(kernel, variance=total)
    totals = [total]
    if type(kernel) is Sum:
        shares = np.array([1.0, *(next(ratios) for _ in kernel.terms[1:])])
        totals = list(total * shares / shares.sum())
    if type(kernel) is Product:
        later = [variance_of(factor) for factor in kernel.factors[1:]]
        totals = [total / math.prod(later), *later]
    return _with_parts(kernel, lambda part: with_variances(part, totals.pop(0), ratios))


def multiplied_out(kernel: Any) -> list[tuple[float, Kernel]]:
    """The kernel as a sum of multiples of kernels that have variance one and no sum in them."""
    if type(kernel) is Sum:
        return [pair for term in kernel.terms for pair in multiplied_out(term)]
    if type(kernel) is Product:
        pairs = multiplied_out(kernel.factors[0])
        for factor in kernel.factors[1:]:
            pairs = [(a * b, left * right) for a, left in pairs for b, right in multiplied_out(factor)]
        return pairs
    if type(kernel) in _COMBINED:
        return [(variance, replace(kernel, kernel=shape)) for variance, shape in multiplied_out(kernel.kernel)]
    return [(kernel.variance, replace(kernel, variance=1.0))]


def axes_of(columns: tuple[int, ...], lonlat: bool) -> list[list[int]]:
    """For each length scale that a kernel on these columns of X may have, the columns of the points that it covers.

    Longitude and latitude share one, and become the points' first three columns.
    """
    if not lonlat:
        return [[column] for column in columns]
    return [[0, 1, 2] if column == 0 else [column + 1] for column in columns if column != 1]


def on_sphere(kernel: Any, dimension: int) -> Any:
    """A kernel on longitude, latitude and further columns, as one on the three Earth-centred and those columns."""
    leaves = iter(leaves_of(kernel, dimension))

    def moved(part: Any) -> Any:
        if type(part) is OnColumns:
            return moved(part.kernel)
        if type(part) in _COMBINED:
            return _with_parts(part, moved)
        axes = axes_of(next(leaves).columns, lonlat=True)
        if type(part) in _SIMPLE and np.size(part.length_scale) > 1:
            part = replace(part, length_scale=np.repeat(part.length_scale, [len(axis) for axis in axes]))
        columns = [column for axis in axes for column in axis]
        return part if columns == list(range(dimension + 1)) else part.on(columns)

    is_placed = dimension == 2 and not any(type(part) is OnColumns for part in parts_of(kernel))
    return kernel if is_placed else moved(kernel)

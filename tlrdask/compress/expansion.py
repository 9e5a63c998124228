"""A kernel of `tlrdask.kernels` on some points, written out as the back ends evaluate it.

That is a sum of products of functions of distance, over *features* of the points. A feature is a coordinate, a turned
coordinate, or the cosine or sine of a periodic one. For example, on points (x, y, t),

    Exponential(0.1).on([0, 1]) * (Gaussian(9.0) + Periodic(2.0, period=7.0)).on([2])

has the features (x, y, t, cos, sin) and two terms. Both have an exponential factor with the length scales
(0.1, 0.1, ∞, ∞, ∞). The first has a Gaussian factor with (∞, ∞, 9, ∞, ∞), and the second one with (∞, ∞, ∞, 2, 2).
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tlrdask.backends import Backend
from tlrdask.backends.blocks import Blocks, copy, covariance
from tlrdask.backends.interface import ADD, SET, TIMES, USERS_FUNCTION
from tlrdask.backends.interface import Radial as BackendRadial
from tlrdask.backends.matern import radial_of
from tlrdask.backends.profile import Profile, profile_of
from tlrdask.kernels import MATERNS, Matern, OnColumns, Periodic, Product, Radial, Rotated, Sum, scales_of
from tlrdask.tiles.payload import Shared


@dataclass(frozen=True, eq=False)
class Factor:
    """A function of the distance between features: a Matérn correlation, or a user's function."""

    nu: float
    scales: np.ndarray
    """For each feature. It is infinite for those that the factor ignores."""
    radial: Radial | None = None
    profile: Profile | None = None

    @property
    def is_gaussian(self) -> bool:
        return self.nu == math.inf

    def squared(self, gaps: np.ndarray) -> np.ndarray:
        """The squared distances, in length scales, across gaps that have the features along their last axis."""
        with np.errstate(over="ignore"):
            return ((gaps / self.scales) ** 2).sum(axis=-1)

    def bounds(self, gaps: np.ndarray) -> np.ndarray:
        """The largest magnitude between features at least these gaps apart."""
        if self.profile is not None:
            return self.profile.largest_from(self.squared(gaps))
        return Matern(self.nu)([0.0], np.sqrt(self.squared(gaps)))[0]

    def on_backend(self, backend: Backend, variance: float) -> BackendRadial:
        if self.profile is None:
            return radial_of(backend, self.nu, variance, self.scales)
        pieces = backend.asarray(self.profile.pieces)
        return BackendRadial(USERS_FUNCTION, variance, backend.asarray(1 / self.scales), pieces, self.profile.first)


@dataclass(frozen=True, eq=False)
class Term:
    variance: float
    factors: tuple[Factor, ...]

    def bounds(self, gaps: np.ndarray) -> np.ndarray:
        return self.variance * np.prod([factor.bounds(gaps) for factor in self.factors], axis=0)


@dataclass(frozen=True, eq=False)
class Expansion(Shared):
    features: np.ndarray
    """A row for each point."""
    terms: tuple[Term, ...]

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors]

    @property
    def has_users_function(self) -> bool:
        """Without one, the kernel is positive definite and no entry is negative."""
        return any(factor.radial for factor in self.factors)

    @functools.cached_property
    def scales(self) -> np.ndarray:
        """The shortest length scale along each feature."""
        return np.min([factor.scales for factor in self.factors], axis=0)

    @functools.cached_property
    def is_radial(self) -> bool:
        """All factors measure about the same distance, so the kernel is smooth wherever points differ."""
        logs = np.log([factor.scales for factor in self.factors])
        return bool(np.isfinite(logs).all() and (np.ptp(logs - logs[0], axis=1) < 0.1).all())

    def tabulated(self) -> Expansion | None:
        """With the tables that `evaluate` needs of a user's functions. None if one has no table."""
        if not self.has_users_function:
            return self
        steps = np.diff(np.sort(self.features, axis=0), axis=0)
        least_gaps = np.where(steps > 0, steps, np.inf).min(axis=0, initial=np.inf)
        extents = np.ptp(self.features, axis=0)

        @functools.cache
        def with_profile(factor: Factor) -> Factor:
            if factor.radial is None:
                return factor
            most = float(factor.squared(extents)) or 1.0
            varies = np.isfinite(factor.scales) & (extents > 0)
            least = float(np.min((least_gaps[varies] / factor.scales[varies]) ** 2, initial=most))
            return replace(factor, profile=profile_of(factor.radial._values, least, most))

        terms = tuple(Term(term.variance, tuple(map(with_profile, term.factors))) for term in self.terms)
        tabulated = Expansion(self.features, terms)
        return None if any(factor.radial and not factor.profile for factor in tabulated.factors) else tabulated

    def evaluate(self, out: Blocks, x: Blocks, y: Blocks, scale: float = 1.0) -> None:
        """out = ``scale`` times the kernel between the columns of x and of y, which have a row for each feature."""
        backend = out.backend
        for index, term in enumerate(self.terms):
            first, *others = term.factors
            is_set_aside = bool(index and others)
            target = _blocks_for(out, x, y) if is_set_aside else out
            combine = ADD if index and not others else SET
            covariance(target, x, y, first.on_backend(backend, term.variance * scale), add=combine)
            for factor in others:
                covariance(target, x, y, factor.on_backend(backend, 1.0), add=TIMES)
            if is_set_aside:
                copy(out, target, add=True)


def _blocks_for(out: Blocks, x: Blocks, y: Blocks) -> Blocks:
    if not np.ndim(out.address):
        return Blocks.matrix(out.backend, x.columns, y.columns)
    batch = np.zeros_like(out.address)
    return Blocks.empty(out.backend, batch + x.columns, batch + y.columns)


class _Opaque(Exception):
    """The kernel has a part that only its own code can evaluate."""


_Named = dict[Hashable, np.ndarray]
"""Features, under names that say how they were made."""
_Leaf = tuple[Matern | Radial, list[Hashable]]
"""A function of distance, and the names of the features that it sees."""


def expand(kernel: Callable[..., Any] | None, points: np.ndarray) -> Expansion | None:
    """None if the kernel has a part of the user's own, other than a `Radial`, or is periodic in several coordinates."""
    named: _Named = dict(enumerate(points.T))
    try:
        products = _products(kernel, list(named), named)
    except _Opaque:
        return None
    seen = {name for product in products for _, names in product for name in names}
    used = [name for name in named if name in seen]
    is_plain = used == list(range(points.shape[1]))
    features = points if is_plain else np.column_stack([named[name] for name in used])
    return Expansion(features, tuple(_term(product, used) for product in products))


def _products(kernel: Any, names: list[Hashable], named: _Named) -> list[Sequence[_Leaf]]:
    """Multiply out a kernel that sees the features with these names. New features are added to ``named``."""
    # By exact type: a subclass may compute anything.
    kind = type(kernel)
    if kind in (*MATERNS, Radial):
        return [[(kernel, names)]]
    if kind is Sum:
        return [product for term in kernel.terms for product in _products(term, names, named)]
    if kind is Product:
        choices = itertools.product(*(_products(factor, names, named) for factor in kernel.factors))
        return [list(itertools.chain(*choice)) for choice in choices]
    if kind is OnColumns:
        return _products(kernel.kernel, [names[column] for column in kernel._among(len(names))], named)
    if kind is Rotated:
        turned = kernel.along_axes(np.column_stack([named[name] for name in names]))
        return _products(kernel.kernel, _added(named, ("turned", kernel.angle, *names), turned), named)
    if kind is Periodic and len(names) == 1:
        circle = kernel._on_circle(named[names[0]])
        return _products(kernel._of_chords, _added(named, ("circle", kernel.period, *names), circle), named)
    raise _Opaque


def _added(named: _Named, origin: Hashable, features: np.ndarray) -> list[Hashable]:
    new: _Named = {(origin, axis): feature for axis, feature in enumerate(features.T)}
    named.update(new)
    return list(new)


def _term(product: Sequence[_Leaf], used: list[Hashable]) -> Term:
    factors = []
    for kernel, names in product:
        scales = np.full(len(used), np.inf)
        scales[[used.index(name) for name in names]] = scales_of(kernel, len(names))
        if isinstance(kernel, Radial):
            factors.append(Factor(USERS_FUNCTION, scales, kernel))
        else:
            factors.append(Factor(kernel.nu, scales))
    # A product of Gaussians is one Gaussian.
    if len(inverses := [1 / factor.scales for factor in factors if factor.is_gaussian]) > 1:
        with np.errstate(divide="ignore"):
            merged = Factor(math.inf, 1 / np.hypot.reduce(inverses))
        factors = [merged, *(factor for factor in factors if not factor.is_gaussian)]
    return Term(math.prod(kernel.variance for kernel, _ in product), tuple(factors))

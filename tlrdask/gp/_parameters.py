"""The covariance's free parameters as one vector."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tlrdask.compress.expansion import expand
from tlrdask.gp._observations import Covariance, Nugget
from tlrdask.gp._structure import (
    Leaf,
    angle_of,
    axes_of,
    is_built_in,
    leaves_of,
    on_sphere,
    variance_of,
    variance_ratios,
    with_leaves,
    with_variances,
)
from tlrdask.kernels import Kernel, Matern, OnColumns, Periodic, Rotated, parts_of

_LENGTH, _VARIANCE, _NU, _ANGLE, _NUGGET = "a length scale", "a term's variance", "nu", "the angle", "the nugget"
_PERIOD = "a period"
_PERIOD_RANGE = (0.5, 2.0)
_LENGTH_RANGE = (1e-7, 1e3)
_VARIANCE_RANGE = (1e-8, 1e8)
_NU_RANGE = (0.05, 20.0)
# Rounding in a tile would hide a smaller nugget.
_NUGGET_RANGE = (1e-11, 1e5)
_SIMPLER = "Leave out a term of the kernel, or use a richer trend."
_REMEDIES = {
    (_NUGGET, -1): "The values have next to no noise, and float64 resolves no less. The model will do to "
    "interpolate; a rougher kernel may have a maximum.",
    (_LENGTH, -1): "Close observations differ as noise does. Give a positive nugget.",
    (_LENGTH, 1): "The values hardly vary at that scale. Use a richer trend, or leave out a coordinate.",
    (_NU, -1): "Close observations differ as noise does. Give a positive nugget.",
    (_NU, 1): "Use a Gaussian kernel.",
    (_PERIOD, -1): "Start from a shorter period.",
    (_PERIOD, 1): "Start from a longer period.",
}


def has_parameters(kernel: Covariance) -> bool:
    """We know all of them, and there is one angle at most: that of the whole kernel, or of some columns."""
    parts = parts_of(kernel)
    turned = [part for part in parts if type(part) is Rotated]
    allowed = [kernel, *(part.kernel for part in parts if type(part) is OnColumns)]
    return is_built_in(kernel) and len(turned) <= 1 and all(part in allowed for part in turned)


class Parameters:
    """Logarithms of the length scales, of the later terms' variances over the first's, of each nu that is fitted, of
    the periods and of the nugget over the variance; then any angle, in radians.

    The total variance is not among them, since it is profiled out. A nugget of zero stays zero. The logarithm of a
    period is taken relative to the given one, and times the cycles in the data, so that a step of one slips one cycle.
    """

    def __init__(
        self, kernel: Covariance, nugget: Nugget, points: np.ndarray, fit_nu: bool, lonlat: bool = False
    ) -> None:
        self._kernel = kernel
        self._points = points
        self._lonlat = lonlat
        self._dimension = points.shape[1] - lonlat
        self._leaves = leaves = _optimizable_leaves(kernel, self._dimension, fit_nu)
        angle = angle_of(kernel)
        positive = np.extract(np.greater(nugget, 0), nugget)
        level = float(np.median(positive)) if len(positive) else 0.0
        self._nugget_shape, self.variance = nugget / (level or 1.0), variance_of(kernel)
        self._smooth = [index for index, leaf in enumerate(leaves) if fit_nu and _has_free_nu(leaf)]

        lengths = [np.atleast_1d(leaf.kernel.length_scale) for leaf in leaves]
        ends = itertools.accumulate(map(len, lengths), initial=0)
        self._spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        widths = np.ptp(points, axis=0)
        extents = [_extents(leaf, widths, lonlat) for leaf in leaves]
        self._cycles = {
            index: max(1.0, extents[index][0] / leaf.kernel.period)
            for index, leaf in enumerate(leaves)
            if type(leaf.kernel) is Periodic
        }
        # The length scale of a periodic kernel has no unit.
        self._extents = np.concatenate([[1.0] if at in self._cycles else own for at, own in enumerate(extents)])

        limits = np.outer(self._extents, _LENGTH_RANGE)
        rows = [(_LENGTH, length, *limit) for length, limit in zip(np.concatenate(lengths), limits, strict=True)]
        rows += [(_VARIANCE, ratio, *_VARIANCE_RANGE) for ratio in variance_ratios(kernel)]
        rows += [(_NU, leaves[index].kernel.nu, *_NU_RANGE) for index in self._smooth]
        rows += [(_PERIOD, 1.0, *_PERIOD_RANGE) for _ in self._cycles]
        if level:
            # The median of several nuggets may be one of many huge or tiny ones.
            least = min(_NUGGET_RANGE[0], level / self.variance / 1e3) if np.ptp(positive) else _NUGGET_RANGE[0]
            rows.append((_NUGGET, level / self.variance, least, _NUGGET_RANGE[1] * level / positive.min()))
        if angle is not None:
            rows.append((_ANGLE, *np.exp([math.radians(angle % 180), -20.0, 20.0])))
        self._kinds = np.array([row[0] for row in rows])
        self._stretch = np.ones(len(rows))
        self._stretch[self._kinds == _PERIOD] = list(self._cycles.values())
        self.stated, self.lower, self.upper = np.log([row[1:] for row in rows]).T * self._stretch
        self.given = np.clip(self.stated, self.lower, self.upper)

    def covariance(self, vector: np.ndarray, variance: float = 1.0) -> tuple[Kernel, Nugget]:
        values = np.exp(vector / self._stretch)
        leaves = [
            replace(leaf.kernel, length_scale=values[span] if np.ndim(leaf.kernel.length_scale) else values[span][0])
            for leaf, span in zip(self._leaves, self._spans, strict=True)
        ]
        for index, nu in zip(self._smooth, values[self._kinds == _NU], strict=True):
            leaves[index] = replace(leaves[index], nu=nu)
        for index, change in zip(self._cycles, values[self._kinds == _PERIOD], strict=True):
            leaves[index] = replace(leaves[index], period=change * leaves[index].period)
        angle = math.degrees(vector[-1]) % 180 if _ANGLE in self._kinds else None
        kernel = with_leaves(self._kernel, iter(leaves), angle)
        kernel = with_variances(kernel, variance, iter(values[self._kinds == _VARIANCE]))
        return kernel, self._nugget_shape * float(variance * values[self._kinds == _NUGGET].sum())

    def on_points(self, vector: np.ndarray, variance: float = 1.0) -> tuple[Kernel, Nugget]:
        """As `covariance`, with a kernel that takes the points where that one takes the columns of X."""
        kernel, nugget = self.covariance(vector, variance)
        return on_sphere(kernel, self._dimension) if self._lonlat else kernel, nugget

    def named(self, vector: np.ndarray, variance: float) -> dict[str, np.ndarray]:
        """The parameters in the user's terms, with the median for several nuggets."""
        named: dict[str, np.ndarray] = {}
        for index, leaf in enumerate(leaves_of(self.covariance(vector, variance)[0], self._dimension)):
            is_free = {
                "length_scale": True,
                "variance": leaf.has_free_variance,
                "nu": index in self._smooth,
                "period": index in self._cycles,
            }
            named |= {leaf.prefix + name: np.asarray(getattr(leaf.kernel, name)) for name in is_free if is_free[name]}
        if _ANGLE in self._kinds:
            named["angle"] = np.degrees(vector[-1])
        if _NUGGET in self._kinds:
            named["nugget"] = variance * np.exp(vector[self._kinds == _NUGGET][0])
        return named

    def scaled_points(self, vector: np.ndarray) -> np.ndarray:
        """Along the kernel's axes, each in units of the shortest length scale of any term."""
        expansion = expand(self.on_points(vector)[0], self._points)
        assert expansion
        return expansion.features / expansion.scales

    def directions(self) -> np.ndarray:
        """As rows, a basis for differences. A term's length scales also change together, along a flat ridge."""
        directions = np.eye(len(self.given))
        for span in self._spans:
            directions[span.start, span] = 1.0
        return directions

    def guesses(self) -> Iterator[np.ndarray]:
        """Starts taken from the extent of the data, in case the given one is where the likelihood is flat."""
        # Of the kernels on the same columns, each starts shorter than the one that was given as longer.
        longest_first = sorted(range(len(self._spans)), key=lambda index: -self.given[self._spans[index]].mean())
        alike: dict[tuple[int, ...], list[slice]] = {}
        for index in longest_first:
            if index not in self._cycles:
                alike.setdefault(self._leaves[index].columns, []).append(self._spans[index])
        ranks = [(span, rank) for spans in alike.values() for rank, span in enumerate(spans)]
        nuggets = (0.003, 0.2) if _NUGGET in self._kinds else (1,)
        for fraction, nugget in itertools.product((0.5, 0.1, 0.02, 0.004), nuggets):
            vector = np.where(self._kinds == _VARIANCE, 0.0, self.given)
            vector[self._kinds == _NUGGET] = math.log(nugget)
            for span, rank in ranks:
                vector[span] = np.log(self._extents[span] * fraction / 6.0**rank)
            yield np.clip(vector, self.lower, self.upper)

    def turned(self, vector: np.ndarray) -> Iterator[np.ndarray]:
        """The vector, and mild anisotropy in six directions: with equal length scales, no slope leads to the angle."""
        yield vector
        for angle in np.radians(np.arange(0, 180, 30)) if _ANGLE in self._kinds else ():
            turned = np.append(vector[:-1], angle)
            for leaf, span in zip(self._leaves, self._spans, strict=True):
                if leaf.is_turned and span.stop - span.start == 2:
                    turned[span] = vector[span].mean() + np.array([0.2, -0.2])
            yield np.clip(turned, self.lower, self.upper)

    def held_back(self, sides: np.ndarray, advice_on_trend: str) -> str:
        """Which parameters are at the end of their range, given -1, 0 or 1 for each, and what would help."""
        stuck = dict.fromkeys((kind, side) for kind, side in zip(self._kinds, sides, strict=True) if side)
        ends = (f"{kind} is at the {'upper' if side > 0 else 'lower'} end of its range" for kind, side in stuck)
        remedies = dict.fromkeys(_REMEDIES.get(end, _SIMPLER) for end in stuck)
        return f"{', and '.join(ends)}. {advice_on_trend or ' '.join(remedies)}"

    def safer(self, vector: np.ndarray, steps: float = 1.0) -> np.ndarray:
        """Parameters with a better conditioned covariance: more nugget, or else shorter length scales."""
        kind, factor = (_NUGGET, 10.0) if _NUGGET in self._kinds else (_LENGTH, 0.5)
        return np.clip(vector + (self._kinds == kind) * steps * math.log(factor), self.lower, self.upper)


def _extents(leaf: Leaf, widths: np.ndarray, lonlat: bool) -> np.ndarray:
    """Of the data, for each of a leaf's length scales."""
    own = np.array([np.linalg.norm(widths[axis]) for axis in axes_of(leaf.columns, lonlat)])
    diameter = float(np.linalg.norm(own)) or 1.0
    if np.size(leaf.kernel.length_scale) == 1:
        return np.array([diameter])
    return np.where((own > 0) & (not leaf.is_turned), own, diameter)


def _has_free_nu(leaf: Leaf) -> bool:
    return type(leaf.kernel) is Matern and math.isfinite(leaf.kernel.nu)


def _optimizable_leaves(kernel: Covariance, dimension: int, fit_nu: bool) -> list[Leaf]:
    if not has_parameters(kernel):
        raise TypeError(
            "only kernels from tlrdask.kernels and their sums and products can be optimized, with one angle at most: "
            "rotated as a whole, or as Rotated(kernel).on(columns); pass optimize=False with a kernel of your own"
        )
    leaves = leaves_of(kernel, dimension)
    if fit_nu and not any(map(_has_free_nu, leaves)):
        raise ValueError(
            "nu cannot be fitted in an exponential or Gaussian kernel; use a Matérn kernel with a finite nu"
        )
    turned = [leaf for leaf in leaves if leaf.is_turned]
    if turned and all(np.size(leaf.kernel.length_scale) == 1 and len(leaf.columns) == 2 for leaf in turned):
        raise ValueError("with one length scale, all directions are alike; give two, along the angle and across it")
    if any(type(leaf.kernel) is Periodic and len(leaf.columns) > 1 for leaf in leaves):
        raise ValueError("Periodic is a covariance only along one coordinate; choose it, as in Periodic().on([2])")
    return leaves

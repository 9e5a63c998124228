"""The covariance's free parameters as one vector."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tlrdask.gp._observations import Covariance, Nugget
from tlrdask.kernels import Kernel, Matern, Rotated, Sum

_LENGTH, _VARIANCE, _NU, _ANGLE, _NUGGET = "a length scale", "a term's variance", "nu", "the angle", "the nugget"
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
}


def matern_terms(kernel: Covariance) -> tuple[Matern, ...] | None:
    """Inside any rotation. None for a kernel of the user's own, whose parameters we cannot know."""
    kernel = kernel.kernel if type(kernel) is Rotated else kernel
    terms = kernel.terms if isinstance(kernel, Sum) else (kernel,)
    known = tuple(term for term in terms if isinstance(term, Matern) and type(term).__module__ == Matern.__module__)
    return known if len(known) == len(terms) else None


def angle_of(kernel: Covariance) -> float | None:
    return kernel.angle if isinstance(kernel, Rotated) else None


def assembled(terms: list[Matern], angle: float | None) -> Kernel:
    kernel = terms[0] if len(terms) == 1 else Sum(tuple(terms))
    return kernel if angle is None else Rotated(kernel, angle)


class Parameters:
    """Logarithms of the length scales, of the later terms' variances over the first's, of each nu that is fitted and of
    the nugget over the variance; then any angle, in radians.

    The total variance is not among them, since it is profiled out. A nugget of zero stays zero.
    """

    def __init__(self, kernel: Covariance, nugget: Nugget, points: np.ndarray, fit_nu: bool) -> None:
        self._terms = terms = _optimizable_terms(kernel, fit_nu)
        self._points, angle = points, angle_of(kernel)
        positive = np.extract(np.greater(nugget, 0), nugget)
        level = float(np.median(positive)) if len(positive) else 0.0
        self._nugget_shape, self.variance = nugget / (level or 1.0), sum(term.variance for term in terms)
        self._smooth = [index for index, term in enumerate(terms) if fit_nu and _has_free_nu(term)]

        lengths = [np.atleast_1d(term.length_scale) for term in terms]
        ends = itertools.accumulate(map(len, lengths), initial=0)
        self._spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        widths = np.ptp(points, axis=0)
        diameter = float(np.linalg.norm(widths)) or 1.0
        widths = np.where((widths > 0) & (angle is None), widths, diameter)
        self._extents = np.concatenate([[diameter] if len(scales) == 1 else widths for scales in lengths])

        limits = np.outer(self._extents, _LENGTH_RANGE)
        rows = [(_LENGTH, length, *limit) for length, limit in zip(np.concatenate(lengths), limits, strict=True)]
        rows += [(_VARIANCE, term.variance / terms[0].variance, *_VARIANCE_RANGE) for term in terms[1:]]
        rows += [(_NU, terms[index].nu, *_NU_RANGE) for index in self._smooth]
        if level:
            # The median of several nuggets may be one of many huge or tiny ones.
            least = min(_NUGGET_RANGE[0], level / self.variance / 1e3) if np.ptp(positive) else _NUGGET_RANGE[0]
            rows.append((_NUGGET, level / self.variance, least, _NUGGET_RANGE[1] * level / positive.min()))
        if angle is not None:
            rows.append((_ANGLE, *np.exp([math.radians(angle % 180), -20.0, 20.0])))
        self._kinds = np.array([row[0] for row in rows])
        self.stated, self.lower, self.upper = np.log([row[1:] for row in rows]).T
        self.given = np.clip(self.stated, self.lower, self.upper)

    def covariance(self, vector: np.ndarray, variance: float = 1.0) -> tuple[Kernel, Nugget]:
        values = np.exp(vector)
        shares = np.concatenate([[1.0], values[self._kinds == _VARIANCE]])
        terms = [
            replace(
                term, length_scale=tuple(values[span]) if np.ndim(term.length_scale) else values[span][0], variance=v
            )
            for term, span, v in zip(self._terms, self._spans, variance * shares / shares.sum(), strict=True)
        ]
        for index, nu in zip(self._smooth, values[self._kinds == _NU], strict=True):
            terms[index] = replace(terms[index], nu=nu)
        angle = math.degrees(vector[-1]) % 180 if _ANGLE in self._kinds else None
        return assembled(terms, angle), self._nugget_shape * float(variance * values[self._kinds == _NUGGET].sum())

    def named(self, vector: np.ndarray, variance: float) -> dict[str, np.ndarray]:
        """The parameters in the user's terms, with the median for several nuggets."""
        kernel = self.covariance(vector, variance)[0]
        named: dict[str, np.ndarray] = {}
        for index, term in enumerate(matern_terms(kernel) or ()):
            prefix = f"terms[{index}]." if len(self._terms) > 1 else ""
            fields = ("length_scale", "variance", "nu")[: 2 + (index in self._smooth)]
            named |= {prefix + field: np.asarray(getattr(term, field)) for field in fields}
        if _ANGLE in self._kinds:
            named["angle"] = np.degrees(vector[-1])
        if _NUGGET in self._kinds:
            named["nugget"] = variance * np.exp(vector[self._kinds == _NUGGET][0])
        return named

    def scaled_points(self, vector: np.ndarray) -> np.ndarray:
        """Along the kernel's axes, each in units of the shortest length scale of any term."""
        kernel = self.covariance(vector)[0]
        points = kernel.along_axes(self._points) if isinstance(kernel, Rotated) else self._points
        return points / np.exp(np.min([np.broadcast_to(vector[span], points.shape[1]) for span in self._spans], axis=0))

    def directions(self) -> np.ndarray:
        """As rows, a basis for differences. A term's length scales also change together, along a flat ridge."""
        directions = np.eye(len(self.given))
        for span in self._spans:
            directions[span.start, span] = 1.0
        return directions

    def guesses(self) -> Iterator[np.ndarray]:
        """Starts taken from the extent of the data, in case the given one is where the likelihood is flat."""
        ranks = np.argsort(np.argsort([-self.given[span].mean() for span in self._spans], kind="stable"))
        nuggets = (0.003, 0.2) if _NUGGET in self._kinds else (1,)
        for fraction, nugget in itertools.product((0.5, 0.1, 0.02, 0.004), nuggets):
            vector = np.where(self._kinds == _VARIANCE, 0.0, self.given)
            vector[self._kinds == _NUGGET] = math.log(nugget)
            for span, rank in zip(self._spans, ranks, strict=True):
                vector[span] = np.log(self._extents[span] * fraction / 6.0**rank)
            yield np.clip(vector, self.lower, self.upper)

    def turned(self, vector: np.ndarray) -> Iterator[np.ndarray]:
        """The vector, and mild anisotropy in six directions: with equal length scales, no slope leads to the angle."""
        yield vector
        for angle in np.radians(np.arange(0, 180, 30)) if _ANGLE in self._kinds else ():
            turned = np.append(vector[:-1], angle)
            for span in self._spans:
                turned[span] = (
                    vector[span].mean() + np.array([0.2, -0.2]) if span.stop - span.start == 2 else vector[span]
                )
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


def _has_free_nu(term: Matern) -> bool:
    return type(term) is Matern and math.isfinite(term.nu)


def _optimizable_terms(kernel: Covariance, fit_nu: bool) -> tuple[Matern, ...]:
    if (terms := matern_terms(kernel)) is None:
        raise TypeError(
            "only Matérn kernels from tlrdask.kernels and their sums, rotated as a whole or not, can be optimized; "
            "pass optimize=False with a kernel of your own"
        )
    if fit_nu and not any(map(_has_free_nu, terms)):
        raise ValueError(
            "nu cannot be fitted in an exponential or Gaussian kernel; use a Matérn kernel with a finite nu"
        )
    if isinstance(kernel, Rotated) and all(np.size(term.length_scale) == 1 for term in terms):
        raise ValueError("with one length scale, all directions are alike; give two, along the angle and across it")
    return terms

"""The covariance's free parameters as one vector of logarithms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tlrdask.gp._observations import Covariance, Nugget
from tlrdask.kernels import Kernel, Matern, Sum

_LENGTH_RANGE = (1e-7, 1e3)
_VARIANCE_RANGE = (1e-8, 1e8)
# Rounding in a tile would hide a smaller nugget.
_NUGGET_RANGE = (1e-11, 1e5)
_SIMPLER = "Leave out a term of the kernel, or use a richer trend."
_REMEDIES = {
    ("the nugget", -1): "The values have next to no noise, and float64 resolves no less. The model will do to "
    "interpolate; a rougher kernel may have a maximum.",
    ("a length scale", -1): "Close observations differ as noise does. Give a positive nugget.",
    ("a length scale", 1): "The values hardly vary at that scale. Use a richer trend, or leave out a coordinate.",
}


def matern_terms(kernel: Covariance) -> tuple[Matern, ...] | None:
    """None for a kernel of the user's own, whose parameters we cannot know."""
    terms = kernel.terms if isinstance(kernel, Sum) else (kernel,)
    known = tuple(term for term in terms if isinstance(term, Matern) and type(term).__module__ == Matern.__module__)
    return known if len(known) == len(terms) else None


def summed(terms: list[Matern]) -> Kernel:
    return terms[0] if len(terms) == 1 else Sum(tuple(terms))


class Parameters:
    """In order: all length scales, the later terms' variances over the first's, and the nugget over their sum.

    The total variance is not among them, since it is profiled out. A nugget of zero stays zero.
    """

    def __init__(self, terms: tuple[Matern, ...], nugget: Nugget, points: np.ndarray) -> None:
        self._terms, self._axes, positive = terms, points.shape[1], np.extract(np.greater(nugget, 0), nugget)
        level = float(np.median(positive)) if len(positive) else 0.0
        self._has_nugget, self._nugget_shape = level > 0, nugget / (level or 1.0)
        lengths = [np.atleast_1d(term.length_scale) for term in terms]
        ends = list(itertools.accumulate(map(len, lengths), initial=0))
        self._spans, self._lengths = [slice(*pair) for pair in itertools.pairwise(ends)], slice(ends[-1])
        self._ratios = slice(ends[-1], ends[-1] + len(terms) - 1)

        widths = np.ptp(points, axis=0)
        diameter = float(np.linalg.norm(widths)) or 1.0
        extents = [[diameter] if len(scales) == 1 else np.where(widths > 0, widths, diameter) for scales in lengths]
        self._extents = np.concatenate(extents)
        ranges = [*np.outer(self._extents, _LENGTH_RANGE), *[_VARIANCE_RANGE] * (len(terms) - 1)]
        given = [*np.concatenate(lengths), *(term.variance / terms[0].variance for term in terms[1:])]
        if self._has_nugget:
            # The median of several nuggets may be one of many huge or tiny ones.
            given.append(level / sum(term.variance for term in terms))
            least = min(_NUGGET_RANGE[0], given[-1] / 1e3) if np.ptp(positive) else _NUGGET_RANGE[0]
            ranges.append((least, _NUGGET_RANGE[1] * level / positive.min()))
        self.lower, self.upper = np.log(ranges).T
        self.given = np.clip(np.log(given), self.lower, self.upper)

    def covariance(self, vector: np.ndarray, variance: float = 1.0) -> tuple[Kernel, Nugget]:
        values = np.exp(vector)
        shares = np.concatenate([[1.0], values[self._ratios]])
        terms = [
            replace(
                term, length_scale=tuple(values[span]) if np.ndim(term.length_scale) else values[span][0], variance=v
            )
            for term, span, v in zip(self._terms, self._spans, variance * shares / shares.sum(), strict=True)
        ]
        return summed(terms), self._nugget_shape * float(variance * values[-1] if self._has_nugget else 0.0)

    def shortest_scales(self, vector: np.ndarray) -> np.ndarray:
        """For each axis, the shortest length scale of any term."""
        return np.exp(np.min([np.broadcast_to(vector[span], self._axes) for span in self._spans], axis=0))

    def guesses(self) -> Iterator[np.ndarray]:
        """Starts taken from the extent of the data, in case the given one is where the likelihood is flat."""
        ranks = np.argsort(np.argsort([-self.given[span].mean() for span in self._spans], kind="stable"))
        for fraction, nugget in itertools.product((0.5, 0.1, 0.02, 0.004), (0.003, 0.2) if self._has_nugget else (1,)):
            vector = np.zeros(len(self.given))
            vector[-1] = math.log(nugget)
            for span, rank in zip(self._spans, ranks, strict=True):
                vector[span] = np.log(self._extents[span] * fraction / 6.0**rank)
            yield np.clip(vector, self.lower, self.upper)

    def held_back(self, sides: np.ndarray, advice_on_trend: str) -> str:
        """Which parameters are at the end of their range, given -1, 0 or 1 for each, and what would help."""
        names = ["a length scale"] * self._lengths.stop + ["a term's variance"] * (len(self._terms) - 1)
        names += ["the nugget"] * self._has_nugget
        stuck = dict.fromkeys((name, side) for name, side in zip(names, sides, strict=True) if side)
        ends = (f"{name} is at the {'upper' if side > 0 else 'lower'} end of its range" for name, side in stuck)
        remedies = dict.fromkeys(_REMEDIES.get(end, _SIMPLER) for end in stuck)
        return f"{', and '.join(ends)}. {advice_on_trend or ' '.join(remedies)}"

    def safer(self, vector: np.ndarray, steps: float = 1.0) -> np.ndarray:
        """Parameters with a better conditioned covariance: more nugget, or else shorter length scales."""
        vector = vector.copy()
        if self._has_nugget:
            vector[-1] += steps * math.log(10)
        else:
            vector[self._lengths] -= steps * math.log(2)
        return np.clip(vector, self.lower, self.upper)

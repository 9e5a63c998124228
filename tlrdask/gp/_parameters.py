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
# Ten times the default tolerance, below which compression hides a nugget.
_NUGGET_RANGE = (1e-7, 1e5)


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
        self._terms, self._axes, level = terms, points.shape[1], float(np.mean(nugget))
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
            ranges.append(_NUGGET_RANGE)
            given.append(level / sum(term.variance for term in terms))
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

    def safer(self, vector: np.ndarray) -> np.ndarray:
        """Parameters with a better conditioned covariance: more nugget, or else shorter length scales."""
        vector = vector.copy()
        if self._has_nugget:
            vector[-1] += math.log(10)
        else:
            vector[self._lengths] -= math.log(2)
        return np.clip(vector, self.lower, self.upper)

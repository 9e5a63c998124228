"""A user's function of distance as a table for the back ends, with what is known of its decay and its smoothness.

All of it is measured between the least and the greatest distance that can occur. Nothing is assumed of the function.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from tlrdask.backends.interface import PIECE_BITS, PIECE_TERMS

_PARTS = 2**PIECE_BITS
_BIAS = 1023
_CHECKS = 25
# SciPy's special functions are good to about 1e-13.
_RELATIVE_ERROR = 2.0**-41
_TYPICAL_OCTAVES = 16
_WINDOW_NODES = 32
_SMOOTH_DEGREE = 20


@dataclass(frozen=True, eq=False)
class Profile:
    """Distances are squared, as in `interface.Radial`."""

    pieces: np.ndarray
    first: int
    """These two are those of a `Radial`."""
    starts: np.ndarray
    """The distance at which each piece starts."""
    envelope: np.ndarray
    """The largest magnitude from each piece on."""
    windows: np.ndarray
    """Overlapping ranges of distances, as two rows. In each, the distance doubles."""
    roughness: np.ndarray
    """For each window, how far the function is from a polynomial. A kink, a step or a narrow bump shows here."""

    def largest_from(self, squared: np.ndarray) -> np.ndarray:
        return self.envelope[self.starts.searchsorted(squared, "right") - 1]

    def roughness_between(self, nearest: np.ndarray, farthest: np.ndarray) -> np.ndarray:
        overlaps = (nearest[:, None] <= self.windows[1]) & (farthest[:, None] >= self.windows[0])
        return (overlaps * self.roughness).max(axis=1)


def profile_of(function: Callable[[np.ndarray], np.ndarray], least: float, most: float) -> Profile | None:
    """For squared distances of zero, or from ``least`` to ``most``. None if a table cannot follow the function."""
    if not 2.0**-1000 < least <= most < 2.0**1000:
        return None
    lowest = math.floor(math.log2(least)) - 1
    octaves = np.arange(lowest, math.log2(most) + 1).astype(int)
    edges = np.ldexp(1 + np.arange(_PARTS) / _PARTS, octaves[:, None]).ravel()
    edges = edges[: edges.searchsorted(most * (1 + 1e-12), "right") + 1]
    starts = edges[:-1, None]
    widths = np.diff(edges)[:, None]
    nodes = chebyshev.chebpts1(PIECE_TERMS) / 2
    # The checks include both ends of a piece, where a step or a kink would hide from the nodes.
    checks = np.linspace(-0.5, 0.5 - 2.0**-48, _CHECKS)
    at_zero = function(np.zeros(1))[0]
    at_nodes = function(np.sqrt(starts + widths * (nodes + 0.5)))
    at_checks = function(np.sqrt(starts + widths * (checks + 0.5)))
    if not all(np.isfinite(values).all() for values in (at_zero, at_nodes, at_checks)):
        return None

    pieces = np.zeros((len(starts) + 1, PIECE_TERMS))
    pieces[1:] = np.linalg.solve(np.vander(nodes, increasing=True), (at_nodes - at_nodes[:, :1]).T).T
    pieces[:, 0] += np.append(at_zero, at_nodes[:, 0])
    sizes = np.abs(at_checks).max(axis=1)
    # Neither a singularity nor a huge value at zero may excuse errors in ordinary entries.
    typical = max(min(abs(at_zero), sizes.max()), sizes[-_TYPICAL_OCTAVES * _PARTS :].max())
    errors = np.abs(pieces[1:] @ np.vander(checks, PIECE_TERMS, increasing=True).T - at_checks).max(axis=1)
    if (errors > _RELATIVE_ERROR * np.maximum(sizes, typical)).any():
        return None

    envelope = np.maximum.accumulate(np.append(abs(at_zero), sizes)[::-1])[::-1]
    windows = np.minimum(np.ldexp([[1.0], [4.0]], octaves), edges[-1])
    first = (lowest + _BIAS) * _PARTS - 1
    return Profile(pieces, first, np.append(0.0, starts), envelope, windows, _roughness(function, windows, typical))


def _roughness(function: Callable[[np.ndarray], np.ndarray], windows: np.ndarray, typical: float) -> np.ndarray:
    """The size of the late terms of each window's Chebyshev series, or zero if they are rounding."""
    nodes = chebyshev.chebpts1(_WINDOW_NODES)
    near, far = np.sqrt(windows)[:, :, None]
    values = function(near + (far - near) * (nodes + 1) / 2)
    series = values @ chebyshev.chebvander(nodes, _WINDOW_NODES - 1) * (2 / _WINDOW_NODES)
    late = np.abs(series[:, _SMOOTH_DEGREE:]).sum(axis=1)
    return np.where(late <= _RELATIVE_ERROR * np.maximum(np.abs(values).max(axis=1), typical), 0.0, late)

"""The Matérn covariance as the back ends take it. A smoothness without a closed form is tabulated on the host."""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.special

from tlrdask.backends.interface import PIECE_BITS, PIECE_TERMS, Backend, Radial

_CLOSED_FORMS = (0.5, 1.5, 2.5, math.inf)
_LARGEST_BESSEL_ORDER = 20.0
# An exponent at which every covariance is zero.
_VANISHED = 1000.0
_BIAS = 1023


def radial_of(backend: Backend, nu: float, variance: float, length_scales: np.ndarray) -> Radial:
    """With a length scale for each axis."""
    radial = Radial(nu, variance, backend.asarray(1 / length_scales))
    if nu in _CLOSED_FORMS:
        return radial
    pieces, first = _tabulated(nu)
    return radial._replace(pieces=backend.asarray(pieces), first=first)


@functools.lru_cache(maxsize=16)
def _tabulated(nu: float) -> tuple[np.ndarray, int]:
    """h = −log f is singular at s = 0 alone, so pieces that shrink with s interpolate it to rounding."""
    # Below the lowest octave f rounds to 1, and above the highest to 0.
    lowest = max(math.floor(-62 / min(nu, 1.0)), 1 - _BIAS)
    highest = min(math.ceil(math.log2(max(4 * _VANISHED, _VANISHED**2 / nu))), _BIAS)
    nodes, parts = np.polynomial.chebyshev.chebpts1(PIECE_TERMS) / 2, 2**PIECE_BITS
    octave = 1 + (np.arange(parts)[:, None] + 0.5 + nodes) / parts
    values = _exponents(nu, np.ldexp(octave, np.arange(lowest, highest)[:, None, None]).reshape(-1, PIECE_TERMS))
    pieces = np.zeros((len(values) + 2, PIECE_TERMS))
    pieces[1:-1] = np.linalg.solve(np.vander(nodes, increasing=True), (values - values[:, :1]).T).T
    pieces[1:, 0] += np.append(values[:, 0], _VANISHED)
    return pieces, (lowest + _BIAS) * parts - 1


def _exponents(nu: float, squared: np.ndarray) -> np.ndarray:
    if nu <= _LARGEST_BESSEL_ORDER:
        z = math.sqrt(2 * nu) * np.sqrt(squared)
        return np.maximum(z - np.log(2 * scipy.special.rgamma(nu) * (z / 2) ** nu * scipy.special.kve(nu, z)), 0.0)
    # The Bessel function overflows, but f is a mixture of Gaussians of variance eᵘ over a narrow gamma distribution.
    # The trapezoidal rule sums it around its peak, for each s and for s = 0.
    half = np.append(squared, 0.0)[:, None] / 2
    excess = 2 * half / nu / (1 + np.sqrt(1 + 4 * half / nu))
    spacing = 1 / np.sqrt(1 + 2 * excess)
    u = np.log1p(excess) + np.arange(-14.0, 9.0, 0.4) * spacing / math.sqrt(nu)
    # eᵘ − 1 − u, without cancellation.
    logs = scipy.special.logsumexp(-nu * u * u / 2 * scipy.special.hyp1f1(1, 3, u) - half * np.exp(-u), 1, spacing)
    return np.maximum(logs[-1] - logs[:-1], 0.0).reshape(squared.shape)

"""How a tolerance is spent: on truncation, on ARA's stopping rule and on float32 rounding."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

EPSILON = float(np.finfo(np.float64).eps)
SPARE_SAMPLES = 6
"""A basis is complete once this many of its samples add nothing to it."""

_SINGLE_ROUNDING = 2.0**-24
_SINGLE_SHARE = 0.12
# Below this tolerance, in storage units, what float32 copies round to zero would count.
_FINEST_SINGLE = 2.0**-48
_FULL_SHARE_TILES = 100
_HALF_RANK = 10.0
_SLACK_RANK = 24.0
_MOST_SLACK = 2.0


def choose_unit(tol: float, largest: float) -> float:
    """The scale by which a matrix is stored, so that its single terms lie in the middle of float32's range.

    A power of 4: dividing a matrix by it, or its factor by the root, is exact.
    """
    exponent = max(math.log2(tol) + 24, math.log2(largest) - 100 if largest else -math.inf)
    return 4.0 ** min(max(round(exponent / 2), -510), 510)


def tile_share(tiles: int) -> float:
    """The part of the tolerance that a tile gets, so that the error of all stays within 10 tol.

    The first terms that are dropped from a row's tiles may all point the same way, and each is up to tol / 11.
    """
    return min(1.0, _FULL_SHARE_TILES / tiles)


def automatic_shift(tol: float, tiles: int) -> float:
    """A bound, in practice, on how far compression moves an eigenvalue. Errors add like a random walk."""
    return tol * max(2.0, 1.5 * math.sqrt(tiles))


@dataclass(frozen=True)
class Accuracy:
    """The thresholds for one tile column, in storage units. ``norm`` is the size of the tiles that take part."""

    tol: float
    norm: float
    tile_size: int
    mixed: bool
    share: float = 1.0

    @property
    def rounding(self) -> float:
        """The noise in a tile's samples. No threshold is lower."""
        return 4 * EPSILON * self.norm

    @functools.cached_property
    def cutoffs(self) -> np.ndarray:
        """The size below which a tile's t-th term is dropped.

        The leading terms of the tiles in a row point the same way, so their errors add up, where later ones cancel.
        """
        terms = np.arange(1.0, self.tile_size + 2)
        return np.maximum(self.share * self.tol * terms / (terms + _HALF_RANK), self.rounding)

    @functools.cached_property
    def residuals(self) -> np.ndarray:
        """The Frobenius norm, which is what samples measure, that may be left of a tile after t terms.

        The more terms a tile needs, the more slowly they fall, and the further that norm lies above the 2-norm.
        """
        terms = np.arange(self.tile_size + 1.0)
        return self.cutoffs * np.minimum(np.sqrt(1 + terms / _SLACK_RANK), _MOST_SLACK)

    def single_limit(self, partner_norm: float = 1.0) -> float:
        """The weight below which a term may be float32, when it is multiplied by tiles of that norm."""
        if not self.mixed or not partner_norm or self.tol < _FINEST_SINGLE:
            return 0.0
        return _SINGLE_SHARE * self.share * self.tol / (_SINGLE_ROUNDING * partner_norm)

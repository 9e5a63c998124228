"""Fractional diffusion in the unit cube, as an integral operator."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.special

from tlrdask.collection import checks
from tlrdask.construct import from_function
from tlrdask.matrix import Matrix
from tlrdask.problems._covariance import grid
from tlrdask.tiles.payload import Shared


@dataclass(frozen=True)
class FractionalDiffusion(Shared):
    """Fractional diffusion on the centres of side³ cells of width h in the unit cube.

    Its matrix is::

        A(x, y) = −h³ √(κ(x) κ(y)) / |x − y|^(3 + 2β)        for x ≠ y
        A(x, x) = Σ h³ √(κ(x) κ(y)) / |x − y|^(3 + 2β)       over every y ≠ x of the infinite lattice
        κ(x)    = contrast^(−sin πx₁ · sin πx₂ · sin πx₃)    inside the cube, and 1 outside

    The cells outside hold the value zero, which makes A strictly diagonally dominant, so positive definite. The paper
    studies an operator of this kind but does not give its matrix, and this is not a reproduction of it.

    Parameters
    ----------
    side : int
        Cells along each axis.
    beta : float
        The order β, between 0 and 1.
    contrast : float
        κ at the boundary over κ at the centre.

    Raises
    ------
    TypeError, ValueError
        If a parameter is out of range.
    """

    side: int
    beta: float = 0.75
    contrast: float = 1.0

    def __post_init__(self) -> None:
        checks.whole_number("side", self.side)
        checks.positive_number("contrast", self.contrast)
        if not checks.positive_number("beta", self.beta) < 1:
            raise ValueError(f"beta must lie between 0 and 1, not {self.beta}")

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The centres of the cells, of shape (side³, 3)."""
        return (grid(*(self.side,) * 3) * (self.side - 1) + 0.5) / self.side

    @functools.cached_property
    def kappa(self) -> np.ndarray:
        """κ at each of `points`."""
        return self.contrast ** -np.sin(np.pi * self.points).prod(axis=1)

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        """h³ / |x − y|^(3 + 2β) for every offset between two cells, and 0 for none."""
        squares = np.arange(1.0 - self.side, self.side) ** 2
        distances = squares[:, None, None] + squares[:, None] + squares
        return self.side ** (2 * self.beta) * np.where(distances, distances, np.inf) ** -(1.5 + self.beta)

    @functools.cached_property
    def _diagonal(self) -> np.ndarray:
        roots = np.sqrt(self.kappa)
        # The sum over the whole lattice with κ = 1, corrected for the cells inside.
        shape, cells = self._weights.shape, (slice(self.side - 1, None),) * 3
        spectrum = scipy.fft.rfftn(self._weights) * scipy.fft.rfftn((roots - 1).reshape((self.side,) * 3), shape)
        inside = scipy.fft.irfftn(spectrum, shape)[cells].ravel()
        return roots * (self.side ** (2 * self.beta) * _lattice_sum(1.5 + self.beta) + inside)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A block of the matrix, as `tlrdask.from_function` takes it.

        Parameters
        ----------
        rows, columns : numpy.ndarray of int
            Indices of `points`.

        Returns
        -------
        numpy.ndarray of shape (len(rows), len(columns))
        """
        cube, table = (self.side,) * 3, self._weights
        i, j = (np.ravel_multi_index(np.unravel_index(at, cube), table.shape) for at in (rows, columns))
        block = table.ravel()[(i + table.size // 2)[:, None] - j]
        block *= -np.sqrt(self.kappa[rows])[:, None]
        block *= np.sqrt(self.kappa[columns])
        same = np.nonzero(i[:, None] == j)
        block[same] = self._diagonal[rows[same[0]]]
        return block


def fractional_diffusion(side: int, beta: float = 0.75, contrast: float = 1.0, **options: Any) -> Matrix:
    """The lazy matrix of `FractionalDiffusion`.

    Parameters
    ----------
    side, beta, contrast
        As in `FractionalDiffusion`.
    **options
        For `tlrdask.from_function`.

    Returns
    -------
    tlrdask.Matrix
        Of side³ rows.
    """
    problem = FractionalDiffusion(side, beta, contrast)
    return from_function(problem.entries, side**3, problem.points, **options)


def _lattice_sum(s: float) -> float:
    """Σ |k|^(−2s) over the integer points k ≠ 0 in three dimensions, by Ewald's splitting."""
    squares = np.arange(-4.0, 5.0) ** 2
    x = np.pi * (squares[:, None, None] + squares[:, None] + squares).ravel()
    x, a = x[x > 0], 1.5 - s

    def upper_gamma(order: float) -> np.ndarray:
        return scipy.special.gammaincc(order, x) * scipy.special.gamma(order)

    direct = upper_gamma(s) * x**-s
    # SciPy takes no negative order, so this one comes from the order above it.
    reciprocal = (upper_gamma(a + 1) - x**a * np.exp(-x)) / a * x**-a
    return float(np.pi**s / scipy.special.gamma(s) * (direct.sum() + reciprocal.sum() - 1 / s - 1 / a))

"""The paper's covariance matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from tlrdask.collection import checks
from tlrdask.construct import from_kernel
from tlrdask.kernels import Exponential
from tlrdask.matrix import Matrix


def grid(*shape: int) -> np.ndarray:
    """A regular grid on the unit interval, square or cube, with its end points.

    Parameters
    ----------
    *shape : int
        The number of points along each axis.

    Returns
    -------
    numpy.ndarray of shape (points, axes)
        The last coordinate changes fastest.

    Raises
    ------
    TypeError, ValueError
        If there is no axis, or a number is not a positive integer.

    Examples
    --------
    >>> tlr.problems.grid(2, 2).tolist()
    [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]]
    """
    if not shape:
        raise ValueError("give the number of points along each axis, as in grid(32, 32, 32)")
    axes = [np.linspace(0, 1, checks.whole_number("a side of the grid", side)) for side in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))


def ball(n: int, dimension: int = 3, seed: int | np.random.Generator = 0) -> np.ndarray:
    """Uniformly random points in the ball of radius 1. Their tiles have uneven ranks.

    Parameters
    ----------
    n, dimension : int
        How many points, and how many coordinates.
    seed : int or numpy.random.Generator
        The same seed gives the same points.

    Returns
    -------
    numpy.ndarray of shape (n, dimension)

    Raises
    ------
    TypeError, ValueError
        If ``n`` or ``dimension`` is not a positive integer.
    """
    n, dimension = checks.whole_number("n", n), checks.whole_number("dimension", dimension)
    rng = np.random.default_rng(seed)
    directions = rng.standard_normal((n, dimension))
    return directions * (rng.random(n) ** (1 / dimension) / np.linalg.norm(directions, axis=1))[:, None]


def paper_kernel(dimension: int) -> Exponential:
    """The paper's kernel, exp(−r/ℓ).

    Parameters
    ----------
    dimension : int
        ℓ is 0.1 in up to two dimensions, and 0.2 in more.

    Returns
    -------
    tlrdask.kernels.Exponential
    """
    return Exponential(length_scale=0.1 if dimension <= 2 else 0.2)


def covariance(points: Any, **options: Any) -> Matrix:
    """The lazy matrix of `paper_kernel` on some points.

    Parameters
    ----------
    points : array of shape (n, d) or (n,)
        Such as `grid` or `ball` gives.
    **options
        For `tlrdask.from_kernel`.

    Returns
    -------
    tlrdask.Matrix
    """
    shape = np.shape(points)
    return from_kernel(paper_kernel(shape[1] if len(shape) == 2 else 1), points, **options)

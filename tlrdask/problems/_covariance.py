"""The paper's covariance matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from tlrdask.collection import checks
from tlrdask.construct import from_kernel
from tlrdask.kernels import Exponential
from tlrdask.matrix import Matrix


def grid(*shape: int) -> np.ndarray:
    """A regular grid on the unit interval, square or cube, with its end points: (points, len(shape))."""
    if not shape:
        raise ValueError("give the number of points along each axis, as in grid(32, 32, 32)")
    axes = [np.linspace(0, 1, checks.whole_number("a side of the grid", side)) for side in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))


def ball(n: int, dimension: int = 3, seed: int = 0) -> np.ndarray:
    """Uniformly random points in the ball of radius 1. Their tiles have uneven ranks."""
    n, dimension = checks.whole_number("n", n), checks.whole_number("dimension", dimension)
    rng = np.random.default_rng(seed)
    directions = rng.standard_normal((n, dimension))
    return directions * (rng.random(n) ** (1 / dimension) / np.linalg.norm(directions, axis=1))[:, None]


def paper_kernel(dimension: int) -> Exponential:
    """exp(−r/ℓ), with ℓ = 0.1 in up to two dimensions and 0.2 in more."""
    return Exponential(length_scale=0.1 if dimension <= 2 else 0.2)


def covariance(points: Any, **options: Any) -> Matrix:
    """The lazy matrix of the paper's kernel on these points. The options are those of `from_kernel`."""
    shape = np.shape(points)
    return from_kernel(paper_kernel(shape[1] if len(shape) == 2 else 1), points, **options)

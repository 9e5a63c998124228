"""Covariance functions, with scikit-learn's conventions. Any other ``f(x, y) -> (len(x), len(y))`` works too."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tlrdask.backends import Array, backend_of, on_device
from tlrdask.backends.blocks import Blocks, covariance
from tlrdask.backends.matern import radial_of

__all__ = ["Exponential", "Gaussian", "Kernel", "Matern", "Rotated", "Sum"]


class Kernel(ABC):
    """The base of the built-in covariances, which fall with the distance between two points along each axis.

    ``kernel(x, y)`` gives a block of covariances, and ``first + second`` a `Sum`.
    """

    @abstractmethod
    def __call__(self, x: Array, y: Array) -> Array:
        """The covariances between two sets of points.

        Parameters
        ----------
        x, y : arrays of shape (n, d) and (m, d)
            NumPy or CuPy.

        Returns
        -------
        array of shape (n, m)

        Raises
        ------
        ValueError
            If the points and the length scales differ in their number of axes.
        """

    def __add__(self, other: Kernel) -> Sum:
        return Sum((self, other)) if isinstance(other, Kernel) else NotImplemented


def _positive(name: str, value: Any, *, finite: bool = True) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not number > 0 or (finite and math.isinf(number)):
        raise ValueError(f"{name} must be positive{' and finite' if finite else ''}, not {value!r}")
    return number


@dataclass(frozen=True)
class Matern(Kernel):
    """The Matérn covariance, as in scikit-learn.

    Parameters
    ----------
    nu : float
        The smoothness. 1/2, 3/2, 5/2 and infinity have closed forms. Any other is tabulated once, to the same accuracy.
    length_scale : float or sequence of float
        One, or one for each axis.
    variance : float
        The value at distance zero.

    Raises
    ------
    TypeError, ValueError
        If a parameter is not a positive number.

    Examples
    --------
    >>> tlr.kernels.Matern(nu=1.5, variance=2.0)([0.0], [0.0, 1.0]).round(3)
    array([[2.   , 0.967]])
    """

    nu: float = 1.5
    length_scale: float | Sequence[float] = 1.0
    variance: float = 1.0

    def __post_init__(self) -> None:
        scales: Any = self.length_scale
        if np.ndim(scales) == 1 and len(scales):
            scales = tuple(_positive("length_scale", scale) for scale in scales)
        else:
            scales = _positive("length_scale", scales)
        object.__setattr__(self, "length_scale", scales)
        object.__setattr__(self, "nu", _positive("nu", self.nu, finite=False))
        object.__setattr__(self, "variance", _positive("variance", self.variance))

    def __call__(self, x: Array, y: Array) -> Array:
        backend = backend_of(x if on_device(x) else y)
        x, y = (_as_points(backend.xp, points) for points in (x, y))
        if x.shape[1] != y.shape[1]:
            raise ValueError(f"the points have {x.shape[1]} and {y.shape[1]} coordinates; they must have as many")
        out = backend.xp.empty((len(x), len(y)))
        x, y = (Blocks.of(backend.xp.ascontiguousarray(points.T)) for points in (x, y))
        radial = radial_of(backend, self.nu, self.variance, self._scales(x.rows))
        covariance(Blocks.of(out), x, y, radial)
        return out

    def _scales(self, dimension: int) -> np.ndarray:
        scales = np.atleast_1d(self.length_scale)
        if len(scales) not in (1, dimension):
            raise ValueError(
                f"length_scale has {len(scales)} values but the points have {dimension} coordinates; "
                "give one value, or one for each axis"
            )
        return np.full(dimension, scales)


@dataclass(frozen=True)
class Exponential(Matern):
    """variance · exp(−r), where r is the distance in length scales.

    Parameters
    ----------
    length_scale, variance
        As in `Matern`, of which this is ``nu=0.5``.
    """

    nu: float = field(default=0.5, init=False, repr=False)


@dataclass(frozen=True)
class Gaussian(Matern):
    """variance · exp(−r²/2), where r is the distance in length scales.

    Parameters
    ----------
    length_scale, variance
        As in `Matern`, of which this is ``nu=inf``.
    """

    nu: float = field(default=math.inf, init=False, repr=False)


@dataclass(frozen=True)
class Sum(Kernel):
    """The sum of kernels, as ``+`` makes it.

    Parameters
    ----------
    terms : tuple of Kernel
        Sums among them are flattened.

    Raises
    ------
    TypeError
        If there is no term, or one is not a `Kernel`.

    Examples
    --------
    >>> kernel = tlr.kernels.Exponential(0.1) + tlr.kernels.Gaussian(2.0, variance=3.0)
    >>> kernel([0.0], [0.0])
    array([[4.]])
    """

    terms: tuple[Kernel, ...]

    def __post_init__(self) -> None:
        if not self.terms or not all(isinstance(term, Kernel) for term in self.terms):
            raise TypeError("a Sum takes one or more of tlrdask.kernels; add other functions in a function of your own")
        flat = [part for term in self.terms for part in (term.terms if isinstance(term, Sum) else [term])]
        object.__setattr__(self, "terms", tuple(flat))

    def __call__(self, x: Array, y: Array) -> Array:
        total = self.terms[0](x, y)
        for term in self.terms[1:]:
            total += term(x, y)
        return total

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


@dataclass(frozen=True)
class Rotated(Kernel):
    """A kernel in two dimensions whose axes are turned: anisotropy in any direction.

    Parameters
    ----------
    kernel : Kernel
        One of these kernels or a sum. Its first length scale applies along the direction, and its second across it.
        Rotate a sum as a whole: a sum of rotated terms builds as slowly as a kernel of your own.
    angle : float
        The direction, in degrees from the first coordinate's axis towards the second's: counterclockwise on a map.

    Raises
    ------
    ValueError
        If the angle is not finite, or when it is called with points that are not in two dimensions.

    Examples
    --------
    >>> kernel = tlr.kernels.Rotated(tlr.kernels.Exponential((10.0, 1.0)), angle=90)
    >>> kernel([[0, 0]], [[0, 1], [1, 0]]).round(2)
    array([[0.9 , 0.37]])
    """

    kernel: Kernel
    angle: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"Rotated takes one of tlrdask.kernels or a sum of them, not {self.kernel!r}")
        if not isinstance(self.angle, numbers.Real):
            raise TypeError(f"angle must be a number of degrees, not {self.angle!r}")
        if not math.isfinite(self.angle):
            raise ValueError(f"angle must be finite, not {self.angle!r}")
        object.__setattr__(self, "angle", float(self.angle))

    def __call__(self, x: Array, y: Array) -> Array:
        return self.kernel(self.along_axes(x), self.along_axes(y))

    def along_axes(self, points: Array) -> Array:
        """Turn points into the frame of the inner kernel.

        Parameters
        ----------
        points : array of shape (n, 2)
            NumPy or CuPy.

        Returns
        -------
        array of shape (n, 2)
            The coordinates along the direction and across it.
        """
        xp = backend_of(points).xp
        points = _as_points(xp, points)
        if points.shape[1] != 2:
            raise ValueError(f"an angle needs points with two coordinates, and these have {points.shape[1]}")
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        return xp.stack([cos * points[:, 0] + sin * points[:, 1], cos * points[:, 1] - sin * points[:, 0]], axis=1)


def _as_points(xp: Any, points: Array) -> Array:
    points = xp.ascontiguousarray(xp.asarray(points), dtype=np.float64)
    if points.ndim > 2:
        raise ValueError(f"points must have shape (n, d), not {points.shape}")
    if not bool((points == points).all()):
        raise ValueError("the points contain NaN; remove or fill them first")
    # Points with no coordinates all coincide.
    return points[:, None] if points.ndim == 1 else points if points.shape[1] else xp.zeros((len(points), 1))

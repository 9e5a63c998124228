"""Covariance functions, with scikit-learn's conventions. Any other ``f(x, y) -> (len(x), len(y))`` works too."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from tlrdask.backends import Array, Backend, backend_of, on_device
from tlrdask.backends.blocks import Blocks, covariance
from tlrdask.backends.matern import radial_of

__all__ = ["Exponential", "Gaussian", "Kernel", "Matern", "Periodic", "Radial", "Rotated", "Sum"]


class Kernel(ABC):
    """The base of the built-in covariances, which depend only on the difference between two points.

    ``kernel(x, y)`` gives a block of covariances. Kernels combine into kernels:

    - ``first + second`` and ``sum(kernels)`` are a `Sum`, whose parts are its ``terms``;
    - ``first * second`` is a product, whose parts are its ``factors``;
    - ``2.0 * kernel`` has twice the variance;
    - ``kernel.on(columns)`` sees only some coordinates.

    Examples
    --------
    >>> space, time = tlr.kernels.Exponential(100.0), tlr.kernels.Gaussian(3.0)
    >>> 2.0 * space.on([0, 1]) * time.on([2])
    Exponential(length_scale=100.0, variance=2.0).on([0, 1]) * Gaussian(length_scale=3.0, variance=1.0).on([2])
    """

    # NumPy's numbers then leave a product to `__rmul__`.
    __array_ufunc__ = None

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

    def on(self, columns: int | Sequence[int]) -> Kernel:
        """This kernel on some columns of the points.

        Parameters
        ----------
        columns : int or sequence of int
            Positions, counted from 0. Length scales for each axis follow their order.

        Returns
        -------
        Kernel
            It has the attributes ``kernel`` and ``columns``.

        Raises
        ------
        TypeError, ValueError
            If the columns are not distinct whole numbers, or when it is called with points that lack one.

        Examples
        --------
        >>> tlr.kernels.Exponential().on([1])([[0, 0]], [[9, 0], [9, 1]]).round(2)
        array([[1.  , 0.37]])
        """
        return OnColumns(self, _columns(columns))

    def __add__(self, other: Kernel) -> Sum:
        return Sum((self, other)) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> Kernel:
        # Python's sum starts from 0.
        return self if type(other) is int and other == 0 else NotImplemented

    def __mul__(self, other: Kernel | float) -> Kernel:
        if isinstance(other, Kernel):
            return Product((self, other))
        if isinstance(other, np.ndarray) and not other.ndim:
            other = other[()]
        if not isinstance(other, numbers.Real):
            raise TypeError(
                f"a kernel can be multiplied by a positive number or by one of tlrdask.kernels, not by {other!r}; "
                "wrap a function of distance in Radial, and multiply other functions in a function of your own"
            )
        return _multiple(self, _positive("a kernel's multiplier", other))

    __rmul__ = __mul__


def _positive(name: str, value: Any, *, finite: bool = True) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not number > 0 or (finite and math.isinf(number)):
        raise ValueError(f"{name} must be positive{' and finite' if finite else ''}, not {value!r}")
    return number


def _length_scale(scales: Any) -> float | tuple[float, ...]:
    if np.ndim(scales) == 1 and len(scales):
        return tuple(_positive("length_scale", scale) for scale in scales)
    return _positive("length_scale", scales)


def scales_of(kernel: Matern | Radial, dimension: int) -> np.ndarray:
    scales = np.atleast_1d(kernel.length_scale)
    if len(scales) not in (1, dimension):
        raise ValueError(
            f"length_scale has {len(scales)} values but the points have {dimension} coordinates; "
            "give one value, or one for each axis"
        )
    return np.full(dimension, scales)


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
        object.__setattr__(self, "length_scale", _length_scale(self.length_scale))
        object.__setattr__(self, "nu", _positive("nu", self.nu, finite=False))
        object.__setattr__(self, "variance", _positive("variance", self.variance))

    def __call__(self, x: Array, y: Array) -> Array:
        backend, x, y = _as_pair(x, y)
        out = backend.xp.empty((len(x), len(y)))
        x, y = (Blocks.of(backend.xp.ascontiguousarray(points.T)) for points in (x, y))
        radial = radial_of(backend, self.nu, self.variance, scales_of(self, x.rows))
        covariance(Blocks.of(out), x, y, radial)
        return out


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


MATERNS = (Matern, Exponential, Gaussian)


@dataclass(frozen=True)
class Periodic(Kernel):
    """variance · exp(−2 sin²(π d / period) / length_scale²), for the distance d: scikit-learn's ``ExpSineSquared``.

    It is a covariance only along one coordinate, so choose that with `Kernel.on` if the points have several.

    Parameters
    ----------
    length_scale : float
        It has no unit. The smaller it is, the more detail one period has.
    period : float
        In the units of the coordinate.
    variance : float
        The value at whole periods.

    Raises
    ------
    TypeError, ValueError
        If a parameter is not a positive number.

    Examples
    --------
    >>> tlr.kernels.Periodic(1.0, period=7.0)([0.0], [3.5, 7.0]).round(3)
    array([[0.135, 1.   ]])
    """

    length_scale: float = 1.0
    period: float = 1.0
    variance: float = 1.0

    def __post_init__(self) -> None:
        for name in ("length_scale", "period", "variance"):
            object.__setattr__(self, name, _positive(name, getattr(self, name)))

    def __call__(self, x: Array, y: Array) -> Array:
        backend, x, y = _as_pair(x, y)
        if x.shape[1] == 1:
            circles = (backend.asarray(self._on_circle(backend.to_host(points)[:, 0])) for points in (x, y))
            return self._of_chords(*circles)
        sines = np.sin(np.pi / self.period * cdist(backend.to_host(x), backend.to_host(y)))
        return backend.asarray(self.variance * np.exp(-2 * (sines / self.length_scale) ** 2))

    def _on_circle(self, coordinate: np.ndarray) -> np.ndarray:
        # The remainder is exact, so a late date keeps the digits of its phase.
        angles = 2 * np.pi * (np.fmod(coordinate, self.period) / self.period)
        return np.column_stack([np.cos(angles), np.sin(angles)])

    @property
    def _of_chords(self) -> Gaussian:
        """The same kernel on the unit circle, where a chord is 2 sin(π d / period) long."""
        return Gaussian(self.length_scale, self.variance)


@dataclass(frozen=True)
class Radial(Kernel):
    """variance · function(r), where r is the distance in length scales.

    A matrix is built from a table of the function, almost as fast as with a built-in kernel. The table is checked
    against the function. Where it cannot follow, the function itself is called, as for any kernel of your own.

    Parameters
    ----------
    function : callable
        It takes a NumPy array of distances, on any device, and returns a finite value for each, also for zero. It need
        not decay, and need not be positive definite.
    length_scale : float or sequence of float
        One, or one for each axis.
    variance : float
        A factor.

    Raises
    ------
    TypeError, ValueError
        If a parameter is not a positive number, or when the function returns anything else than such values.

    Examples
    --------
    >>> cauchy = tlr.kernels.Radial(lambda r: 1 / (1 + r**2), length_scale=2.0)
    >>> cauchy([0.0], [0.0, 2.0])
    array([[1. , 0.5]])
    """

    function: Callable[[np.ndarray], np.ndarray]
    length_scale: float | Sequence[float] = 1.0
    variance: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, Kernel | type):
            raise TypeError(f"Radial takes a function of distance, such as lambda r: np.exp(-r), not {self.function!r}")
        object.__setattr__(self, "length_scale", _length_scale(self.length_scale))
        object.__setattr__(self, "variance", _positive("variance", self.variance))

    def __call__(self, x: Array, y: Array) -> Array:
        backend, x, y = _as_pair(x, y)
        # With weights, SciPy subtracts before it scales, which keeps distances exact far from the origin.
        distances = cdist(backend.to_host(x), backend.to_host(y), w=scales_of(self, x.shape[1]) ** -2.0)
        values = self._values(distances)
        if not (is_finite := np.isfinite(values)).all():
            raise ValueError(
                f"the function of a Radial kernel gives {values[~is_finite][0]} at r = {distances[~is_finite][0]:g}, "
                "and every entry must be finite. Give it a value there, as in np.where(r > 0, r**2 * np.log(r), 0.0)."
            )
        return backend.asarray(self.variance * values)

    def _values(self, distances: np.ndarray) -> np.ndarray:
        """The function alone, whose values may be NaN."""
        remedy = "write it with NumPy's functions, or wrap it in np.vectorize"
        if not distances.size:
            return np.zeros(distances.shape)
        try:
            # np.where evaluates both of its sides, also at a singularity. The copy may be written to.
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(distances.flatten()))
        except (TypeError, ValueError) as error:
            message = f"the function of a Radial kernel must take one array of distances, and failed on it ({error})"
            raise TypeError(f"{message}; {remedy}") from error
        if values.shape != (distances.size,) or values.dtype.kind not in "fiub":
            raise TypeError(
                f"the function of a Radial kernel must return a real number for each of {distances.size} distances, "
                f"not {values.dtype} values of shape {values.shape}; {remedy}"
            )
        return values.astype(np.float64, copy=False).reshape(distances.shape)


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
class Product(Kernel):
    """What ``first * second`` makes. Products among the factors are flattened."""

    factors: tuple[Kernel, ...]

    def __post_init__(self) -> None:
        if not self.factors or not all(isinstance(factor, Kernel) for factor in self.factors):
            raise TypeError(f"the factors of a product must be one or more of tlrdask.kernels, not {self.factors!r}")
        flat = [part for factor in self.factors for part in (factor.factors if type(factor) is Product else [factor])]
        object.__setattr__(self, "factors", tuple(flat))

    def __call__(self, x: Array, y: Array) -> Array:
        total = self.factors[0](x, y)
        for factor in self.factors[1:]:
            total = total * factor(x, y)
        return total

    def __repr__(self) -> str:
        return " * ".join(f"({factor!r})" if isinstance(factor, Sum) else repr(factor) for factor in self.factors)


@dataclass(frozen=True)
class OnColumns(Kernel):
    """What `Kernel.on` makes."""

    kernel: Kernel
    columns: tuple[int, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", _columns(self.columns))

    def __call__(self, x: Array, y: Array) -> Array:
        backend, x, y = _as_pair(x, y)
        columns = self._among(x.shape[1])
        return self.kernel(*(backend.xp.stack([points[:, at] for at in columns], axis=1) for points in (x, y)))

    def _among(self, dimension: int) -> list[int]:
        """The columns, with negative ones counted from the end."""
        columns = [column % dimension for column in self.columns if -dimension <= column < dimension]
        if len(set(columns)) < len(self.columns):
            raise ValueError(
                f"on({list(self.columns)}) does not fit points with {dimension} coordinates; "
                f"give distinct columns from 0 to {dimension - 1}"
            )
        return columns

    def __repr__(self) -> str:
        inner = f"({self.kernel!r})" if isinstance(self.kernel, Sum | Product | _Multiple) else repr(self.kernel)
        return f"{inner}.on({list(self.columns)})"


def _columns(columns: Any) -> tuple[int, ...]:
    positions = np.atleast_1d(columns)
    if positions.ndim != 1 or positions.dtype.kind not in "iu" or not len(positions):
        raise TypeError(f"columns must be positions counted from 0, as in on([0, 1]), not {columns!r}")
    if len(set(positions)) < len(positions):
        raise ValueError(f"columns must be distinct, not {columns!r}")
    return tuple(positions.tolist())


@dataclass(frozen=True)
class Rotated(Kernel):
    """A kernel in two dimensions whose axes are turned: anisotropy in any direction.

    Parameters
    ----------
    kernel : Kernel
        One of these kernels or a sum. Its first length scale applies along the direction, and its second across it.
        Rotate a sum as a whole where you can: a sum of rotated terms builds more slowly.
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


@dataclass(frozen=True)
class _Multiple(Kernel):
    """Of a user's subclass, whose variance we cannot change."""

    kernel: Kernel
    multiplier: float

    def __call__(self, x: Array, y: Array) -> Array:
        return self.multiplier * self.kernel(x, y)

    def __repr__(self) -> str:
        return f"{self.multiplier!r} * {self.kernel!r}"


def _multiple(kernel: Any, multiplier: float) -> Kernel:
    # By exact type: a subclass may compute anything.
    kind = type(kernel)
    if kind in (*MATERNS, Periodic, Radial):
        return replace(kernel, variance=multiplier * kernel.variance)
    if kind in (OnColumns, Rotated):
        return replace(kernel, kernel=_multiple(kernel.kernel, multiplier))
    if kind is Sum:
        return Sum(tuple(_multiple(term, multiplier) for term in kernel.terms))
    if kind is Product:
        return Product((_multiple(kernel.factors[0], multiplier), *kernel.factors[1:]))
    return _Multiple(kernel, multiplier)


def parts_of(kernel: Any) -> list[Any]:
    """A kernel, and all that it is combined from, in the order in which they are written."""
    if isinstance(kernel, OnColumns | Rotated | _Multiple):
        return [kernel, *parts_of(kernel.kernel)]
    inner = kernel.terms if isinstance(kernel, Sum) else kernel.factors if isinstance(kernel, Product) else ()
    return [kernel, *(part for each in inner for part in parts_of(each))]


def _as_pair(x: Array, y: Array) -> tuple[Backend, Array, Array]:
    backend = backend_of(x if on_device(x) else y)
    x, y = (_as_points(backend.xp, points) for points in (x, y))
    if x.shape[1] != y.shape[1]:
        raise ValueError(f"the points have {x.shape[1]} and {y.shape[1]} coordinates; they must have as many")
    return backend, x, y


def _as_points(xp: Any, points: Array) -> Array:
    points = xp.ascontiguousarray(xp.asarray(points), dtype=np.float64)
    if points.ndim > 2:
        raise ValueError(f"points must have shape (n, d), not {points.shape}")
    if not bool((points == points).all()):
        raise ValueError("the points contain NaN; remove or fill them first")
    # Points with no coordinates all coincide.
    return points[:, None] if points.ndim == 1 else points if points.shape[1] else xp.zeros((len(points), 1))

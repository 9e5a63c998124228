"""The training data: checked, placed in space, and with the basis of its trend."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

from tlrdask.collection import checks
from tlrdask.kernels import Kernel, Matern, Sum

Trend: TypeAlias = Literal["constant", "linear"] | None
Covariance: TypeAlias = Callable[[Any, Any], Any]
Nugget: TypeAlias = float | np.ndarray

EARTH_RADIUS_KM = 6371.0


class Observations:
    """``points`` are where the kernel sees the ``coordinates``: the same, or on the sphere."""

    def __init__(self, X: Any, y: Any, trend: Trend, lonlat: bool) -> None:
        if trend not in (None, "constant", "linear"):
            raise ValueError(f"trend must be None, 'constant' or 'linear', not {trend!r}")
        self.trend, self.lonlat = trend, bool(lonlat)
        self.coordinates, values = _coordinates(X), checks.finite_on_host("y", y)
        n = len(self.coordinates)
        if not n:
            raise ValueError("X has no rows; give at least one observation")
        if values.shape not in ((n,), (n, 1)):
            raise ValueError(f"y must have one value for each of the {n} rows of X, but its shape is {values.shape}")
        self.values = values.reshape(n)
        self.points = _on_sphere(self.coordinates) if lonlat else self.coordinates
        self._centre, widths = self.points.mean(axis=0), np.ptp(self.points, axis=0)
        self._widths = np.where(widths > 0, widths, 1.0)
        self.basis = self.basis_at(self.points)
        if trend == "linear" and np.linalg.matrix_rank(self.basis, rtol=1e-10) < self.basis.shape[1]:
            raise ValueError(
                "the locations do not determine a linear trend: they are too few, or lie on one line or plane. "
                "Use a constant trend, or leave out a coordinate."
            )

    def locate(self, X: Any) -> np.ndarray:
        """The points of new coordinates."""
        coordinates, axes = _coordinates(X), self.coordinates.shape[1]
        if coordinates.shape[1] != axes:
            raise ValueError(
                f"X has {coordinates.shape[1]} coordinates but the model was fitted with {axes}; give shape (m, {axes})"
            )
        return _on_sphere(coordinates) if self.lonlat else coordinates

    def basis_at(self, points: np.ndarray) -> np.ndarray:
        if self.trend == "linear":
            return np.column_stack([np.ones(len(points)), (points - self._centre) / self._widths])
        return np.ones((len(points), 1 if self.trend else 0))

    def intercept_and_slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients of the centred and scaled basis, in the units of the points."""
        if self.trend != "linear":
            return coefficients
        slopes = coefficients[1:] / self._widths
        return np.concatenate([[coefficients[0] - slopes @ self._centre], slopes])

    def check_kernel(self, kernel: Any) -> None:
        if not callable(kernel) or isinstance(kernel, type):
            raise TypeError(f"kernel must be a function of two arrays of points, such as Matern(0.5), not {kernel!r}")
        terms = kernel.terms if isinstance(kernel, Sum) else (kernel,)
        if self.lonlat and any(isinstance(term, Matern) and np.size(term.length_scale) > 1 for term in terms):
            raise ValueError("chordal distance has no axes: with lonlat, give each kernel one length scale, in km")
        if isinstance(kernel, Kernel):
            kernel(self.points[:1], self.points[:1])  # Fails if the length scales do not match the points.

    def checked_names(self, names: Any) -> tuple[str, ...] | None:
        if names is None:
            return None
        axes = self.coordinates.shape[1]
        if isinstance(names, str) or len(names) != axes or not all(isinstance(name, str) for name in names):
            raise ValueError(f"coordinate_names must be {axes} strings, one for each coordinate, not {names!r}")
        return tuple(names)

    def checked_nugget(self, nugget: Any, white: Nugget = 0.0) -> Nugget:
        variances, n = checks.finite_on_host("nugget", nugget), len(self.points)
        if variances.shape not in ((), (n,)):
            raise ValueError(f"nugget must be a number, or one for each of the {n} observations, not {variances.shape}")
        if (variances < 0).any():
            raise ValueError(f"nugget is a variance and cannot be negative, but it has the value {variances.min():g}")
        self._refuse_repeats(np.flatnonzero(np.broadcast_to(variances + white == 0, n)))
        return variances if variances.ndim else float(variances)

    def _refuse_repeats(self, exact: np.ndarray) -> None:
        _, firsts, groups = np.unique(self.points[exact], axis=0, return_index=True, return_inverse=True)
        originals = exact[firsts[groups.ravel()]]
        if len(repeats := np.flatnonzero(originals != exact)):
            first, second = originals[repeats[0]], exact[repeats[0]]
            place = ", ".join(f"{coordinate:.10g}" for coordinate in self.coordinates[first])
            raise ValueError(
                f"repeated locations make the covariance singular without a nugget: observations {first} and {second} "
                f"(counted from 0) are both at ({place}), and {len(repeats):,} in all repeat an earlier one. "
                "Give a positive nugget, or average the duplicates."
            )


def _coordinates(X: Any) -> np.ndarray:
    array = checks.finite_on_host("X", X)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.shape[1]:
        raise ValueError(f"X must have shape (n, d), not {array.shape}")
    return np.ascontiguousarray(array)


def _on_sphere(degrees: np.ndarray) -> np.ndarray:
    if degrees.shape[1] != 2:
        raise ValueError(f"lonlat takes two coordinates, longitude and then latitude, not {degrees.shape[1]}")
    lon, lat = degrees.T
    if len(outside := np.flatnonzero(np.abs(lat) > 90)):
        raise ValueError(
            f"latitude {lat[outside[0]]:g}, in row {outside[0]} (counted from 0), is outside -90 to 90. "
            "Give longitude first and latitude second, in degrees."
        )
    # Rounded to a hundredth of a millimetre, so that -123.7 and 236.3 are the very same place.
    lon = np.radians(np.round(lon % 360, 10) % 360)
    from_axis = np.where(np.abs(lat) == 90, 0.0, np.cos(np.radians(lat)))
    directions = [from_axis * np.cos(lon), from_axis * np.sin(lon), np.sin(np.radians(lat))]
    return EARTH_RADIUS_KM * np.column_stack(directions)

"""The training data: checked, placed in space, and with the basis of its trend."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from tlrdask.collection import checks
from tlrdask.gp._structure import Leaf, axes_of, leaves_of, on_sphere
from tlrdask.kernels import Kernel, Matern, Periodic, Radial, Rotated, parts_of

Trend: TypeAlias = Literal["constant", "linear"] | None
Method: TypeAlias = Literal["ml", "reml"]
Covariance: TypeAlias = Callable[[Any, Any], Any]
Nugget: TypeAlias = float | np.ndarray

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True, eq=False)
class Sites:
    """Where predictions are wanted: the points as the kernel sees them, and the trend's basis there."""

    points: np.ndarray
    basis: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | np.ndarray) -> Sites:
        return Sites(self.points[rows], self.basis[rows])


class Observations:
    """``points`` are where the kernel sees the ``coordinates``: the same, or on the sphere.

    ``values`` has shape (n,), or (n, k) for several fields with the same covariance. ``columns`` always has two axes.
    """

    def __init__(
        self, X: Any, y: Any, trend: Trend, lonlat: bool, covariates: Any = None, method: Method = "ml"
    ) -> None:
        if trend not in (None, "constant", "linear"):
            raise ValueError(f"trend must be None, 'constant' or 'linear', not {trend!r}")
        if method not in ("ml", "reml"):
            raise ValueError(f"method must be 'ml' or 'reml', not {method!r}")
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None")
        self.trend, self.lonlat, self.method = trend, bool(lonlat), method
        self.coordinates, values = _coordinates(X), checks.finite_on_host("y", y)
        n = len(self.coordinates)
        if not n:
            raise ValueError("X has no rows; give at least one observation")
        if values.ndim not in (1, 2) or len(values) != n or not values.size:
            raise ValueError(
                f"y must have one value for each of the {n} rows of X, or columns of them, but its shape is "
                f"{values.shape}"
            )
        self.values = values.reshape(n) if values.size == n else values
        self.covariates = _covariates(covariates, n)
        self.points = _on_sphere(self.coordinates) if lonlat else self.coordinates
        # The basis is centred and scaled, so that coordinates in metres cost no digits.
        regressors = self._regressors(self.points, self.covariates)
        self._centre = regressors.mean(axis=0) if trend else np.zeros(regressors.shape[1])
        sizes = np.ptp(regressors, axis=0) if trend else np.abs(regressors).max(axis=0)
        self._widths = np.where(sizes > 0, sizes, 1.0)
        self.basis = self._basis_at(self.points, self.covariates)
        self._require_full_rank()

    @property
    def columns(self) -> np.ndarray:
        return self.values.reshape(len(self.values), -1)

    def like_values(self, array: Any) -> Any:
        """Its second axis runs over the columns, and is dropped if ``values`` has none."""
        return array if self.values.ndim == 2 else array[:, 0]

    def for_each_column(self, array: np.ndarray) -> np.ndarray:
        """A result that all columns share, with a last axis for them if ``values`` has one."""
        return np.repeat(array[..., None], self.values.shape[1], axis=-1) if self.values.ndim == 2 else array

    def _require_full_rank(self) -> None:
        first = self.basis.shape[1] - self.covariates.shape[1]
        if self.trend == "linear" and np.linalg.matrix_rank(self.basis[:, :first], rtol=1e-10) < first:
            raise ValueError(
                "the locations do not determine a linear trend: they are too few, or lie on one line or plane. "
                "Use a constant trend, or leave out a coordinate."
            )
        added = added_lengths(self.basis)
        for column in range(first, self.basis.shape[1]):
            if column >= len(added) or added[column] <= 1e-7 * np.linalg.norm(self.basis[:, column]):
                raise ValueError(
                    f"covariate {column - first} (counted from 0) adds nothing to the trend and the covariates before "
                    "it: it is constant or a combination of them, or the observations are too few. Leave it out."
                )

    def check_shapes(self, of_coordinates: tuple[int, ...], of_covariates: tuple[int, ...]) -> None:
        """Of new locations, both with two axes."""
        rows, given = of_coordinates
        axes = self.coordinates.shape[1]
        count = self.covariates.shape[1]
        if given != axes:
            raise ValueError(
                f"X has {given} features, but GaussianProcess is expecting {axes} features as input, "
                f"one for each coordinate. Reshape your data to (m, {axes})."
            )
        if of_covariates != (rows, count):
            found = of_covariates[1] if of_covariates[0] == rows else f"an array of shape {of_covariates}"
            remedy = f"pass covariates of shape ({rows}, {count})" if count else "leave them out"
            raise ValueError(f"the model was fitted with {count} covariates, not {found}; {remedy}")

    def locate(self, X: Any, covariates: Any) -> Sites:
        coordinates = _coordinates(X)
        covariates = _covariates(covariates, len(coordinates))
        self.check_shapes(coordinates.shape, covariates.shape)
        points = _on_sphere(coordinates) if self.lonlat else coordinates
        return Sites(points, self._basis_at(points, covariates))

    def _regressors(self, points: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        return np.hstack([points, covariates]) if self.trend == "linear" else covariates

    def _basis_at(self, points: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        scaled = (self._regressors(points, covariates) - self._centre) / self._widths
        return np.hstack([np.ones((len(points), 1 if self.trend else 0)), scaled])

    @property
    def to_given_units(self) -> np.ndarray:
        """The matrix that turns coefficients of the basis into those of the points and covariates as given."""
        slopes = np.diag(1 / self._widths)
        if not self.trend:
            return slopes
        return np.block([[np.ones((1, 1)), -self._centre[None] @ slopes], [np.zeros((len(slopes), 1)), slopes]])

    @functools.cached_property
    def basis_logdet(self) -> float:
        """log det FᵀF."""
        return 2 * float(np.log(added_lengths(self.basis)).sum())

    def check_kernel(self, kernel: Any) -> None:
        checks.refuse_pending("kernel", kernel)
        if not callable(kernel) or isinstance(kernel, type):
            raise TypeError(f"kernel must be a function of two arrays of points, such as Matern(0.5), not {kernel!r}")
        if self.lonlat and any(isinstance(part, Rotated) for part in parts_of(kernel)):
            raise ValueError("chordal distance has no direction: leave out the angle, or project the coordinates")
        for leaf in leaves_of(kernel, self.coordinates.shape[1]) if self.lonlat else ():
            _check_on_sphere(leaf)
        if isinstance(kernel, Kernel):
            # Fails if the length scales do not match the points.
            self.on_points(kernel)(self.points[:1], self.points[:1])

    def on_points(self, kernel: Covariance) -> Covariance:
        """The kernel that takes ``points`` where this one takes the columns of X."""
        return on_sphere(kernel, self.coordinates.shape[1]) if self.lonlat else kernel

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


def added_lengths(columns: np.ndarray) -> np.ndarray:
    """The distance of each column from the span of those before it."""
    return np.abs(np.diagonal(np.asarray(np.linalg.qr(columns, mode="r"))))


def _coordinates(X: Any) -> np.ndarray:
    array = checks.finite_on_host("X", X)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2:
        raise ValueError(f"X must have shape (n, d), not {array.shape}")
    if not array.shape[1]:
        raise ValueError(f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required.")
    return np.ascontiguousarray(array)


def _covariates(covariates: Any, n: int) -> np.ndarray:
    array = np.empty((n, 0)) if covariates is None else checks.finite_on_host("covariates", covariates)
    if array.ndim not in (1, 2) or len(array) != n:
        raise ValueError(
            f"covariates must have one row for each of the {n} rows of X, but their shape is {array.shape}"
        )
    return array[:, None] if array.ndim == 1 else array


def _check_on_sphere(leaf: Leaf) -> None:
    if (0 in leaf.columns) != (1 in leaf.columns):
        raise ValueError("with lonlat, columns 0 and 1 are one place: a kernel takes both, as on([0, 1]), or neither")
    if 0 not in leaf.columns:
        return
    if isinstance(leaf.kernel, Periodic):
        raise ValueError("Periodic is a covariance only along one coordinate; choose it, as in Periodic().on([2])")
    axes = len(axes_of(leaf.columns, lonlat=True))
    if not isinstance(leaf.kernel, Matern | Radial) or np.size(leaf.kernel.length_scale) == axes:
        return
    if axes == 1:
        raise ValueError("chordal distance has no axes: with lonlat, give each kernel one length scale, in km")
    raise ValueError(
        f"lonlat takes two coordinates as one place, with one length scale in km, and each further coordinate needs "
        f"its own. Give {axes} length scales, or a product such as space.on([0, 1]) * time.on([2])."
    )


def _on_sphere(coordinates: np.ndarray) -> np.ndarray:
    """The three Earth-centred coordinates, and then any further ones."""
    if coordinates.shape[1] < 2:
        raise ValueError(f"lonlat takes two coordinates, longitude and then latitude, not {coordinates.shape[1]}")
    lon, lat = coordinates.T[:2]
    if len(outside := np.flatnonzero(np.abs(lat) > 90)):
        raise ValueError(
            f"latitude {lat[outside[0]]:g}, in row {outside[0]} (counted from 0), is outside -90 to 90. "
            "Give longitude first and latitude second, in degrees."
        )
    # Rounded to a hundredth of a millimetre, so that -123.7 and 236.3 are the very same place.
    lon = np.radians(np.round(lon % 360, 10) % 360)
    from_axis = np.where(np.abs(lat) == 90, 0.0, np.cos(np.radians(lat)))
    directions = [from_axis * np.cos(lon), from_axis * np.sin(lon), np.sin(np.radians(lat))]
    return np.hstack([EARTH_RADIUS_KM * np.column_stack(directions), coordinates[:, 2:]])

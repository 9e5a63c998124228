"""Sampled construction on structured points, where it is most easily fooled, against the dense matrix."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from scipy.stats import special_ortho_group

import tlrdask as tlr
from benchmarks import common
from tlrdask.kernels import Exponential, Gaussian, Matern, Periodic, Radial, Rotated

Rng = np.random.Generator


def _indices(rng: Rng, n: int, axes: int) -> np.ndarray:
    """About n points of whole numbers, in a box of any aspect."""
    shares = rng.dirichlet(np.full(axes, 6.0))
    sides = np.maximum(2, np.round(n**shares)).astype(int)
    return np.indices(tuple(sides)).reshape(axes, -1).T.astype(float)


def lattice(rng: Rng, n: int) -> np.ndarray:
    return _indices(rng, n, int(rng.choice([1, 2, 2, 3, 3, 3, 4])))


def stretched(rng: Rng, n: int) -> np.ndarray:
    points = lattice(rng, n)
    return points * 10 ** rng.uniform(-1, 0, points.shape[1])


def rotated(rng: Rng, n: int) -> np.ndarray:
    axes = int(rng.integers(2, 4))
    return _indices(rng, n, axes) @ special_ortho_group.rvs(axes, random_state=rng)


def graded(rng: Rng, n: int) -> np.ndarray:
    points = lattice(rng, n)
    return (points / points.max()) ** rng.uniform(1.2, 3, points.shape[1])


def curved(rng: Rng, n: int) -> np.ndarray:
    """A polar grid, a cylinder, or a sphere by latitude and longitude."""
    indices = _indices(rng, n, 2)
    along, around = ((indices + 0.5) / (indices.max(axis=0) + 1)).T
    circle = np.column_stack([np.cos(2 * np.pi * around), np.sin(2 * np.pi * around)])
    shapes = (
        circle * along[:, None],
        np.column_stack([circle, 3 * along]),
        np.column_stack([circle * np.sin(np.pi * along)[:, None], np.cos(np.pi * along)]),
    )
    return shapes[rng.integers(3)]


def masked(rng: Rng, n: int) -> np.ndarray:
    """The part of a lattice within a ball."""
    points = lattice(rng, 2 * n)
    radii = np.linalg.norm(points / points.max(axis=0) - 0.5, axis=1)
    return points[radii <= np.median(radii)]


def stations(rng: Rng, n: int) -> np.ndarray:
    """Places by times. In half of the cases, some stations report rarely."""
    count = int(rng.integers(5, 200))
    places = rng.random((count, 2))
    times = np.linspace(0, 10 ** rng.uniform(-0.5, 1), n // count)
    points = np.column_stack([places.repeat(len(times), axis=0), np.tile(times, count)])
    rates = np.where(rng.random(count) < rng.choice([0.0, 0.2]), 0.05, 1.0)
    return points[rng.random(len(points)) < rates.repeat(len(times))]


def _gaussian(length: float) -> Any:
    return lambda x, y: np.exp(-0.5 * cdist(x, y, "sqeuclidean") / length**2)


def _cauchy(length: float) -> Any:
    return lambda x, y: 1 / (1 + cdist(x, y, "sqeuclidean") / length**2)


def _separable(length: float) -> Any:
    return lambda x, y: np.exp(-cdist(x, y, "cityblock") / length)


def _seasonal(length: float) -> Any:
    return lambda x, y: _gaussian(length)(x, y) * np.cos(3 * (x[:, -1:] - y[:, -1]) / length)


POINTS = (lattice, lattice, stretched, rotated, graded, curved, masked, stations)
KERNELS: dict[str, Callable[[float, Rng, int], Any]] = {
    "Gaussian": lambda length, rng, axes: Gaussian(length),
    "anisotropic Gaussian": lambda length, rng, axes: Gaussian(tuple(length * 10 ** rng.uniform(-0.3, 1, axes))),
    "smooth Matérn": lambda length, rng, axes: Matern(float(rng.choice([2.5, 4.0, 12.0])), length),
    "rough Matérn": lambda length, rng, axes: Matern(float(rng.choice([0.3, 0.5, 1.5])), length),
    "sum": lambda length, rng, axes: Gaussian(length) + Exponential(3 * length, 10 ** rng.uniform(-6, 0)),
    "user's Gaussian": lambda length, rng, axes: _gaussian(length),
    "user's Cauchy": lambda length, rng, axes: _cauchy(length),
    "user's separable": lambda length, rng, axes: _separable(length),
    "user's seasonal": lambda length, rng, axes: _seasonal(length),
}
_KERNEL_NAMES = ["Gaussian", "Gaussian", *KERNELS]


def _any_matern(length: float, rng: Rng) -> Matern:
    return Matern(float(rng.choice([0.5, 0.5, 0.8, 1.5, 2.5, np.inf, np.inf])), length * 10 ** rng.uniform(-0.3, 0.7))


def _space_and_time(length: float, rng: Rng, axes: int) -> tuple[Any, Any]:
    return _any_matern(length, rng).on(range(max(1, axes - 1))), _any_matern(length, rng).on(-1)


def _product(length: float, rng: Rng, axes: int) -> Any:
    space, time = _space_and_time(length, rng, axes)
    return space * time


def _additive(length: float, rng: Rng, axes: int) -> Any:
    space, time = _space_and_time(length, rng, axes)
    return space + 10 ** rng.uniform(-6, 0) * time + 10 ** rng.uniform(-6, 0) * space * time


def _periodic(length: float, rng: Rng, axes: int) -> Any:
    # A period such as 1/8 puts many points of a grid at one phase.
    period = rng.choice([10 ** rng.uniform(-1.5, 0), 2.0 ** -rng.integers(5)])
    season = Periodic(10 ** rng.uniform(-0.7, 0.5), period).on(-1)
    space, time = _space_and_time(length, rng, axes)
    return (season, space * season, space * time * season, _any_matern(length, rng) + 0.1 * season)[rng.integers(4)]


def _turned(length: float, rng: Rng, axes: int) -> Any:
    if axes == 1:
        return _product(length, rng, axes)
    first, second = (
        Rotated(Matern(_any_matern(length, rng).nu, (length, 4 * length)), rng.choice([45, rng.uniform(0, 180)]))
        for _ in range(2)
    )
    return (first + second).on([0, 1]) * _any_matern(length, rng).on(-1) if axes > 2 else first + second


def _radial(*functions: Callable[[np.ndarray], np.ndarray]) -> Callable[[float, Rng, int], Any]:
    return lambda length, rng, axes: Radial(functions[rng.integers(len(functions))], length)


def _hidden(length: float, rng: Rng, axes: int) -> Any:
    """A smooth function, and a faint bump at zero or at a distance."""
    height = 10 ** rng.uniform(-6, 0)
    centre = rng.choice([0.0, rng.uniform(0.5, 3)])
    width = centre * 10 ** rng.uniform(-1.5, -0.3) or 10 ** rng.uniform(-2, -0.5)
    return Radial(lambda r: 1 / (1 + r**2) + height * np.exp(-(((r - centre) / width) ** 2)), length)


COMBINED: dict[str, Callable[[float, Rng, int], Any]] = {
    "product": _product,
    "sum over columns": _additive,
    "periodic": _periodic,
    "rotated parts": _turned,
    "smooth Radial": _radial(lambda r: np.exp(-(r**2)), lambda r: 1 / (1 + r**2), lambda r: np.exp(-(r**1.3))),
    "growing Radial": _radial(lambda r: np.sqrt(1 + r**2), lambda r: xlogy(r**2, r) / 100, lambda r: -r),
    "waving Radial": _radial(np.sinc, lambda r: np.exp(-r) * np.cos(3 * r)),
    "singular Radial": _radial(lambda r: np.where(r > 0, 0.01 / r, 0), lambda r: np.where(r > 0, -np.log(r), 9)),
    "compact Radial": _radial(
        lambda r: np.maximum(1 - r, 0) ** 4 * (1 + 4 * r),
        lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
        lambda r: np.maximum(1 - r / 2.9, 0) ** 2,
    ),
    "kinked Radial": _radial(lambda r: np.exp(-np.abs(r - 2)), lambda r: np.exp(-r) + 1e-3 * np.abs(r - 1.7)),
    "Radial with a bump": _hidden,
    "product with a Radial": lambda length, rng, axes: _hidden(length, rng, axes) * _any_matern(length, rng).on(-1),
}


@dataclass(frozen=True)
class Case:
    shape: str
    family: str
    points: np.ndarray
    kernel: Any
    tol: float
    tile_size: int


def draw_case(seed: int, combined: bool = False) -> Case:
    rng = np.random.default_rng(seed)
    tile_size = int(rng.choice([128, 160, 256, 256, 384, 512]))
    make = POINTS[rng.integers(len(POINTS))]
    points = make(rng, int(rng.integers(1500, 3500)))
    points = points / np.ptp(points, axis=0).max()
    if rng.random() < 0.3:
        points = rng.permutation(points)
    names = list(COMBINED) if combined else _KERNEL_NAMES
    family = names[rng.integers(len(names))]
    kernel = (KERNELS | COMBINED)[family](10 ** rng.uniform(-1.2, 0), rng, points.shape[1])
    return Case(make.__name__, family, points, kernel, 10.0 ** -rng.integers(2, 12), tile_size)


def worst_tile(case: Case) -> float:
    """The largest 2-norm of a tile's error, over tol."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tlr.CompressionWarning)
        A = tlr.from_kernel(case.kernel, case.points, tol=case.tol, tile_size=case.tile_size).compute(scheduler="sync")
    points, worst = case.points[A.permutation], 0.0
    for panel in A._data.panels:  # type: ignore[union-attr]
        own = points[A._header.layout.span(panel.index)]
        for at, row in enumerate(panel.tiles):
            exact = case.kernel(own, points[A._header.layout.span(row)])
            u, v = panel.low_rank.tile(at)
            worst = max(worst, _two_norm(panel.unit * u.T @ v[:, : exact.shape[1]] - exact))
    return worst / case.tol


def _two_norm(matrix: np.ndarray) -> float:
    """By subspace iteration, to a few percent."""
    block = np.random.default_rng(0).standard_normal((matrix.shape[1], 6))
    for _ in range(4):
        block = np.linalg.qr(matrix.T @ (matrix @ block))[0]
    return float(np.linalg.norm(matrix @ block, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--combined", action="store_true", help="products, periodic kernels and Radial functions")
    options = parser.parse_args()
    errors: dict[str, list[float]] = {family: [] for family in KERNELS | COMBINED}
    for seed in range(options.first, options.first + options.cases):
        case = draw_case(seed, options.combined)
        error = worst_tile(case)
        errors[case.family].append(error)
        if error > 1:
            about = f"{case.family}, {case.shape} {case.points.shape}, tiles of {case.tile_size}, tol {case.tol:g}"
            print(f"seed {seed}: {about}: {error:.3g} tol", flush=True)
    rows = [
        {"kernel": family, "cases": len(found), "above tol": sum(x > 1 for x in found), "worst / tol": max(found)}
        for family, found in errors.items()
        if found
    ]
    common.print_table("The worst tile of each matrix", rows)


if __name__ == "__main__":
    main()

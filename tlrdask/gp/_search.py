"""Minimization of a costly and slightly noisy function, with the help of a cheap one that resembles it.

Functions are negative log-likelihoods, so a unit of curvature is a standard error. They are infinite at a breakdown.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.optimize

Function: TypeAlias = Callable[[np.ndarray], float]
Gradient: TypeAlias = Callable[[np.ndarray], np.ndarray]

_RADIUS = 2.0
_CURVATURE_STEP = 0.01
_LONGEST_PROBE = 0.3
_MOST_ROUNDS = 30
_TRIALS = 4
_NEAR_BOUND = 0.05
_NOISES = 4
_ALIGNED = 0.1
# A gain in log-likelihood that no statistical test would notice.
INSIGNIFICANT = 0.5


@dataclass(frozen=True)
class Search:
    lower: np.ndarray
    upper: np.ndarray
    precision: float
    """Gains smaller than this are not pursued."""

    def descend(self, cheap: Function, x: np.ndarray) -> np.ndarray:
        """A local minimum of a smooth function."""
        for _ in range(_MOST_ROUNDS):
            noise = noise_of(cheap, x)
            previous, x = x, self._minimize_near(cheap, x, curvature_axes(cheap, x, noise), _RADIUS, noise)
            if cheap(previous) - cheap(x) < max(self.precision, _NOISES * noise):
                break
        return x

    def refine(
        self, costly: Function, cheap: Function, x: np.ndarray, gradient: Gradient | None = None
    ) -> tuple[np.ndarray, bool]:
        """A minimum of ``costly`` from a point where it is finite, and whether the search converged.

        The model of each round is ``cheap`` plus the slope of the difference between the two. That difference has
        little curvature, so its slope can be measured with steps long enough to drown the noise. An estimate of
        costly's ``gradient`` spares those steps, until it proves wrong.
        """
        probe, radius, measured_at = 0.0, _RADIUS, np.full(len(x), np.inf)
        difference = _Difference(x, None, np.zeros((len(x), len(x))))
        for _ in range(_MOST_ROUNDS):
            if np.abs(x - measured_at).max() > 0.5:
                measured_at, noise = x, noise_of(cheap, x)
                axes, precision = curvature_axes(cheap, x, noise), max(self.precision, _NOISES * noise)
                probe = max(probe, min(1.0, 3 * math.sqrt(precision)))
            if gradient:
                difference = difference.updated(x, gradient(x) - _gradient_of(cheap, x, axes, noise), axes)
                model = difference.added_to(cheap)
            else:
                model = _corrected(cheap, costly, x, axes, probe)
            promises = []
            for _ in range(_TRIALS):
                trial = self._minimize_near(model, x, axes, radius, noise)
                promises.append(model(x) - model(trial))
                gain, length = costly(x) - costly(trial), float(np.abs(trial - x).max())
                if gain > 0 or promises[-1] < precision:
                    break
                radius = length / 4
            x = trial if gain > 0 else x
            if length < 0.99 * radius and len(promises) == 1 and abs(promises[0] - gain) < precision:
                return x, precision < INSIGNIFICANT
            if gain > precision:
                radius = min(_RADIUS, 2 * radius) if gain > promises[-1] / 4 else length / 2
            elif gradient and promises[0] >= INSIGNIFICANT:
                gradient, radius = None, _RADIUS
            elif promises[0] < precision or probe == 1 or gradient:
                return x, max(promises[0], precision) < INSIGNIFICANT and math.isfinite(gain)
            else:
                # The slope was wrong, so there is more noise than the probes allowed for.
                probe, radius = min(1.0, 10 * probe), _RADIUS
        return x, False

    def pressure(self, function: Function, x: np.ndarray) -> np.ndarray:
        """For each coordinate, -1 or 1 if its lower or upper bound holds back a gain that matters, and otherwise 0."""
        sides = (x > self.upper - _NEAR_BOUND).astype(int) - (x < self.lower + _NEAR_BOUND)
        for index in np.flatnonzero(sides):
            step = _NEAR_BOUND * sides[index] * np.eye(len(x))[index]
            if not function(x - step) - function(x + step) > 2 * _NEAR_BOUND * INSIGNIFICANT:
                sides[index] = 0
        return sides

    def _minimize_near(
        self, function: Function, x: np.ndarray, axes: np.ndarray, radius: float, noise: float
    ) -> np.ndarray:
        """The best point within ``radius`` of x in every coordinate. Along ``axes``, the curvature is about one."""
        lower, upper = np.maximum(self.lower, x - radius), np.minimum(self.upper, x + radius)
        best, step = x, _short_step(noise)
        start = lowest = function(x)

        def along_axes(steps: np.ndarray) -> float:
            nonlocal best, lowest
            point = x + axes @ steps
            inside = np.clip(point, lower, upper)
            is_inside = np.abs(point - inside).max() < 1e-7
            # Differences are taken a little beyond the bounds, and a failed line search may go anywhere.
            point = inside if is_inside else np.clip(point, lower - 2 * step, upper + 2 * step)
            value = function(point)
            if value < lowest and is_inside:
                best, lowest = point, value
            return value - start if math.isfinite(value) else 1e6

        box = scipy.optimize.LinearConstraint(axes, lower - x, upper - x)
        options = {"ftol": max(self.precision / 10, noise), "eps": step, "maxiter": 30}
        scipy.optimize.minimize(along_axes, np.zeros(len(x)), method="SLSQP", constraints=box, options=options)
        return best


def noise_of(function: Function, x: np.ndarray) -> float:
    """Its rounding error, from second differences over steps too short to show any curvature."""
    gaps = [function(x + step) - 2 * function(x) + function(x - step) for step in (1e-9, 3e-9)]
    return max((abs(gap) / 2 for gap in gaps if math.isfinite(gap)), default=0.0)


def curvature_axes(function: Function, x: np.ndarray, noise: float) -> np.ndarray:
    """As columns, the principal axes of the curvature, each one standard error long but no longer than one."""
    length = min(_LONGEST_PROBE, max(_CURVATURE_STEP, math.sqrt(10 * noise)))
    steps, centre = length * np.eye(len(x)), function(x)
    ahead = [function(x + step) for step in steps]
    hessian = np.diag([value - 2 * centre + function(x - step) for value, step in zip(ahead, steps, strict=True)])
    for i, j in itertools.combinations(range(len(x)), 2):
        hessian[i, j] = hessian[j, i] = function(x + steps[i] + steps[j]) - ahead[i] - ahead[j] + centre
    curvatures, directions = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0.0) / length**2)
    return directions / np.sqrt(np.maximum(np.abs(curvatures), 1.0))


def _short_step(noise: float) -> float:
    return min(0.1, max(1e-4, 2 * math.sqrt(noise)))


def _gradient_of(function: Function, x: np.ndarray, axes: np.ndarray, noise: float) -> np.ndarray:
    step = _short_step(noise)
    slopes = np.array([(function(x + step * axis) - function(x)) / step for axis in axes.T])
    return np.linalg.solve(axes.T, np.where(np.isfinite(slopes), slopes, 0.0))


@dataclass(frozen=True)
class _Difference:
    """A quadratic model, around x, of what the costly function has more than the cheap one."""

    x: np.ndarray
    gradient: np.ndarray | None
    hessian: np.ndarray

    def updated(self, x: np.ndarray, gradient: np.ndarray, axes: np.ndarray) -> _Difference:
        """By the symmetric rank-one secant formula, unless the step says little of what it would add."""
        step, hessian = x - self.x, self.hessian
        if self.gradient is not None:
            missed = gradient - self.gradient - hessian @ step
            lengths = np.linalg.norm(axes.T @ missed) * np.linalg.norm(np.linalg.solve(axes, step))
            if abs(missed @ step) > _ALIGNED * lengths:
                hessian = hessian + np.outer(missed, missed) / (missed @ step)
        return _Difference(x, gradient, hessian)

    def added_to(self, cheap: Function) -> Function:
        def model(point: np.ndarray) -> float:
            step = point - self.x
            return cheap(point) + float(step @ (self.gradient + self.hessian @ step / 2))

        return model


def _corrected(cheap: Function, costly: Function, x: np.ndarray, axes: np.ndarray, probe: float) -> Function:
    offset, slopes = costly(x) - cheap(x), np.zeros(len(x))
    if not math.isfinite(offset):
        return cheap
    for index, axis in enumerate(axes.T):
        length = min(probe, _LONGEST_PROBE / float(np.linalg.norm(axis)))
        for step in (length, -length):
            if math.isfinite(difference := costly(x + step * axis) - cheap(x + step * axis)):
                slopes[index] = (difference - offset) / step
                break
    return _Difference(x, np.linalg.solve(axes.T, slopes), np.zeros_like(axes)).added_to(cheap)

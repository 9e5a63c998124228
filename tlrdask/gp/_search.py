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

_RADIUS = 2.0
_CURVATURE_STEP = 0.01
_LONGEST_PROBE = 0.3
_MOST_ROUNDS = 30
_TRIALS = 4
# A gain in log-likelihood that no statistical test would notice.
_INSIGNIFICANT = 0.5


@dataclass(frozen=True)
class Search:
    lower: np.ndarray
    upper: np.ndarray
    precision: float
    """Gains smaller than this are not pursued."""

    def descend(self, cheap: Function, x: np.ndarray) -> np.ndarray:
        """A local minimum of a smooth function."""
        for _ in range(_MOST_ROUNDS):
            previous, x = x, self._minimize_near(cheap, x, _standard_errors(cheap, x), _RADIUS)
            if cheap(previous) - cheap(x) < self.precision:
                break
        return x

    def refine(self, costly: Function, cheap: Function, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """A minimum of ``costly`` from a point where it is finite, and whether the search converged.

        The model of each round is ``cheap`` plus the slope of the difference between the two. That difference has
        little curvature, so its slope can be measured with steps long enough to drown the noise.
        """
        probe, radius = min(1.0, 3 * math.sqrt(self.precision)), _RADIUS
        measured_at, axes = x, _standard_errors(cheap, x)
        for _ in range(_MOST_ROUNDS):
            if np.abs(x - measured_at).max() > 0.5:
                measured_at, axes = x, _standard_errors(cheap, x)
            model, promises = _corrected(cheap, costly, x, axes, probe), []
            for _ in range(_TRIALS):
                trial = self._minimize_near(model, x, axes, radius)
                promises.append(model(x) - model(trial))
                gain, length = costly(x) - costly(trial), float(np.abs(trial - x).max())
                if gain > 0 or promises[-1] < self.precision:
                    break
                radius = length / 4
            x = trial if gain > 0 else x
            if length < 0.99 * radius and len(promises) == 1 and abs(promises[0] - gain) < self.precision:
                return x, True
            if gain > self.precision:
                radius = min(_RADIUS, 2 * radius) if gain > promises[-1] / 4 else length / 2
            elif promises[0] < self.precision or probe == 1:
                return x, promises[0] < _INSIGNIFICANT and math.isfinite(gain)
            else:
                # The slope was wrong, so there is more noise than the probes allowed for.
                probe, radius = min(1.0, 10 * probe), _RADIUS
        return x, False

    def _minimize_near(self, function: Function, x: np.ndarray, axes: np.ndarray, radius: float) -> np.ndarray:
        """The best point within ``radius`` of x in every coordinate. Along ``axes``, the curvature is about one."""
        lower, upper = np.maximum(self.lower, x - radius), np.minimum(self.upper, x + radius)
        best = x
        start = lowest = function(x)

        def along_axes(steps: np.ndarray) -> float:
            nonlocal best, lowest
            point = x + axes @ steps
            # Differences are taken a hair beyond the bounds, and a failed line search may go anywhere.
            point = np.clip(point, lower - 1e-3, upper + 1e-3)
            value = function(point)
            if value < lowest:
                best, lowest = point, value
            return value - start if math.isfinite(value) else 1e6

        box = scipy.optimize.LinearConstraint(axes, lower - x, upper - x)
        options = {"ftol": self.precision / 10, "eps": 1e-4, "maxiter": 30}
        scipy.optimize.minimize(along_axes, np.zeros(len(x)), method="SLSQP", constraints=box, options=options)
        return best


def _standard_errors(function: Function, x: np.ndarray) -> np.ndarray:
    """As columns, the principal axes of the curvature, each one standard error long but no longer than one."""
    steps, centre = _CURVATURE_STEP * np.eye(len(x)), function(x)
    ahead = [function(x + step) for step in steps]
    hessian = np.diag([value - 2 * centre + function(x - step) for value, step in zip(ahead, steps, strict=True)])
    for i, j in itertools.combinations(range(len(x)), 2):
        hessian[i, j] = hessian[j, i] = function(x + steps[i] + steps[j]) - ahead[i] - ahead[j] + centre
    curvatures, directions = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0.0) / _CURVATURE_STEP**2)
    return directions / np.sqrt(np.maximum(np.abs(curvatures), 1.0))


def _corrected(cheap: Function, costly: Function, x: np.ndarray, axes: np.ndarray, probe: float) -> Function:
    offset, slopes = costly(x) - cheap(x), np.zeros(len(x))
    for index, axis in enumerate(axes.T):
        length = min(probe, _LONGEST_PROBE / float(np.linalg.norm(axis)))
        for step in (length, -length):
            if math.isfinite(difference := costly(x + step * axis) - cheap(x + step * axis)):
                slopes[index] = (difference - offset) / step
                break
    gradient = np.linalg.solve(axes.T, slopes)
    return lambda point: cheap(point) + float(gradient @ (point - x))

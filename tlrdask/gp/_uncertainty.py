"""Standard errors of the covariance's parameters, from the curvature of the exact log-likelihood."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from tlrdask.errors import AccuracyWarning
from tlrdask.gp._estimation import full_sketch, precision_for, progress_bar, unrepaired_factor
from tlrdask.gp._likelihood import Likelihood, exact_likelihood
from tlrdask.gp._parameters import Parameters
from tlrdask.gp._posterior import Posterior
from tlrdask.gp._search import INSIGNIFICANT, Function, curvature_axes, noise_of

# A parameter that can change by a factor of e for less log-likelihood than this is not determined by the data.
_FLAT = 0.01
_LONGEST_STEP = 0.1


def standard_errors(posterior: Posterior, fit_nu: bool, progress: bool | None) -> dict[str, Any]:
    """By the delta method. Parameters that are at a bound, or undetermined, are held fixed and get NaN."""
    data = posterior.data
    space = Parameters(posterior.given_kernel, posterior.nugget, data.points, fit_nu, data.lonlat)
    solver = posterior.solver.keeping_order_of(posterior.kernel, data.points)
    with progress_bar(progress, "Standard errors") as bar:
        guide = full_sketch(data, space, space.stated, bar)
        guide.is_shown = False
        free = _determined(guide, space)

        @functools.cache
        def exact(*vector: float) -> Likelihood:
            bar.update()
            covariance = space.on_points(np.array(vector), space.variance)
            return exact_likelihood(unrepaired_factor(data, solver, *covariance), data)

        steps, inverse = _curvature(exact, space.stated, _steps(guide, space.stated, free, data.values.size))
    centre = np.append(space.stated, 0.0)

    def named(point: np.ndarray) -> dict[str, np.ndarray]:
        return space.named(point[:-1], space.variance * math.exp(point[-1]))

    changes = [(named(centre + 1e-4 * step), named(centre - 1e-4 * step)) for step in steps]
    held = [named(centre + step) for step in np.eye(len(centre))[np.flatnonzero(~free)]]
    errors = {}
    for name, value in named(centre).items():
        slopes = np.array([(ahead[name] - behind[name]) / 2e-4 for ahead, behind in changes])
        error = np.sqrt(np.einsum("i...,ij,j...->...", slopes, inverse, slopes))
        for moved in held:
            # A held share of the variance moves the other terms too, but far less.
            least_move = 1 if name == "angle" else 0 if name.endswith("period") else value
            error = np.where(np.abs(moved[name] - value) > least_move, np.nan, error)
        errors[name] = error if np.ndim(error) else float(error)
    return errors


def _determined(guide: Function, space: Parameters) -> np.ndarray:
    x = space.stated
    is_inside = (x > space.lower + 0.05) & (x < space.upper - 0.05)
    return is_inside & [guide(x + step) + guide(x - step) - 2 * guide(x) > 2 * _FLAT for step in np.eye(len(x))]


def _steps(guide: Function, x: np.ndarray, free: np.ndarray, n: int) -> np.ndarray:
    """As rows: along the sketch's principal axes, and long enough to drown the noise."""
    spread, noise = np.eye(len(x))[free], noise_of(guide, x)
    share = min(1.0, max(0.05, 3 * math.sqrt(precision_for(n)), 20 * math.sqrt(noise)))
    axes = share * curvature_axes(lambda moves: guide(x + moves @ spread), np.zeros(len(spread)), noise).T
    axes /= np.maximum(1.0, np.linalg.norm(axes, axis=1, keepdims=True) / _LONGEST_STEP)
    return axes @ spread


def _curvature(exact: Callable[..., Likelihood], x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions, as rows that end with the logarithm of the total variance, and the inverse Hessian along them.

    Along each step the variance follows its best value, which leaves it independent of the steps.
    """

    def bend(step: np.ndarray) -> float:
        return 2 * exact(*x).profiled - exact(*x + step).profiled - exact(*x - step).profiled

    count, directions = len(steps), scipy.linalg.block_diag(steps, 1.0)
    try:
        if not exact(*x).misfit:
            raise np.linalg.LinAlgError("the trend fits the values exactly")
        hessian = np.diag([*map(bend, steps), exact(*x).n / 2])
        for i, j in itertools.combinations(range(count), 2):
            hessian[i, j] = hessian[j, i] = (bend(steps[i] + steps[j]) - hessian[i, i] - hessian[j, j]) / 2
        pairs = [(exact(*x + step), exact(*x - step)) for step in steps]
        directions[:count, -1] = [math.log(ahead.best_scale / behind.best_scale) / 2 for ahead, behind in pairs]
        slopes = [(ahead.profiled - behind.profiled) / 2 for ahead, behind in pairs]
        root = np.linalg.inv(np.linalg.cholesky(hessian))
        gain = np.sum((root @ [*slopes, 0.0]) ** 2) / 2 + exact(*x).profiled - exact(*x).value
        if gain < INSIGNIFICANT:
            return directions, root.T @ root
    except np.linalg.LinAlgError:
        pass
    warnings.warn(
        "the parameters are not at a clear maximum of the likelihood, so they have no standard errors. "
        "Optimize them, or use a simpler kernel.",
        AccuracyWarning,
        stacklevel=4,
    )
    return directions, np.full((count + 1,) * 2, np.nan)

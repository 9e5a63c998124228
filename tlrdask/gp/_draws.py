"""Conditional simulation: from the predictive covariance at a few points, and by Matheron's rule at many."""

from __future__ import annotations

import warnings

import dask.array as da
import numpy as np
from scipy.spatial import KDTree

from tlrdask.compress.tolerance import rounding_floor
from tlrdask.errors import AccuracyWarning
from tlrdask.gp._observations import Sites
from tlrdask.gp._posterior import Posterior

_FEW = 1024
_PROBES = 16
_NOISE_SHARE = 1e-3


def conditional_draws(posterior: Posterior, new: Sites, size: int, seed: int, progress: bool | None) -> np.ndarray:
    """Of shape (len(new), columns of the values, size). The columns are drawn independently."""
    _, firsts, place_of = np.unique(np.hstack([new.points, new.basis]), axis=0, return_index=True, return_inverse=True)
    places = new[firsts]
    draw = _from_covariance if len(places) <= _FEW else _by_matheron
    return draw(posterior, places, size, seed, progress)[place_of.ravel()]


def _from_covariance(posterior: Posterior, new: Sites, size: int, seed: int, progress: bool | None) -> np.ndarray:
    mean, variance = posterior.mean_and_variance(new, progress)
    values, vectors = np.linalg.eigh(posterior.covariance(new, progress))
    # The symmetric root does not depend on the signs of the vectors.
    root = vectors * np.sqrt(np.abs(values)) @ vectors.T
    # Eigenvalues that are only rounding would widen the draws where the variance is tiny.
    root *= np.sqrt(variance / np.maximum((root**2).sum(axis=1), 1e-300))[:, None]
    white = np.random.default_rng(seed).standard_normal((mean.shape[1] * size, len(new)))
    return mean[:, :, None] + (root @ white.T).reshape(*mean.shape, size)


def _by_matheron(posterior: Posterior, new: Sites, size: int, seed: int, progress: bool | None) -> np.ndarray:
    """The mean, plus the error that kriging makes on an unconditional draw."""
    data, n = posterior.data, len(posterior.data.points)
    gaps, rows = KDTree(data.points).query(new.points)
    # Where an observation has no noise, the field's draw is that observation's.
    is_new = (gaps > 0) | (posterior.noise[rows] > 0)
    rows[is_new] = n + np.arange(is_new.sum())
    mean = posterior.mean(new, progress)
    free = _unconditional(posterior, new[is_new], gaps[is_new], mean.shape[1] * size, seed).persist()
    errors = free.compute()[rows] - posterior.krige(free[:n], new, progress)
    return mean[:, :, None] + errors.reshape(*mean.shape, size)


def _unconditional(posterior: Posterior, places: Sites, gaps: np.ndarray, size: int, seed: int) -> da.Array:
    """At the observed points and then the places.

    Their joint covariance is only semidefinite, so its factor needs a shift. That is white noise in the draws, which
    the kriging weights amplify. It is kept small for the places closest to an observation, and some others.
    """
    if not len(places):
        return posterior.factor.sample(size, seed=seed).T
    probes = places[np.union1d(np.argsort(gaps)[:_PROBES], np.linspace(0, len(places) - 1, _PROBES).astype(int))]
    variance, amplification = posterior.variance_and_amplification(probes)
    points = np.vstack([posterior.data.points, places.points])
    nuggets = np.concatenate([np.broadcast_to(posterior.nugget, len(points) - len(places)), np.zeros(len(places))])
    floor = rounding_floor(float(posterior.cross.prior_variance(points).max()), posterior.solver.tile_size(points))
    needed = max(floor, min(posterior.factor.tol or 0.0, _NOISE_SHARE * float((variance / amplification).min())))
    joint = posterior.solver.semidefinite_factor(posterior.kernel, points, nuggets, needed)
    added = joint.report.perturbation * amplification
    if (swamped := added > variance).any():
        remedy = "Give a smaller tol" if posterior.solver.tol else "float64 resolves no less; give a larger nugget"
        warnings.warn(
            f"the draws carry added noise with a standard deviation of up to {added[swamped].max() ** 0.5:.2g}, where "
            f"the prediction's own is as low as {variance.min() ** 0.5:.2g}. {remedy} if that matters.",
            AccuracyWarning,
            stacklevel=5,
        )
    return joint.sample(size, seed=seed).T

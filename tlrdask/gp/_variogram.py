"""The empirical variogram of the residuals from the trend, beside the model's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from tlrdask.compress.expansion import expand
from tlrdask.gp._posterior import Posterior
from tlrdask.gp._structure import angle_of, matern_terms

_BINS = 20
_PAIRS = 1_000_000
_PILOT = 1000
_LENGTH_SCALES = 4.0
_SECTOR = math.cos(math.radians(22.5))


@dataclass(frozen=True)
class Variogram:
    axis: int | None
    """Which of the kernel's axes the pairs lie along, to within 22.5 degrees. None stands for all directions."""
    lags: np.ndarray
    semivariances: np.ndarray
    counts: np.ndarray
    """For each bin that has pairs: their mean distance, half their mean squared difference, their number."""
    curve: np.ndarray
    """Distances and the model's semivariances, as two rows. They are averaged over the pairs' directions."""


def variograms(posterior: Posterior) -> list[Variogram]:
    """One for each axis of an anisotropic kernel from `tlrdask.kernels`, or else one in all."""
    data, generator = posterior.data, np.random.default_rng(0)
    residuals = data.values - data.basis @ posterior.regression[0][:, 0]
    axes, reach = _axes(posterior), _reach(posterior)
    pairs = _pairs(data.points, reach, generator)
    gaps = data.points[pairs[:, 0]] - data.points[pairs[:, 1]]
    lags, halves = np.linalg.norm(gaps, axis=1), (residuals[pairs[:, 0]] - residuals[pairs[:, 1]]) ** 2 / 2
    is_isotropic = all(np.size(term.length_scale) == 1 for term in matern_terms(posterior.kernel) or ())
    found = []
    for axis in [None] if is_isotropic else range(len(axes)):
        chosen = np.flatnonzero(lags >= 0 if axis is None else np.abs(gaps @ axes[axis]) > _SECTOR * lags)
        bins = np.minimum(lags[chosen] / reach * _BINS, _BINS - 1).astype(int)
        counts = np.bincount(bins)
        means = (np.bincount(bins, values[chosen])[counts > 0] / counts[counts > 0] for values in (lags, halves))
        if axis is None or not len(chosen):
            directions = axes[[axis or 0]]
        else:
            some = generator.choice(chosen, 256)
            directions = gaps[some] / lags[some, None]
        distances = np.linspace(0, reach, 200)
        curve = np.mean(posterior.nugget) + _semivariances(posterior, distances, directions).mean(axis=1)
        found.append(Variogram(axis, next(means), next(means), counts[counts > 0], np.array([distances, curve])))
    return found


def space_time_variograms(posterior: Posterior) -> list[Variogram]:
    """In space, as axis 0, and in time, which is the last coordinate. The model's is a mean over the same pairs."""
    data = posterior.data
    residuals = data.values - data.basis @ posterior.regression[0][:, 0]
    expansion = expand(posterior.kernel, data.points)
    assert expansion
    scaled = expansion.features / expansion.scales
    reach = min(_LENGTH_SCALES, float(np.linalg.norm(np.ptp(scaled, axis=0))) / 2)
    first, second = _pairs(scaled, reach, np.random.default_rng(0)).T
    gaps = data.points[first] - data.points[second]
    scaled_gaps = scaled[first] - scaled[second]
    halves = (residuals[first] - residuals[second]) ** 2 / 2
    origin = np.zeros((1, gaps.shape[1]))
    expected = np.mean(posterior.nugget) + posterior.kernel(origin, origin)[0, 0] - posterior.kernel(origin, gaps)[0]
    found = []
    for axis, own in enumerate((slice(None, -1), slice(-1, None))):
        chosen = np.linalg.norm(scaled_gaps[:, own], axis=1) > _SECTOR * np.linalg.norm(scaled_gaps, axis=1)
        lags = np.linalg.norm(gaps[chosen, own], axis=1)
        bins = np.minimum(lags / lags.max(initial=0.0) * _BINS, _BINS - 1).astype(int)
        counts = np.bincount(bins)
        means = [
            np.bincount(bins, x)[counts > 0] / counts[counts > 0] for x in (lags, halves[chosen], expected[chosen])
        ]
        found.append(Variogram(axis, means[0], means[1], counts[counts > 0], np.array([means[0], means[2]])))
    return found


def _axes(posterior: Posterior) -> np.ndarray:
    """The kernel's, as rows."""
    if (angle := angle_of(posterior.kernel)) is None:
        return np.eye(posterior.data.points.shape[1])
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return np.array([[cos, sin], [-sin, cos]])


def _semivariances(posterior: Posterior, distances: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Of the field, for each distance and direction."""
    origin = np.zeros((1, directions.shape[1]))
    covariances = posterior.kernel(origin, (distances[:, None, None] * directions).reshape(-1, directions.shape[1]))
    return posterior.kernel(origin, origin)[0, 0] - covariances.reshape(len(distances), len(directions))


def _reach(posterior: Posterior) -> float:
    """Twice the distance at which the model nears its sill, and at most half the data's extent."""
    half = float(np.linalg.norm(np.ptp(posterior.data.points, axis=0))) / 2 or 1.0
    distances, origin = np.geomspace(half / 100, half, 50), posterior.data.points[:1]
    sill = posterior.kernel(origin, origin)[0, 0]
    is_near_sill = _semivariances(posterior, distances / 2, _axes(posterior)).min(axis=1) > 0.95 * sill
    return float(distances[is_near_sill].min(initial=half))


def _pairs(points: np.ndarray, reach: float, generator: np.random.Generator) -> np.ndarray:
    """All within reach, among as many random points as give about `_PAIRS` of them."""
    order = generator.permutation(len(points))
    pilot = KDTree(points[order[:_PILOT]])
    some = order[: int(_PILOT * math.sqrt(2 * _PAIRS / pilot.count_neighbors(pilot, reach)))]
    return some[KDTree(points[some]).query_pairs(reach, output_type="ndarray")]

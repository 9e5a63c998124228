"""A Cholesky factor as a covariance for `scipy.stats`."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.stats

from tlrdask.collection import checks


class FactorCovariance(scipy.stats.Covariance):
    """SciPy keeps its vectors on the last axis, where a factor's default is the first. So a factor cannot be one."""

    _allow_singular = False

    def __init__(self, factor: Any) -> None:
        self._factor = factor
        self._shape = factor.shape
        self._rank = factor.shape[0]
        self._log_pdet = float(factor.logdet())

    def _whiten(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._factor.whiten(x, axis=-1))

    def _colorize(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._factor.correlate(x, axis=-1))

    @property
    def _covariance(self) -> np.ndarray:
        checks.dense_size(self._shape, "Densities, draws and the entropy do without it.")
        return np.asarray(self._factor.apply(np.eye(self._rank)))

"""Lazy predictions at the rows of a Dask array. Each chunk is one task, which works through it a piece at a time.

A task for standard deviations holds the whole factor. Were its pieces to visit the factor's workers instead, Dask would
start far more of them than fit in memory.
"""

from __future__ import annotations

from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.utils import format_bytes

from tlrdask.collection import checks
from tlrdask.collection.sizing import Resources
from tlrdask.factor import CholeskyFactor
from tlrdask.gp._blocks import CrossCovariance, on_workers
from tlrdask.gp._observations import Observations, Sites
from tlrdask.gp._posterior import Posterior, kriging_variance


def lazy_prediction(posterior: Posterior, X: da.Array, covariates: Any, return_std: bool, noise: float) -> Any:
    """What `GaussianProcess.predict` returns, in the chunks of X's rows."""
    data = posterior.data
    table = _table(data, X, covariates)
    if return_std:
        _check_room(posterior.factor)
    model = on_workers(data), on_workers(posterior.cross)
    mean = _for_each_chunk(data, table, _mean, *model, on_workers(posterior.regression))
    if not return_std:
        return mean
    factor = posterior.factor
    held = dask.delayed(factor), dask.delayed(factor.whiten(data.basis))
    return mean, _for_each_chunk(data, table, _std, *model, *held, noise)


def _table(data: Observations, X: da.Array, covariates: Any) -> da.Array:
    """The coordinates and then the covariates, in chunks of whole rows."""
    X = _as_columns("X", X)
    covariates = da.empty((len(X), 0), chunks=-1) if covariates is None else _as_columns("covariates", covariates)
    data.check_shapes(X.shape, covariates.shape)
    if not covariates.size:
        return X.rechunk({1: -1})
    return da.concatenate([X, covariates.rechunk((X.chunks[0], -1))], axis=1).rechunk({1: -1})


def _as_columns(name: str, values: Any) -> da.Array:
    array = da.asarray(checks.real_array(name, values))
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have one row for each location, but its shape is {array.shape}; reshape it")
    return array[:, None] if array.ndim == 1 else array


def _check_room(factor: CholeskyFactor) -> None:
    resources = Resources.find()
    nbytes = int(factor.nbytes)
    if resources.workers > 1 and nbytes > resources.worker_memory / 2:
        raise MemoryError(
            f"lazy standard deviations need the whole factor on each worker, and its {format_bytes(nbytes)} are over "
            "half of a worker's memory. Pass X as NumPy arrays, a part at a time, or use fewer and larger workers."
        )


def _for_each_chunk(data: Observations, table: da.Array, function: Any, *inputs: Any) -> da.Array:
    outputs = data.columns.shape[1]
    chunks = table.chunks[0], (outputs,)
    name = f"tlr-kriging{function.__name__.replace('_', '-')}"
    result = table.map_blocks(function, *inputs, chunks=chunks, meta=np.empty((0, 0)), token=name)
    return data.like_values(result)


def _sites(data: Observations, table: np.ndarray) -> Sites:
    axes = data.coordinates.shape[1]
    try:
        return data.locate(table[:, :axes], table[:, axes:])
    except ValueError as error:
        raise ValueError(f"in a chunk of the new locations, whose rows count from its start: {error}") from None


def _mean(
    table: np.ndarray, data: Observations, cross: CrossCovariance, regression: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    new = _sites(data, table)
    coefficients, weights = regression
    return new.basis @ coefficients + cross.times_here(weights, new.points)


def _std(
    table: np.ndarray,
    data: Observations,
    cross: CrossCovariance,
    factor: CholeskyFactor,
    whitened_basis: np.ndarray,
    noise: float,
) -> np.ndarray:
    new = _sites(data, table)
    if not len(new):
        return np.empty((0, data.columns.shape[1]))
    explained, products = cross.explained_here(factor, whitened_basis, new.points)
    of_field = cross.prior_variance_here(new.points) - explained
    variance = kriging_variance(of_field, new.basis - products, whitened_basis.T @ whitened_basis)
    return np.repeat(np.sqrt(variance + noise)[:, None], data.columns.shape[1], axis=1)

"""Covariances between the observed and the new points, streamed in blocks through Dask."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from tqdm.auto import tqdm

from tlrdask.backends import Array, Device, get_backend
from tlrdask.backends.process import serial_blas
from tlrdask.collection.sizing import Resources
from tlrdask.compress.ordering import kd_order
from tlrdask.compress.white_noise import white_variance
from tlrdask.factor import CholeskyFactor
from tlrdask.gp._observations import Covariance
from tlrdask.kernels import Kernel

# Entries: of a block that is whitened, of one task of a product, and of a piece that stays in the cache.
_BLOCK, _TASK, _PIECE = 2**24, 2**26, 2**18
_BLOCKS_PER_THREAD = 8
_WIDEST_BLOCK = 1024
# With fewer observations, or fewer tiles of new points, the border's ranks are too near full to beat dense solves.
_BORDER_OBSERVATIONS, _BORDER_TILES = 2**14, 2
_TILES_PER_THREAD = 32


@dataclass(frozen=True, eq=False)
class CrossCovariance:
    kernel: Covariance
    points: np.ndarray
    device: Device

    def times(self, vectors: np.ndarray | da.Array, new: np.ndarray, progress: bool | None) -> np.ndarray:
        """kernel(new, points) @ vectors"""
        source, weights = on_workers(self), on_workers(vectors)

        def products(blocks: list[np.ndarray]) -> np.ndarray:
            return np.concatenate(dask.compute(*(dask.delayed(_product)(source, weights, block) for block in blocks)))

        return _stream(products, new, _TASK // len(self.points), "Kriging", progress)

    def times_here(self, vectors: np.ndarray, new: np.ndarray) -> np.ndarray:
        """`times`, inside a task."""
        result = np.empty((len(new), vectors.shape[1]))
        for start in range(0, len(new), _WIDEST_BLOCK):
            rows = slice(start, start + _WIDEST_BLOCK)
            result[rows] = _product(self, vectors, new[rows])
        return result

    def _suits_border(self, factor: CholeskyFactor, new: np.ndarray) -> bool:
        return len(self.points) >= _BORDER_OBSERVATIONS and len(new) >= _BORDER_TILES * factor.tile_size

    def explained(
        self, factor: CholeskyFactor, vectors: np.ndarray, new: np.ndarray, progress: bool | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """kᵀ K⁻¹ k and kᵀ K⁻¹ vectors, for the covariances k of each new point."""
        m = factor.tile_size
        if not self._suits_border(factor, new):
            products = self.times(np.asarray(factor.solve(vectors)), new, progress)
            return self._by_solves(factor, new, progress), products
        whitened, batch = factor.whiten(vectors).persist(), m * _TILES_PER_THREAD * Resources.find().threads
        variances, products = np.empty(len(new)), np.empty((len(new), vectors.shape[1]))
        with _bar(len(new), "Variances", progress) as bar:
            # Compact batches, whose tiles have low ranks.
            for rows in np.array_split(kd_order(new, m), range(batch, len(new), batch)):
                border = factor.border(self.kernel, self.points, new[rows])
                variances[rows], products[rows] = dask.compute(border.squared_norms(), border @ whitened)
                bar.update(len(rows))
        return variances, products

    def explained_here(
        self, factor: CholeskyFactor, whitened: np.ndarray, new: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`explained`, inside a task: the factor is in memory, and the vectors are whitened already."""
        variances = np.empty(len(new))
        products = np.empty((len(new), whitened.shape[1]))
        # A factor in memory is on the host, and its border would evaluate the kernel there.
        if self.device == "cpu" and self._suits_border(factor, new):
            batch = factor.tile_size * _TILES_PER_THREAD
            for rows in np.array_split(kd_order(new, factor.tile_size), range(batch, len(new), batch)):
                border = factor.border(self.kernel, self.points, new[rows])
                lazy = border.squared_norms(), border @ whitened
                variances[rows], products[rows] = dask.compute(*lazy, scheduler="sync")
            return variances, products
        for block in spans(len(new), len(self.points), "Variances", progress=False):
            columns = factor.whiten(_columns(self, new[block]))
            variances[block] = _squared_norms(columns)
            products[block] = columns.T @ whitened
        return variances, products

    def _by_solves(self, factor: CholeskyFactor, new: np.ndarray, progress: bool | None) -> np.ndarray:
        source, n = on_workers(self), len(self.points)

        def squared_norms(blocks: list[np.ndarray]) -> np.ndarray:
            columns = [da.from_delayed(dask.delayed(_columns)(source, x), (n, len(x)), np.float64) for x in blocks]
            whitened = factor.whiten(da.concatenate(columns, axis=1))
            return whitened.map_blocks(_squared_norms, drop_axis=0, meta=np.empty(0)).compute()

        return _stream(squared_norms, new, _BLOCK // n, "Variances", progress)

    def prior_variance(self, new: np.ndarray) -> np.ndarray:
        if isinstance(self.kernel, Kernel):
            return np.full(len(new), self.kernel(new[:1], new[:1])[0, 0])
        # In a task, since only the workers may have a GPU.
        return dask.delayed(_diagonal)(on_workers(self), new).compute() + white_variance(self.kernel, new, self.device)

    def prior_variance_here(self, new: np.ndarray) -> np.ndarray:
        """`prior_variance`, inside a task."""
        return _diagonal(self, new) + white_variance(self.kernel, new, self.device)

    def lazy_columns(self, few: np.ndarray) -> da.Array:
        """kernel(points, few). A graph that uses it holds the points, and not the entries."""
        return da.from_delayed(dask.delayed(_columns)(on_workers(self), few), (len(self.points), len(few)), np.float64)

    def columns(self, few: np.ndarray) -> np.ndarray:
        """kernel(points, few), on the host."""
        return dask.delayed(_columns)(on_workers(self), few).compute()

    def among(self, points: np.ndarray, first: int) -> np.ndarray:
        """The first columns of the covariance of these points, on the host."""
        block = replace(self, points=points).columns(points[:first])
        block[np.diag_indices(first)] += white_variance(self.kernel, points[:first], self.device)
        return block

    def between(self, x: np.ndarray, y: np.ndarray) -> Array:
        backend = get_backend(self.device)
        # Copies, since a kernel of the user's own may write to its arguments.
        return backend.asarray(self.kernel(backend.asarray(x.copy()), backend.asarray(y.copy())))

    def pieces(self, columns: int) -> list[slice]:
        rows = max(1, (_PIECE if self.device == "cpu" else _TASK) // columns)
        return [slice(start, start + rows) for start in range(0, len(self.points), rows)]


def on_workers(value: Any) -> Any:
    """Sent once, however many graphs use it."""
    return dask.delayed(value, traverse=False).persist()


def spans(count: int, rows: int, label: str, progress: bool | None) -> Iterator[slice]:
    """Blocks of columns, which have that many rows, that are small enough to hold."""
    width = min(max(_BLOCK // rows, 1), _WIDEST_BLOCK)
    with _bar(count, label, progress) as bar:
        for start in range(0, count, width):
            yield slice(start, min(start + width, count))
            bar.update(min(width, count - start))


def _bar(count: int, label: str, progress: bool | None) -> tqdm:
    hidden = None if progress is None else not progress
    return tqdm(total=count, desc=label, unit=" points", disable=hidden, delay=0 if progress else 1)


def _stream(
    compute: Callable[[list[np.ndarray]], np.ndarray], new: np.ndarray, width: int, label: str, progress: bool | None
) -> np.ndarray:
    """A few blocks for each thread at a time, which bounds the memory whatever order Dask runs them in."""
    width = min(max(width, 1), _WIDEST_BLOCK)
    batch, results = width * _BLOCKS_PER_THREAD * Resources.find().threads, []
    with _bar(len(new), label, progress) as bar:
        for points in np.split(new, range(batch, len(new), batch)):
            results.append(compute(np.split(points, range(width, len(points), width))))
            bar.update(len(points))
    return np.concatenate(results)


def _product(cross: CrossCovariance, vectors: np.ndarray, new: np.ndarray) -> np.ndarray:
    backend = get_backend(cross.device)
    with serial_blas():
        terms = (
            cross.between(new, cross.points[rows]) @ backend.asarray(vectors[rows]) for rows in cross.pieces(len(new))
        )
        return backend.to_host(sum(terms))


def _columns(cross: CrossCovariance, new: np.ndarray) -> np.ndarray:
    backend, columns = get_backend(cross.device), np.empty((len(cross.points), len(new)))
    for rows in cross.pieces(len(new)):
        columns[rows] = backend.to_host(cross.between(cross.points[rows], new))
    return columns


def _diagonal(cross: CrossCovariance, new: np.ndarray) -> np.ndarray:
    backend, runs = get_backend(cross.device), np.split(new, range(128, len(new), 128))
    return np.concatenate([backend.to_host(cross.between(run, run)).diagonal().copy() for run in runs])


def _squared_norms(columns: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", columns, columns)

"""Users' arrays, as the real columns that solves and products take, and back.

An operand may have any number of axes, complex entries, chunks and labels. For ``F.solve(b, axis=1)`` with a complex b:

    (time, n, level)  ->  (n, time, level)  ->  (n, time * level)  ->  (n, 2 * time * level)
                          the axis first        columns                real parts, then imaginary parts

The result takes the same steps backwards. A Dask array takes them block by block, so no column changes its chunk.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from dask.tokenize import tokenize

from tlrdask.backends import Array, backend_of, get_backend, on_device, refuse_masked
from tlrdask.collection import checks
from tlrdask.graph.layer import Layer

# Each chunk of columns reads all the tiles, so narrower chunks than this are merged.
_NARROW = 32


@dataclass(frozen=True, eq=False)
class Operand:
    """An array whose vectors lie along ``axis``."""

    name: str
    array: Array
    axis: int
    labelled: Any = None
    """The `xarray.DataArray` whose labels the result gets."""

    @classmethod
    def of(cls, name: str, values: Any, length: int, axis: Any = 0, dim: Any = None) -> Operand:
        """Check that the vectors have that length."""
        checks.refuse_pending(name, values, is_array=True)
        if _is_xarray(values, "Dataset"):
            raise TypeError(f"{name} is a Dataset; pass one of its variables, or use its map method")
        if dim is not None:
            return cls._along_dim(name, values, length, axis, dim)
        array = checks.number_array(name, values)
        return cls(name, array, _checked_axis(name, array.shape, length, axis))

    @classmethod
    def right_of_matmul(cls, name: str, values: Any, length: int) -> Operand:
        """As in NumPy, an array with more than two axes is a stack of matrices."""
        array = checks.number_array(name, values)
        return cls.of(name, array, length, axis=max(array.ndim - 2, 0))

    @classmethod
    def _along_dim(cls, name: str, values: Any, length: int, axis: Any, dim: Any) -> Operand:
        if not _is_xarray(values, "DataArray"):
            raise TypeError(f"dim is for an xarray.DataArray, and {name} is a {type(values).__name__}; use axis")
        if axis != 0:
            raise TypeError("give axis or dim, not both")
        if dim not in values.dims:
            raise ValueError(f"{name} has no dimension {dim!r}; choose one of {values.dims}")
        if values.sizes[dim] != length:
            raise ValueError(f"{name} must have {length} entries along {dim!r}, but its sizes are {dict(values.sizes)}")
        return cls(name, checks.number_array(name, values.data), values.get_axis_num(dim), values)

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.array, da.Array)

    def as_complex(self) -> Operand:
        return self if _is_complex(self.array) else replace(self, array=self.array.astype(np.complex128))

    def apply_now(self, function: Callable[[Array], Array]) -> Any:
        """``function`` maps real columns of shape (n, k) to (m, k)."""
        vectors = _moved(self.array, self.axis, 0)
        result = from_columns(function(to_columns(vectors)), vectors.shape[1:], _is_complex(vectors))
        return self._with_labels(_moved(result, 0, self.axis))

    def apply_lazily(self, function: Callable[[da.Array], da.Array], rows: int, width: int) -> Any:
        """``function`` maps real (n, k) to (rows, k), in the same chunks: whole columns, ``width`` at most."""
        if not self.array.size:
            shape = (*self.array.shape[: self.axis], rows, *self.array.shape[self.axis + 1 :])
            return self._with_labels(da.zeros(shape, chunks=-1, dtype=_result_type(self.array)))
        vectors = _moved(self.array, self.axis, 0)
        most = max(width // 2, 1) if _is_complex(vectors) else width
        vectors = _regrouped(vectors, most) if self.is_lazy else _as_lazy(self.name, vectors, most)
        if vectors.ndim == 1 and not _is_complex(vectors):
            result = function(vectors[:, None])[:, 0]
        elif vectors.ndim == 2 and not _is_complex(vectors):
            result = function(vectors)
        else:
            result = _from_lazy_columns(function(_to_lazy_columns(vectors)), vectors)
        return self._with_labels(self._with_chunks(_moved(result, 0, self.axis)))

    def _with_chunks(self, result: da.Array) -> da.Array:
        if not self.is_lazy:
            return result
        axes = [axis for axis in range(result.ndim) if result.shape[axis] == self.array.shape[axis]]
        return result.rechunk({axis: self.array.chunks[axis] for axis in axes})

    def _with_labels(self, result: Array) -> Any:
        if self.labelled is None:
            return result
        labelled = self.labelled.copy(deep=False, data=result)
        # The operand may have been packed into small integers on disk, which would ruin the result.
        labelled.encoding = {}
        return labelled


def _is_xarray(values: Any, kind: str) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(values, getattr(xarray, kind))


def _checked_axis(name: str, shape: tuple[int, ...], length: int, axis: Any) -> int:
    if isinstance(axis, str):
        raise TypeError(f"axis must be an integer; for a dimension of an xarray.DataArray, pass dim={axis!r}")
    if not shape:
        raise ValueError(f"{name} must be an array with {length} entries along an axis, not one number")
    if checks.whole_number("axis", axis, least=-len(shape)) >= len(shape):
        raise ValueError(f"{name} has shape {shape}, so axis must be below {len(shape)}, not {axis}")
    axis = int(axis) % len(shape)
    if shape[axis] != length:
        hint = f"; its axis {shape.index(length)} has that many, so transpose it" if length in shape else ""
        raise ValueError(f"{name} must have {length} entries along axis {axis}, but its shape is {shape}{hint}")
    return axis


def _is_complex(array: Array) -> bool:
    return array.dtype.kind == "c"


def _result_type(array: Array) -> type:
    return np.complex128 if _is_complex(array) else np.float64


def _moved(array: Array, source: int, destination: int) -> Array:
    """`numpy.moveaxis`, for any kind of array."""
    order = [axis for axis in range(array.ndim) if axis != source]
    order.insert(destination, source)
    return array if source == destination else array.transpose(*order)


def to_columns(vectors: Array) -> Array:
    refuse_masked("the operand", vectors)
    columns = vectors.reshape(len(vectors), math.prod(vectors.shape[1:]))
    if not _is_complex(columns):
        return columns
    return backend_of(columns).xp.concatenate([columns.real, columns.imag], axis=1)


def from_columns(columns: Array, other_axes: tuple[int, ...], is_complex: bool) -> Array:
    if is_complex:
        count = math.prod(other_axes)
        columns = columns[:, :count] + 1j * columns[:, count:]
    return columns.reshape(len(columns), *other_axes)


def _regrouped(vectors: da.Array, most: int) -> da.Array:
    """In chunks of whole vectors, neither too many nor too few."""
    others = vectors.chunks[1:]
    largest = tuple(map(max, others))
    fits = math.prod(largest) <= most
    is_narrow = math.prod(map(len, others)) > 1 + math.prod(map(sum, others)) // _NARROW
    if fits and not is_narrow and all(0 not in sizes for sizes in others):
        return vectors.rechunk((-1, *others))
    return vectors.rechunk((-1, *_chunk_shape(vectors.shape[1:], largest, most)))


def _chunk_shape(shape: tuple[int, ...], given: tuple[int, ...], most: int) -> list[int]:
    """With at most that many entries. The given chunks are cut or joined, so that few of them meet each new one."""
    chunk = list(given)
    room = most
    for axis in reversed(range(len(shape))):
        chunk[axis] = min(given[axis], room)
        room //= chunk[axis]
    for axis in reversed(range(len(shape))):
        joined = min(math.ceil(shape[axis] / chunk[axis]), room)
        chunk[axis] *= joined
        room //= joined
    return chunk


def _as_lazy(name: str, vectors: Array, most: int) -> da.Array:
    # Checked and copied now, so that a later change to the caller's array cannot reach the graph.
    copy = checks.finite_on_host(name, vectors, or_complex=True)
    lazy = da.from_array(copy, chunks=(-1, *_chunk_shape(copy.shape[1:], copy.shape[1:], most)))
    if not on_device(vectors):
        return lazy
    return lazy.map_blocks(_on_cuda, meta=backend_of(vectors).xp.empty((0,) * copy.ndim, copy.dtype))


def _on_cuda(block: np.ndarray) -> Array:
    return get_backend("cuda").asarray(block)


def _blocks(vectors: da.Array) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """The index and the shape of each block, both without the first axis."""
    chunks = vectors.chunks[1:]
    return [
        (index, tuple(sizes[at] for sizes, at in zip(chunks, index, strict=True)))
        for index in np.ndindex(vectors.numblocks[1:])
    ]


def _to_lazy_columns(vectors: da.Array) -> da.Array:
    name = f"tlr-columns-{tokenize(vectors.name)}"
    layer = Layer(name)
    parts = 2 if _is_complex(vectors) else 1
    widths = []
    for chunk, (index, shape) in enumerate(_blocks(vectors)):
        layer.add((name, 0, chunk), to_columns, TaskRef((vectors.name, 0, *index)))
        widths.append(parts * math.prod(shape))
    meta = backend_of(vectors._meta).xp.empty((0, 0))
    return da.Array(layer.on_top_of(name, [vectors.dask]), name, (vectors.chunks[0], tuple(widths)), meta=meta)


def _from_lazy_columns(columns: da.Array, like: da.Array) -> da.Array:
    name = f"tlr-reshaped-{tokenize(columns.name)}"
    layer = Layer(name)
    for chunk, (index, shape) in enumerate(_blocks(like)):
        layer.add((name, 0, *index), from_columns, TaskRef((columns.name, 0, chunk)), shape, _is_complex(like))
    meta = backend_of(columns._meta).xp.empty((0,) * like.ndim, _result_type(like))
    return da.Array(layer.on_top_of(name, [columns.dask]), name, (columns.chunks[0], *like.chunks[1:]), meta=meta)

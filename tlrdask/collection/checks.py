"""Checks of users' arguments. Each error names the cause and the remedy."""

from __future__ import annotations

import concurrent.futures
import datetime
import decimal
import math
import numbers
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import distributed
import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes

from tlrdask.backends import Array, Device, backend_of, on_device, refuse_masked, to_host
from tlrdask.collection.sizing import MEMORY_LIMIT
from tlrdask.compress.blocks import rounding_of
from tlrdask.compress.column import CompressSpec
from tlrdask.compress.general import ArrayEntries, EntrySource, embedded
from tlrdask.compress.sources import ArraySource, Source, check_symmetric
from tlrdask.tiles.form import Form

_PANEL = 512
_AS_DAYS = {
    "M": "convert them to numbers, such as days: ({0} - start) / np.timedelta64(1, 'D'), always with the same start",
    "m": "convert them to numbers, such as days: {0} / np.timedelta64(1, 'D')",
}


def refuse_pending(name: str, value: Any, *, is_array: bool = False) -> None:
    """A `Delayed` seems to have every attribute and to be callable, so this comes before other checks."""
    if isinstance(value, Delayed):
        cause = f"{name} is a Delayed; call compute() on it first"
    elif isinstance(value, distributed.Future | concurrent.futures.Future):
        cause = f"{name} is a Future; call result() on it first"
    else:
        return
    lazily = ", or make it a Dask array with dask.array.from_delayed"
    is_dasks = not isinstance(value, concurrent.futures.Future)
    raise TypeError(cause + lazily if is_array and is_dasks else cause)


def real_array(name: str, values: Any) -> Array:
    array = number_array(name, values)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; it must be real")
    return array


def number_array(name: str, values: Any) -> Array:
    """A NumPy, CuPy or Dask array of real or complex numbers, without a copy where it is one already."""
    refuse_pending(name, values, is_array=True)
    if dask.is_dask_collection(values) and not isinstance(values, da.Array):
        if hasattr(values, "to_dask_array") and hasattr(values, "map_partitions"):
            values = _plain_table(name, values).to_dask_array(lengths=True)
        elif hasattr(values, "map_partitions"):
            raise TypeError(f"{name} is a {type(values).__name__}, which has no shape; call compute() on it first")
        else:
            values = da.asarray(values)
    elif hasattr(values, "iloc"):
        values = _plain_table(name, values)
    elif hasattr(values, "toarray"):
        raise TypeError(f"{name} must be a dense array, and sparse input is not supported; call toarray() on it first")
    refuse_masked(name, values)
    if on_device(values):
        # Other libraries' device arrays become CuPy's.
        values = backend_of(values).asarray(values)
    elif not isinstance(values, da.Array):
        values = np.asarray(values)
    if values.dtype.kind in "Mm":
        raise TypeError(f"{name} holds dates or durations; {_AS_DAYS[values.dtype.kind].format('t')}")
    if values.dtype.kind == "O" and isinstance(values, np.ndarray):
        values = _from_objects(name, values)
    if values.dtype.kind not in "fiubc":
        raise TypeError(f"{name} must be a dense array of real numbers, not of dtype {values.dtype}")
    if any(math.isnan(size) for size in values.shape):
        raise ValueError(f"{name} has chunks of unknown size; call compute_chunk_sizes() on it first")
    return values


def _plain_table(name: str, table: Any) -> Any:
    """A pandas or Dask frame or series, with float64 in place of nullable, Arrow and mixed types."""
    types = list(table.dtypes.items()) if table.ndim == 2 else [(table.name, table.dtype)]
    for column, dtype in types:
        label = f"{name}[{column!r}]" if table.ndim == 2 else name
        if dtype.kind in "Mm":
            raise TypeError(f"{label} holds dates or durations; {_AS_DAYS[dtype.kind].format(label)}")
        if dtype.name in ("category", "str", "string") or dtype.kind in "SU":
            raise TypeError(f"{label} holds text or categories; convert it with pandas.to_numeric, or leave it out")
    dtypes = {dtype for _, dtype in types}
    is_plain = len(dtypes) == 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes)
    return table if is_plain or any(dtype.kind not in "fiub" for dtype in dtypes) else table.astype(np.float64)


def _from_objects(name: str, values: np.ndarray) -> np.ndarray:
    """Python numbers and decimals, as databases give them, with None for a missing one."""
    if not values.ndim:
        raise TypeError(f"{name} must be a dense array of real numbers, not a {type(values[()]).__name__}")
    refuse_pending(f"an entry of {name}", values.flat[0] if values.size else None)
    for kind in set(map(type, values.flat)):
        if issubclass(kind, datetime.date | datetime.timedelta):
            remedy = _AS_DAYS["M" if issubclass(kind, datetime.date) else "m"].format("t")
            raise TypeError(f"{name} holds dates or durations; {remedy}")
        if not issubclass(kind, numbers.Real | decimal.Decimal | np.bool_ | None):
            raise TypeError(f"{name} must be a dense array of real numbers, but it holds a {kind.__name__}")
    return values.astype(np.float64)


def finite_on_host(name: str, values: Any, *, or_complex: bool = False) -> np.ndarray:
    """A float64 or complex128 copy on the host. A lazy array is computed."""
    checked = number_array if or_complex else real_array
    values = checked(name, values)
    if isinstance(values, da.Array):
        values = checked(name, values.compute())
    # In C order, because Dask's tokens hash the bytes and not the strides.
    array = np.array(to_host(values), np.complex128 if values.dtype.kind == "c" else np.float64, order="C")
    if not np.isfinite(array).all():
        where = f", first in row {np.argwhere(~np.isfinite(array))[0, 0]}" if array.ndim else ""
        raise ValueError(f"{name} has NaN or infinite values{where}; remove or fill them first")
    return array


def points_array(points: Any, n: int | None = None) -> np.ndarray:
    array = finite_on_host("points", points)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size:
        raise ValueError(f"points must have shape (n, d) with at least one point, not {array.shape}")
    if n is not None and len(array) != n:
        raise ValueError(f"there are {len(array)} points for a matrix of {n} rows; give one point for each row")
    return array


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'zero or ' if or_zero else ''}positive and finite, not {value!r}")
    return number


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def seed(value: Any) -> int:
    """A generator gives a new seed each time."""
    if isinstance(value, np.random.Generator):
        return int(value.integers(2**63))
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"seed must be an integer or a numpy.random.Generator, not {value!r}")
    return whole_number("seed", value, least=0)


def tolerance(tol: Any) -> float | None:
    return None if tol is None else positive_number("tol", tol)


def device_for(device: Any, *inputs: Any) -> Device:
    """The device asked for, or else the one that the inputs are on."""
    if device is None:
        return "cuda" if any(on_device(getattr(value, "_meta", value)) for value in inputs) else "cpu"
    if device not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu' or 'cuda', not {device!r}")
    return device


def dense_size(shape: tuple[int, ...], remedy: str) -> None:
    nbytes = 8 * math.prod(shape)
    if nbytes > MEMORY_LIMIT:
        raise MemoryError(
            f"a dense array of shape {shape} takes {format_bytes(nbytes)}, more than this machine has. {remedy}"
        )


def largest_entry(array: Array) -> float:
    """In magnitude. It also checks an array in memory, a block at a time."""
    xp = backend_of(array).xp
    sizes = [float(xp.abs(array[start : start + _PANEL] * 1.0).max()) for start in range(0, len(array), _PANEL)]
    if not all(map(math.isfinite, sizes)):
        raise ValueError("the array has NaN or infinite values; every entry must be finite")
    return max(sizes)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def symmetric_array(array: Array, spec: CompressSpec, form: Form) -> float:
    """Check an array in memory, a block at a time. Returns its largest entry in magnitude."""
    xp, largest, asymmetry = backend_of(array).xp, 0.0, 0.0
    spans = [slice(start, start + _PANEL) for start in range(0, len(array), _PANEL)]
    for count, rows in enumerate(spans, 1):
        for columns in spans[:count]:
            block, mirror = array[rows, columns], array[columns, rows]
            if form.is_complex:
                block, mirror = embedded(block, form.is_flipped), embedded(mirror, form.is_flipped)
            block, mirror = block.astype(np.float64), mirror.T
            with np.errstate(invalid="ignore"):
                sizes = float(xp.abs(block).max()), float(xp.abs(block - mirror).max())
            if not math.isfinite(sum(sizes)):
                raise ValueError("the array has NaN or infinite values; every entry must be finite")
            largest, asymmetry = max(largest, sizes[0]), max(asymmetry, sizes[1])
    if asymmetry:
        here = replace(spec, device=backend_of(array).device)
        source: Source = ArraySource(spec.layout, array, None, largest)
        if form.is_complex:
            source = EntrySource(spec.layout, ArrayEntries(array), np.arange(len(array)), None, form, largest)
        allowed = here.for_source(source).allowed_asymmetry
        check_symmetric(asymmetry, largest, allowed, spec.layout, rounding_of(array.dtype))
    return largest

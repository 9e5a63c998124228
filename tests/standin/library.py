"""The stand-in's modules. Each function has a subset of the parameters of CuPy's, under the same names."""

import contextlib
import math
import threading
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.linalg

from tests.standin.array import copy_unasked, launch, matmul, ndarray, unwrap, upload
from tests.standin.device import DEVICE
from tests.standin.raw import RawModule

_errors = threading.local()


def _data(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"expected a device array, not {type(array)}")
    return unwrap(array)


def asarray(a, dtype=None):
    if isinstance(a, ndarray):
        return a if dtype is None else a.astype(dtype, copy=False)
    if hasattr(a, "__cuda_array_interface__"):
        return _view(**a.__cuda_array_interface__)
    return upload(np.asarray(a, dtype))


def _view(shape, typestr, data, version):
    DEVICE.memory.check(data[0], 1, math.prod(shape), 0, np.dtype(typestr).itemsize)
    interface = {"shape": shape, "typestr": typestr, "data": data, "version": version}
    return ndarray(np.asarray(SimpleNamespace(__array_interface__=interface)), owned=False)


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def ascontiguousarray(a, dtype=None):
    _data(a)
    return a.astype(dtype or a.dtype, order="C", copy=False)


def empty(shape, dtype=float):
    DEVICE.count()
    data = np.empty(shape, dtype)
    # NaN, whichever type it is read as.
    data.reshape(-1).view(np.uint8)[...] = 255
    return ndarray(data)


def zeros(shape, dtype=float):
    return launch(np.zeros, shape, dtype)


def eye(N):
    return launch(np.eye, N)


def arange(start):
    return launch(np.arange, start)


def concatenate(tup, axis=0):
    parts = [_data(part) for part in tup]
    # CuPy copies part by part, unless there are many of one type and they are small.
    uniform = len({part.dtype for part in parts}) == 1 and sum(part.nbytes for part in parts) < 2**21 * len(parts)
    DEVICE.count(launches=0 if uniform and len(parts) > 8 else len(parts) - 1)
    return launch(lambda: np.concatenate(parts, axis))


def stack(tup):
    return concatenate([part[None] for part in tup])


def take(a, indices, axis=None):
    return a.take(indices, axis)


def tril(m, k=0):
    DEVICE.count(launches=1)  # For its mask.
    return launch(np.tril, m, k)


def where(condition, x, y):
    return launch(np.where, condition, x, y)


def searchsorted(a, v, side="left"):
    return launch(np.searchsorted, _wrapped(a), _wrapped(v), side)


def einsum(*operands):
    return launch(np.einsum, *operands)


def _wrapped(array):
    return ndarray(_data(array))


def _elementwise(ufunc):
    return lambda *operands: launch(ufunc, *operands)


@contextlib.contextmanager
def errstate(*, linalg=None):
    before, _errors.linalg = getattr(_errors, "linalg", "ignore"), linalg
    try:
        yield
    finally:
        _errors.linalg = before


def _solver_ran(a, failed):
    """cuSOLVER leaves its status on the device, and CuPy reads it only when told to."""
    copy_unasked(a)
    DEVICE.count(launches=2)
    if getattr(_errors, "linalg", "ignore") != "raise":
        DEVICE.count(unchecked_statuses=1)
        return
    DEVICE.count(launches=2, downloads=1, syncs=1)
    if failed:
        raise np.linalg.LinAlgError("Error reported by cuSOLVER")


def cholesky(a):
    data = _data(a)
    try:
        factor, failed = np.linalg.cholesky(data), False
    except np.linalg.LinAlgError:
        factor, failed = np.tril(np.abs(np.nan_to_num(data)) + 1), True
    _solver_ran(a, failed)
    return ndarray(factor)


def eigh(a):
    data = _data(a)
    failed = not np.isfinite(data).all()
    _solver_ran(a, failed)
    values, vectors = (data[..., 0] * np.nan, data * np.nan) if failed else np.linalg.eigh(data)
    # Another solver picks other signs, and cuSOLVER's vectors are in Fortran order.
    vectors = vectors * (-1.0) ** np.arange(data.shape[-1])
    return ndarray(values), ndarray(np.ascontiguousarray(vectors.mT).mT)


def solve_triangular(a, b, trans=0, lower=False):
    a, b = _data(a), _data(b)
    if a.shape[:-2] != b.shape[: a.ndim - 2] or not b.size:
        raise ValueError("incompatible batch count, or nothing to solve for")
    if a.ndim > 2 or not a.flags.f_contiguous:
        copy_unasked(a)
    copy_unasked(b)
    DEVICE.count(launches=1)
    out = np.empty(b.mT.shape, a.dtype).mT
    for at in np.ndindex(a.shape[:-2]):
        out[at] = scipy.linalg.solve_triangular(a[at], b[at], trans=trans, lower=lower, check_finite=False)
    return ndarray(out)


class Device:
    compute_capability = "80"

    @property
    def attributes(self):
        return {"MultiProcessorCount": DEVICE.multiprocessors}


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._launches = 0

    def record(self):
        self._launches = DEVICE.totals["launches"]


class Stream:
    """Only for downloads. Unless it is non-blocking, it waits for the default stream."""

    def __init__(self, null=False, non_blocking=False):
        self._until = 0 if non_blocking else None

    def wait_event(self, event):
        if self._until is not None:
            self._until = max(self._until, event._launches)


def get_current_stream():
    return SimpleNamespace(synchronize=lambda: DEVICE.count(syncs=1))


class MemoryPool:
    def malloc(self, size):
        raise MemoryError("the stand-in's arrays are NumPy's")

    def free_bytes(self):
        return 0


_POOL = MemoryPool()
MODULES = {}


def _module(name, *functions, **members):
    module = MODULES[name] = ModuleType(name)
    vars(module).update({function.__name__: function for function in functions}, **members)
    parent, _, child = name.rpartition(".")
    if parent:
        setattr(MODULES[parent], child, module)


_module(
    "cupy",
    *(ndarray, RawModule, asarray, asnumpy, ascontiguousarray, empty, zeros, eye, arange),
    *(concatenate, stack, take, tril, where, searchsorted, einsum, matmul),
    **{name: _elementwise(getattr(np, name)) for name in ("abs", "exp", "sqrt", "isfinite", "minimum", "maximum")},
    get_default_memory_pool=lambda: _POOL,
)
_module("cupy.linalg", cholesky, eigh)
_module("cupy.cuda", Device, Event, Stream, get_current_stream, get_allocator=lambda: _POOL.malloc)
_module("cupy.cuda.nvrtc", getVersion=lambda: (12, 9))
_module("cupy.cuda.cusolver")
_module(
    "cupy.cuda.runtime",
    getDeviceCount=lambda: 1,
    getDeviceProperties=lambda device: {"name": b"stand-in", "totalGlobalMem": DEVICE.total_bytes},
    memGetInfo=lambda: (DEVICE.free_bytes, DEVICE.total_bytes),
)
_module("cupyx", errstate)
_module("cupyx.scipy")
_module("cupyx.scipy.linalg", solve_triangular)

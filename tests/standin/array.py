"""The stand-in's array. Where CuPy is lenient and NumPy is not, as with an index out of bounds, it raises."""

import operator
import sys
from types import SimpleNamespace

import numpy as np

from tests.standin.device import DEVICE


def unwrap(value):
    """An operand as NumPy takes it. Host arrays are refused, and scalars are not."""
    if isinstance(value, ndarray):
        return value._data
    if isinstance(value, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(value)}: a host operand in a device operation")
    return value


def launch(function, *operands, **options):
    """One kernel. As in CuPy, it warns of nothing, and its result is a C-ordered array even where it is one number."""
    DEVICE.count(launches=1)
    with np.errstate(all="ignore"):
        result = function(*map(unwrap, operands), **{name: unwrap(value) for name, value in options.items()})
    return ndarray(np.asarray(result, order="C"))


def upload(host):
    if host.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {host.dtype}")
    DEVICE.count(uploads=1, uploaded_bytes=host.nbytes)
    return ndarray(np.array(host))


def copy_unasked(array):
    DEVICE.count(launches=1, hidden_bytes=array.nbytes)


def matmul(x1, x2, out=None):
    """CuPy first converts each operand, and copies it unless cuBLAS can take it as it lies."""
    a, b = unwrap(x1), unwrap(x2)
    dtype, stacked = np.result_type(a, b), max(a.ndim, b.ndim) > 2
    for x in (a, b):
        if x.size and (x.dtype != dtype or not (x.flags.c_contiguous or (x.flags.f_contiguous and not stacked))):
            copy_unasked(x)
    if out is None:
        return launch(np.matmul, x1, x2)
    if out.dtype != dtype or not out.flags.c_contiguous:
        copy_unasked(out)
    DEVICE.count(launches=1)
    with np.errstate(all="ignore"):
        np.matmul(a, b, out=unwrap(out))
    return out


def _index(key):
    parts = key if isinstance(key, tuple) else (key,)
    for part in parts:
        if isinstance(part, np.ndarray | list):
            raise TypeError("a host index: CuPy would upload it unseen at every use")
        if isinstance(part, ndarray) and part.dtype == bool:
            DEVICE.count(syncs=1)
    return tuple(map(unwrap, parts)), any(isinstance(part, ndarray) for part in parts)


class ndarray:
    __slots__ = ("_data", "_launches_before")
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, data, *, owned=True):
        self._data, self._launches_before = data, DEVICE.totals["launches"]
        if owned:
            DEVICE.memory.adopt(data)

    @property
    def __cuda_array_interface__(self):
        return {"shape": self.shape, "typestr": self.dtype.str, "data": (0, False), "version": 3}

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        return launch(ufunc, *inputs, **kwargs) if method == "__call__" else NotImplemented

    def __array_function__(self, function, types, args, kwargs):
        ours = getattr(sys.modules["cupy"], function.__name__, None)
        return NotImplemented if ours is None else ours(*args, **kwargs)

    def __reduce__(self):
        return upload, (self.get(),)

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __getitem__(self, key):
        key, gathers = _index(key)
        if gathers:
            return launch(lambda data: data[key], self)
        return ndarray(self._data[key if Ellipsis in key else (*key, ...)])

    def __setitem__(self, key, value):
        DEVICE.count(launches=1)
        with np.errstate(all="ignore"):
            self._data[_index(key)[0]] = unwrap(value)

    @property
    def data(self):
        return SimpleNamespace(ptr=self._data.ctypes.data if self._data.size else 0)

    @property
    def device(self):
        return SimpleNamespace(id=0)

    @property
    def flags(self):
        flags = self._data.flags
        return SimpleNamespace(c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous)

    @property
    def real(self):
        return ndarray(self._data.real, owned=False)

    @property
    def imag(self):
        return ndarray(self._data.imag, owned=False)

    @property
    def T(self):
        return ndarray(self._data.T, owned=False)

    __matmul__ = matmul

    def get(self, stream=None):
        if stream is not None and stream._until is not None and self._launches_before > stream._until:
            raise RuntimeError("a race: the stream has not waited for the kernels that made this array")
        if not self._data.flags.c_contiguous:
            copy_unasked(self)
        DEVICE.count(until=stream and stream._until, syncs=1, downloads=1, downloaded_bytes=self.nbytes)
        return np.array(self._data, order="C")

    def astype(self, dtype, order="K", copy=True):
        with np.errstate(all="ignore"):
            result = self._data.astype(dtype, order=order, copy=copy)
        DEVICE.count(launches=result is not self._data)
        return self if result is self._data else ndarray(result)

    def copy(self, order="C"):
        return self.astype(self.dtype, order)

    def reshape(self, *shape):
        result = self._data.reshape(*shape)
        is_copy = bool(result.size) and not np.may_share_memory(result, self._data)
        DEVICE.count(launches=is_copy)
        return ndarray(result) if is_copy else _viewed(self, result)

    def ravel(self):
        return self.reshape(-1) if self._data.flags.c_contiguous else self.copy().reshape(-1)

    def view(self, dtype):
        return _viewed(self, self._data.view(dtype))

    def transpose(self, *axes):
        return ndarray(self._data.transpose(*axes))

    def diagonal(self):
        return ndarray(self._data.diagonal())

    def take(self, indices, axis=None):
        return launch(np.take, self, indices, axis=axis)

    def sum(self, axis=None, keepdims=False):
        return launch(np.sum, self, axis=axis, keepdims=keepdims)

    def max(self, axis=None, keepdims=False):
        return launch(np.max, self, axis=axis, keepdims=keepdims)

    def min(self, axis=None, keepdims=False):
        return launch(np.min, self, axis=axis, keepdims=keepdims)

    def all(self, axis=None):
        return launch(np.all, self, axis=axis)


def _viewed(array, data):
    view = ndarray(data, owned=False)
    view._launches_before = array._launches_before
    return view


def _forward(function):
    return lambda *operands: launch(function, *operands)


def _reflected(function):
    return lambda self, other: launch(function, other, self)


def _in_place(function):
    def method(self, other):
        DEVICE.count(launches=1)
        with np.errstate(all="ignore"):
            function(self._data, unwrap(other))
        return self

    return method


for _name in ("shape", "dtype", "ndim", "size", "itemsize", "nbytes"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_data.{_name}")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert"):
    setattr(ndarray, f"__{_name}__", _forward(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "pow"):
    setattr(ndarray, f"__{_name}__", _forward(getattr(operator, _name)))
    setattr(ndarray, f"__r{_name}__", _reflected(getattr(operator, _name)))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"i{_name}")))

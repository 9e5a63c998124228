"""The bases of what tasks return and share."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from tlrdask.backends import Array, on_device


class Payload:
    """A frozen dataclass of arrays. Fields with ``init=False`` are caches, and stay in the process that made them."""

    __slots__ = ()

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays())

    @property
    def on_device(self) -> bool:
        """It keeps memory of a GPU alive."""
        return _holds_device_arrays(_values(self))

    def arrays(self) -> Iterator[Array]:
        return _arrays(_values(self))

    def map_arrays(self, function: Callable[[Array], Array]) -> Self:
        """A copy with ``function`` applied to each floating-point array. Integer tables always stay on the host."""
        return type(self)(*_map(_values(self), function))

    def changed(self, **fields: Any) -> Self:
        """As `dataclasses.replace`, at a fifth of its cost, for classes without caches."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), **fields)
        return new

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(_values(self))


class Shared:
    """An object with cached properties, which one thread may fill while another pickles it for a worker."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__.copy()


def _values(container: Any) -> list[Any]:
    return [getattr(container, field.name) for field in dataclasses.fields(container) if field.init]


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or on_device(value)


def _arrays(value: Any) -> Iterator[Array]:
    if _is_array(value):
        yield value
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _arrays(item)
    elif hasattr(value, "arrays"):
        yield from value.arrays()


def _holds_device_arrays(value: Any) -> bool:
    if isinstance(value, Payload):
        return value.on_device
    if isinstance(value, tuple | list | dict):
        return any(map(_holds_device_arrays, value.values() if isinstance(value, dict) else value))
    return any(map(on_device, _arrays(value)))


def _map(value: Any, function: Callable[[Array], Array]) -> Any:
    if _is_array(value):
        return function(value) if value.dtype.kind == "f" else value
    if type(value) in (tuple, list):
        return type(value)(_map(item, function) for item in value)
    if type(value) is dict:
        return {key: _map(item, function) for key, item in value.items()}
    return value.map_arrays(function) if isinstance(value, Payload) else value

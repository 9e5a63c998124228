"""What NumPy's functions do with a matrix or a factor. Left alone, they would take it for a single Python object."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

_OPERATORS: dict[Any, str] = {
    np.matmul: "matmul",
    np.dot: "matmul",
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.true_divide: "truediv",
    np.negative: "neg",
}
_FACTS: dict[Any, Callable[[tuple[int, int]], Any]] = {np.shape: tuple, np.ndim: len, np.size: lambda n: n[0] * n[1]}


class _OnTheClassOnly:
    """A method that NumPy finds, since it looks on the class.

    Dask and xarray look on the object. They would take it for an array, and hand a task an empty one in its place.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: Any, owner: type) -> Callable[..., Any]:
        if instance is not None:
            raise AttributeError(f"{owner.__name__} is not an array")
        return self._method


class NumpyDispatch:
    shape: Any
    _instead: str
    """What a refusal suggests."""

    def _dispatch_ufunc(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return self._dispatch(ufunc if method == "__call__" else getattr(ufunc, method), (), operands, options)

    def _dispatch(self, function: Any, types: Any, operands: Sequence[Any], options: Mapping[str, Any]) -> Any:
        if function in _FACTS and len(operands) == 1 and not options:
            return _FACTS[function](self.shape)
        if function in _OPERATORS and len(operands) <= 2 and not options:
            is_first = operands[0] is self
            method = getattr(self, f"__{'' if is_first else 'r'}{_OPERATORS[function]}__", None)
            if method is not None:
                return method(*(operands[1:] if is_first else operands[:1]))
        raise self._refusal(f"NumPy's {function.__name__}")

    __array_function__ = _OnTheClassOnly(_dispatch)
    __array_ufunc__ = _OnTheClassOnly(_dispatch_ufunc)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        raise self._refusal("conversion to a NumPy array")

    def _refusal(self, what: str) -> TypeError:
        return TypeError(f"a tlrdask {type(self).__name__} does not support {what}; {self._instead}")

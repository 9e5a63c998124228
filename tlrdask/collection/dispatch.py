"""What NumPy's functions do with a matrix or a factor. Left alone, they would take it for a single Python object."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.array import PerformanceWarning

_OPERATORS: dict[Any, str] = {
    np.matmul: "matmul",
    np.dot: "matmul",
    np.linalg.matmul: "matmul",
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.true_divide: "truediv",
    np.negative: "neg",
}
_FACTS: dict[Any, Callable[[tuple[int, int]], Any]] = {np.shape: tuple, np.ndim: len, np.size: lambda n: n[0] * n[1]}
_REMEDIES: dict[Any, str] = {
    np.linalg.cholesky: "use tlrdask.cholesky(A)",
    np.linalg.inv: "use the inverse() of a factor, such as tlrdask.ldl(A).inverse()",
    np.linalg.det: "use slogdet, since a large determinant overflows",
    **dict.fromkeys(
        [np.linalg.eig, np.linalg.eigh, np.linalg.eigvals, np.linalg.eigvalsh],
        "scipy.sparse.linalg.eigsh(A, k) finds a few eigenvalues",
    ),
}
_IMPLEMENTATIONS: dict[tuple[type, Any], Callable[..., Any]] = {}


def implements(kind: type, *functions: Any) -> Callable[[Callable[..., Any]], None]:
    """Register what those NumPy functions do when their first argument is of that kind."""

    def register(implementation: Callable[..., Any]) -> None:
        for function in functions:
            _IMPLEMENTATIONS[kind, function] = implementation

    return register


def _accepts(function: Callable[..., Any], operands: Sequence[Any], options: Mapping[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(*operands, **options)
    except TypeError:
        return False
    return True


def calls_in_dask() -> int:
    """How many nested functions of `dask.array` have called our caller, which is a method of a matrix or factor.

    Dask has no protocol with which to take its functions over, so only the call stack shows them.
    """
    frame = sys._getframe(2)
    count = 0
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dask.array."):
        frame = frame.f_back
        count += 1
    return count


def warn_of_dense(calls: int) -> None:
    """Functions such as `dask.array.matmul` call ``to_dask_array`` on their arguments."""
    # One call alone is `dask.array.asarray`, which asks for just that.
    if calls > 1:
        warnings.warn(
            "this Dask function makes the tlrdask matrix dense. A @ x and np.matmul(A, x) multiply with its tiles. "
            "If you want the dense matrix, pass A.to_dask_array().",
            PerformanceWarning,
            stacklevel=calls + 3,
        )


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
        if implementation := _IMPLEMENTATIONS.get((type(operands[0]) if operands else object, function)):
            if not _accepts(implementation, operands, options):
                raise self._refusal(f"NumPy's {function.__name__} with these arguments")
            return implementation(*operands, **options)
        if function in _OPERATORS and len(operands) <= 2 and not options:
            is_first = operands[0] is self
            method = getattr(self, f"__{'' if is_first else 'r'}{_OPERATORS[function]}__", None)
            if method is not None:
                return method(*(operands[1:] if is_first else operands[:1]))
        raise self._refusal(f"NumPy's {function.__name__}", _REMEDIES.get(function))

    __array_function__ = _OnTheClassOnly(_dispatch)
    __array_ufunc__ = _OnTheClassOnly(_dispatch_ufunc)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        raise self._refusal("conversion to a NumPy array")

    if not TYPE_CHECKING:  # Or mypy would accept every attribute.

        def __getattr__(self, name: str) -> Any:
            # `dask.array.dot` and others would go on to slice it, as they do a file.
            if name == "chunks" and calls_in_dask():
                raise self._refusal("this Dask function")
            return object.__getattribute__(self, name)

    def _refusal(self, what: str, remedy: str | None = None) -> TypeError:
        return TypeError(f"a tlrdask {type(self).__name__} does not support {what}; {remedy or self._instead}")

"""How the loops are compiled. They work on addresses: Numba compiles those several times faster than arrays."""

from __future__ import annotations

import sysconfig
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from numba import cfunc, njit, types
from numba.extending import intrinsic

from tlrdask.backends import checking

COMPILE: dict[str, Any] = {"nogil": True, "cache": True, "error_model": "numpy", "no_cfunc_wrapper": True}
REORDER = {"reassoc", "contract", "nsz"}
_linked: list[Any] = []


def entry(signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that Python calls, from any thread."""

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = njit(signature, **COMPILE, **options)(function)
        # The dispatcher checks the arguments' types. That is slow, and it grows tables without a lock of its own.
        is_checked = checking.IS_ON and not sysconfig.get_config_var("Py_GIL_DISABLED")
        return dispatcher if is_checked else dispatcher.get_overload(signature)

    return compiled


def linked(signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that other compiled code calls by name. Numba would compile it anew within each caller."""

    def compiled(function: Callable[..., Any]) -> Any:
        name = f"tlrdask_{function.__name__}"
        _linked.append(cfunc(signature, **{"cache": True, "error_model": "numpy", **options})(function))
        llvmlite.binding.add_symbol(name, _linked[-1].address)
        return types.ExternalFunction(name, signature)

    return compiled


def readable(dtype: Any, ndim: int) -> Any:
    """An argument type that takes writable arrays and the read-only ones that come off the network."""
    return types.Array(dtype, ndim, "C", readonly=True)


def _pointer_to(real: Any) -> Any:
    def typed(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return types.CPointer(real)(types.int64), generate

    return intrinsic(typed)


singles, doubles = _pointer_to(types.float32), _pointer_to(types.float64)
integers, words = _pointer_to(types.int32), _pointer_to(types.int64)


@intrinsic
def at(typing_context: Any, array: Any, offset: Any) -> Any:
    """A pointer to the element ``offset`` places past the array's first."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.gep(data, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), generate


@intrinsic
def bits(typing_context: Any, real: Any) -> Any:
    """A float64 read as an integer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate

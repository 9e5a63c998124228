"""SciPy's BLAS and LAPACK, callable from cached Numba code without the GIL."""

from __future__ import annotations

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_ROUTINES = {
    "cython_blas": ["sgemm", "dgemm", "dtpmv", "dspmv"],
    "cython_lapack": ["spotrf", "dpotrf"],
}
for _module, _names in _ROUTINES.items():
    for _name in _names:
        # Linking by name, not by address, keeps the compiled code valid in the next process.
        llvmlite.binding.add_symbol(f"tlrdask_{_name}", get_cython_function_address(f"scipy.linalg.{_module}", _name))


@intrinsic(prefer_literal=True)
def fortran(typing_context: Any, name: Any, arguments: Any) -> Any:
    """Call a routine, named without its precision letter, which the first array argument decides.

    Scalars are passed by reference, as Fortran wants. One-letter options are given by their `ord`.
    """
    if not isinstance(name, types.StringLiteral):
        return None
    real = next(kind.dtype for kind in arguments if isinstance(kind, types.Array | types.CPointer))
    symbol = f"tlrdask_{'s' if real == types.float32 else 'd'}{name.literal_value}"

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif not isinstance(kind, types.CPointer):
                # On little-endian machines, the only ones Numba supports, an int32 also reads as its character.
                scalar = real if isinstance(kind, types.Float) else types.int32
                value = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, scalar))
            pointers.append(builder.bitcast(value, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value()

    return types.void(name, arguments), generate


# Options, as `fortran` takes them. A C-ordered array is its transpose to Fortran, so lower triangles are UPPER.
NO, TRANSPOSE, UPPER = (ord(letter) for letter in "NTU")

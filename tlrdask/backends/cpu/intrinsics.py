"""What the pool needs and Numba lacks: atomic words, calls by address, and records of integers in memory."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import int64, types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD = ir.IntType(64)
_ARM_YIELD = ("llvm.aarch64.hint", ir.IntType(32)(1))
_PAUSES: dict[str, Any] = {"x86_64": ("llvm.x86.sse2.pause",), "aarch64": _ARM_YIELD, "arm64": _ARM_YIELD}


def _word_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _WORD.as_pointer())


@intrinsic
def load(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_word_at(builder, args[0]), "seq_cst", 8)

    return int64(int64), generate


@intrinsic
def store(typing_context: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store_atomic(args[1], _word_at(builder, args[0]), "seq_cst", 8)
        return context.get_dummy_value()

    return types.void(int64, int64), generate


def _atomic(operation: str) -> Any:
    """The function of an address and a value, which returns what was there before."""

    def typed(typing_context: Any, address: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.atomic_rmw(operation, _word_at(builder, args[0]), args[1], "seq_cst")

        return int64(int64, int64), generate

    return intrinsic(typed)


add_to, exchange = _atomic("add"), _atomic("xchg")


@intrinsic
def pause(typing_context: Any) -> Any:
    """Tell the core that this thread is only waiting, so that its sibling runs faster."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        processor = builder.module.triple.partition("-")[0]
        if processor in _PAUSES:
            name, *arguments = _PAUSES[processor]
            prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
            builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)
        return context.get_dummy_value()

    return types.void(), generate


def _as_words(context: Any, builder: Any, kind: Any, values: Any) -> list[Any]:
    """Integers and flags as they are, and reals by their bits."""
    return [
        builder.bitcast(value, _WORD) if own == types.float64 else context.cast(builder, value, own, int64)
        for own, value in zip(kind, cgutils.unpack_tuple(builder, values), strict=True)
    ]


@intrinsic
def call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of integers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [_WORD] * len(arguments))
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), _as_words(context, builder, arguments, args[1]))
        return context.get_dummy_value()

    return types.void(int64, arguments), generate


@intrinsic
def stacked(typing_context: Any, fields: Any) -> Any:
    """The address of a copy of a tuple, which lasts until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        copy = cgutils.pack_array(builder, _as_words(context, builder, fields, args[0]))
        return builder.ptrtoint(cgutils.alloca_once_value(builder, copy), _WORD)

    return int64(fields), generate


@intrinsic
def record(typing_context: Any, address: Any, stride: Any, named_tuple: Any) -> Any:
    """Read a named tuple of ``int`` and ``float`` fields, which lie ``stride`` words apart."""
    kind = named_tuple.instance_class
    is_real = ["float" in str(annotation) for annotation in kind.__annotations__.values()]
    result = types.BaseTuple.from_types([types.float64 if real else int64 for real in is_real], kind)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _word_at(builder, args[0])
        found = [builder.load(builder.gep(first, [builder.mul(args[1], _WORD(at))])) for at in range(len(is_real))]
        fields = [builder.bitcast(x, ir.DoubleType()) if real else x for x, real in zip(found, is_real, strict=True)]
        return context.make_tuple(builder, result, fields)

    return result(int64, int64, named_tuple), generate

"""Register blocks of matrix products, as portable LLVM vector code.

BLAS packs its operands first, which costs more than it saves on blocks of a few dozen rows. These read them in place.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# The blocks fill the sixteen registers of AVX2, or the thirty-two half as wide of NEON.
VECTOR_BYTES = 32
OUTER_ROWS = 6
INNER_ROWS, INNER_COLUMNS = 4, 3

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)
_PAIR, _TRIPLE = types.UniTuple(types.intp, 2), types.UniTuple(types.intp, 3)


class _Emitter:
    """Arithmetic on vectors of ``real``. Memory may hold another precision, and need not be aligned."""

    def __init__(self, builder: Any, real: Any) -> None:
        self.builder, self.bits = builder, 32 if real == ir.FloatType() else 64
        self.lanes = 8 * VECTOR_BYTES // self.bits
        self.vector = ir.VectorType(real, self.lanes)

    def at(self, pointer: Any, index: Any, step: Any = None) -> Any:
        index = _INDEX(index) if isinstance(index, int) else index
        return self.builder.gep(pointer, [index if step is None else self.builder.mul(index, step)])

    def opaque(self, value: Any) -> Any:
        """The same value, about which the optimizer knows nothing."""
        return self.builder.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], False)

    def converted(self, value: Any, real: Any) -> Any:
        if value.type.element == real:
            return value
        convert = self.builder.fptrunc if real == ir.FloatType() else self.builder.fpext
        return convert(value, ir.VectorType(real, self.lanes))

    def _as_vectors(self, pointer: Any) -> Any:
        return self.builder.bitcast(pointer, ir.VectorType(pointer.type.pointee, self.lanes).as_pointer())

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self._as_vectors(pointer), align=4)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self._as_vectors(pointer), align=4)

    def splat(self, scalar: Any) -> Any:
        nothing = ir.Constant(ir.VectorType(scalar.type, self.lanes), None)
        one = self.builder.insert_element(nothing, scalar, _LANE(0))
        return self.builder.shuffle_vector(one, nothing, ir.Constant(ir.VectorType(_LANE, self.lanes), None))

    def from_lane(self, first: Any) -> Any:
        """A mask of the lanes from ``first`` on."""
        lanes = ir.Constant(ir.VectorType(_LANE, self.lanes), list(range(self.lanes)))
        return self.builder.icmp_signed(">=", lanes, self.splat(self.builder.trunc(first, _LANE)))

    def sums(self, rows: int, columns: int) -> list[list[Any]]:
        zero = ir.Constant(self.vector, None)
        return [[cgutils.alloca_once_value(self.builder, zero) for _ in range(columns)] for _ in range(rows)]

    def add_product(self, total: Any, x: Any, y: Any) -> None:
        fused = self._intrinsic("fmuladd", self.vector, [self.vector] * 3)
        self.builder.store(self.builder.call(fused, [x, y, self.builder.load(total)]), total)

    def across(self, total: Any) -> Any:
        real = self.vector.element
        reduce = self._intrinsic("vector.reduce.fadd", real, [real, self.vector])
        return self.builder.call(reduce, [real(-0.0), self.builder.load(total)], fastmath=("reassoc", "nsz"))

    def _intrinsic(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        full_name = f"llvm.{name}.v{self.lanes}f{self.bits}"
        return cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(result, arguments), full_name)

    def choose(self, count: Any, most: int, emit: Callable[[int], None]) -> None:
        """Separate code for each count from 1 to ``most``."""
        for known in range(most, 0, -1):
            with self.builder.if_then(self.builder.icmp_signed("==", count, _INDEX(known))):
                emit(known)

    @contextlib.contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """``count`` is positive. Hiding it keeps LLVM from unrolling, which would spill registers."""
        builder = self.builder
        index, left = (cgutils.alloca_once_value(builder, start) for start in (_INDEX(0), count))
        body, end = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        yield builder.load(index)
        builder.store(builder.add(builder.load(index), _INDEX(1)), index)
        builder.store(builder.sub(self.opaque(builder.load(left)), _INDEX(1)), left)
        builder.cbranch(builder.icmp_signed(">", builder.load(left), _INDEX(0)), body, end)
        builder.position_at_end(end)


@intrinsic
def outer_block(typing_context: Any, shape: Any, a: Any, a_steps: Any, b: Any, out: Any, steps: Any) -> Any:
    """out += a b in a's precision, for up to `OUTER_ROWS` rows and up to two vectors of columns.

    ``shape`` is (rows, columns, depth), all positive, and ``steps`` are those between rows of b and of out. A last
    vector that is not full moves left, so a whole vector of b and of out must end where the block does.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (rows, columns, depth), (row_step, depth_step), (b_step, out_step) = (
            cgutils.unpack_tuple(builder, args[i]) for i in (0, 2, 5)
        )
        a, b, out = args[1], args[3], args[4]
        code = _Emitter(builder, a.type.pointee)
        last = builder.sub(columns, _INDEX(code.lanes))

        def block(rows: int, vectors: int) -> None:
            offsets, sums = [_INDEX(0), last][-vectors:], code.sums(rows, vectors)
            # LLVM would derive each row's address from the last, in a chain as long as the arithmetic.
            starts = [code.opaque(code.at(a, i, row_step)) for i in range(rows)]
            with code.loop(depth) as k:
                xs = [code.converted(code.load(code.at(code.at(b, k, b_step), at)), a.type.pointee) for at in offsets]
                for start, totals in zip(starts, sums, strict=True):
                    weight = code.splat(builder.load(code.at(start, k, depth_step)))
                    for total, x in zip(totals, xs, strict=True):
                        code.add_product(total, weight, x)
            fresh = code.from_lane(builder.sub(_INDEX(vectors * code.lanes), columns))
            for i, totals in enumerate(sums):
                targets = [code.at(code.at(out, i, out_step), at) for at in offsets]
                olds = [code.load(target) for target in targets]
                news = [
                    builder.fadd(old, code.converted(builder.load(total), out.type.pointee))
                    for old, total in zip(olds, totals, strict=True)
                ]
                news[-1] = builder.select(fresh, news[-1], olds[-1])
                # The first vector goes last, since it is right where the two overlap.
                for new, target in zip(news[::-1], targets[::-1], strict=True):
                    code.store(new, target)

        vectors = builder.select(builder.icmp_signed(">", last, _INDEX(0)), _INDEX(2), _INDEX(1))
        code.choose(vectors, 2, lambda known: code.choose(rows, OUTER_ROWS, lambda count: block(count, known)))
        return context.get_dummy_value()

    return types.void(_TRIPLE, a, _PAIR, b, out, _PAIR), generate


@intrinsic
def inner_block(typing_context: Any, shape: Any, a: Any, b: Any, out: Any, steps: Any) -> Any:
    """out = a bᵀ for up to `INNER_ROWS` rows of a and `INNER_COLUMNS` of b, which are at least a vector long.

    ``shape`` is (rows, columns, length), and ``steps`` are those between rows of a and of out.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, columns, length = cgutils.unpack_tuple(builder, args[0])
        (a, b, out), (a_step, out_step) = args[1:4], cgutils.unpack_tuple(builder, args[4])
        code = _Emitter(builder, a.type.pointee)
        lanes = _INDEX(code.lanes)

        def block(rows: int, columns: int) -> None:
            sums = code.sums(rows, columns)

            def step(offset: Any, mask: Any = None) -> None:
                ys = [code.load(code.at(code.at(b, offset), j, length)) for j in range(columns)]
                if mask is not None:
                    ys = [builder.select(mask, y, ir.Constant(code.vector, None)) for y in ys]
                for i, totals in enumerate(sums):
                    x = code.load(code.at(code.at(a, offset), i, a_step))
                    for total, y in zip(totals, ys, strict=True):
                        code.add_product(total, x, y)

            with code.loop(builder.sdiv(length, lanes)) as t:
                step(builder.mul(t, lanes))
            rest = builder.srem(length, lanes)
            with builder.if_then(builder.icmp_signed(">", rest, _INDEX(0))):
                step(builder.sub(length, lanes), code.from_lane(builder.sub(lanes, rest)))
            for i, totals in enumerate(sums):
                for j, total in enumerate(totals):
                    builder.store(code.across(total), code.at(code.at(out, j), i, out_step))

        code.choose(rows, INNER_ROWS, lambda known: code.choose(columns, INNER_COLUMNS, lambda c: block(known, c)))
        return context.get_dummy_value()

    return types.void(_TRIPLE, a, b, out, _PAIR), generate

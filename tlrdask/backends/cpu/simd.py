"""The inner loops of matrix products, as portable LLVM vector code.

BLAS packs its operands first, which costs more than it saves where one side is a few dozen wide. These read them in
place, and fetch the next rows of the long operand from memory meanwhile.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from tlrdask.backends.cpu.compiling import linked

# The blocks fill the sixteen registers of AVX2, or the thirty-two half as wide of NEON.
_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32
OUTER_ROWS, INNER_ROWS, INNER_COLUMNS = 6, 4, 3

_INDEX, _LANE, _BYTES = ir.IntType(64), ir.IntType(32), ir.IntType(8).as_pointer()
_REALS = {4: ir.FloatType(), 8: ir.DoubleType()}
# The sizes of what is computed, and of the long operand as it is stored.
_PRECISIONS = ((4, 4), (8, 8), (8, 4))


class _Emitter:
    """Arithmetic on vectors of one precision. Addresses and steps are integers, in bytes."""

    def __init__(self, builder: Any, size: int, scale: Any, add: Any) -> None:
        self.builder, self.size, self.real, self.lanes = builder, size, _REALS[size], VECTOR_BYTES // size
        self.vector = ir.VectorType(self.real, self.lanes)
        self.zero = ir.Constant(self.vector, None)
        self.scale = builder.fptrunc(scale, self.real) if size == 4 else scale
        self.adds = builder.icmp_signed("!=", add, _INDEX(0))

    def at(self, address: Any, index: Any, step: Any = 1) -> Any:
        index, step = (_INDEX(x) if isinstance(x, int) else x for x in (index, step))
        return self.builder.add(address, self.builder.mul(index, step))

    def opaque(self, value: Any) -> Any:
        """The same value, about which the optimizer knows nothing."""
        return self.builder.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], False)

    def call(self, name: str, result: Any, arguments: Sequence[Any], **options: Any) -> Any:
        prototype = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, prototype, f"llvm.{name}")
        return self.builder.call(function, arguments, **options)

    def _name(self, size: int) -> str:
        return f"v{self.lanes}f{8 * size}"

    def load(self, address: Any, size: int, mask: Any = None) -> Any:
        stored = ir.VectorType(_REALS[size], self.lanes)
        pointer = self.builder.inttoptr(address, stored.as_pointer())
        if mask is None:
            value = self.builder.load(pointer, align=4)
        else:
            arguments = [pointer, _LANE(4), mask, ir.Constant(stored, None)]
            value = self.call(f"masked.load.{self._name(size)}.p0", stored, arguments)
        return value if size == self.size else self.builder.fpext(value, self.vector)

    def store(self, value: Any, address: Any, mask: Any = None) -> None:
        pointer = self.builder.inttoptr(address, value.type.as_pointer())
        if mask is None:
            self.builder.store(value, pointer, align=4)
        else:
            self.call(f"masked.store.{self._name(self.size)}.p0", ir.VoidType(), [value, pointer, _LANE(4), mask])

    def scalar(self, address: Any) -> Any:
        return self.builder.load(self.builder.inttoptr(address, self.real.as_pointer()))

    def fetch(self, cursor: Any, step: Any) -> None:
        """Ask for the line at a cursor, and move that on. No address can fault."""
        address = self.builder.load(cursor)
        self.call("prefetch.p0", ir.VoidType(), [self.builder.inttoptr(address, _BYTES), _LANE(0), _LANE(2), _LANE(1)])
        self.builder.store(self.builder.add(address, step), cursor)

    def splat(self, scalar: Any) -> Any:
        nothing = ir.Constant(ir.VectorType(scalar.type, self.lanes), None)
        one = self.builder.insert_element(nothing, scalar, _LANE(0))
        return self.builder.shuffle_vector(one, nothing, ir.Constant(ir.VectorType(_LANE, self.lanes), None))

    def first_lanes(self, count: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(_LANE, self.lanes), list(range(self.lanes)))
        return self.builder.icmp_signed("<", lanes, self.splat(self.builder.trunc(count, _LANE)))

    def sums(self, rows: int, columns: int) -> list[list[Any]]:
        return [[cgutils.alloca_once_value(self.builder, self.zero) for _ in range(columns)] for _ in range(rows)]

    def add_product(self, total: Any, x: Any, y: Any) -> None:
        fused = self.call(f"fmuladd.{self._name(self.size)}", self.vector, [x, y, self.builder.load(total)])
        self.builder.store(fused, total)

    def across(self, total: Any) -> Any:
        arguments = [self.real(-0.0), self.builder.load(total)]
        return self.call(f"vector.reduce.fadd.{self._name(self.size)}", self.real, arguments, fastmath=("reassoc",))

    def choose(self, value: Any, cases: Sequence[int], emit: Callable[[int], None]) -> None:
        """Separate code for each of these values."""
        end = self.builder.append_basic_block()
        switch = self.builder.switch(value, end)
        for case in cases:
            block = self.builder.append_basic_block()
            switch.add_case(_INDEX(case), block)
            self.builder.position_at_end(block)
            emit(case)
            self.builder.branch(end)
        self.builder.position_at_end(end)

    @contextlib.contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """Hiding the count keeps LLVM from unrolling, which would spill registers."""
        builder = self.builder
        index, left = (cgutils.alloca_once_value(builder, start) for start in (_INDEX(0), count))
        body, end = builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(builder.icmp_signed(">", count, _INDEX(0)), body, end)
        builder.position_at_end(body)
        yield builder.load(index)
        builder.store(builder.add(builder.load(index), _INDEX(1)), index)
        builder.store(builder.sub(self.opaque(builder.load(left)), _INDEX(1)), left)
        builder.cbranch(builder.icmp_signed(">", builder.load(left), _INDEX(0)), body, end)
        builder.position_at_end(end)


def _outer(code: _Emitter, stored: int, arguments: Sequence[Any], cursor: Any) -> None:
    rows, columns, depth, out, out_step, a, a_row, a_column, b, b_step, pace = arguments
    builder, lanes = code.builder, code.lanes

    def block(rows: int, column: Any, masks: Sequence[Any]) -> None:
        sums = code.sums(rows, len(masks))
        # LLVM would derive each row's address from the last, in a chain as long as the arithmetic.
        starts = [code.opaque(code.at(a, i, a_row)) for i in range(rows)]
        with code.loop(depth) as k:
            line = code.at(code.at(b, column, stored), k, b_step)
            xs = [code.load(code.at(line, t * lanes * stored), stored, mask) for t, mask in enumerate(masks)]
            for _ in masks[::2]:
                code.fetch(cursor, pace)
            for start, totals in zip(starts, sums, strict=True):
                weight = code.splat(code.scalar(code.at(start, k, a_column)))
                for total, x in zip(totals, xs, strict=True):
                    code.add_product(total, weight, x)
        results = [
            (total, code.at(code.at(code.at(out, i, out_step), column, code.size), t * VECTOR_BYTES), mask)
            for i, totals in enumerate(sums)
            for t, (total, mask) in enumerate(zip(totals, masks, strict=True))
        ]
        for total, _, _ in results:
            builder.store(builder.fmul(builder.load(total), code.splat(code.scale)), total)
        with builder.if_then(code.adds):
            for total, target, mask in results:
                builder.store(builder.fadd(builder.load(total), code.load(target, code.size, mask)), total)
        # A masked store takes some processors twenty cycles.
        is_whole = builder.icmp_signed(">=", builder.sub(columns, column), _INDEX(lanes))
        with builder.if_else(is_whole if masks[0] else cgutils.true_bit) as branches:
            for branch, masked in zip(branches, (False, True), strict=True):
                with branch:
                    for total, target, mask in results:
                        code.store(builder.load(total), target, mask if masked else None)

    def strip(rows: int) -> None:
        done = _INDEX(0)
        # A lone row needs more sums in flight to keep the multipliers busy.
        for vectors in (8, 2) if rows == 1 else (2,):
            count = builder.udiv(builder.sub(columns, done), _INDEX(vectors * lanes))
            with code.loop(count) as t:
                block(rows, code.at(done, t, vectors * lanes), [None] * vectors)
            done = code.at(done, count, vectors * lanes)
        with code.loop(builder.udiv(builder.sub(code.at(columns, lanes - 1), done), _INDEX(lanes))) as t:
            column = code.at(done, t, lanes)
            block(rows, column, [code.first_lanes(builder.sub(columns, column))])

    code.choose(rows, range(1, OUTER_ROWS + 1), strip)


def _inner(code: _Emitter, stored: int, arguments: Sequence[Any], cursor: Any) -> None:
    rows, columns, depth, out, out_row, out_column, a, a_step, b, b_step, pace = arguments
    builder, lanes = code.builder, _INDEX(code.lanes)

    def block(rows: int, columns: int) -> None:
        sums = code.sums(rows, columns)
        lefts = [code.opaque(code.at(a, i, a_step)) for i in range(rows)]
        rights = [code.opaque(code.at(b, j, b_step)) for j in range(columns)]

        def step(t: Any, mask: Any = None) -> None:
            ys = [code.load(code.at(right, t, VECTOR_BYTES), code.size, mask) for right in rights]
            for left, totals in zip(lefts, sums, strict=True):
                x = code.load(code.at(left, t, code.lanes * stored), stored, mask)
                for total, y in zip(totals, ys, strict=True):
                    code.add_product(total, x, y)

        whole, rest = builder.udiv(depth, lanes), builder.urem(depth, lanes)
        with code.loop(whole) as t:
            step(t)
            for _ in range(2):
                code.fetch(cursor, pace)
        with builder.if_then(builder.icmp_signed(">", rest, _INDEX(0))):
            step(whole, code.first_lanes(rest))
        results = [
            (code.at(code.at(out, i, out_row), j, out_column), builder.fmul(code.across(total), code.scale))
            for i, totals in enumerate(sums)
            for j, total in enumerate(totals)
        ]
        for target, value in results:
            code.store(builder.select(code.adds, builder.fadd(code.scalar(target), value), value), target)

    shapes = [16 * i + j for i in range(1, INNER_ROWS + 1) for j in range(1, INNER_COLUMNS + 1)]
    code.choose(code.at(columns, rows, 16), shapes, lambda shape: block(*divmod(shape, 16)))


def _in_each_precision(emit: Callable[[_Emitter, int, Sequence[Any], Any], None]) -> Any:
    def typed(typing_context: Any, integers: Any, scale: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            size, stored, add, ahead, *arguments = cgutils.unpack_tuple(builder, args[0])
            cursor = cgutils.alloca_once_value(builder, ahead)
            for sizes in _PRECISIONS:
                matches = [builder.icmp_signed("==", x, _INDEX(y)) for x, y in zip((size, stored), sizes, strict=True)]
                with builder.if_then(builder.and_(*matches)):
                    emit(_Emitter(builder, sizes[0], args[1], add), sizes[1], arguments, cursor)
            return builder.load(cursor)

        return types.int64(integers, scale), generate

    return intrinsic(typed)


_SIGNATURE = types.int64(*[types.int64] * 15, types.float64)
_outer_code, _inner_code = _in_each_precision(_outer), _in_each_precision(_inner)


@linked(_SIGNATURE)
def outer_strip(
    size: int, b_size: int, add: int, ahead: int, rows: int, columns: int, depth: int, out: int, out_step: int,
    a: int, a_row: int, a_column: int, b: int, b_step: int, pace: int, scale: float,
) -> int:  # fmt: skip
    """out = scale · a b, or out += that, for up to `OUTER_ROWS` rows. The rows of b and of out are contiguous.

    Memory is fetched from ``ahead`` on, ``pace`` bytes for each pair of b's vectors. Returns how far that got.
    """
    operands = size, b_size, add, ahead, rows, columns, depth, out, out_step, a, a_row, a_column, b, b_step, pace
    return _outer_code(operands, scale)


@linked(_SIGNATURE)
def inner_block(
    size: int, a_size: int, add: int, ahead: int, rows: int, columns: int, depth: int, out: int, out_row: int,
    out_column: int, a: int, a_step: int, b: int, b_step: int, pace: int, scale: float,
) -> int:  # fmt: skip
    """The same for a bᵀ, with up to `INNER_ROWS` rows of a and `INNER_COLUMNS` of b, which are contiguous.

    ``pace`` is fetched twice for each vector of depth.
    """
    operands = size, a_size, add, ahead, rows, columns, depth, out, out_row, out_column, a, a_step, b, b_step, pace
    return _inner_code(operands, scale)

"""What each kernel computes, by way of the CPU's primitives: fast, and with no need of a compiler."""

import ctypes
import math

import numpy as np

from tests.standin.device import DEVICE
from tlrdask.backends.cpu import BACKEND as CPU
from tlrdask.backends.cuda import tables
from tlrdask.backends.interface import PIECE_TERMS, Form, Radial


def _at(address, shape, dtype=np.float64):
    nbytes = (math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * nbytes).from_address(address) if nbytes else b"", dtype).reshape(shape)


def _records(table, kind):
    uploaded, count = np.frombuffer(table, np.int64, 2).tolist()
    if not uploaded:
        return np.frombuffer(table, kind, count, 16)
    DEVICE.memory.check(uploaded, 1, count * kind.itemsize, 0, 1)
    return _at(uploaded, count, kind)


def _fields(records, names):
    return np.array([records[name] for name in names.split()], np.int64)


def _form(bits):
    return Form(4 if bits & 1 else 8, bool(bits & 2))


def _real(single):
    return np.float32 if single else np.float64


def _check(records, *operands):
    """Each operand is its name, those of its two sizes, and its form."""
    names = [(x, *(sizes[::-1] if form.transposed else sizes), f"{x}_step") for x, *sizes, form in operands]
    fields = np.array([[records[name] for name in field] for field in zip(*names, strict=True)], np.int64)
    DEVICE.memory.check(*fields, np.array([[form.itemsize] for *_, form in operands]))


def check_addresses(name, blocks, table, *others):
    """Of the operands in a kernel's table."""
    if name.startswith("multiply"):
        out, left, right = map(_form, (name == "multiply_single", *others[1:3]))
        sides = ("left", "rows", "depth", left), ("right", "depth", "columns", right)
        records = _records(table, tables.PRODUCT)
        _check(records, ("out", "rows", "columns", out), *sides)
        if (records["ranges"] > 1).any():
            DEVICE.memory.check(others[4], 1, blocks * tables.LARGEST_PATCH, 0, out.itemsize)
            DEVICE.memory.check(others[5], 1, blocks, 0, 4)
    elif name.startswith("copy"):
        out, source = map(_form, others[1:3])
        _check(_records(table, tables.COPY), ("out", "rows", "columns", out), ("source", "rows", "columns", source))
    elif name in ("eliminate", "solve_transforms"):
        size, *addresses = _fields(_records(table, tables.ELIMINATION), "size gram factor transform")
        DEVICE.memory.check(np.array(addresses), size, size, size, 8)
    elif name == "reduce_rows":
        rows, columns, *addresses = _fields(_records(table, tables.REDUCTION), "rows columns matrix transform")
        DEVICE.memory.check(np.array(addresses), rows, *[np.array([columns, rows])] * 2, 8)
    elif name == "covariance":
        records = _records(table, tables.COVARIANCE)
        _check(records, ("out", "rows", "columns", _form(0)))
        for points, count in (("x", "rows"), ("y", "columns")):
            address, counts, step = _fields(records, f"{points} {count} {points}_step")
            DEVICE.memory.check(address, others[4], counts, step, 8)


def _multiply(itemsize, table, scale, left, right, add, partial_sums, arrivals):
    fields = _fields(_records(table, tables.PRODUCT), "rows columns depth out out_step left left_step right right_step")
    CPU.multiply(fields, itemsize, _form(left), _form(right), scale, add)


def multiply_single(*arguments):
    _multiply(4, *arguments)


def multiply_double(*arguments):
    _multiply(8, *arguments)


def copy_straight(table, scale, out, source, add):
    fields = _fields(_records(table, tables.COPY), "rows columns out out_step source source_step")
    CPU.copy(fields, _form(out).itemsize, _form(source), scale, add)


copy_transposed = copy_straight


def eliminate(table, pivots, scratch, resolution, width):
    records = _records(table, tables.ELIMINATION)
    fields = _fields(records, "size most gram factor transform")
    _at(pivots, (len(records), width))[...] = CPU.eliminate(fields, records["floor"].copy(), resolution, width)


def solve_transforms(table, pivots, scratch, width):
    """The CPU's elimination has found them already."""


def reduce_rows(table, pivots, width):
    records = _records(table, tables.REDUCTION)
    fields = _fields(records, "rows columns matrix transform")
    _at(pivots, (len(records), width), np.int32)[...] = CPU.reduce_rows(fields, records["floor"].copy(), width)


def covariance(table, scales, pieces, nu, variance, axes, count, first, add):
    fields = _fields(_records(table, tables.COVARIANCE), "rows columns out out_step x x_step y y_step")
    pieces = _at(pieces, (count, PIECE_TERMS)) if pieces else None
    CPU.covariance(fields, Radial(nu, variance, _at(scales, axes), pieces, first), add)


def pack(packed, diagonal, matrix, size):
    _at(packed, size * (size + 1) // 2)[...] = CPU.pack(_at(matrix, (size, size)))
    if diagonal:
        _at(diagonal, size)[...] = _at(matrix, (size, size)).diagonal()


def unpack(matrix, packed, size, single, mirrored):
    lower = CPU.unpack(_at(packed, size * (size + 1) // 2), size)
    _at(matrix, (size, size), _real(single))[...] = lower + np.tril(lower, -1).T if mirrored else lower


def squared_norms(norms, rows, count, length, single):
    _at(norms, count)[...] = CPU.squared_norms(_at(rows, (count, length), _real(single)))

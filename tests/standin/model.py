"""What each kernel computes, by way of the CPU's primitives: fast, and with no need of a compiler."""

import ctypes

import numpy as np

from tlrdask.backends.cpu import BACKEND as CPU
from tlrdask.backends.cuda import tables
from tlrdask.backends.interface import Form


def _at(address, shape, dtype=np.float64):
    nbytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * nbytes).from_address(address) if nbytes else b"", dtype).reshape(shape)


def _records(table, kind):
    uploaded, count = np.frombuffer(table, np.int64, 2).tolist()
    return _at(uploaded, count, kind) if uploaded else np.frombuffer(table, kind, count, 16)


def _fields(records, names):
    return np.array([records[name] for name in names.split()], np.int64)


def _form(bits):
    return Form(4 if bits & 1 else 8, bool(bits & 2))


def _real(single):
    return np.float32 if single else np.float64


def _multiply(itemsize, table, scale, left, right, add):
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


def eliminate(table, pivots, remainders, resolution, width):
    records = _records(table, tables.ELIMINATION)
    fields = _fields(records, "size most gram factor transform")
    _at(pivots, (len(records), width))[...] = CPU.eliminate(fields, records["floor"].copy(), resolution, width)


def pack(packed, diagonal, matrix, size):
    _at(packed, size * (size + 1) // 2)[...] = CPU.pack(_at(matrix, (size, size)))
    if diagonal:
        _at(diagonal, size)[...] = _at(matrix, (size, size)).diagonal()


def unpack(matrix, packed, size, single, mirrored):
    lower = CPU.unpack(_at(packed, size * (size + 1) // 2), size)
    _at(matrix, (size, size), _real(single))[...] = lower + np.tril(lower, -1).T if mirrored else lower


def squared_norms(norms, rows, count, length, single):
    _at(norms, count)[...] = CPU.squared_norms(_at(rows, (count, length), _real(single)))

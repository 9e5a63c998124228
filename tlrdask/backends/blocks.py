"""Marshalling: batches of matrices of differing sizes, described by integers, and the primitives that take them.

Nothing here touches an entry or loops over a batch. Slicing and transposing are arithmetic on addresses.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tlrdask.backends import Array, Backend, backend_of, checking
from tlrdask.backends.interface import HINTS, Form, Radial

Sizes: TypeAlias = Any
"""An integer for each block, or what broadcasts to that."""
Selection: TypeAlias = Any
"""Positions, a mask or `ALL`."""

ALL = slice(None)
_INTEGER = np.dtype(np.int64)
SINGLE, DOUBLE = 4, 8
DTYPES: dict[int, np.dtype] = {SINGLE: np.dtype(np.float32), DOUBLE: np.dtype(np.float64)}
_FORMS = {itemsize: (Form(itemsize, False), Form(itemsize, True)) for itemsize in DTYPES}


class _Tally(threading.local):
    flops = 0.0


tally = _Tally()
"""What this thread's products have cost so far."""


class Blocks:
    """Matrices anywhere in one device's memory, which ``owner`` keeps alive. The first axis of a batch is its tiles."""

    __slots__ = ("address", "backend", "columns", "itemsize", "owner", "rows", "step", "transposed")

    def __init__(
        self,
        backend: Backend,
        itemsize: int,
        address: Sizes,
        rows: Sizes,
        columns: Sizes,
        step: Sizes,
        owner: Any,
        transposed: bool = False,
    ) -> None:
        self.backend, self.itemsize, self.address, self.rows = backend, itemsize, address, rows
        self.columns, self.step, self.owner, self.transposed = columns, step, owner, transposed

    @classmethod
    def empty(cls, backend: Backend, rows: Sizes, columns: Sizes, itemsize: int = DOUBLE) -> Blocks:
        """New blocks, one behind the other without gaps."""
        nbytes = rows * (columns * itemsize)
        ends = (
            np.add.accumulate(nbytes) if nbytes.ndim == 1 else np.add.accumulate(nbytes.ravel()).reshape(nbytes.shape)
        )
        owner, address = backend.allocate(ends.item(-1) if ends.size else 0)
        return cls(backend, itemsize, ends - nbytes + address, rows, columns, columns, owner)

    @classmethod
    def matrix(cls, backend: Backend, rows: int, columns: int, itemsize: int = DOUBLE) -> Blocks:
        """One new block."""
        owner, address = backend.allocate(int(rows * columns * itemsize))
        return cls(backend, itemsize, address, rows, columns, columns, owner)

    @classmethod
    def of(cls, array: Array, backend: Backend | None = None) -> Blocks:
        """A C-ordered matrix as one block, or the matrices along an array's first axis as a batch."""
        if not array.flags.c_contiguous:
            raise ValueError("blocks are cut from C-ordered arrays")
        backend, (rows, columns), itemsize = backend or backend_of(array), array.shape[-2:], array.dtype.itemsize
        address = backend.address(array)
        if array.ndim == 3:
            address = address + np.arange(len(array)) * (rows * columns * itemsize)
        return cls(backend, itemsize, address, rows, columns, columns, array)

    def _with(self, address: Sizes, rows: Sizes, columns: Sizes, step: Sizes) -> Blocks:
        return Blocks(self.backend, self.itemsize, address, rows, columns, step, self.owner, self.transposed)

    @property
    def T(self) -> Blocks:
        flag = not self.transposed
        return Blocks(self.backend, self.itemsize, self.address, self.columns, self.rows, self.step, self.owner, flag)

    @property
    def nbytes(self) -> int:
        return int((self.rows * self.columns + np.zeros_like(self.address)).sum()) * self.itemsize

    def __getitem__(self, tiles: Selection) -> Blocks:
        if tiles is ALL:
            return self
        axes, sizes = self.address.ndim, (self.rows, self.columns, self.step)
        # Sizes with fewer axes are the same for every tile.
        chosen = self._with(self.address[tiles], *[x[tiles] if getattr(x, "ndim", 0) == axes else x for x in sizes])
        if type(self.owner) is _Owners:
            chosen.owner = _Owners(self.owner.of_tiles[tiles])
        return chosen

    def replaced(self, tiles: Selection, other: Blocks) -> Blocks:
        """This batch with other blocks for some tiles. Memory is let go once no tile lies in it."""
        if tiles is ALL:
            return other
        fields = [np.empty(self.address.shape, np.int64) for _ in range(4)]
        for field, name in zip(fields, ("address", "rows", "columns", "step"), strict=True):
            field[...] = getattr(self, name)
            field[tiles] = getattr(other, name)
        owners = np.empty(len(self.address), object)
        owners[...] = _by_tile(self.owner)
        owners[tiles] = _by_tile(other.owner)
        merged = self._with(*fields)
        merged.owner = _Owners(owners)
        return merged

    def like(self, itemsize: int | None = None) -> Blocks:
        """New blocks of these sizes."""
        return Blocks.empty(self.backend, self.rows, self.columns, itemsize or self.itemsize)

    def none_for(self, tiles: int) -> Blocks:
        """Empty blocks, in a batch like this one."""
        return Blocks(self.backend, self.itemsize, np.zeros((tiles, *self.address.shape[1:]), np.int64), 0, 0, 0, None)

    def top(self, count: Sizes) -> Blocks:
        return self._with(self.address, count, self.columns, self.step)

    def row_range(self, start: Sizes, count: Sizes) -> Blocks:
        """Of each block. One block gives a batch, if the ranges are many."""
        stride = self.itemsize if self.transposed else self.step * self.itemsize
        return self._with(self.address + start * stride, count, self.columns, self.step)

    def column_range(self, start: Sizes, count: Sizes) -> Blocks:
        stride = self.step * self.itemsize if self.transposed else self.itemsize
        return self._with(self.address + start * stride, self.rows, count, self.step)

    def cut(self, starts: np.ndarray, counts: np.ndarray) -> Blocks:
        """Several ranges of each block's rows, along a second axis of the batch."""
        address, columns, step = [
            x[:, None] if type(x) is np.ndarray else x for x in (self.address, self.columns, self.step)
        ]
        return self._with(address, counts, columns, step).row_range(starts, counts)

    def upside_down(self) -> Blocks:
        last = self.address + (self.rows - 1) * (self.step * self.itemsize)
        return self._with(last, self.rows, self.columns, -self.step)

    def each_row(self) -> Blocks:
        """Every row as a block of its own. The blocks have one width and one step."""
        counts = self.rows
        stride, ends = largest(self.step) * self.itemsize, np.add.accumulate(counts)
        address = (self.address - (ends - counts) * stride).repeat(counts)
        address += np.arange(len(address)) * stride
        width = largest(self.columns)
        return Blocks(self.backend, self.itemsize, address, 1, width, width, [self.owner])

    def stacked(self, itemsize: int | None = None) -> Array:
        """A copy of blocks of one width, as one stack."""
        rows = self.rows if type(self.rows) is np.ndarray else np.full(len(self.address), self.rows)
        ends, width = np.add.accumulate(rows), largest(self.columns)
        stack = self.backend.empty((int(ends[-1]) if len(ends) else 0, width), DTYPES[itemsize or self.itemsize])
        copy(Blocks.of(stack, self.backend).row_range(ends - rows, rows), self)
        return stack

    def arrays(self) -> Iterator[Array]:
        """One that tells the device, for those who ask where a result lies."""
        yield self.backend.xp.empty(0)

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses mean nothing elsewhere, so the entries travel without gaps.
        rows, columns = (np.array(np.broadcast_to(x, self.address.shape)) for x in (self.rows, self.columns))
        # By way of float64, since a copy into float32 rounds the tiniest entries.
        entries = self.backend.empty((int((rows * columns).sum()),), DTYPES[DOUBLE])
        copy(_packed(entries, rows, columns), self)
        return _packed, (entries.astype(DTYPES[self.itemsize], copy=False), rows, columns)


class _Owners(NamedTuple):
    of_tiles: np.ndarray


def largest(sizes: Sizes) -> int:
    """Several times faster than `numpy.max`, on arrays this short."""
    if type(sizes) is not np.ndarray:
        return sizes
    return sizes.item(sizes.argmax()) if sizes.size else 0


def _by_tile(owner: Any) -> np.ndarray:
    if type(owner) is _Owners:
        return owner.of_tiles
    one = np.empty(1, object)
    one[0] = [owner]
    return one


def _packed(entries: Array, rows: np.ndarray, columns: np.ndarray) -> Blocks:
    backend, itemsize, sizes = backend_of(entries), entries.dtype.itemsize, rows * columns
    address = backend.address(entries) + (np.cumsum(sizes).reshape(sizes.shape) - sizes) * itemsize
    return Blocks(backend, itemsize, address, rows, columns, columns, entries)


def _table(like: Sizes, *fields: Sizes) -> np.ndarray:
    table = np.empty((len(fields), *(like.shape if type(like) is np.ndarray else (1,))), _INTEGER)
    for at, field in enumerate(fields):
        table[at] = field
    return table if table.ndim == 2 else table.reshape(len(fields), -1)


def multiply(out: Blocks, left: Blocks, right: Blocks, scale: float = 1.0, *, add: bool = False) -> Blocks:
    """out = scale · left right, or out += that, in out's precision. The operands give the sizes."""
    if out.transposed:
        return multiply(out.T, right.T, left.T, scale, add=add).T
    sizes = left.rows, right.columns, left.columns
    if checking.IS_ON:
        checking.check("multiply", out, sizes[:2], [left, right], (left.columns, right.rows))
    table = _table(out.address, *sizes, out.address, out.step, left.address, left.step, right.address, right.step)
    forms = _FORMS[left.itemsize][left.transposed], _FORMS[right.itemsize][right.transposed]
    tally.flops += out.backend.multiply(table, out.itemsize, *forms, scale, add)
    return out


def product(left: Blocks, right: Blocks, itemsize: int = DOUBLE) -> Blocks:
    """left right, as new blocks. Left's rows or right's columns are given block by block."""
    return multiply(Blocks.empty(left.backend, left.rows, right.columns, itemsize), left, right)


def copy(out: Blocks, source: Blocks, scale: float = 1.0, *, add: bool = False) -> Blocks:
    """out = scale · source, or out += that. The source gives the sizes."""
    if out.transposed:
        return copy(out.T, source.T, scale, add=add).T
    if checking.IS_ON:
        checking.check("copy", out, (source.rows, source.columns), [source])
    table = _table(out.address, source.rows, source.columns, out.address, out.step, source.address, source.step)
    out.backend.copy(table, out.itemsize, _FORMS[source.itemsize][source.transposed], scale, add)
    return out


class Elimination(NamedTuple):
    """Of the Gram matrix of some rows X: the rows of W = ``transform`` X are orthonormal, and X ≈ ``factor``ᵀ W."""

    factor: Blocks
    transform: Blocks
    pivots: Array
    """(tiles, most rows), on the device: the squared norm of what each row added to the span, or zero."""


def eliminate(
    rows: Blocks, floors: Sizes, resolution: float = 0.0, most: Sizes = None, metric: Blocks | None = None
) -> Elimination:
    """Pivoted Cholesky of each block's Gram matrix, down to pivots of ``floors``, or ``resolution`` times the first.

    With ``metric``, the rows are coefficients of vectors that have that Gram matrix.
    """
    backend, size = rows.backend, rows.rows
    gram = product(rows if metric is None else product(rows, metric), rows.T)
    factor, transform = gram.like(), gram.like()
    table = _table(size, size, size if most is None else most, gram.address, factor.address, transform.address)
    limits = np.empty(len(size))
    limits[:] = floors
    return Elimination(factor, transform, backend.eliminate(table, limits, resolution, max(1, largest(size))))


def reduce_rows(rows: Blocks, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray, Blocks]:
    """Gaussian elimination of new blocks, in place: the ranks, pivots and transforms of `Backend.reduce_rows`."""
    transform = Blocks.empty(rows.backend, rows.rows, rows.rows)
    table = _table(rows.address, rows.rows, rows.columns, rows.address, transform.address)
    found = rows.backend.reduce_rows(table, floors, 1 + largest(rows.rows) + HINTS)
    return found[:, 0].copy(), found[:, 1:], transform


def covariance(out: Blocks, x: Blocks, y: Blocks, radial: Radial, *, add: int = 0) -> None:
    """out = the covariances between the columns of x and those of y, or += or *= that. The points give the sizes."""
    if checking.IS_ON:
        checking.check("covariance", out, (x.columns, y.columns), [x, y], (x.rows, y.rows))
    table = _table(out.address, x.columns, y.columns, out.address, out.step, x.address, x.step, y.address, y.step)
    out.backend.covariance(table, radial, add)

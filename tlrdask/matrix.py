"""The compressed matrix."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.tokenize import tokenize

from tlrdask.backends import Array
from tlrdask.collection import checks
from tlrdask.collection.base import Collection
from tlrdask.collection.config import Config
from tlrdask.collection.dispatch import calls_in_dask, warn_of_dense
from tlrdask.collection.header import Header, LocalPanels, Recipe
from tlrdask.collection.indexing import select
from tlrdask.collection.operands import Operand
from tlrdask.collection.reordering import in_one_order
from tlrdask.collection.specs import choose_specs, compress_spec
from tlrdask.graph import arithmetic, product
from tlrdask.graph.expand import expand
from tlrdask.graph.layer import cyclic_groups
from tlrdask.linalg.arithmetic import added, conjugated, scaled, unflipped, with_diagonal_added, with_exact_added
from tlrdask.linalg.products import MULTIPLY
from tlrdask.tiles.form import Form
from tlrdask.tiles.panel import MatrixColumn, MatrixPanel, by_half, swapped


class Matrix(Collection):
    """A matrix in tile low rank form. Make one with `from_kernel`, `from_array` or `from_function`.

    ``A + B``, ``A - B``, ``-A``, ``c * A`` and ``A / c`` are lazy matrices. A sum is recompressed, and needs operands
    from the same points, in the same tiles. Its ``tol`` is the sum of theirs, and that of a multiple is scaled with it.
    ``0 * A`` keeps the ``tol`` of ``A``, but adds none to a sum. ``A @ B`` is a lazy matrix too.

    It can be indexed, SciPy's iterative solvers take it, and so do a few of NumPy's functions: ``dot``, ``matmul``,
    ``trace``, ``diagonal``, ``linalg.solve`` and ``linalg.slogdet``. Others raise a `TypeError`.
    """

    _kind = "matrix"
    _linear_operation = MULTIPLY
    _make_groups = cyclic_groups
    _instead = "multiply with A @ x, or make it dense with A.to_dask_array()"
    _kept: tuple[str | None, Matrix] | None = None
    """What `matvec` has persisted, after the id of the client that holds it."""

    # Or Python would iterate by indexing, and expand the whole matrix row by row.
    __iter__ = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": None}

    @property
    def ndim(self) -> int:
        """2."""
        return 2

    @property
    def T(self) -> Matrix:
        """The transpose, without conjugation. It is in memory if the matrix is, and a symmetric matrix is its own."""
        form = self._header.form
        if form.is_plain or form.is_flipped:
            return self
        header = replace(self._header, form=form.T)
        transpose = functools.partial(_transposed, is_complex=form.is_complex)
        if not isinstance(self._data, LocalPanels):
            return _mapped(header, [transpose] * header.layout.tiles, [self], "transpose")
        summary = replace(self._data.summary, ranks=self._data.summary.ranks.T)
        header = replace(header, name=f"tlr-matrix-{tokenize(header.name, 'transpose')}")
        return Matrix(header, LocalPanels(tuple(map(transpose, self._data.panels)), summary))

    def __matmul__(self, x: Any) -> Array:
        """The product ``A @ x``. ``x @ A`` works too.

        Parameters
        ----------
        x : array of shape (n,), (n, m) or (..., n, m), or Matrix
            NumPy, CuPy or Dask, and real or complex. Two matrices must be square, and fit each other as for a sum.

        Returns
        -------
        array in the shape of x, or Matrix
            An array is lazy if A or x is, and in the chunks of x. A matrix is lazy, general and recompressed. Its
            ``tol`` is each operand's times the norm of the other's largest tile, added up.

        Raises
        ------
        TypeError, ValueError
            If x has another shape, or is not finite.
        """
        if isinstance(x, Matrix):
            return _product(*in_one_order(self._unflipped(), x._unflipped()))
        return self._operate(MULTIPLY, Operand.right_of_matmul("x", x, self.shape[1]))

    def __rmatmul__(self, x: Any) -> Array:
        return self._operate(MULTIPLY.T, Operand.of("x", x, self.shape[0], axis=-1))

    def dot(self, x: Any) -> Array:
        """The product, as `numpy.dot` gives it.

        Parameters
        ----------
        x : array
            As in ``A @ x``.

        Returns
        -------
        array
            ``A @ x``, but with the axis of A's rows first if x has more than two axes.
        """
        result = self @ x
        return result if result.ndim <= 2 else np.moveaxis(result, -2, 0)

    def matvec(self, x: Any) -> Array:
        """``A @ x`` at once, as SciPy's iterative solvers need it.

        The first call persists a lazy matrix, which then keeps its tiles for later calls.

        Parameters
        ----------
        x : array of shape (n,) or (n, m)
            Real or complex.

        Returns
        -------
        array in the shape of x
            In memory.
        """
        return self._ready()._evaluate(MULTIPLY, x)

    def rmatvec(self, x: Any) -> Array:
        """``A.T @ x`` at once. A complex matrix is also conjugated, as SciPy expects.

        Parameters
        ----------
        x : array
            As in `matvec`.

        Returns
        -------
        array in the shape of x
        """
        return self._ready()._evaluate(MULTIPLY.H, x)

    def _ready(self) -> Matrix:
        if isinstance(self._data, LocalPanels):
            return self
        client_id = getattr(getattr(get_scheduler(), "__self__", None), "id", None)
        if self._kept is None or self._kept[0] != client_id:
            self._kept = client_id, self.persist()
        return self._kept[1]

    def __getitem__(self, key: Any) -> Any:
        """Some entries, expanded from the tiles: ``A[i]``, ``A[i, j]``, ``A[:9, 5:]``, ``A[np.ix_(rows, columns)]``.

        Parameters
        ----------
        key : int, slice, list or mask, or a pair of them
            In the user's order, and read as by NumPy.

        Returns
        -------
        numpy.ndarray, numpy.float64 or dask.array.Array
            Lazy if the matrix is.

        Raises
        ------
        IndexError
            If an index is out of range, or the key is two lists, which NumPy would pair entry by entry.
        MemoryError
            If the matrix is in memory, and the entries would not fit there.
        """
        chosen = select(key, self.shape)
        if isinstance(self._data, LocalPanels):
            checks.dense_size((len(chosen.rows), len(chosen.columns)), "Index A.to_dask_array(), which is lazy.")
        return _lazy_unless_local(self._expand(chosen.rows, chosen.columns), self)[chosen.squeeze]

    def _expand(self, rows: np.ndarray, columns: np.ndarray) -> da.Array:
        lazy, layout, form = self._lazy(), self._header.layout, self._header.form
        positions = np.argsort(self._header.permutation)
        i = positions[form.span(layout, 0).start + rows]
        j = positions[form.span(layout, 1).start + columns]
        real = expand(lazy, layout, i, j)
        return real + _imaginary_unit(form) * expand(lazy, layout, i + 1, j) if form.is_complex else real

    def _unflipped(self) -> Matrix:
        """A complex symmetric matrix as a general one, and any other as it is."""
        header = self._header
        if not header.form.is_flipped:
            return self
        header = replace(header, form=header.form.unflipped)
        return _mapped(header, [unflipped] * header.layout.tiles, [self], "unflip")

    def __add__(self, other: Matrix) -> Matrix:
        return self._sum(other, 1.0)

    def __sub__(self, other: Matrix) -> Matrix:
        return self._sum(other, -1.0)

    def __radd__(self, other: Any) -> Matrix:
        # Python's sum starts from 0.
        return self if type(other) is int and other == 0 else self._sum(other, 1.0)

    def __rsub__(self, other: Any) -> Matrix:
        return (-self)._sum(other, 1.0)

    def __mul__(self, factor: float) -> Matrix:
        factor, header = _scalar(factor), self._header
        is_exact = header.is_exact or not (factor or header.form.block)
        header = replace(header, tol=header.tol and header.tol * (abs(factor) or 1.0), is_exact=is_exact)
        result = _derived(header, [functools.partial(scaled, factor=factor)] * header.layout.tiles, [self], factor)
        return _with_recipe(result, lambda matrix: matrix * factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Matrix:
        return self * (1 / _scalar(divisor))

    def __neg__(self) -> Matrix:
        return self * -1.0

    def _sum(self, other: Any, sign: float) -> Matrix:
        if not isinstance(other, Matrix):
            raise TypeError(
                f"a tlrdask matrix can be added only to another, not to {type(other).__name__}; compress an array with "
                "from_array, or use add_diagonal for a nugget"
            )
        first, second = in_one_order(self, other)
        if first._header.form.is_flipped != second._header.form.is_flipped:
            first, second = first._unflipped(), second._unflipped()
        return _with_recipe(first._sum_in_order(second, sign), lambda one, two: one._sum(two, sign), self, other)

    def _sum_in_order(self, other: Matrix, sign: float) -> Matrix:
        header = _common_header(self, other)
        if self._header.is_exact or other._header.is_exact:
            inexact, exact = (self, sign * other) if other._header.is_exact else (sign * other, self)
            header = replace(inexact._header, device=header.device, form=header.form)
            return _derived(header, [with_exact_added] * header.layout.tiles, [inexact, exact], "exact")
        tols = self._header.tol, other._header.tol
        header = replace(header, tol=tols[0] and tols[1] and tols[0] + tols[1])
        spec, _ = choose_specs(header, method="sum", tol=None)
        return _derived(
            header, [functools.partial(added, spec, sign=sign)] * spec.layout.tiles, [self, other], spec, sign
        )

    def add_diagonal(self, values: Any) -> Matrix:
        """This matrix with values added to its diagonal. No tile is compressed again.

        Parameters
        ----------
        values : float or array_like
            One number, or one for each row in the user's order. They are real, and may be negative.

        Returns
        -------
        Matrix
            Lazy, with the same ``tol``. A default ``tol`` does not follow the new smallest eigenvalue.

        Raises
        ------
        ValueError
            If the values have another shape, or are not finite.

        Examples
        --------
        >>> import tlrdask as tlr
        >>> tlr.from_array([[2.0, 1.0], [1.0, 1.0]]).add_diagonal(0.5).diagonal().compute()
        array([2.5, 1.5])
        """
        header, values = self._header, checks.finite_on_host("values", values)
        _refuse_rectangular("add_diagonal", self)
        layout, n = header.layout, self.shape[0]
        if values.shape not in ((), (n,)):
            raise ValueError(f"values must be a number, or one for each of the {n} rows, not {values.shape}")
        ordered = np.broadcast_to(values, n)[header.permutation % n]
        if header.form.is_flipped:
            ordered[1::2] *= -1
        parts = [functools.partial(with_diagonal_added, values=ordered[layout.span(k)]) for k in range(layout.tiles)]
        result = _derived(header, parts, [self], "add_diagonal", ordered)
        return _with_recipe(result, functools.partial(Matrix.add_diagonal, values=values.copy()), self)

    def diagonal(self) -> Array:
        """The entries on the diagonal, in the user's order.

        Returns
        -------
        numpy.ndarray or dask.array.Array
            Of shape (n,), and lazy if the matrix is.
        """
        _refuse_rectangular("diagonal", self)
        n, form = self.shape[0], self._header.form
        values = arithmetic.diagonal(self._lazy(), self._header.permutation, form.is_complex)
        return _lazy_unless_local(values[:n] + _imaginary_unit(form) * values[n:] if form.is_complex else values, self)

    def to_dask_array(self) -> da.Array:
        """Expand the tiles, lazily.

        Returns
        -------
        dask.array.Array
            The dense matrix, in the user's order.
        """
        warn_of_dense(calls_in_dask())
        return self._expand(*map(np.arange, self.shape))


def trace(A: Matrix, B: Matrix) -> Any:
    """The trace of the product A B, which is not formed.

    Parameters
    ----------
    A, B : Matrix
        Made from the same points with the same ``tile_size``, or derived from such
        matrices by arithmetic or `Factor.inverse`.

    Returns
    -------
    numpy.float64 or dask.array.Array
        Lazy if either matrix is.

    Raises
    ------
    TypeError
        If either is no `Matrix`.
    ValueError
        If their sizes, tiles or orders differ.

    Examples
    --------
    >>> import tlrdask as tlr
    >>> A = tlr.from_array([[2.0, 1.0], [1.0, 1.0]])
    >>> float(tlr.trace(A, A))
    7.0
    """
    for matrix in (A, B):
        if not isinstance(matrix, Matrix):
            remedy = "pass its inverse()" if isinstance(matrix, Collection) else "compress it with from_array"
            raise TypeError(f"trace takes two tlrdask matrices, not a {type(matrix).__name__}; {remedy}")
        _refuse_rectangular("trace", matrix)
        if matrix._header.form.is_complex:
            raise TypeError("trace takes real matrices; for complex ones, use (A @ B).diagonal().sum()")
    first, second = in_one_order(A, B)
    device = _common_header(first, second).device
    return _lazy_unless_local(arithmetic.trace(first._lazy(), second._lazy(), device), A, B)


def _refuse_rectangular(what: str, matrix: Matrix) -> None:
    if matrix._header.form.block:
        raise ValueError(
            f"{what} needs a matrix with the same points for rows and columns, and this one was made with columns=; "
            "it can multiply arrays, and be indexed"
        )


def _imaginary_unit(form: Form) -> complex:
    """What the stored rows of the imaginary parts count as."""
    return -1j if form.is_flipped else 1j


def conjugate_panels(matrix: Matrix) -> Matrix:
    return _derived(matrix._header, [conjugated] * matrix._header.layout.tiles, [matrix], "conjugate")


def _transposed(column: MatrixColumn, *, is_complex: bool) -> MatrixColumn:
    return by_half(conjugated, swapped(column)) if is_complex else swapped(column)


def _product(first: Matrix, second: Matrix) -> Matrix:
    for matrix in (first, second):
        _refuse_rectangular("a product of two matrices", matrix)
    header = _common_header(first, second)
    spec = compress_spec(header.layout, header.device, None, Config.read())
    operands = first._lazy(), second._lazy()
    lazy = product.multiply(tokenize("product", [x.name for x in operands], spec), *operands, spec)
    form = replace(header.form, is_general=True)
    return Matrix(replace(header, name=lazy.name, tol=None, is_exact=False, form=form), lazy)


def _scalar(value: Any) -> float:
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if not isinstance(value, numbers.Real):
        raise TypeError(f"a matrix can be scaled only by a real number, not {type(value).__name__}; a product is A @ x")
    if not math.isfinite(value):
        raise ValueError(f"a matrix can be scaled only by a finite number, not {value}")
    return float(value)


def _common_header(first: Matrix, second: Matrix) -> Header:
    """Work on two matrices runs on a GPU if either does."""
    one, other = first._header, second._header
    if first.shape != second.shape:
        raise ValueError(f"the matrices have different shapes, {first.shape} and {second.shape}")
    if one.form.is_complex != other.form.is_complex:
        raise TypeError("one matrix is real and the other complex; build the real one from complex entries too")
    if one.form.block != other.form.block:
        raise ValueError("the matrices have other points for their rows and columns; build both with the same columns=")
    if one.layout != other.layout:
        raise ValueError(
            f"the matrices have different tiles, of {first.tile_size} and {second.tile_size} rows; "
            "build both with the same tile_size"
        )
    if not np.array_equal(one.permutation, other.permutation):
        raise ValueError(
            "the matrices have their rows in different orders; build both from the same points. from_function and "
            "from_array take points too, and a Rotated kernel orders the points by its angle. On large sets the order "
            "follows the kernel, unless tlrdask.ordering is 'kd' or 'coarse' in Dask's config."
        )
    form = one.form if one.form.is_general else other.form
    return replace(one if one.device == "cuda" else other, form=form)


def _derived(
    header: Header, functions: Sequence[Callable[..., MatrixPanel]], operands: Sequence[Matrix], *arguments: Any
) -> Matrix:
    """``functions`` take symmetric panels, and so each half of a general one."""
    return _mapped(header, [functools.partial(by_half, function) for function in functions], operands, *arguments)


def _mapped(
    header: Header, functions: Sequence[Callable[..., MatrixColumn]], operands: Sequence[Matrix], *arguments: Any
) -> Matrix:
    sources = [operand._lazy() for operand in operands]
    job = tokenize([source.name for source in sources], header.device, *arguments)
    lazy = arithmetic.map_panels(job, functions, sources, header.layout, header.device)
    return Matrix(replace(header, name=lazy.name), lazy)


def _with_recipe(result: Matrix, operation: Callable[..., Matrix], *operands: Matrix) -> Matrix:
    """So that a checkpoint or a later sum can ask for the result in another order."""
    recipes = [recipe for operand in operands if (recipe := operand._header.recipe)]
    if len(recipes) < len(operands):
        return result

    def make(**how: Any) -> Matrix:
        return operation(*(recipe.make(**how) for recipe in recipes))

    recipe = Recipe(make, has_free_tiles=False, is_derived=True, is_fixed=all(recipe.is_fixed for recipe in recipes))
    return Matrix(result._header.with_recipe(recipe), result._data)


def _lazy_unless_local(result: da.Array, *operands: Matrix) -> Any:
    return result.compute(scheduler="sync") if all(isinstance(x._data, LocalPanels) for x in operands) else result

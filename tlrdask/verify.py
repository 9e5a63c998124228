"""The error of a matrix or a factor against the entries that it was made from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tlrdask.backends import Array
from tlrdask.collection import checks
from tlrdask.collection.header import LocalPanels
from tlrdask.compress.general import EntrySource, FunctionEntries
from tlrdask.compress.sources import Source
from tlrdask.factor import Factor
from tlrdask.graph.probe import source_of
from tlrdask.graph.true_rows import true_product
from tlrdask.linalg.products import APPLY, MULTIPLY, Operation
from tlrdask.matrix import Matrix

_VECTORS = 4
_STEPS = 4


def true_error(
    A: Matrix,
    F: Factor | None = None,
    rows: int = 1024,
    entries: Callable[[np.ndarray, np.ndarray], Array] | None = None,
) -> float:
    """Estimate the 2-norm error of a matrix, or of its factor, against the true entries, at once.

    Some whole rows of the true matrix are evaluated, four times over, and compared with the compressed ones.

    Parameters
    ----------
    A : Matrix
        It tells where the entries come from. Given ``F``, it is not computed.
    F : Factor, optional
        A factor of ``A``, to be measured in its place. Any shift or repair counts as error.
    rows : int
        How many rows to compare. They are drawn at random, evenly from all tiles.
    entries : callable, optional
        The true entries, as in `from_function`. They must be given for a matrix that was loaded, unpickled or made by
        arithmetic, and for one that was computed from an array.

    Returns
    -------
    float
        About the 2-norm of the error in those rows, and never more. That of all n rows is larger, typically by up to
        √(n / rows). An error that lies in other rows alone is not seen.

    Raises
    ------
    TypeError, ValueError
        If the arguments are not a matrix and its factor, or the true entries are not known.

    Examples
    --------
    >>> A = tlr.problems.covariance(tlr.problems.grid(24, 24), tol=1e-6)
    >>> tlr.true_error(A, tlr.cholesky(A)) < 1e-5
    True
    """
    if not isinstance(A, Matrix) or not isinstance(F, Factor | None):
        raise TypeError(f"true_error takes a matrix and a factor, not {type(A).__name__} and {type(F).__name__}")
    if F is not None:
        F._check_is_factor_of(A)
    if A._header.form.block:
        raise ValueError("true_error does not take a matrix made with columns=; compare A[rows] with the kernel")
    n, rng = A._header.layout.n, np.random.default_rng(0)
    source, order = _source_and_order(A, entries)
    if F is not None and isinstance(source, EntrySource):
        # LU has undone any flip.
        source = replace(source, form=F._header.form)
    edges = np.linspace(0, n, min(n, checks.whole_number("rows", rows)) + 1).astype(np.int64)
    chosen = rng.integers(edges[:-1], edges[1:])
    measured, operation = (A.persist(), MULTIPLY) if F is None else (F.persist(), APPLY)
    measured = measured._as_real()

    def compressed_product(operation: Operation, positions: Any, x: np.ndarray) -> np.ndarray:
        vectors = np.zeros((n, x.shape[1]))
        vectors[order[positions]] = x
        return measured._evaluate(operation, vectors)[order]

    # Subspace iteration on the error E of the chosen rows: E x, then Eᵀ of that, and so on.
    block = rng.standard_normal((n, _VECTORS))
    for step in range(_STEPS):
        x = np.linalg.qr(block)[0]
        is_transposed = step % 2 == 1
        if is_transposed:
            compressed = compressed_product(operation.H, chosen, x)
        else:
            compressed = compressed_product(operation, slice(None), x)[chosen]
        block = true_product(source, A.device, chosen, x, transposed=is_transposed) - compressed
    return float(np.linalg.norm(block, 2))


def _source_and_order(A: Matrix, entries: Any) -> tuple[Source, np.ndarray]:
    header = A._header
    if entries is not None:
        if not callable(entries):
            raise TypeError("entries must be a function; for an array a, give lambda i, j: a[np.ix_(i, j)]")
        order = header.form.row_order(header.layout, header.permutation)
        return EntrySource(header.layout, FunctionEntries(entries), order, None, header.form), header.permutation
    if not isinstance(A._data, LocalPanels) and (source := source_of(A._data)) is not None:
        return source, header.permutation
    if header.recipe is None or header.recipe.is_derived:
        raise ValueError(
            "this matrix no longer knows its true entries: give entries=, a function of two arrays of indices that "
            "returns their block, such as lambda i, j: a[np.ix_(i, j)]"
        )
    return _source_and_order(header.recipe.make(tile_size=A.tile_size), None)

"""`cholesky`, `ldl` and `lu`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any, Literal

import dask
import numpy as np
from dask.tokenize import tokenize

from tlrdask.collection import checks
from tlrdask.collection.header import Header
from tlrdask.collection.sizing import check_task_count
from tlrdask.collection.specs import choose_specs
from tlrdask.compress.ordering import ORDERINGS
from tlrdask.errors import AccuracyWarning
from tlrdask.factor import CholeskyFactor, LDLFactor, LUFactor
from tlrdask.graph.checkpoint import count_checkpoint_tasks
from tlrdask.graph.factorize import factorize
from tlrdask.graph.layer import LazyPanels
from tlrdask.graph.probe import fingerprint, order_token, source_of
from tlrdask.linalg.spec import FactorSpec
from tlrdask.matrix import Matrix
from tlrdask.store.checkpoint import START_AFRESH, Checkpoint, check_checkpoint_path, open_checkpoint
from tlrdask.store.identity import earlier_default
from tlrdask.store.location import Location, PathLike, explaining
from tlrdask.store.nodes import verified
from tlrdask.store.root import parse_layout

_MUCH_LOOSER = 10.0


def cholesky(
    A: Matrix,
    tol: float | None = None,
    pivot: Literal["frobenius", "spectral"] | None = None,
    shift: float | Literal["auto"] = 0.0,
    compensate: bool = False,
    seed: int | np.random.Generator = 0,
    checkpoint: PathLike | None = None,
) -> CholeskyFactor:
    """The lazy Cholesky factor of a positive definite matrix.

    Parameters
    ----------
    A : Matrix
        Lazy, persisted or computed. A complex one must be Hermitian.
    tol : float, optional
        The absolute 2-norm error allowed in each tile; by default, A's. A looser one gives a preconditioner.
    pivot : {None, "frobenius", "spectral"}
        Take next the tile row whose updated diagonal tile is largest in this norm. The spectral one comes from
        power iteration.
    shift : float or "auto"
        Added to the diagonal. "auto" is a few ``tol``, enough for any semidefinite matrix.
    compensate : bool
        Add the paper's Schur compensation to each diagonal tile.
    seed : int or numpy.random.Generator
        Of the random samples. The same seed gives the same factor on the same resources.
    checkpoint : str or path, optional
        A folder or an fsspec URL. Finished columns are written there, and the same call resumes from them. The call
        itself then samples the matrix.

    Returns
    -------
    CholeskyFactor

    Raises
    ------
    NotPositiveDefiniteError
        When it is computed, if a diagonal tile is indefinite by more than compression explains.
    StoreError
        If the checkpoint is damaged, or is of another matrix or other settings.
    TypeError, ValueError
        If A is no `Matrix`, an option is out of range, or the graph would have over a million tasks.

    Warns
    -----
    AccuracyWarning
        When it is computed, if a slightly indefinite diagonal tile was repaired.

    Examples
    --------
    >>> F = tlr.cholesky(tlr.from_array([[4.0, 2.0], [2.0, 2.0]])).compute()
    >>> F.solve([6.0, 4.0])
    array([1., 1.])
    """
    if pivot not in (None, "frobenius", "spectral"):
        raise ValueError(f"pivot must be None, 'frobenius' or 'spectral', not {pivot!r}")
    if isinstance(shift, str) and shift != "auto":
        raise ValueError(f"shift must be a number or 'auto', not {shift!r}")
    if shift != "auto":
        shift = checks.positive_number("shift", shift, or_zero=True)
    options = {"pivot": pivot, "shift": shift, "compensate": bool(compensate)}
    return CholeskyFactor(*_factorize(A, "cholesky", tol, seed, checkpoint, **options))


def ldl(
    A: Matrix, tol: float | None = None, seed: int | np.random.Generator = 0, checkpoint: PathLike | None = None
) -> LDLFactor:
    """The lazy LDLᵀ factor of a symmetric matrix, with Bunch-Kaufman pivoting inside its diagonal tiles.

    Parameters
    ----------
    A : Matrix
        It may be indefinite, and a complex one Hermitian or symmetric. Order a saddle-point matrix so that its zero
        block comes last.
    tol, seed, checkpoint : optional
        As in `cholesky`.

    Returns
    -------
    LDLFactor

    Raises
    ------
    numpy.linalg.LinAlgError
        When it is computed, at a singular diagonal tile or large growth: there is no pivoting between tiles.
    StoreError, TypeError, ValueError
        As in `cholesky`.

    Warns
    -----
    AccuracyWarning
        When it is computed, if a pivot is below ``tol`` or the rounding from growth is above it.

    Examples
    --------
    >>> F = tlr.ldl(tlr.from_array([[1.0, 2.0], [2.0, 1.0]])).compute()
    >>> [int(count) for count in F.inertia()]
    [1, 1, 0]
    """
    return LDLFactor(*_factorize(A, "ldl", tol, seed, checkpoint))


def lu(
    A: Matrix, tol: float | None = None, seed: int | np.random.Generator = 0, checkpoint: PathLike | None = None
) -> LUFactor:
    """The lazy LU factor of a square matrix, with partial pivoting inside its diagonal tiles.

    Parameters
    ----------
    A : Matrix
        Real or complex. A symmetric or Hermitian one takes half the time and memory with `cholesky` or `ldl`.
    tol, seed, checkpoint : optional
        As in `cholesky`.

    Returns
    -------
    LUFactor

    Raises
    ------
    numpy.linalg.LinAlgError
        When it is computed, at a singular diagonal tile or large growth: there is no pivoting between tiles.
    StoreError, TypeError, ValueError
        As in `cholesky`.

    Warns
    -----
    AccuracyWarning
        When it is computed, if a pivot is below ``tol`` or the rounding from growth is above it.

    Examples
    --------
    >>> F = tlr.lu(tlr.from_array([[0.0, 2.0], [1.0, 1.0]], symmetric=False)).compute()
    >>> F.solve([4.0, 3.0])
    array([1., 2.])
    """
    return LUFactor(*_factorize(A, "lu", tol, seed, checkpoint))


def _factorize(
    matrix: Matrix, method: Literal["cholesky", "ldl", "lu"], tol: Any, seed: Any, path: PathLike | None, **options: Any
) -> tuple[Header, LazyPanels]:
    if not isinstance(matrix, Matrix):
        raise TypeError(
            f"{method} takes a tlrdask matrix, not {type(matrix).__name__}; "
            "make one with from_kernel, from_array or from_function"
        )
    form = matrix._header.form
    if form.block:
        raise ValueError(
            f"{method} needs the same points for rows and columns, and this matrix was made with columns=. Build a "
            "square one with from_function and symmetric=False, or use scipy.sparse.linalg.lsqr."
        )
    if form.is_general and method != "lu":
        raise ValueError(f"{method} needs a symmetric or Hermitian matrix, and this one is a general one; use lu")
    if form.is_flipped and method == "cholesky":
        raise ValueError("cholesky needs a Hermitian matrix, and this complex one is symmetric instead; use ldl")
    if method == "lu":
        matrix, form = matrix._unflipped(), form.unflipped
    matrix = matrix if path is None else _in_tiles_of(Location.of(path), matrix)
    header, seed = matrix._header, checks.seed(seed)
    spec, shape = choose_specs(header, method=method, tol=checks.tolerance(tol) or header.tol, seed=seed, **options)
    shards = shape.shards
    writing = 0 if path is None else count_checkpoint_tasks(shards, shape.groups)
    halves = 2 if method == "lu" else 1
    check_task_count(halves * (shape.count_tasks(is_pivoted=bool(spec.pivot)) + writing), header.layout, shards)
    source, spec, checkpoint = (matrix._lazy(), spec, None) if path is None else _with_checkpoint(matrix, spec, path)
    label = f"{method}, {matrix.shape[0]:,} rows"
    job = tokenize(source.name, spec, shape, checkpoint and checkpoint.token)
    lazy = factorize(job, source, spec, shape, label, checkpoint)
    form = replace(form, is_general=method == "lu")
    return replace(header, name=lazy.name, tol=spec.tol, pivot=spec.pivot, is_exact=False, form=form), lazy


def _in_tiles_of(store: Location, matrix: Matrix) -> Matrix:
    """A checkpoint keeps the order that it was begun in, and its tiles unless the user has asked for others."""
    recipe, layout = matrix._header.recipe, matrix._header.layout
    if recipe is None or (attributes := check_checkpoint_path(store)) is None:
        return matrix
    with explaining(store, START_AFRESH):
        fields = verified(attributes)
        stored, order = parse_layout(fields), fields.child("tokens").values.get("order")
    is_same = stored == layout and order == order_token(matrix._header.permutation)
    if is_same or stored.n != layout.n or (stored != layout and not recipe.has_free_tiles):
        return matrix
    for ordering in ("auto", *ORDERINGS):
        with dask.config.set({"tlrdask.ordering": ordering}):
            remade = recipe.make(tile_size=stored.tile_size)
        if order == order_token(remade._header.permutation):
            break
    return remade


def _with_checkpoint(matrix: Matrix, spec: FactorSpec, path: PathLike) -> tuple[LazyPanels, FactorSpec, Checkpoint]:
    store = Location.of(path)
    attributes = check_checkpoint_path(store)
    if source_of(matrix._lazy()) is None:
        # Such a matrix can be probed only once it is built, and it should not be built twice.
        matrix = matrix.persist()
    lazy = matrix._lazy()
    found = fingerprint(lazy, spec.layout, spec.device, matrix._header.permutation)
    earlier = None
    if attributes is not None and matrix._header.tol is None:
        with explaining(store, START_AFRESH):
            earlier = earlier_default(verified(attributes), found)
    if earlier is None:
        return lazy, spec, open_checkpoint(store, spec, found)
    spec = replace(spec, tol=spec.tol or earlier)
    checkpoint = open_checkpoint(store, spec, replace(found, tol=earlier))
    if earlier > _MUCH_LOOSER * found.tol:
        warnings.warn(
            f"{store} was begun with a default tol of {earlier:.3g} and is resumed with it, but this matrix calls for "
            f"{found.tol:.3g}, so results may be inaccurate. {START_AFRESH}",
            AccuracyWarning,
            stacklevel=4,
        )
    return lazy, spec, checkpoint

"""`cholesky` and `ldl`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any, Literal

from dask.tokenize import tokenize

from tlrdask.collection import checks
from tlrdask.collection.header import Header
from tlrdask.collection.sizing import check_task_count
from tlrdask.collection.specs import choose_specs
from tlrdask.errors import AccuracyWarning
from tlrdask.factor import CholeskyFactor, LDLFactor
from tlrdask.graph.checkpoint import count_checkpoint_tasks
from tlrdask.graph.factorize import factorize
from tlrdask.graph.layer import LazyPanels
from tlrdask.graph.probe import fingerprint, source_of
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
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> CholeskyFactor:
    """The lazy Cholesky factor of a positive definite matrix, each tile within ``tol`` (by default, A's).

    ``shift`` is added to the diagonal; "auto" is a few ``tol``, enough for any semidefinite matrix. ``compensate`` adds
    the paper's Schur compensation. ``pivot`` takes next the tile row whose diagonal tile is largest in that norm.
    A diagonal tile that is indefinite by no more than compression explains is repaired, with a warning; a worse one
    raises `NotPositiveDefiniteError`.

    With ``checkpoint``, a path or an fsspec URL, finished columns are written there as the run goes, and the same call
    resumes from them later. The call itself then samples the matrix, and refuses a checkpoint of anything else.
    """
    if pivot not in (None, "frobenius", "spectral"):
        raise ValueError(f"pivot must be None, 'frobenius' or 'spectral', not {pivot!r}")
    if isinstance(shift, str) and shift != "auto":
        raise ValueError(f"shift must be a number or 'auto', not {shift!r}")
    if shift != "auto":
        shift = checks.positive_number("shift", shift, or_zero=True)
    options = {"pivot": pivot, "shift": shift, "compensate": bool(compensate)}
    return CholeskyFactor(*_factorize(A, "cholesky", tol, seed, checkpoint, **options))


def ldl(A: Matrix, tol: float | None = None, seed: int = 0, checkpoint: PathLike | None = None) -> LDLFactor:
    """The lazy LDLᵀ factor of a symmetric matrix, with Bunch-Kaufman pivoting inside its diagonal tiles.

    There is no pivoting between tiles: a singular diagonal tile, or large growth, raises `numpy.linalg.LinAlgError`.
    ``checkpoint`` is as in `cholesky`.
    """
    return LDLFactor(*_factorize(A, "ldl", tol, seed, checkpoint))


def _factorize(
    matrix: Matrix, method: Literal["cholesky", "ldl"], tol: Any, seed: Any, path: PathLike | None, **options: Any
) -> tuple[Header, LazyPanels]:
    if not isinstance(matrix, Matrix):
        raise TypeError(
            f"{method} takes a tlrdask matrix, not {type(matrix).__name__}; "
            "make one with from_kernel, from_array or from_function"
        )
    matrix = matrix if path is None else _in_tiles_of(Location.of(path), matrix)
    header, seed = matrix._header, checks.whole_number("seed", seed, least=0)
    spec, shape = choose_specs(header, method=method, tol=checks.tolerance(tol) or header.tol, seed=seed, **options)
    shards = shape.shards
    writing = 0 if path is None else count_checkpoint_tasks(shards, shape.groups)
    check_task_count(shape.count_tasks(spec) + writing, header.layout, shards)
    source, spec, checkpoint = (matrix._lazy(), spec, None) if path is None else _with_checkpoint(matrix, spec, path)
    label = f"{method}, {header.layout.n:,} rows"
    job = tokenize(source.name, spec, shape, checkpoint and checkpoint.token)
    lazy = factorize(job, source, spec, shape, label, checkpoint)
    return replace(header, name=lazy.name, tol=spec.tol, pivot=spec.pivot), lazy


def _in_tiles_of(store: Location, matrix: Matrix) -> Matrix:
    """A checkpoint that was begun on other resources keeps its tiles, unless the user has asked for others."""
    recipe, layout = matrix._header.recipe, matrix._header.layout
    if recipe is None or (attributes := check_checkpoint_path(store)) is None:
        return matrix
    with explaining(store, START_AFRESH):
        stored = parse_layout(verified(attributes))
    return recipe.make(tile_size=stored.tile_size) if stored.n == layout.n and stored != layout else matrix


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

"""`cholesky` and `ldl`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

from dask.tokenize import tokenize

from tlrdask import checks
from tlrdask.collection import Header
from tlrdask.config import Config
from tlrdask.factor import CholeskyFactor, LDLFactor
from tlrdask.graph.factorize import Shape, factorize
from tlrdask.graph.layer import Pieces
from tlrdask.matrix import Matrix
from tlrdask.sizing import Resources, check_task_count, choose_shards
from tlrdask.tiles.plan import Plan


def cholesky(
    A: Matrix,
    tol: float | None = None,
    pivot: Literal["frobenius", "spectral"] | None = None,
    shift: float | Literal["auto"] = 0.0,
    compensate: bool = False,
    seed: int = 0,
) -> CholeskyFactor:
    """The lazy Cholesky factor of a positive definite matrix, each tile within ``tol`` (by default, A's).

    ``shift`` is added to the diagonal; "auto" is a few ``tol``, enough for any semidefinite matrix. ``compensate`` adds
    the paper's Schur compensation. ``pivot`` takes next the tile row whose diagonal tile is largest in that norm.
    A diagonal tile that is indefinite by no more than compression explains is repaired, with a warning; a worse one
    raises `NotPositiveDefiniteError`.
    """
    if pivot not in (None, "frobenius", "spectral"):
        raise ValueError(f"pivot must be None, 'frobenius' or 'spectral', not {pivot!r}")
    if isinstance(shift, str) and shift != "auto":
        raise ValueError(f"shift must be a number or 'auto', not {shift!r}")
    if shift != "auto":
        shift = checks.positive_number("shift", shift, or_zero=True)
    return CholeskyFactor(*_factorize(A, "cholesky", tol, seed, pivot=pivot, shift=shift, compensate=bool(compensate)))


def ldl(A: Matrix, tol: float | None = None, seed: int = 0) -> LDLFactor:
    """The lazy LDLᵀ factor of a symmetric matrix, with Bunch-Kaufman pivoting inside its diagonal tiles.

    There is no pivoting between tiles: a singular diagonal tile, or large growth, raises `numpy.linalg.LinAlgError`.
    """
    return LDLFactor(*_factorize(A, "ldl", tol, seed, pivot=None, shift=0.0, compensate=False))


def _factorize(
    matrix: Matrix, method: Literal["cholesky", "ldl"], tol: Any, seed: Any, **options: Any
) -> tuple[Header, Pieces]:
    if not isinstance(matrix, Matrix):
        raise TypeError(
            f"{method} takes a tlrdask matrix, not {type(matrix).__name__}; "
            "make one with from_kernel, from_array or from_function"
        )
    config, resources, header = Config.read(), Resources.find(), matrix._header
    plan = Plan(
        layout=header.layout,
        device=header.device,
        method=method,
        tol=checks.tolerance(tol) or header.tol,
        seed=checks.whole_number("seed", seed, least=0),
        mixed=config.precision == "mixed",
        workspace=config.workspace_on(header.device),
        block_size=max(config.block_size or 16, 8),
        rebatch=config.rebatch,
        **options,
    )
    shards = min(config.shards or choose_shards(header.layout, resources), header.layout.tiles)
    shape = Shape(shards, resources.groups, config.fuse, config.lookahead)
    check_task_count(shape.count_tasks(plan), header.layout, shards)
    source = matrix._pieces()
    label = f"{method}, {header.layout.n:,} rows"
    pieces = factorize(tokenize(source.name, plan, shape), source, plan, shape, label)
    return replace(header, name=pieces.name, tol=plan.tol, pivot=plan.pivot), pieces

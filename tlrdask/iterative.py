"""Iterations on matrices and factors, in memory or on the workers: conjugate gradients, and the backward error."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from tlrdask.backends import Array, backend_of, on_device, to_host
from tlrdask.collection import checks
from tlrdask.collection.base import Collection
from tlrdask.collection.operands import Operand, from_columns, to_columns
from tlrdask.errors import AccuracyWarning, NotPositiveDefiniteError
from tlrdask.factor import Factor
from tlrdask.linalg.products import APPLY, MULTIPLY
from tlrdask.matrix import Matrix

Operator = Callable[[np.ndarray], np.ndarray]

_LANCZOS_BLOCK = 4
_LANCZOS_STEPS = 12


def backward_error(A: Matrix, F: Factor) -> float:
    """Measure ‖A − L Lᵀ‖₂, ‖A − L D Lᵀ‖₂ or ‖A − L U‖₂, at once, by block Lanczos.

    Parameters
    ----------
    A : Matrix
        The factor is compared with this compressed matrix, not with the entries that it was made from. For
        those, see `true_error`.
    F : Factor
        Lazy arguments are persisted together, so each is computed one time.

    Returns
    -------
    float
        Good to a few percent.

    Raises
    ------
    TypeError, ValueError
        If the arguments are not a matrix and a factor of the same shape.

    Examples
    --------
    >>> A = tlr.problems.covariance(tlr.problems.grid(24, 24), tol=1e-6)
    >>> tlr.backward_error(A, tlr.cholesky(A)) < 1e-5
    True
    """
    if not isinstance(A, Matrix) or not isinstance(F, Factor):
        raise TypeError(f"backward_error takes a matrix and a factor, not {type(A).__name__} and {type(F).__name__}")
    F._check_is_factor_of(A)
    if A._header.form.is_flipped != F._header.form.is_flipped:
        A = A._unflipped()
    A, F = (operand._as_real() for operand in dask.persist(A, F))
    is_general = A._header.form.is_general or F._header.form.is_general
    n = A.shape[0]
    basis, images = np.empty((n, 0)), np.empty((n, 0))
    block, estimate = np.random.default_rng(0).standard_normal((n, _LANCZOS_BLOCK)), 0.0
    for step in range(_LANCZOS_STEPS):
        known = basis.shape[1]
        basis = np.linalg.qr(np.hstack([basis, block]))[0]
        if basis.shape[1] == known:
            break
        (block,) = dask.compute(A @ basis[:, known:] - F.apply(basis[:, known:]))
        images = np.hstack([images, block])
        previous, estimate = estimate, float(np.linalg.norm(images, 2))
        if not estimate or (step >= 4 and estimate <= 1.005 * previous):
            break
        block = block / estimate
        if is_general:
            # The singular values of the error E come from the powers of Eᵀ E.
            block = (A._evaluate(MULTIPLY.H, block) - F._evaluate(APPLY.H, block)) / estimate
    return estimate


@dataclass(frozen=True, eq=False)
class CGResult:
    """What `cg` returns.

    Attributes
    ----------
    x : array
        The solution, in the shape of b.
    iterations : int
        How many were run.
    converged : bool
        Whether every right-hand side reached ``rtol``, by its true residual.
    residuals : numpy.ndarray
        ‖b − A x‖ / ‖b‖ at the start and after each iteration; the largest, if there are several right-hand sides.
    """

    x: Array
    iterations: int
    converged: bool
    residuals: np.ndarray


def cg(A: Any, b: Any, preconditioner: Any = None, rtol: float = 1e-8, maxiter: int | None = None) -> CGResult:
    """Solve A x = b at once, by preconditioned conjugate gradients.

    Parameters
    ----------
    A : Matrix, or anything with ``shape`` and ``@``
        Positive definite.
    b : array of shape (n, ...)
        The right-hand sides. The real and the imaginary part of a complex one count as two.
    preconditioner : Factor or operator, optional
        An operator must apply an approximate inverse.
    rtol : float
        The ‖b − A x‖ / ‖b‖ to reach.
    maxiter : int, optional
        By default 10 n, up to 1000.

    Returns
    -------
    CGResult

    Raises
    ------
    NotPositiveDefiniteError
        If A or the preconditioner turns out to be indefinite.
    TypeError, ValueError
        If the shapes disagree, b is not finite, or a matrix and a factor have changed places.

    Warns
    -----
    AccuracyWarning
        If it does not converge.

    Examples
    --------
    >>> A = tlr.problems.covariance(tlr.problems.grid(24, 24), tol=1e-8)
    >>> result = tlr.cg(A, np.ones(576), preconditioner=tlr.cholesky(A, tol=1e-3))
    >>> result.converged and result.iterations < 10
    True
    """
    shape: tuple[int, ...] = getattr(A, "shape", ())
    if isinstance(A, Factor) or len(shape) != 2 or shape[0] != shape[1]:
        raise TypeError(f"A must be a square matrix or linear operator, not {A!r}")
    if any(isinstance(x, Collection) and x.dtype.kind == "c" for x in (A, preconditioner)):
        raise TypeError("cg takes real matrices; for a complex one, pass aslinearoperator() to SciPy's cg or gmres")
    if isinstance(preconditioner, Matrix):
        raise TypeError("the preconditioner must apply an inverse: pass cholesky(matrix), not the matrix")
    if preconditioner is not None and getattr(preconditioner, "shape", None) != shape:
        raise ValueError(f"the preconditioner must be a factor or an operator of A's shape, {shape}")
    rtol = checks.positive_number("rtol", rtol)
    maxiter = min(10 * shape[0], 1000) if maxiter is None else checks.whole_number("maxiter", maxiter, least=0)
    given = Operand.of("b", b, shape[0]).array
    columns = to_columns(checks.finite_on_host("b", given, or_complex=True))
    # Each column at a scale of 1, so that no square under- or overflows.
    scales = np.abs(columns).max(axis=0)
    scales[scales == 0] = 1.0
    ours = dask.persist(*(operand if isinstance(operand, Collection) else None for operand in (A, preconditioner)))
    multiply, precondition = (
        _operator(operand if ready is None else ready) for ready, operand in zip(ours, (A, preconditioner), strict=True)
    )
    x, residuals = _iterate(multiply, precondition, columns / scales, rtol, maxiter)
    result = CGResult(
        backend_of(given).asarray(from_columns(x * scales, given.shape[1:], given.dtype.kind == "c")),
        len(residuals) - 1,
        bool(residuals[-1] <= rtol),
        np.array(residuals),
    )
    if not result.converged:
        warnings.warn(
            f"cg did not converge: the relative residual is {residuals[-1]:.3g} after {result.iterations} iterations, "
            f"and rtol is {rtol:.3g}. Raise maxiter or rtol, or use a preconditioner with a lower tol.",
            AccuracyWarning,
            stacklevel=2,
        )
    return result


def _operator(operand: Any) -> Operator:
    if operand is None:
        return np.copy
    if isinstance(operand, Collection):
        return lambda x: operand._evaluate(operand._linear_operation, x)
    if on_device(operand):
        return lambda x: to_host(operand @ backend_of(operand).asarray(x))
    return lambda x: np.asarray(operand @ x)


def _iterate(
    multiply: Operator, precondition: Operator, b: np.ndarray, rtol: float, maxiter: int
) -> tuple[np.ndarray, list[float]]:
    """Each column has its own recurrence, and leaves when its true residual is small enough."""
    norms = np.linalg.norm(b, axis=0)
    x, residual, direction = np.zeros_like(b), b.copy(), np.zeros_like(b)
    relative, previous = (norms > 0).astype(float), np.full(b.shape[1], np.inf)
    history = [float(relative.max(initial=0.0))]
    while (active := np.flatnonzero(relative > rtol)).size and len(history) <= maxiter:
        z = precondition(residual[:, active])
        rho = np.einsum("ij,ij->j", residual[:, active], z)
        direction[:, active] = p = z + rho / previous[active] * direction[:, active]
        image = multiply(p)
        curvature = np.einsum("ij,ij->j", p, image)
        if not ((rho > 0).all() and (curvature > 0).all()):
            culprit = "the matrix" if (rho > 0).all() else "the preconditioner"
            raise NotPositiveDefiniteError(
                f"{culprit} is not positive definite (found in iteration {len(history)} of cg). "
                "Add a nugget or lower tol; for an indefinite matrix use ldl, or SciPy's minres."
            )
        x[:, active] += rho / curvature * p
        residual[:, active] -= rho / curvature * image
        previous[active], relative[active] = rho, np.linalg.norm(residual[:, active], axis=0) / norms[active]
        # The recurrence drifts from the true residual. Where it was too hopeful, start again from the truth.
        check = active if len(history) == maxiter else active[relative[active] <= rtol]
        if check.size:
            residual[:, check] = b[:, check] - multiply(x[:, check])
            previous[check], relative[check] = np.inf, np.linalg.norm(residual[:, check], axis=0) / norms[check]
        history.append(float(relative.max()))
    return x, history

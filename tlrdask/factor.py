"""The results of `cholesky`, `ldl` and `lu`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from tlrdask.backends import Array
from tlrdask.border import Border, border_of
from tlrdask.collection import checks
from tlrdask.collection.base import Collection
from tlrdask.collection.header import LocalPanels
from tlrdask.collection.operands import Operand
from tlrdask.collection.sizing import check_task_count
from tlrdask.collection.specs import choose_specs
from tlrdask.graph.invert import invert
from tlrdask.graph.layer import consecutive_groups
from tlrdask.graph.operate import columns_per_chunk
from tlrdask.linalg import determinant
from tlrdask.linalg.products import APPLY, CORRELATE, SOLVE, WHITEN
from tlrdask.matrix import Matrix, conjugate_panels


@dataclass(frozen=True)
class Report:
    """What happened in a factorization. What was added to the matrix is given in the 2-norm, in the matrix's units.

    Attributes
    ----------
    seconds, flops : dict
        By phase, added over all threads.
    rounds : int
        ARA rounds, added over all tiles.
    batches : int
        The batches that those ran in.
    rebatched_tiles : int
        Tiles that did not converge in their first round.
    shift, compensation : float
        What these options added.
    repairs : dict
        What was added to each diagonal tile that was repaired.
    perturbation : float
        A bound on all that was added: shift, compensation and repairs.
    growth : float
        In LDLᵀ and LU, the largest update over the size of the matrix; otherwise 0.
    recomputed_rows : int
        Tile rows whose inputs were lost with a worker and came back with other rounding: all from the first that does
        not continue the one before it.
    """

    seconds: dict[str, float]
    flops: dict[str, float]
    rounds: int
    batches: int
    rebatched_tiles: int
    shift: float
    compensation: float
    repairs: dict[int, float]
    perturbation: float
    growth: float
    recomputed_rows: int


class Factor(Collection):
    """A ≈ L Lᵀ, L D Lᵀ or L U. Vectors are in the user's order."""

    _linear_operation = SOLVE
    _make_groups = consecutive_groups
    _instead = "use F.solve(b) or F.apply(x)"

    def solve(self, b: Any, axis: int = 0, dim: Hashable | None = None) -> Any:
        """A⁻¹ b.

        Parameters
        ----------
        b : array or xarray.DataArray
            NumPy, CuPy or Dask, and real or complex, with any number of axes.
        axis : int
            The axis of b that has n entries.
        dim : str, optional
            In place of ``axis``, the name of that dimension of a DataArray. The result is then a DataArray too.

        Returns
        -------
        array in the shape of b
            Lazy if the factor or b is, and in the chunks of b.

        Raises
        ------
        TypeError, ValueError
            If b has another shape, or is not finite.
        numpy.linalg.LinAlgError
            If an LDLᵀ factor is singular.
        """
        return self._operate(SOLVE, Operand.of("b", b, self.shape[0], axis, dim))

    def apply(self, x: Any, axis: int = 0, dim: Hashable | None = None) -> Any:
        """The product of the factors with x, which is close to A x.

        Parameters
        ----------
        x, axis, dim
            As in `solve`.

        Returns
        -------
        array in the shape of x
        """
        return self._operate(APPLY, Operand.of("x", x, self.shape[0], axis, dim))

    def inverse(self, tol: float | None = None) -> Matrix:
        """The inverse of the factored matrix, in tile low rank form.

        To apply the inverse to a few vectors, `solve` is cheaper and more accurate.

        Parameters
        ----------
        tol : float, optional
            The absolute 2-norm error to which each tile is compressed. By default, 1e-6 times the geometric mean of
            the magnitudes of the inverse's eigenvalues.

        Returns
        -------
        Matrix
            Lazy, with the order and the tiles of the matrix that was factored.

        Raises
        ------
        numpy.linalg.LinAlgError
            When it is computed, if the matrix is singular.

        Warns
        -----
        AccuracyWarning
            When it is computed, if a check against `solve` finds an error of more than 100 ``tol`` in the 2-norm, or
            if the factor's own ``tol`` is too loose for the matrix's smallest eigenvalues.

        Examples
        --------
        >>> import tlrdask as tlr
        >>> A = tlr.from_array([[2.0, 1.0], [1.0, 1.0]])
        >>> tlr.cholesky(A).inverse().compute().diagonal().round(6)
        array([1., 2.])
        """
        header, source = self._header, self._lazy()
        spec, shape = choose_specs(header, method="inverse", tol=checks.tolerance(tol), pivot=header.pivot)
        check_task_count(2 * shape.count_tasks(is_pivoted=False), header.layout, shape.shards)
        lazy = invert(tokenize(source.name, spec, shape), source, spec, shape)
        inverse = Matrix(replace(header, name=lazy.name, tol=spec.tol, pivot=None), lazy)
        # Inverting moves the flipped signs from the rows to the columns.
        return conjugate_panels(inverse) if header.form.is_flipped else inverse

    def logdet(self) -> Any:
        """The logarithm of the determinant.

        Returns
        -------
        numpy.float64, numpy.complex128 or dask.array.Array
            Lazy if the factor is. It is complex for a complex matrix, unless that is factored as a Hermitian one.

        Raises
        ------
        numpy.linalg.LinAlgError
            If a real determinant is negative: use `slogdet`.
        """
        form = self._header.form
        dtype = np.complex128 if form.has_complex_determinant else np.float64
        return self._fact("logdet", functools.partial(determinant.logarithm, form), (), dtype)

    def slogdet(self) -> tuple[Any, Any]:
        """The determinant, as `numpy.linalg.slogdet` gives it.

        Returns
        -------
        sign, logarithm : scalar or dask.array.Array
            1, −1, 0 or a complex number of magnitude 1, and the logarithm of the magnitude.
        """
        form = self._header.form
        magnitude = self._fact("logabsdet", functools.partial(determinant.log_magnitude, form), (), np.float64)
        return self._fact("sign", functools.partial(determinant.sign, form), (), self.dtype), magnitude

    @property
    def report(self) -> Report:
        """A `Report` of what happened. Reading it computes a lazy factor, so persist or compute that first."""
        summary = self._summary()
        counts, shift = summary.work.counts, summary.largest("shift")
        return Report(
            seconds=dict(summary.work.seconds),
            flops=dict(summary.work.flops),
            rounds=counts.get("rounds", 0),
            batches=counts.get("batches", 0),
            rebatched_tiles=counts.get("rebatched_tiles", 0),
            shift=shift,
            compensation=summary.largest("compensation"),
            repairs=dict(summary.notes.get("repair", {})),
            perturbation=math.fsum(summary.largest(note) for note in ("shift", "compensation", "repair")),
            growth=summary.growth,
            recomputed_rows=summary.recomputed_rows,
        )

    def _check_is_factor_of(self, A: Matrix) -> None:
        if A.shape != self.shape:
            raise ValueError(
                f"the matrix has shape {A.shape} and the factor {self.shape}: it is another matrix's factor"
            )
        if A.dtype != self.dtype:
            raise ValueError(f"the matrix is {A.dtype} and the factor {self.dtype}: it is another matrix's factor")
        if self._header.form.is_flipped and not A._header.form.is_flipped:
            raise ValueError("the factor is that of a complex symmetric matrix, and this one was not built as one")


class CholeskyFactor(Factor):
    """G with G Gᵀ ≈ A, or G Gᴴ for a complex A, from `cholesky`. It has every member of `Factor` too."""

    _kind = "cholesky"
    _instead = "use F.solve(b) or F.apply(x), or F.ascovariance() for scipy.stats"

    def correlate(self, z: Any, axis: int = 0, dim: Hashable | None = None) -> Any:
        """G z, which has covariance A if z is white noise.

        Parameters
        ----------
        z, axis, dim
            As in `Factor.solve`.

        Returns
        -------
        array in the shape of z
        """
        return self._operate(CORRELATE, Operand.of("z", z, self.shape[0], axis, dim))

    def whiten(self, b: Any, axis: int = 0, dim: Hashable | None = None) -> Any:
        """G⁻¹ b, the inverse of `correlate`.

        Parameters
        ----------
        b, axis, dim
            As in `Factor.solve`.

        Returns
        -------
        array in the shape of b
        """
        return self._operate(WHITEN, Operand.of("b", b, self.shape[0], axis, dim))

    def ascovariance(self) -> Any:
        """Wrap it for `scipy.stats.multivariate_normal`. A lazy factor is persisted first.

        Returns
        -------
        scipy.stats.Covariance
            Densities, draws and the entropy use the factor. Its ``covariance``, which ``cdf`` reads, is dense.

        Examples
        --------
        >>> from scipy.stats import multivariate_normal
        >>> F = tlr.cholesky(tlr.from_array([[4.0, 2.0], [2.0, 2.0]]))
        >>> float(multivariate_normal(cov=F.ascovariance()).logpdf([0.0, 1.0]).round(4))
        -3.031
        """
        self._refuse_complex("ascovariance")
        # Imported late, because scipy.stats is slow to import.
        from tlrdask.collection.covariance import FactorCovariance

        return FactorCovariance(self.persist())

    def border(
        self, kernel: Callable[[Array, Array], Array], points: Any, new_points: Any, tol: float | None = None
    ) -> Border:
        """The rows that the factor would have for new points, had they come after the old ones.

        Row i is ``whiten(kernel(points, new_points)[:, i])``, in tile low rank form. For fewer new points than a tile
        has rows, that dense solve is about as quick.

        Parameters
        ----------
        kernel : callable
            The covariance between new and old points, as in `from_kernel`.
        points : array_like
            Of shape (n, d): those of the factored matrix, in the order in which it was given them.
        new_points : array_like
            Of shape (m, d), in any order.
        tol : float, optional
            The absolute 2-norm error allowed in each tile of ``kernel(new_points, points)``. By default, the factor's.

        Returns
        -------
        Border
            Lazy, of shape (m, n).

        Raises
        ------
        TypeError
            If ``kernel`` is no function.
        ValueError
            If the points do not fit the factor or each other, or are not finite.

        Examples
        --------
        >>> import tlrdask as tlr
        >>> kernel, points = tlr.kernels.Exponential(1.0), [0.0, 1.0]
        >>> F = tlr.cholesky(tlr.from_kernel(kernel, points))
        >>> F.border(kernel, points, [1.0, 2.0]).squared_norms().compute().round(4)
        array([1.    , 0.1353])
        """
        self._refuse_complex("border")
        return border_of(self._header, self._lazy(), kernel, points, new_points, tol)

    def _refuse_complex(self, what: str) -> None:
        if self.dtype.kind == "c":
            raise TypeError(f"{what} needs the factor of a real matrix; for a complex one, use whiten and correlate")

    def sample(self, size: int = 1, seed: int | np.random.Generator | None = None) -> Array:
        """Draw from N(0, A), which for a complex matrix is the circular normal distribution.

        Parameters
        ----------
        size : int
            How many draws.
        seed : int or numpy.random.Generator, optional
            It gives the same draws from a lazy factor and a computed one.

        Returns
        -------
        array of shape (size, n)
            Lazy if the factor is.

        Raises
        ------
        TypeError, ValueError
            If ``size`` or ``seed`` is negative or no integer.

        Examples
        --------
        >>> F = tlr.cholesky(tlr.from_array([[4.0, 2.0], [2.0, 2.0]])).compute()
        >>> np.cov(F.sample(2000, seed=0).T).round()
        array([[4., 2.],
               [2., 2.]])
        """
        n, size = self.shape[0], checks.whole_number("size", size, least=0)
        entropy = np.random.SeedSequence(None if seed is None else checks.seed(seed)).entropy
        if isinstance(self._data, LocalPanels) or not size:
            return self.correlate(_white_noise(np.arange(size), n, entropy, self.dtype)).T
        draws = da.arange(size, chunks=columns_per_chunk(self._header.layout))
        blocks = {"new_axis": 0, "chunks": (n, *draws.chunks), "meta": np.empty((0, 0), self.dtype)}
        noise = draws.map_blocks(_white_noise, n, entropy, self.dtype, **blocks)
        return self.correlate(noise).T


class LDLFactor(Factor):
    """L D Lᵀ ≈ A, from `ldl`. It has every member of `Factor` too."""

    _kind = "ldl"

    def inertia(self) -> tuple[Any, Any, Any]:
        """Count the eigenvalues by their sign.

        Returns
        -------
        positive, negative, zero : int or dask.array.Array
            Lazy if the factor is.

        Raises
        ------
        TypeError
            If the matrix is complex symmetric, so that its eigenvalues have no sign.
        """
        form = self._header.form
        if form.is_flipped:
            raise TypeError("a complex symmetric matrix has complex eigenvalues, and no inertia; use slogdet")
        positive, negative, zero = self._fact("inertia", functools.partial(determinant.inertia, form), (3,), np.int64)
        return positive, negative, zero


class LUFactor(Factor):
    """L U ≈ A, from `lu`. It has every member of `Factor` but ``inverse``."""

    _kind = "lu"

    def solve(self, b: Any, axis: int = 0, dim: Hashable | None = None, trans: Literal["N", "T", "H"] = "N") -> Any:
        """A⁻¹ b, or the same with the transpose of A.

        Parameters
        ----------
        b, axis, dim
            As in `Factor.solve`.
        trans : {"N", "T", "H"}
            Solve with A, its transpose or its conjugate transpose, as in SciPy's ``SuperLU.solve``.

        Returns
        -------
        array in the shape of b
        """
        if trans not in ("N", "T", "H"):
            raise ValueError(f"trans must be 'N', 'T' or 'H', not {trans!r}")
        operation = {"N": SOLVE, "T": SOLVE.T, "H": SOLVE.H}[trans]
        return self._operate(operation, Operand.of("b", b, self.shape[0], axis, dim))

    def inverse(self, tol: float | None = None) -> Matrix:
        """Not available for LU.

        Parameters
        ----------
        tol : float, optional
            As in `Factor.inverse`.

        Returns
        -------
        Matrix
            Never: it raises `NotImplementedError`.
        """
        raise NotImplementedError("an LU factor has no compressed inverse; apply it with solve or aslinearoperator")


def _white_noise(draws: np.ndarray, n: int, entropy: Any, dtype: np.dtype) -> np.ndarray:
    """A stream for each draw, so that chunking changes nothing. Complex noise has half its variance in each part."""
    noise = np.empty((len(draws), n), dtype)
    for row, draw in zip(noise.view(np.float64), draws, strict=True):
        np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(int(draw),))).standard_normal(out=row)
    return noise.T / math.sqrt(2) if dtype.kind == "c" else noise.T

"""What a back end provides. Everything above it is written once, for NumPy and CuPy alike.

Vectors are rows throughout: a stack of ``r`` vectors of length ``m`` is a C-ordered ``(r, m)`` array. Floating-point
arrays live on the back end's device; integer tables are always NumPy arrays on the host.

The ragged primitives take a *table*: a C-ordered int64 array with a row for each field and a column for each
operation. An operand is an address in bytes and a step, which is the distance in elements between the rows that are
stored, and may be negative. Sizes may be zero, and the address of an empty operand means nothing. The outputs of one
table overlap neither one another nor its inputs. `tlrdask.backends.blocks` builds the tables.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""

Device: TypeAlias = Literal["cpu", "cuda"]

NEGLIGIBLE = np.float32(2.0**-36)
"""Added and taken away, it rounds entries far below any tolerance to zero: their products would be slow denormals."""


class Form(NamedTuple):
    """What the operands in one place of a table share."""

    itemsize: int
    """4 for float32, 8 for float64."""
    transposed: bool
    """What is stored, row by row, is the operand's transpose."""


HINTS = 4
PIECE_BITS, PIECE_TERMS = 4, 8
USERS_FUNCTION = 0.0
SET, ADD, TIMES = range(3)
"""How covariances combine with what their output holds."""


class Radial(NamedTuple):
    """A covariance ``variance`` · f(s) of s = Σ ((x − y) · ``inverse_scales``)², with its arrays on the device.

    With z = √(2 nu s), f is e^−z for nu = 1/2, (1 + z) e^−z for 3/2, and (1 + z + z²/3) e^−z for 5/2. For infinity it
    is e^(−s/2). Any other nu has ``pieces``, and f = e^−h(s). If nu is `USERS_FUNCTION`, f = h(s).
    """

    nu: float
    variance: float
    inverse_scales: Array
    pieces: Array | None = None
    """Each row has the `PIECE_TERMS` coefficients of a polynomial h(t), lowest first.

    The exponent of s and its leading `PIECE_BITS` bits, read as one integer, less ``first``, give the row, or the
    nearest that exists. The other bits, read as a fraction, are t + 1/2.
    """
    first: int = 0


class Backend(Protocol):
    device: Device
    xp: Any
    reads_freely: bool
    """False where reading a result makes the host wait, so that it is better to go on with bounds on its sizes."""

    def asarray(self, array: Array) -> Array:
        """The array on this device, without a copy where it is there already."""

    def to_host(self, array: Array) -> np.ndarray: ...

    def free_bytes(self) -> int | None:
        """Device memory that can still be allocated; None on the host, where Dask's own limit applies."""

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """An array in the memory that products read fastest."""

    def allocate(self, nbytes: int) -> tuple[Array, int]:
        """Such memory, more cheaply: an array that keeps it alive, and its address."""

    def address(self, array: Array) -> int: ...

    def multiply(self, table: np.ndarray, itemsize: int, left: Form, right: Form, scale: float, add: bool) -> float:
        """out = scale · left right, or out += that, computed in out's precision. Returns the flops.

        The fields are rows, columns and depth, then the address and step of out, of left and of right. Without
        ``add``, out is not read, and a depth of zero makes it zero.
        """

    def copy(self, table: np.ndarray, itemsize: int, source: Form, scale: float, add: bool) -> None:
        """out = scale · source, or out += that. What is written in float32 has no `NEGLIGIBLE` entries.

        The fields are rows and columns, then the address and step of out and of source.
        """

    def eliminate(self, table: np.ndarray, floors: np.ndarray, resolution: float, width: int) -> Array:
        """Pivoted Cholesky of symmetric float64 matrices G ≈ Fᵀ F, with T such that T G Tᵀ = I and T G = F.

        The fields are the size, the most steps to take, and the addresses of G, F and T, all square and without gaps.
        Step t takes the row p with the largest remaining diagonal d, the first of equals, and gives row t of F and T:
        [F T][t] = ([G I][p] − Σ_s F[s, p] [F T][s]) / √d. The steps end at a d no larger than the matrix's floor, or
        than ``resolution`` times the first. The other rows of F and T are zero.

        Returns (operations, width) on the device: each d in the place p of its row, and zeros elsewhere. A matrix whose
        diagonal is not finite has NaN in its first place.
        """

    def reduce_rows(self, table: np.ndarray, floors: np.ndarray, width: int) -> np.ndarray:
        """Gaussian elimination, in place, of float64 matrices R ≈ Cᵀ W, with T such that C = T R[:, pivots]ᵀ.

        The fields are rows and columns, then the addresses of R and of the square T, both without gaps. Step t swaps
        the remaining row of the largest norm into place t. The pivot is its largest entry, to eight digits, and is
        eliminated from the rows after it. Row t of W is that row over the root of the pivot's magnitude. Each step
        writes its row of T. The rank is the first t whose squared norm is no more than the matrix's floor. Up to
        `HINTS` more steps follow, while anything is left: they show where the most is.

        Returns (operations, width) on the host: the rank, the column of each step's pivot, and then −1.
        """

    def covariance(self, table: np.ndarray, radial: Radial, add: int) -> None:
        """out[i, j] = the covariance of points i of x and j of y, in float64. ``add`` is `SET`, `ADD` or `TIMES`.

        The fields are rows and columns, then the address and step of out, of x and of y. Both x and y have a stored row
        for each axis. Entries of f below e⁻⁷⁰⁰ may come out as zero.
        """

    def squared_norms(self, rows: Array) -> np.ndarray:
        """Of each row of a stack, in float64."""

    def cholesky(self, matrix: Array) -> tuple[Array, np.ndarray] | None:
        """The packed Cholesky factor in float64, and its diagonal on the host; or None. It may overwrite the matrix."""

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        """As `numpy.linalg.eigh`, and like it raises `numpy.linalg.LinAlgError` if it does not converge."""

    def pack(self, matrix: Array) -> Array:
        """The lower triangle, row after row, in float64."""

    def unpack(self, packed: Array, size: int, dtype: Any = np.float64) -> Array:
        """The lower triangular matrix, with zeros above."""

    def triangular(self, packed: Array, rows: Array, *, inverse: bool, transposed: bool) -> Array:
        """L x, Lᵀ x, L⁻¹ x or L⁻ᵀ x for each row x, as a new array. Float32 rows are solved for in float32."""

    def symmetric(self, packed: Array, rows: Array) -> Array:
        """A x for each row x, where ``packed`` is the lower triangle of A."""


def on_device(array: object) -> bool:
    return hasattr(array, "__cuda_array_interface__")

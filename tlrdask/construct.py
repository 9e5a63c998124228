"""The three ways to make a matrix."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from tlrdask.backends import Array, Device, get_backend, on_device, to_host
from tlrdask.collection import checks
from tlrdask.collection.config import Config
from tlrdask.collection.forms import is_complex, looks_complex, symmetric_form, symmetric_form_of
from tlrdask.collection.header import Header, Recipe
from tlrdask.collection.sizing import Resources, check_layout, choose_tile_size
from tlrdask.collection.specs import choose_shape, compress_spec
from tlrdask.compress.expansion import expand
from tlrdask.compress.general import (
    ArrayEntries,
    Entries,
    EntrySource,
    FunctionEntries,
    KernelEntries,
    Rectangle,
    embedded,
    points_of_parts,
)
from tlrdask.compress.ordering import ORDERINGS, choose_ordering, kd_order
from tlrdask.compress.scales import geometry_of
from tlrdask.compress.sources import ArraySource, FunctionSource, KernelSource, Source
from tlrdask.compress.white_noise import white_variance
from tlrdask.graph import compress
from tlrdask.graph.layer import LazyPanels, cyclic_groups
from tlrdask.graph.probe import order_token
from tlrdask.kernels import Kernel, Rotated, parts_of
from tlrdask.matrix import Matrix
from tlrdask.tiles.form import PLAIN, Form, interleaved
from tlrdask.tiles.layout import Layout

# The tile rows of a rectangular matrix are mostly empty, so many of them cost more than they save.
_MOST_RECTANGLE_TILES = 1024


def from_kernel(
    kernel: Callable[[Array, Array], Array],
    points: Any,
    nugget: Any = 0.0,
    tol: float | None = None,
    tile_size: int | None = None,
    device: Device | None = None,
    symmetric: bool = True,
    columns: Any = None,
    diagonal: Any = None,
) -> Matrix:
    """The lazy matrix ``kernel(points, points) + diag(nugget)``, or ``kernel(points, columns)``.

    Parameters
    ----------
    kernel : callable
        One of `tlrdask.kernels`, or any ``f(x, y) -> (len(x), len(y))``. What ``kernel(x)`` has more on its
        diagonal than ``kernel(x, x)``, as scikit-learn's ``WhiteKernel`` does, joins the nugget.
    points : array or data frame of shape (n, d) or (n,)
        Those that are close in the kernel's length scales share a tile, so the axes may have any units.
    nugget : float or array of shape (n,)
        Added to the diagonal.
    tol : float, optional
        The absolute 2-norm error allowed in each tile. By default, 1e-8 times a typical entry, or less where the
        smallest eigenvalue calls for it.
    tile_size : int, optional
        The rows in a tile; by default, chosen from the size, the device and the number of threads.
    device : {"cpu", "cuda"}, optional
        By default, that of the points.
    symmetric : bool
        False for a kernel that is neither symmetric nor Hermitian. Either way, a function of your own is called for one
        entry now, to see if it is complex.
    columns : array or data frame of shape (m, d) or (m,), optional
        The points of the columns, for a rectangular matrix. The kernel may then be any, real or complex.
    diagonal : number or array of shape (n,), optional
        The entries on the diagonal, in place of the kernel's own, which may be infinite or NaN.

    Returns
    -------
    Matrix

    Raises
    ------
    TypeError, ValueError
        If the points are not finite numbers, or the nugget is negative or has another shape.
    MemoryError
        If the matrix cannot fit on the machine or the cluster.

    Warns
    -----
    dask.array.PerformanceWarning
        If ``tile_size`` is 8 times off the automatic one, and makes at least 200 tile rows or tiles of 8,192 rows.

    Examples
    --------
    >>> A = tlr.from_kernel(tlr.kernels.Exponential(), [0.0, 1.0], nugget=0.5).compute()
    >>> (A @ np.eye(2)).round(2)
    array([[1.5 , 0.37],
           [0.37, 1.5 ]])
    """
    symmetric = checks.flag("symmetric", symmetric)
    if columns is not None:
        if diagonal is not None or checks.finite_on_host("nugget", nugget).any():
            raise ValueError("a matrix with columns= has no diagonal; leave nugget and diagonal out")
        return _rectangular_matrix(kernel, points, columns, tol, tile_size, device)
    _check_kernel(kernel)
    device, holder = checks.device_for(device, points), get_backend("cuda" if on_device(points) else "cpu")
    points = checks.points_array(points)
    first, last = holder.asarray(points[:1].copy()), holder.asarray(points[-1:].copy())
    seems_complex = symmetric and not expand(kernel, points[:1]) and looks_complex(kernel, first, last)
    if symmetric and diagonal is None and not seems_complex:
        return kernel_matrix(kernel, points, nugget, tol, tile_size, device)
    nugget = np.broadcast_to(_checked_nugget(nugget, len(points)), len(points))
    if diagonal is None:
        nugget = nugget + white_variance(kernel, points, device)
    else:
        diagonal = checks.finite_on_host("diagonal", diagonal, or_complex=True)
        if diagonal.shape not in ((), (len(points),)):
            raise ValueError(
                f"diagonal must be a number, or one for each of the {len(points)} points, not {diagonal.shape}"
            )
        diagonal = np.broadcast_to(diagonal, len(points))
    entries = KernelEntries(kernel, points, nugget, diagonal)
    form = PLAIN if symmetric else Form(True, is_complex(entries, device, len(points)))
    if symmetric and (seems_complex or np.iscomplexobj(diagonal)):
        form = symmetric_form(entries, holder, len(points), points)
    job = _Construction(len(points), points, tol, tile_size, device, Config.read(), smooth=True, form=form)
    return job.from_source(job.source_of(entries, points), kernel, _state_of(kernel), points, nugget, diagonal)


def _check_kernel(kernel: Any) -> None:
    checks.refuse_pending("kernel", kernel)
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel must be a function of two arrays of points, such as Matern(nu=0.5), not {kernel!r}")


def _checked_nugget(nugget: Any, n: int) -> np.ndarray:
    nugget = checks.finite_on_host("nugget", nugget)
    if nugget.shape not in ((), (n,)):
        raise ValueError(f"nugget must be a number, or one for each of the {n} points, not {nugget.shape}")
    if (nugget < 0).any():
        raise ValueError(f"nugget is a variance and cannot be negative, but it has the value {nugget.min():g}")
    return nugget


def _state_of(kernel: Any) -> list[Any]:
    """Dask knows a dataclass by its fields alone, and a subclass of a kernel may have more to it."""
    return [getattr(part, "__dict__", None) for part in parts_of(kernel) if isinstance(part, Kernel)]


def _rectangular_matrix(kernel: Any, rows: Any, columns: Any, tol: Any, tile_size: Any, device: Any) -> Matrix:
    _check_kernel(kernel)
    device = checks.device_for(device, rows, columns)
    rows = checks.points_array(rows)
    columns = checks.points_array(checks.finite_on_host("columns", columns))
    if rows.shape[1] != columns.shape[1]:
        raise ValueError(f"columns must have shape (m, {rows.shape[1]}), like points, not {columns.shape}")
    # Panels are those of the first side, so the longer one makes more tasks.
    rows_come_first = len(rows) >= len(columns)
    sides = (rows, columns) if rows_come_first else (columns, rows)
    if tile_size is None:
        tile_size = choose_tile_size(len(sides[1]), rows.shape[1], device)
        tile_size = max(tile_size, min(len(sides[0]), 256), len(sides[0]) // _MOST_RECTANGLE_TILES)
    m = min(len(sides[0]), checks.whole_number("tile_size", tile_size))
    padded: list[np.ndarray] = []
    orders, spans = [], []
    for side in sides:
        start, order = sum(map(len, padded)), kd_order(side, m)
        # Copies of its last point fill a side's last tile.
        padded.append(np.concatenate([side, side[order[-1:]].repeat(-len(side) % m, axis=0)]))
        orders.append(start + np.append(order, np.arange(len(side), len(padded[-1]))))
        spans.append(range(start, start + len(side)))
    points, order = np.concatenate(padded), np.concatenate(orders)
    block = (spans[0], spans[1]) if rows_come_first else (spans[1], spans[0])
    entries = KernelEntries(kernel, points, np.zeros(len(points)), None)
    form = Form(False, is_complex(entries, device, block[1].stop, block[0].start), block)
    job = _Construction(len(points), points, tol, m, device, Config.read(), smooth=True, form=form, order=order)
    job.spec = replace(job.spec, split=spans[1].start // m)
    source: Source = Rectangle(job.source_of(entries, points), job.spec.split, rows_come_first=rows_come_first)
    if (written_out := expand(kernel, points[:1])) and not written_out.has_users_function:
        source = KernelSource(job.layout, kernel, points[order], entries.nugget)
    return job.from_source(source, kernel, _state_of(kernel), points)


def kernel_matrix(
    kernel: Callable[[Array, Array], Array],
    points: Any,
    nugget: Any = 0.0,
    tol: float | None = None,
    tile_size: int | None = None,
    device: Device | None = None,
    order: np.ndarray | None = None,
    config: Config | None = None,
) -> Matrix:
    """`from_kernel`, with the points in a given ``order``, or with the settings of an earlier call."""
    _check_kernel(kernel)
    device = checks.device_for(device, points)
    points = checks.points_array(points)
    while type(kernel) is Rotated:
        # In its own frame, the kernel's decay bounds whole tiles.
        points = kernel.along_axes(points)
        kernel = kernel.kernel
    nugget = _checked_nugget(nugget, len(points))
    if written_out := expand(kernel, points[:1]):
        kernel(points[:1], points[:1])  # Fails now if a user's function has no value at zero.
    # A checkpoint asks for its own ordering by the setting.
    config = replace(config, ordering=Config.read().ordering) if config else Config.read()
    again = functools.partial(kernel_matrix, kernel, points, nugget, tol, device=device, config=config)
    recipe = Recipe(again, tile_size is None, is_fixed=bool(written_out and not written_out.has_users_function))
    job = _Construction(len(points), points, tol, tile_size, device, config, recipe, smooth=True, kernel=kernel)
    if order is None:
        order = job.in_scales_of(kernel, points)
    job.order = order
    nugget = nugget + white_variance(kernel, points, device)
    source = KernelSource(job.layout, kernel, points[order], np.broadcast_to(nugget, len(points))[order])
    return job.from_source(source, kernel, _state_of(kernel), points, nugget)


def from_function(
    entries: Callable[[np.ndarray, np.ndarray], Array],
    n: int,
    points: Any = None,
    tol: float | None = None,
    tile_size: int | None = None,
    device: Device | None = None,
    symmetric: bool = True,
) -> Matrix:
    """The lazy matrix whose blocks a function gives by index.

    Parameters
    ----------
    entries : callable
        ``entries(rows, cols)`` returns the block for two arrays of indices. It is called when the matrix is computed,
        and for one entry now, to see if it is complex.
    n : int
        The number of rows.
    points : array of shape (n, d) or (n,), optional
        A place for each row, so that close rows share a tile. Without points the rows keep their order.
    tol, tile_size, device : optional
        As in `from_kernel`.
    symmetric : bool
        False for a matrix that is neither symmetric nor Hermitian.

    Returns
    -------
    Matrix

    Raises
    ------
    TypeError, ValueError
        If ``entries`` is no function or the points do not fit; when it is computed, if a block has the wrong shape or
        is not finite, or a diagonal tile is not symmetric.
    MemoryError
        If the matrix cannot fit on the machine or the cluster.

    Examples
    --------
    >>> A = tlr.from_function(lambda rows, cols: 0.5 ** abs(rows[:, None] - cols), 3)
    >>> (A @ np.ones(3)).compute()
    array([1.75, 2.  , 1.75])
    """
    checks.refuse_pending("entries", entries)
    if not callable(entries):
        raise TypeError(f"entries must be a function of two arrays of indices, not {entries!r}")
    n, device = checks.whole_number("n", n), checks.device_for(device, points)
    points = None if points is None else checks.points_array(points, n)
    form = PLAIN
    if not checks.flag("symmetric", symmetric):
        form = Form(True, is_complex(FunctionEntries(entries), device, n))
    elif looks_complex(entries, np.array([0]), np.array([n - 1])):
        form = symmetric_form(FunctionEntries(entries), get_backend("cpu"), n, points)
    # Entries given by index need not follow the geometry, so a sample of them proves nothing.
    if not form.is_plain:
        job = _Construction(n, points, tol, tile_size, device, Config.read(), smooth=False, form=form)
        return job.from_source(job.source_of(FunctionEntries(entries), points), entries, points)
    again = functools.partial(from_function, entries, n, points, tol, device=device)
    job = _Construction(
        n, points, tol, tile_size, device, Config.read(), Recipe(again, tile_size is None), smooth=False
    )
    source = FunctionSource(job.layout, entries, job.permutation, None if points is None else points[job.permutation])
    return job.from_source(source, entries, points)


def from_array(
    a: Any,
    points: Any = None,
    tol: float | None = None,
    tile_size: int | None = None,
    device: Device | None = None,
    symmetric: bool = True,
) -> Matrix:
    """The lazy compression of a square array.

    Parameters
    ----------
    a : NumPy, CuPy or Dask array of shape (n, n)
        It is not copied, so leave it unchanged until the matrix is computed. A Dask array may have any chunks.
    points : array of shape (n, d) or (n,), optional
        A place for each row, so that close rows share a tile. Without points the rows keep their order.
    tol, tile_size, device : optional
        As in `from_kernel`.
    symmetric : bool
        False for an array that is neither symmetric nor Hermitian. Of a complex Dask array, the first chunk is computed
        now, to see which of the two it is.

    Returns
    -------
    Matrix

    Raises
    ------
    TypeError, ValueError
        If the array is not finite and square, or not symmetric where it is said to be. A Dask array's entries
        are checked as it is computed.
    MemoryError
        If the matrix cannot fit on the machine or the cluster.

    Notes
    -----
    Of a Dask array, a few blocks are held at a time. With ``points`` it is first permuted, and that shuffle may hold
    much of it. For an array larger than memory, store the rows in the order of
    ``from_kernel(kernel, points, tile_size=m).permutation``, and pass ``tile_size=m`` and no points.

    Examples
    --------
    >>> A = tlr.from_array([[2.0, 1.0], [1.0, 3.0]]).compute()
    >>> A @ np.ones(2)
    array([3., 4.])
    """
    a = checks.number_array("the array", a)
    form = Form(not checks.flag("symmetric", symmetric), a.dtype.kind == "c")
    if a.ndim != 2 or a.shape[0] != a.shape[1] or not a.size:
        raise ValueError(f"the array must be square and not empty, but its shape is {a.shape}")
    device = checks.device_for(device, a, points)
    points = None if points is None else checks.points_array(points, len(a))
    if form.is_complex and symmetric:
        form = symmetric_form_of(a)
    job = _Construction(len(a), points, tol, tile_size, device, Config.read(), smooth=False, form=form)
    order = None if (job.order == np.arange(len(a))).all() else job.order
    if not isinstance(a, da.Array):
        largest = checks.symmetric_array(a, job.spec, form) if symmetric else checks.largest_entry(a)
        # A scheduler unpickles the graph, and it has no GPU to put an array on.
        a = to_host(a) if on_device(a) and Resources.find().workers else a
        if on_device(a) and a.device.id:
            raise ValueError(
                f"the array is on GPU {a.device.id}, and without a cluster all work runs on GPU 0; "
                "choose the GPU with CUDA_VISIBLE_DEVICES, or copy the array"
            )
        source: Source = ArraySource(job.layout, a, order, largest)
        if not form.is_plain:
            source = job.source_of(ArrayEntries(a), None, largest)
        rows = (a[start : start + 256] for start in range(0, len(a), 256))
        return job.from_source(source, [tokenize(to_host(block)) for block in rows] if on_device(a) else a)
    if order is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", da.PerformanceWarning)
            a = a[order][:, order]
    if form.is_complex:
        chunks = tuple(tuple(2 * size for size in sizes) for sizes in a.chunks)
        a = a.map_blocks(embedded, form.is_flipped, chunks=chunks, meta=a._meta.real.astype(np.float64))
    options = {"lacks_points": job.lacks_points, "is_general": form.is_general}
    return job.matrix(compress.from_dask_array(job.token(a), a, job.spec, job.groups, **options))


class _Construction:
    """The choices that the three constructors share."""

    def __init__(
        self,
        n: int,
        points: np.ndarray | None,
        tol: Any,
        tile_size: Any,
        device: Device,
        config: Config,
        recipe: Recipe | None = None,
        *,
        smooth: bool,
        kernel: Callable[[Array, Array], Array] | None = None,
        form: Form = PLAIN,
        order: np.ndarray | None = None,
    ) -> None:
        resources, tol = Resources.find(), checks.tolerance(tol)
        self.config = config
        self.recipe = recipe
        self.form = form
        self.dimension = None if points is None else points.shape[1]
        if tile_size is None:
            tile_size = choose_tile_size(n, self.dimension, device)
        tile_size = min(n, checks.whole_number("tile_size", tile_size))
        self.layout = Layout(form.parts * n, form.parts * tile_size)
        check_layout(self.layout, resources, memory=config.check_memory)
        sampled = config.construction == "sampled" or (config.construction == "auto" and smooth)
        self.spec = compress_spec(self.layout, device, tol, config, sampled=sampled)
        self.order = np.arange(n) if order is None else order
        """Of the user's rows."""
        if points is not None and order is None:
            ordering = choose_ordering(points, kernel) if config.ordering == "auto" else config.ordering
            self.order = ORDERINGS[ordering](points, tile_size)
        self.plain_order = order_token(self.permutation)
        shape = choose_shape(
            Header("", self.layout, self.permutation, device, tol, dimension=self.dimension), config, resources
        )
        self.groups = cyclic_groups(self.layout.tiles, shape.groups)
        self.lacks_points = points is None

    @property
    def permutation(self) -> np.ndarray:
        """Of the stored rows."""
        return interleaved(self.order) if self.form.is_complex else self.order

    def source_of(self, entries: Entries, points: np.ndarray | None, largest: float | None = None) -> Source:
        if points is not None:
            points = points_of_parts(points[self.order]) if self.form.is_complex else points[self.order]
        return EntrySource(self.layout, entries, self.order, points, self.form, largest)

    def in_scales_of(self, kernel: Callable[[Array, Array], Array], points: np.ndarray) -> np.ndarray:
        """The order of the points by the distances that the kernel sees, unless the user has chosen an ordering."""
        if self.config.ordering != "auto" or self.layout.tiles == 1:
            return self.permutation
        features, scales = geometry_of(kernel, points, may_call=self.spec.device == "cpu")
        if features is points and scales is None:
            return self.permutation
        return ORDERINGS[choose_ordering(points, kernel)](features, self.layout.tile_size, scales)

    def token(self, *inputs: Any) -> str:
        return tokenize(self.spec, self.form, self.groups, self.permutation, *inputs)

    def from_source(self, source: Source, *inputs: Any) -> Matrix:
        job = self.token(type(source).__name__, *inputs)
        return self.matrix(compress.from_source(job, source, self.spec, self.groups, lacks_points=self.lacks_points))

    def matrix(self, lazy: LazyPanels) -> Matrix:
        header = Header(lazy.name, self.layout, self.permutation, self.spec.device, self.spec.tol)
        header = replace(header, dimension=self.dimension, plain_order=self.plain_order, form=self.form)
        return Matrix(header.with_recipe(self.recipe), lazy)

"""What matrices and factors share: they are Dask collections while lazy, and plain objects once computed."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import dask
import dask.array as da
import numpy as np
import scipy.sparse.linalg
from dask.base import DaskMethodsMixin, get_scheduler
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import TaskRef
from dask.typing import Key
from dask.utils import format_bytes

from tlrdask.backends import Array, Device, backend_of, get_backend, to_host
from tlrdask.cluster.cores import local_threads
from tlrdask.cluster.keys import GROUPS
from tlrdask.cluster.persisted import check_reachable
from tlrdask.collection.dispatch import NumpyDispatch
from tlrdask.collection.display import collection_html, state_of
from tlrdask.collection.header import Header, LocalPanels
from tlrdask.collection.operands import Operand
from tlrdask.collection.saving import save
from tlrdask.graph import layer, operate
from tlrdask.graph.layer import Layer, LazyPanels, tile_work
from tlrdask.linalg.products import Operation
from tlrdask.linalg.summary import Summary
from tlrdask.tiles.form import Form
from tlrdask.tiles.panel import Panel


class Collection(DaskMethodsMixin, NumpyDispatch):
    _kind: ClassVar[str]
    """Its name in a store."""
    _linear_operation: ClassVar[Operation]
    _make_groups: ClassVar[Callable[[int, int], Sequence[Sequence[int]]]]

    __array_priority__ = 20  # So that CuPy and SciPy leave x @ A to us.
    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)
    # Sharing the optimizer lets Dask treat us and the arrays that we are computed with as one graph.
    __dask_optimize__ = staticmethod(da.Array.__dask_optimize__)

    def __init__(self, header: Header, data: LazyPanels | LocalPanels) -> None:
        """Not for users: call a constructor, a factorization or `load`."""
        self._header, self._data = header, data

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._header.form.shape(self._header.layout)

    @property
    def dtype(self) -> np.dtype:
        """float64 or complex128. Results are complex if this or the operand is."""
        return self._header.form.dtype

    @property
    def tile_size(self) -> int:
        """The rows in a tile. Only the last may have fewer."""
        return self._header.layout.tile_size // self._header.form.parts

    @property
    def device(self) -> Device:
        """Where it is computed. What `compute` returns is on the host."""
        return self._header.device

    @property
    def tol(self) -> float:
        """The error allowed in each tile. A default depends on the entries, so reading it may compute."""
        return self._header.tol or self._summary().tol

    @property
    def permutation(self) -> Array:
        """The user's index of each row in tile order. Lazy only where it depends on pivoting."""
        header = self._header
        if not header.pivot:
            return header.form.row_order(header.layout, header.permutation)

        def after_pivoting(summary: Summary) -> np.ndarray:
            order = np.concatenate([header.permutation[header.layout.span(index)] for index in summary.order])
            return header.form.row_order(header.layout, order)

        return self._fact("permutation", after_pivoting, self.shape[:1], np.int64)

    @property
    def ranks(self) -> Array:
        """The rank of each tile, in the order of `permutation`, with the tiles' sizes on the diagonal.

        Those of a Cholesky or LDLᵀ factor are lower triangular, and an LU factor has those of U above the diagonal.
        A rectangular matrix has no dense tiles. Lazy if the object is.
        """
        form = self._header.form
        shape = tuple(-(-size // self.tile_size) for size in self.shape)
        return self._fact("ranks", lambda summary: form.ranks(summary.layout, summary.ranks), shape, np.int64)

    @property
    def nbytes(self) -> Any:
        """The bytes that its tiles take. Lazy if the object is."""
        return self._fact("nbytes", lambda summary: summary.nbytes, (), np.int64)

    def aslinearoperator(self) -> scipy.sparse.linalg.LinearOperator:
        """Wrap it for SciPy's solvers. A lazy object is persisted first.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            A matrix's multiplies, and a factor's applies the inverse.
        """
        ready = self.persist()

        def product(x: np.ndarray) -> np.ndarray:
            return np.asarray(ready._evaluate(ready._linear_operation, x))

        def adjoint(x: np.ndarray) -> np.ndarray:
            return np.asarray(ready._evaluate(ready._linear_operation.H, x))

        return scipy.sparse.linalg.LinearOperator(
            self.shape, matvec=product, rmatvec=adjoint, matmat=product, rmatmat=adjoint, dtype=self.dtype
        )

    def save(self, path: str | os.PathLike[str], storage_options: dict[str, Any] | None = None) -> None:
        """Compute it if it is lazy, and write it as Zarr for `load`, exactly.

        Parameters
        ----------
        path : str or path
            A folder or an fsspec URL that the client and all workers see. A saved matrix or factor there is replaced,
            once the new one is complete.
        storage_options : dict, optional
            For the fsspec file system.

        Raises
        ------
        StoreError
            If something else is at the path, a worker cannot see it, or a later save overtakes this one.
        """
        save(
            self._kind, self._header, self._lazy(), path, storage_options, is_local=isinstance(self._data, LocalPanels)
        )

    def plot_ranks(self) -> Any:
        """Draw the heatmap of the ranks and their distribution. A lazy object is computed.

        Returns
        -------
        matplotlib.figure.Figure
            It shows itself in a notebook; pyplot does not manage it. The dashed line is half the tile size, the rank at
            which a float64 tile is as large as a dense one.

        Raises
        ------
        ImportError
            Without Matplotlib, which the extra ``plot`` brings.
        """
        from tlrdask.collection.plot import plot_ranks

        return plot_ranks(self._summary(), type(self).__name__, self._header.form)

    def compute(self, **kwargs: Any) -> Self:
        """Compute it, and bring it into this process's memory.

        Parameters
        ----------
        **kwargs
            For Dask, such as ``scheduler``.

        Returns
        -------
        Self
            A plain object, whose methods return arrays at once.
        """
        if isinstance(self._data, LocalPanels):
            return self
        lazy, name = self._lazy(), f"tlr-gather-{self._header.name.rpartition('-')[2]}"
        keys, graph = lazy.keys, lazy.graph
        if self.device == "cuda":
            gather = Layer(name)
            keys = [gather.add((name, k), _on_host, TaskRef(key)).key for k, key in enumerate(lazy.panels)]
            keys, graph = [*keys, lazy.summary], gather.on_top_of(name, [graph])
        # Dask's own compute would first gather every panel on one worker.
        schedule = get_scheduler(scheduler=kwargs.pop("scheduler", None), collections=[self])
        if kwargs.pop("optimize_graph", True):
            graph = self.__dask_optimize__(graph, keys)
        return _gathered(schedule(graph, keys, **kwargs), type(self), self._header)

    def persist(self, **kwargs: Any) -> Self:
        """Compute it once, and leave it on the workers.

        Parameters
        ----------
        **kwargs
            For Dask, such as ``scheduler``.

        Returns
        -------
        Self
            Its methods still return Dask arrays. On a cluster the call does not wait.
        """
        return self if isinstance(self._data, LocalPanels) else super().persist(**kwargs)

    def __dask_graph__(self) -> HighLevelGraph | None:
        return None if isinstance(self._data, LocalPanels) else self._data.graph

    def __dask_keys__(self) -> list[Key]:
        return self._lazy().keys

    def __dask_layers__(self) -> tuple[str]:
        return (self._lazy().name,)

    def __dask_tokenize__(self) -> tuple[str, bool]:
        return self._header.name, isinstance(self._data, LocalPanels)

    def __dask_postcompute__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _gathered, (type(self), self._header)

    def __dask_postpersist__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _rebuilt, (type(self), self._header, replace(self._lazy(), graph=HighLevelGraph({}, {})))

    def __sizeof__(self) -> int:
        return self._header.permutation.nbytes + (
            self._data.summary.nbytes if isinstance(self._data, LocalPanels) else 0
        )

    def __repr__(self) -> str:
        header = self._header
        state, summary = self._state()
        tol = summary.tol if summary else header.tol
        size = f", {format_bytes(summary.nbytes)}" if summary else ""
        if summary and not (header.form.block or header.form.is_complex):
            size += f", mean rank {summary.mean_rank:.1f}"
        rows, columns = self.shape
        form = ", general" * header.form.is_general + ", complex" * header.form.is_complex
        return (
            f"<tlrdask.{type(self).__name__} {rows} x {columns}{form}, tile_size={self.tile_size}, "
            f"tol={'default' if tol is None else format(tol, '.3g')}, {header.device}, {state}{size}>"
        )

    def _repr_html_(self) -> str:
        return collection_html(type(self).__name__, self._header, *self._state())

    def _state(self) -> tuple[str, Summary | None]:
        """A word for it, and the summary if that is there without computing."""
        if isinstance(self._data, LocalPanels):
            return "in memory", self._data.summary
        return state_of(self._data.graph.layers[self._data.name].get(self._data.summary))

    def _as_real(self) -> Self:
        """The real matrix that is stored for a complex square one, which has the same 2-norm."""
        form = self._header.form
        return type(self)(replace(self._header, form=Form(form.is_general)), self._data) if form.is_complex else self

    def _lazy(self) -> LazyPanels:
        if isinstance(self._data, LazyPanels):
            check_reachable(self._data.graph)
            return self._data
        name, groups = f"tlr-held-{self._header.name[4:]}", type(self)._make_groups(self._header.layout.tiles, GROUPS)
        return layer.hold(name, self._data.panels, self._data.summary, groups)

    def _summary(self) -> Summary:
        if isinstance(self._data, LocalPanels):
            return self._data.summary
        graph, key = self._lazy().graph, self._data.summary
        return get_scheduler(collections=[self])(self.__dask_optimize__(graph, [key]), [key])[0]

    def _fact(self, what: str, function: Callable[[Summary], Any], shape: tuple[int, ...], dtype: Any) -> Any:
        if isinstance(self._data, LocalPanels):
            return function(self._data.summary)
        return operate.from_summary(self._lazy(), what, function, shape, dtype)

    def _operate(self, operation: Operation, operand: Operand) -> Any:
        """Lazy if this object or the operand is, and otherwise at once."""
        header = self._header
        operand = operand.as_complex() if header.form.is_complex else operand
        if isinstance(self._data, LocalPanels) and not operand.is_lazy:
            return operand.apply_now(functools.partial(_operate_now, operation, header, self._data))
        where = header.layout, header.permutation, self.device
        on_columns = functools.partial(operate.operate, operation, self._lazy(), *where, form=header.form)
        rows, _ = operation.oriented(header.form).shape(header.layout)
        return operand.apply_lazily(on_columns, rows, operate.columns_per_chunk(header.layout))

    def _evaluate(self, operation: Operation, values: Array) -> Array:
        _, columns = operation.oriented(self._header.form).shape(self._header.layout)
        operand = Operand.of("x", values, columns)
        if not self._header.form.is_complex:
            return dask.compute(self._operate(operation, operand))[0]
        # The stored matrix is linear over the complex numbers only to within tol. Krylov methods need it exactly so.
        turned = replace(operand, array=operand.array * 1j)
        direct, of_turned = dask.compute(self._operate(operation, operand), self._operate(operation, turned))
        return (direct - 1j * of_turned) / 2


def _operate_now(operation: Operation, header: Header, held: LocalPanels, columns: Array) -> Array:
    backend, width = get_backend("cpu"), operate.columns_per_chunk(header.layout)
    on_host = backend.asarray(columns)
    result = np.empty((operation.oriented(header.form).shape(header.layout)[0], columns.shape[1]))
    count = columns.shape[1] // header.form.parts
    for start in range(0, count, width):
        chunk: Any = slice(start, start + width)
        if header.form.is_complex:
            # A vector's real and imaginary parts go together.
            chunk = np.concatenate([np.arange(count)[chunk], count + np.arange(count)[chunk]])
        x = operation.start(backend, header.layout, header.permutation, header.form, on_host[:, chunk])
        with tile_work(local_threads()):
            for step in operation.passes:
                x = step.run(held.summary, held.panels, x)
        result[:, chunk] = operation.finish(held.summary, header.permutation, header.form, x)
    return backend_of(columns).asarray(result)


def _on_host(panel: Panel) -> Panel:
    return panel.map_arrays(to_host)


def _gathered(results: Sequence[Any], kind: type[Collection], header: Header) -> Any:
    panels, summary = results[: header.layout.tiles], results[-1]
    if header.device == "cuda":
        panels = [_on_host(panel) for panel in panels]
    return kind(replace(header, device="cpu").with_recipe(header.recipe), LocalPanels(tuple(panels), summary))


def _rebuilt(
    graph: Mapping[Key, Any], kind: type[Collection], header: Header, lazy: LazyPanels, *, rename: Any = None
) -> Collection:
    if rename:
        raise TypeError("matrices and factors cannot be renamed or cloned: their keys place their tasks")
    if not isinstance(graph, HighLevelGraph):
        graph = HighLevelGraph({lazy.name: graph}, {lazy.name: set()})
    return kind(header, replace(lazy, graph=graph))

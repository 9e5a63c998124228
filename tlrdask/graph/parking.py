"""A matrix that waits on its workers' disks: for those who need it again after factoring it, but not in memory."""

from __future__ import annotations

import mmap
import pickle
import tempfile
import weakref
from collections.abc import Callable
from typing import IO, Any

import dask
from dask.sizeof import sizeof
from dask.task_spec import TaskRef
from dask.tokenize import tokenize

from tlrdask.backends import Array
from tlrdask.backends.process import after_fork, module_lock
from tlrdask.graph.layer import Layer, LazyPanels, collect, owners_of
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.panel import MatrixPanel

_lock = module_lock()
# One for the process. It has no name, so it goes with its last panel, or with the process however that ends.
_files: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()
after_fork(_files.clear)  # A child would write where its parent does.


class ParkedPanel(MatrixPanel):
    """Its tiles are mapped into memory for as long as somebody holds them. It travels as a plain panel."""

    _file: IO[bytes]
    _skeleton: bytes
    _spans: list[tuple[int, int]]

    def __init__(self, panel: MatrixPanel) -> None:
        buffers: list[pickle.PickleBuffer] = []
        skeleton, spans = pickle.dumps(panel, 5, buffer_callback=buffers.append), []
        with _lock:
            file = next(iter(_files), None) or _new_file()
            start = _aligned(file.seek(0, 2), mmap.ALLOCATIONGRANULARITY)
            for buffer in buffers:
                file.seek(start)
                spans.append((start, start + file.write(buffer.raw())))
                start = _aligned(spans[-1][1], 64)
            file.truncate(start)
        facts = {name: getattr(panel, name) for name in ("index", "unit", "tol", "norm", "work")}
        vars(self).update(facts, _file=file, _skeleton=skeleton, _spans=spans)

    def loaded(self) -> MatrixPanel:
        first, end = self._spans[0][0], self._spans[-1][1]
        mapped = memoryview(mmap.mmap(self._file.fileno(), end - first, access=mmap.ACCESS_COPY, offset=first))
        return pickle.loads(self._skeleton, buffers=[mapped[a - first : b - first] for a, b in self._spans])

    @property
    def diagonal(self) -> Array:
        return self.loaded().diagonal

    @property
    def low_rank(self) -> LowRankTiles:
        return self.loaded().low_rank

    @property
    def on_device(self) -> bool:
        return False

    def map_arrays(self, function: Callable[[Array], Array]) -> Any:
        return self.loaded().map_arrays(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.loaded().__reduce__()


sizeof.register(ParkedPanel, lambda panel: len(panel._skeleton))


def in_memory(panel: MatrixPanel) -> MatrixPanel:
    return panel.loaded() if isinstance(panel, ParkedPanel) else panel


def _new_file() -> IO[bytes]:
    file = tempfile.TemporaryFile(prefix="tlrdask-", dir=dask.config.get("temporary-directory", None))  # noqa: SIM115
    _files.add(file)
    return file


def _aligned(offset: int, unit: int) -> int:
    return -(-offset // unit) * unit


def _park(panel: MatrixPanel) -> MatrixPanel:
    try:
        return ParkedPanel(panel)
    except OSError:
        return panel  # Without room on the disk, memory is the only place.


def park(matrix: LazyPanels, layout: Layout) -> LazyPanels:
    """The same matrix, each of its panels written to a temporary file as soon as it is built."""
    layer, owners = Layer(tokenize("park", matrix.name)), owners_of(matrix.groups)
    panels = [layer.place("compress", (k, owners[k]), _park, TaskRef(key)) for k, key in enumerate(matrix.panels)]
    return collect(layer, f"tlr-matrix-{layer.job}", layout, panels, matrix.groups, [matrix.graph])

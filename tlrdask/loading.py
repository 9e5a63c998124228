"""Loading: the metadata and the permutation are read at once, and the panels by the tasks that need them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.tokenize import tokenize

from tlrdask.backends import Device
from tlrdask.collection import checks
from tlrdask.collection.header import Header
from tlrdask.collection.sizing import Resources
from tlrdask.factor import CholeskyFactor, LDLFactor, LUFactor
from tlrdask.graph.stored import reading_graph
from tlrdask.matrix import Matrix
from tlrdask.store.location import Damage, Location, PathLike, StoreError, explaining
from tlrdask.store.panels import BodyRecord, LowRankRecord
from tlrdask.store.root import SAVE_AGAIN, Manifest
from tlrdask.tiles.panel import Panel, from_halves

_CLASSES = {cls._kind: cls for cls in (Matrix, CholeskyFactor, LDLFactor, LUFactor)}


def load(path: PathLike, device: Device = "cpu", storage_options: dict[str, Any] | None = None) -> Any:
    """Open a saved matrix or factor, lazily.

    Workers read it, and check its checksums, whenever it is computed: ``persist`` it to read it once. ``ranks``,
    ``nbytes``, ``logdet``, ``inertia`` and ``report`` read no tiles.

    Parameters
    ----------
    path : str or path
        A folder or an fsspec URL that ``save`` wrote to. A zip archive of its contents is ``zip://::factor.zip``.
    device : {"cpu", "cuda"}
        Where to load it, whichever device saved it.
    storage_options : dict, optional
        For the fsspec file system.

    Returns
    -------
    Matrix, CholeskyFactor, LDLFactor or LUFactor

    Raises
    ------
    FileNotFoundError
        If nothing is there.
    StoreError
        If it is damaged, of a newer version, or something else. Damage to a tile shows when the tile is read.

    Examples
    --------
    >>> tlr.cholesky(tlr.from_array([[4.0, 2.0], [2.0, 2.0]])).save("factor.zarr")
    >>> tlr.load("factor.zarr").solve([6.0, 4.0]).compute()
    array([1., 1.])
    """
    device, store = checks.device_for(device), Location.of(path, storage_options)
    manifest = Manifest.read(store)
    layout, cls, order = manifest.layout, _CLASSES[manifest.kind], manifest.order
    permutation = manifest.read_permutation(store)
    bands = []
    for at, (body, low_rank) in enumerate(zip(manifest.bodies, manifest.low_ranks, strict=True)):
        tiles = None if manifest.kind == "matrix" else order[: at % layout.tiles]
        bands.append(_SavedBand(store, manifest.generation, at, body, low_rank, tiles))
    panels = [_SavedPanel(tuple(bands[at :: layout.tiles])) for at in range(layout.tiles)]
    groups = cls._make_groups(layout.tiles, Resources.find().groups(layout))
    # Every save has a new generation, so results of an earlier one that a cluster still holds are not reused.
    job = tokenize(str(store), manifest.generation, device, len(groups))
    lazy = reading_graph(job, f"tlr-{manifest.kind}-{job}", layout, device, panels, groups)
    header = Header(lazy.name, layout, permutation, device, manifest.bodies[0].tol, manifest.pivot, form=manifest.form)
    return cls(header, lazy)


@dataclass(frozen=True, eq=False)
class _SavedPanel:
    halves: tuple[_SavedBand, ...]

    def read(self, *, outline: bool) -> Panel:
        return from_halves([half.read(outline=outline) for half in self.halves])


@dataclass(frozen=True, eq=False)
class _SavedBand:
    store: Location
    generation: str
    position: int
    body: BodyRecord
    low_rank: LowRankRecord
    tiles: np.ndarray | None
    """None in a matrix."""

    def read(self, *, outline: bool) -> Panel:
        with explaining(self.store, SAVE_AGAIN):
            try:
                return self._read(self.generation, self.body, outline)
            except Damage:
                now = self._current()
                if now.generation == self.generation:
                    raise
            # An object that was saved onto its own path has moved, and is still the same.
            at = slice(self.position, self.position + 1)
            if (now.bodies[at], now.low_ranks[at]) != ((self.body,), (self.low_rank,)):
                raise StoreError(f"{self.store} was replaced by another save after it was loaded. Load it again.")
            return self._read(now.generation, now.bodies[self.position], outline)

    def _current(self) -> Manifest:
        try:
            return Manifest.read(self.store)
        except FileNotFoundError:
            raise StoreError(
                f"{self.store} was deleted after it was loaded, or a worker cannot see it. Keep it on a file system "
                "that the client and all workers share."
            ) from None

    def _read(self, generation: str, body: BodyRecord, outline: bool) -> Panel:
        parent = self.store / generation
        low_rank = self.low_rank.read(parent / body.path, outline=outline)
        if self.tiles is None:
            return body.matrix_panel(parent, low_rank, outline=outline)
        return body.factor_panel(parent, low_rank, self.tiles, outline=outline)

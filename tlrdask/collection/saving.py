"""Saving: write a fresh generation, name it in the root metadata, and only then delete the one before."""

from __future__ import annotations

import contextlib
import functools
import os
import uuid
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
from dask.base import get_scheduler

from tlrdask.collection.header import Header
from tlrdask.graph.layer import LazyPanels
from tlrdask.graph.stored import visiting_graph
from tlrdask.store import root
from tlrdask.store.fields import Fields
from tlrdask.store.location import Location, PathLike, StoreError, explaining
from tlrdask.store.nodes import METADATA, commit, create_group
from tlrdask.store.panels import write_panel
from tlrdask.tiles.panel import Panel


def check_target(path: PathLike, storage_options: dict[str, Any] | None = None) -> None:
    """Raise now, before a long computation, if `save` would refuse this path. Nothing is written."""
    _check_target(Location.of(path, storage_options))


def _check_target(store: Location) -> None:
    attributes = root.own_attributes(store)
    if attributes is not None and root.is_checkpoint(attributes):
        raise StoreError(f"{store} is a checkpoint, which a save does not replace. Choose another path.")
    root.check_permission(store)


def save(
    kind: str,
    header: Header,
    lazy: LazyPanels,
    path: PathLike,
    storage_options: dict[str, Any] | None,
    *,
    is_local: bool,
) -> None:
    store = Location.of(path, storage_options)
    _check_target(store)
    is_new = store.is_local and not os.path.lexists(store.path)
    earlier = [name for name in store.names() if root.GENERATION.fullmatch(name)]
    name = f"generation-{uuid.uuid4().hex}"
    store.make_folder(parents=True)
    try:
        record = _write_generation(kind, header, lazy, is_local, store, name)
        _check_target(store)  # Computing may have taken hours.
    except BaseException:
        (store / name).discard()
        if is_new:
            with contextlib.suppress(OSError):
                os.rmdir(store.path)
        raise
    # Outside the `try`: once this has begun, the root may name the new generation.
    commit(store, record, scratch=store / name)
    # Another save may have finished since, with one of the generations that were under way.
    current = root.Manifest.read(store).generation
    for stale in set(earlier) - {current}:
        (store / stale).discard()


def _write_generation(
    kind: str, header: Header, lazy: LazyPanels, is_local: bool, store: Location, name: str
) -> dict[str, Any]:
    generation = store / name
    create_group(generation)
    permutation_crc32 = root.permutation_array(generation, header.layout).write(header.permutation)
    graph, keys = visiting_graph("save", name.rpartition("-")[2], lazy, functools.partial(_write, generation))
    keys.append(lazy.summary)  # Its task raises the warnings.
    # What is in this process's memory is written from here, and not sent to a cluster first.
    schedule = dask.threaded.get if is_local else get_scheduler(cls=da.Array)
    *written, _ = schedule(da.Array.__dask_optimize__(graph, keys), keys)
    record = {
        "version": root.VERSION,
        "kind": kind,
        "n": header.layout.n,
        "tile_size": header.layout.tile_size,
        "pivot": header.pivot,
        "generation": name,
        "permutation_crc32": permutation_crc32,
        "bands": [panel for panel, _ in written],
    }
    with explaining(generation, "Nothing was replaced. Compute it again."):
        manifest = root.Manifest.parse(Fields(record))
    order = manifest.order
    if kind != "matrix" and any(not np.array_equal(tiles, order[:at]) for at, (_, tiles) in enumerate(written)):
        raise RuntimeError("part of the factor was lost and recomputed in another pivot order; compute it again")
    _tidy(generation, {METADATA, "permutation", *(body.path for body in manifest.bodies)})
    generation.sync()
    return record


def _write(generation: Location, position: int, panel: Panel) -> tuple[dict[str, Any], np.ndarray]:
    if not (generation / METADATA).is_file():
        raise StoreError(
            f"a worker cannot see {generation}, which was just created. Save to a file system that the client and all "
            "workers share, or call compute() first to write from this process."
        )
    return write_panel(generation, position, panel), panel.tiles


def _tidy(generation: Location, needed: set[str]) -> None:
    """Drop what tasks that died with their workers left."""
    found = set(generation.names())
    if not needed <= found:
        raise StoreError(f"{generation} was deleted while it was written. Let only one save use a path at a time.")
    for name in found - needed:
        (generation / name).discard()

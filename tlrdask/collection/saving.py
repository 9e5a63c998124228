"""Saving: write a fresh generation, name it in the root metadata, and only then delete the one before."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import dask.array as da
import dask.threaded
import distributed
import numpy as np
from dask.base import get_scheduler

from tlrdask.collection.header import Header
from tlrdask.graph.layer import LazyPanels
from tlrdask.graph.stored import visiting_graph
from tlrdask.store import root
from tlrdask.store.fields import Fields
from tlrdask.store.generations import Generation, generations_in
from tlrdask.store.location import Location, PathLike, StoreError, explaining
from tlrdask.store.nodes import METADATA, commit, create_group
from tlrdask.store.panels import write_panel
from tlrdask.tiles.panel import Panel, halves_of


def check_target(path: PathLike, storage_options: dict[str, Any] | None = None) -> None:
    """Raise now, before a long computation, if `save` would refuse this path. Nothing is written."""
    _check_target(Location.of(path, storage_options))


def _check_target(store: Location) -> None:
    attributes = root.own_attributes(store)
    if attributes is not None and root.is_checkpoint(attributes):
        raise StoreError(f"{store} is a checkpoint, which a save does not replace. Choose another path.")
    root.check_permission(store)


class _Rehearsed(BaseException):
    """Ends a trial, which is then cleared away like an interrupted save."""


def rehearse_save(path: PathLike) -> None:
    """Raise now, before a long computation, if the path cannot be written or the workers do not share it."""
    store = Location.of(path)
    _check_target(store)
    with contextlib.suppress(_Rehearsed), _new_generation(store) as generation:
        _check_workers(get_scheduler(), generation.folder)
        raise _Rehearsed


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
    earlier = generations_in(store)
    with _new_generation(store) as generation:
        record = _write_generation(kind, header, lazy, is_local, generation)
        _check_target(store)  # Computing may have taken hours.
    # Once this has begun, the root may name the new generation, so a failure must not delete it.
    try:
        commit(store, record, scratch=generation.folder)
    finally:
        generation.lower_flags()
    # Saves that began before this one have lost to it, or were killed. Later ones go on, or have replaced it.
    for name in generations_in(store):
        Generation(store, name).delete_if_dead(overtake=name in earlier)


@contextlib.contextmanager
def _new_generation(store: Location) -> Iterator[Generation]:
    is_new, generation = store.is_local and not os.path.lexists(store.path), Generation(store)
    store.make_folder(parents=True)
    try:
        with generation.writing():
            create_group(generation.folder)
            yield generation
    except BaseException:
        if is_new:
            with contextlib.suppress(OSError):
                os.rmdir(store.path)
        raise


def _write_generation(kind: str, header: Header, lazy: LazyPanels, is_local: bool, new: Generation) -> dict[str, Any]:
    generation, name = new.folder, new.name
    permutation_crc32 = root.permutation_array(generation, header.layout).write(header.permutation)
    graph, keys = visiting_graph("save", name.rpartition("-")[2], lazy, functools.partial(_write, generation))
    keys.append(lazy.summary)  # Its task raises the warnings.
    # What is in this process's memory is written from here, and not sent to a cluster first.
    schedule = dask.threaded.get if is_local else get_scheduler(cls=da.Array)
    _check_workers(schedule, generation)  # Now, and not after the computation.
    *written, _ = schedule(da.Array.__dask_optimize__(graph, keys), keys)
    record = {
        **root.form_to_json(header.form),
        "kind": kind,
        "n": header.layout.n,
        "tile_size": header.layout.tile_size,
        "pivot": header.pivot,
        "generation": name,
        "permutation_crc32": permutation_crc32,
    }
    halves = zip(*(bands for bands, _ in written), strict=True)
    record |= {name: list(bands) for name, bands in zip(root.BANDS, halves, strict=False)}
    with explaining(generation, "Nothing was replaced. Compute it again."):
        manifest = root.Manifest.parse(Fields(record))
    order = manifest.order
    if kind != "matrix" and any(not np.array_equal(tiles, order[:at]) for at, (_, tiles) in enumerate(written)):
        raise RuntimeError("part of the factor was lost and recomputed in another pivot order; compute it again")
    _tidy(generation, {METADATA, "permutation", *(body.path for body in manifest.bodies)})
    generation.sync()
    return record


def _check_workers(schedule: Any, generation: Location) -> None:
    if isinstance(client := getattr(schedule, "__self__", None), distributed.Client):
        client.run(_check_shared, generation)


def _check_shared(generation: Location) -> None:
    if not (generation / METADATA).is_file():
        raise StoreError(
            f"a worker cannot see {generation}, which was just created. Save to a file system that the client and all "
            "workers share, such as a bucket. In Python, you can also call compute() first to write from this process."
        )


def _write(generation: Location, position: int, panel: Panel) -> tuple[list[dict[str, Any]], np.ndarray]:
    _check_shared(generation)
    halves = halves_of(panel)
    return [write_panel(generation, position, half) for half in halves], halves[0].tiles


def _tidy(generation: Location, needed: set[str]) -> None:
    """Drop what tasks that died with their workers left."""
    found = set(generation.names())
    if not needed <= found:
        raise StoreError(
            f"part of {generation} was deleted, or was written where this process cannot see it. Nothing was replaced. "
            "Save again, to a file system that the client and all workers share."
        )
    for name in found - needed:
        (generation / name).discard()

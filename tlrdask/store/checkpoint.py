"""Opening a checkpoint, and adding epochs to it."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.tokenize import tokenize

from tlrdask.linalg.spec import FactorSpec
from tlrdask.store import identity, root
from tlrdask.store.epochs import Chain, Epoch, epoch_folder, read_panel, read_shard, saved_low_rank
from tlrdask.store.fields import Fields, work_to_json
from tlrdask.store.identity import Fingerprint
from tlrdask.store.location import Damage, Location, StoreError, explaining
from tlrdask.store.nodes import METADATA, checksum_of, commit, read_attributes, verified
from tlrdask.store.panels import create_panel_group, write_body
from tlrdask.store.pieces import write_piece
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import FactorPanel, Panel, from_halves, halves_of
from tlrdask.tiles.shard import Shard
from tlrdask.tiles.work import Work

_METHODS = {1: ("cholesky", "ldl"), 2: ("lu",)}
"""By the version of the format."""
START_AFRESH = "Delete it to start afresh, or choose another path."
_ONE_SHARED_COPY = (
    "Keep a checkpoint on a file system that all workers share, let only one run use it at a time, and call the "
    "factorization again."
)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A checkpoint as it was found when the graph was built."""

    token: str
    order: tuple[int, ...]
    """The tile rows that are finished."""
    writer: Writer
    chain: Any
    panel_readers: Sequence[Callable[[], Panel]]
    shard_reader: Callable[[Sequence[int], bool, int], Callable[[], Shard]]
    """For these rows, with or without the counters that no finished row has taken yet, in this half."""


def check_checkpoint_path(store: Location) -> dict[str, Any] | None:
    """Raise unless the path is free or has a checkpoint, whose attributes are returned."""
    attributes = root.own_attributes(store)
    if attributes is not None and not root.is_checkpoint(attributes):
        raise StoreError(f"{store} holds a saved matrix or factor, not a checkpoint. Choose another path.")
    root.check_permission(store)
    return attributes


def open_checkpoint(store: Location, spec: FactorSpec, matrix: Fingerprint) -> Checkpoint:
    """Create it, or find how far it got."""
    attributes = check_checkpoint_path(store)
    if attributes is None:
        attributes = _create(store, identity.identity(spec, matrix))
    with explaining(store, START_AFRESH):
        chain = first_chain(store, attributes)
        if reason := identity.difference(verified(attributes), spec, matrix):
            raise StoreError(f"{store} is the checkpoint of {reason}. {START_AFRESH}")
    epochs = chain.read_all()
    reached = epochs[-1].chain if epochs else chain
    readers = [_panel_readers(half) for half in zip(*(epoch.halves for epoch in epochs), strict=True)]
    return Checkpoint(
        token=tokenize(str(store), chain.link, reached.link),
        order=reached.order,
        writer=Writer(store, spec.layout, chain.link),
        chain=reached,
        panel_readers=[functools.partial(_read_halves, halves) for halves in zip(*readers, strict=True)],
        shard_reader=functools.partial(_shard_reader, epochs),
    )


def _create(store: Location, facts: dict[str, Any]) -> dict[str, Any]:
    name = uuid.uuid4().hex
    (version,) = (version for version, methods in _METHODS.items() if facts["method"] in methods)
    record = {"version": version, "kind": "checkpoint", "id": name, **facts}
    # Named like a generation, so that a folder with nothing else in it is still known to be ours.
    scratch = store / f"generation-{name}"
    scratch.make_folder(parents=True)
    commit(store, record, scratch)
    scratch.discard()
    return {"tlrdask": record, "crc32": checksum_of(record)}


def first_chain(store: Location, attributes: dict[str, Any]) -> Chain:
    fields = verified(attributes)
    method = fields.choice("method", _METHODS[fields.choice("version", list(_METHODS))])
    pivot = fields.choice("pivot", root.PIVOTS)
    return Chain(store, root.parse_layout(fields), method, pivot is not None, attributes["crc32"])


def _read_halves(readers: Sequence[Callable[[], FactorPanel]]) -> Panel:
    return from_halves([read() for read in readers])


def _panel_readers(epochs: Sequence[Epoch]) -> list[Callable[[], FactorPanel]]:
    finished = [(epoch.folder, body) for epoch in epochs for body in epoch.bodies]
    return [
        functools.partial(read_panel, folder, body, saved_low_rank(epochs, body.index), epochs[-1].chain.order[:at])
        for at, (folder, body) in enumerate(finished)
    ]


def _shard_reader(epochs: Sequence[Epoch], rows: Sequence[int], with_work: bool, half: int) -> Callable[[], Shard]:
    epochs = [epoch.halves[half] for epoch in epochs]
    last, low_ranks = epochs[-1], {i: saved_low_rank(epochs, i) for i in rows}
    finished = [(epoch.folder, body) for epoch in epochs for body in epoch.bodies]
    work = last.work if with_work else Work()
    return functools.partial(read_shard, low_ranks, last.oversized, finished, last.lineage, work)


def _again_if_swept(write: Callable[..., dict[str, Any]]) -> Callable[..., dict[str, Any]]:
    """A worker given up for lost may still commit the epoch, and then removes the files that it does not know."""

    @functools.wraps(write)
    def writing(*args: Any) -> dict[str, Any]:
        try:
            return write(*args)
        except FileNotFoundError:
            return write(*args)

    return writing


@dataclass(frozen=True)
class Writer:
    """Its methods are tasks, and may run twice. ``start`` is the first column of their epoch."""

    store: Location
    layout: Layout
    root_crc32: int

    def _folder(self, start: int) -> Location:
        with explaining(self.store, START_AFRESH):
            attributes = read_attributes(self.store)
        if attributes is None or attributes.get("crc32") != self.root_crc32:
            raise StoreError(
                f"the checkpoint {self.store} was deleted or replaced during the run, or a worker cannot see it. "
                "Keep it on a file system that the client and all workers share, and call the factorization again."
            )
        folder = epoch_folder(self.store, start)
        folder.make_folder()
        return folder

    @_again_if_swept
    def write_unfinished(self, start: int, state: Shard, half: int) -> dict[str, Any]:
        piece = write_piece(self._folder(start), self.layout, start, state.low_ranks())
        for record, oversized in zip(piece["rows"], state.oversized, strict=True):
            record["oversized"] = bool(oversized)
        piece["state"] = {"lineage": int(state.lineage), "work": work_to_json(state.work)}
        return {"piece": piece, "bands": [], "order": state.order.tolist(), "half": half}

    @_again_if_swept
    def write_finished(self, start: int, rows: Sequence[Panel], half: int) -> dict[str, Any]:
        panels = [halves_of(row)[half] for row in rows]
        folder = self._folder(start)
        piece = write_piece(folder, self.layout, start, {panel.index: panel.low_rank for panel in panels})
        names = [create_panel_group(folder, len(panel.tiles)) for panel in panels]
        bodies = [{"path": name, **write_body(folder / name, panel)} for name, panel in zip(names, panels, strict=True)]
        order = [*panels[-1].tiles.tolist(), int(panels[-1].index)]
        return {"piece": piece | {"state": None}, "bands": bodies, "order": order, "half": half}

    def commit(self, chain: Chain, written: Sequence[dict[str, Any]]) -> Chain:
        """Make the epoch count, unless an earlier run of the same columns does already."""
        folder = self._folder(len(chain.order))
        is_new = (folder / METADATA).size() is None
        epoch = chain.read_next()
        if epoch is None:
            try:
                epoch = _record_epoch(folder, chain, written, is_new=is_new)
            except (StoreError, FileExistsError, FileNotFoundError):
                # A worker given up for lost may run this task too. The first wins, and removes the other's files.
                if (epoch := chain.read_next()) is None:
                    raise
        needed = {METADATA}
        for half in epoch.halves:
            needed |= {body.path for body in half.bodies}
            needed |= {segment.group.path.rpartition("/")[2] for segment in half.segments.values()}
        for name in set(folder.names()) - needed:
            (folder / name).discard()
        return epoch.chain


def _half_to_json(written: Sequence[dict[str, Any]], half: int) -> dict[str, Any]:
    parts = [part for part in written if part["half"] == half]
    return {"bands": [body for part in parts for body in part["bands"]], "pieces": [part["piece"] for part in parts]}


def _record_epoch(folder: Location, chain: Chain, written: Sequence[dict[str, Any]], *, is_new: bool) -> Epoch:
    record = {"previous": chain.link, "start": len(chain.order), **_half_to_json(written, 0)}
    if chain.method == "lu":
        record["upper"] = _half_to_json(written, 1)
    with explaining(folder, _ONE_SHARED_COPY):
        epoch = chain.parse(Fields(record), checksum_of(record))
        if any(tuple(part["order"]) != epoch.chain.order[: len(part["order"])] for part in written):
            raise Damage("its rows were computed in two different pivot orders")
    folder.sync()
    commit(folder, record, scratch=folder, is_new=is_new)
    return epoch

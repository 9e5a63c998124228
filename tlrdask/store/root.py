"""The root of a store: whether a path is ours, and what a saved matrix or factor consists of."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tlrdask.store.fields import Fields
from tlrdask.store.location import Damage, Location, StoreError, explaining
from tlrdask.store.nodes import StoredArray, read_attributes, verified
from tlrdask.store.panels import BodyRecord, LowRankRecord, is_permutation
from tlrdask.tiles.form import PLAIN, Form
from tlrdask.tiles.layout import Layout

VERSION = 2
"""The newest. What version 1 can hold is written as that."""
KINDS = {1: ("matrix", "cholesky", "ldl"), 2: ("matrix", "cholesky", "ldl", "lu")}
BANDS = ("bands", "upper_bands")
"""The field for each half."""
PIVOTS = (None, "frobenius", "spectral")
GENERATION = re.compile(r"generation-[0-9a-f]{32}")
REMAINS = re.compile(rf"({GENERATION.pattern})(\.writing|\.committing)?")
SAVE_AGAIN = "Restore it from a copy, or compute and save it again."
_MOST_TILES = 4096
_MOST_ROWS = 2**40


def own_attributes(store: Location) -> dict[str, Any] | None:
    """The attributes of a store of ours. None where there is nothing, or only what an interrupted write left."""
    if store.is_file():
        raise StoreError(f"{store} is a file, and a tlrdask store is a folder. Check the path, or choose another.")
    # Listed first, or the metadata of a save that commits just now would look foreign.
    names = store.names()
    try:
        attributes = read_attributes(store)
    except Damage as damage:
        raise StoreError(
            f"{store} is damaged or not a tlrdask store: {damage}. Restore it from a copy, or choose another path."
        ) from None
    if attributes is None:
        if foreign := [name for name in names if not REMAINS.fullmatch(name)]:
            raise StoreError(
                f"{store} is not a tlrdask store: it holds {foreign[0]!r} and no tlrdask metadata. "
                "Check the path, or choose a new or empty folder to write to."
            )
        return None
    version = attributes["tlrdask"].get("version")
    if type(version) is int and version > VERSION:
        raise StoreError(
            f"{store} has format version {version}, and this tlrdask knows versions up to {VERSION}. Upgrade tlrdask."
        )
    return attributes


def is_checkpoint(attributes: dict[str, Any]) -> bool:
    return bool(attributes["tlrdask"].get("kind") == "checkpoint")


def existing_attributes(store: Location) -> dict[str, Any]:
    attributes = own_attributes(store)
    if attributes is not None:
        return attributes
    if store.names():
        raise StoreError(f"{store} is incomplete: the save that began it did not finish. Save it again.")
    raise FileNotFoundError(f"there is nothing at {store}. Check the path.")


def check_permission(store: Location) -> None:
    """As far as can be told without writing."""
    store.check_bucket()
    if store.is_local:
        folder = store.path
        while not os.path.lexists(folder):
            folder = os.path.dirname(folder)
        if not os.path.isdir(folder):
            raise StoreError(f"{store} cannot be created, since {folder} is not a folder. Choose another path.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise PermissionError(f"there is no permission to write in {folder}. Choose another path.")


def parse_layout(fields: Fields) -> Layout:
    n = fields.integer("n", 1, _MOST_ROWS)
    return Layout(n, fields.integer("tile_size", -(-n // _MOST_TILES), n))


def form_to_json(form: Form) -> dict[str, Any]:
    """The fields of a record that tell its version and its form."""
    if form.is_plain:
        return {"version": 1}
    block = None
    if form.block:
        sides = zip(("rows", "columns"), form.block, strict=True)
        block = {name: {"first": span.start, "count": len(span)} for name, span in sides}
    fields = {"version": 2, "general": form.is_general, "complex": form.is_complex, "block": block}
    return fields if form.is_general or form.block else fields | {"flipped": form.is_flipped}


def _parse_form(fields: Fields, layout: Layout, kind: str) -> Form:
    is_general = fields.choice("general", [False, True] if kind == "matrix" else [kind == "lu"])
    is_even = layout.n % 2 == 0 and layout.tile_size % 2 == 0
    form = Form(is_general, fields.choice("complex", [False, True] if is_even else [False]))
    if is_general or kind != "matrix" or fields.is_null("block"):
        fields.choice("block", [None])
        if is_general:
            return form
        fields.choice("complex", [True])
        return replace(form, is_flipped=fields.choice("flipped", [False] if kind == "cholesky" else [False, True]))
    n, m = layout.n // form.parts, layout.tile_size // form.parts
    spans = []
    for side in map(fields.child("block").child, ("rows", "columns")):
        start = side.integer("first", 0, n - 1)
        spans.append(range(start, start + side.integer("count", 1, n - start)))
    first, second = sorted(spans, key=lambda span: span.start)
    if first.start or second.start != -(-len(first) // m) * m:
        raise Damage("the rows and the columns of its block do not follow each other in whole tiles")
    return replace(form, block=(spans[0], spans[1]))


@dataclass(frozen=True)
class Manifest:
    """The checked record of a saved matrix or factor."""

    kind: str
    layout: Layout
    pivot: str | None
    generation: str
    permutation_crc32: int
    bodies: tuple[BodyRecord, ...]
    low_ranks: tuple[LowRankRecord, ...]
    """Like ``bodies``, those of the lower half and then those of any upper one."""
    form: Form

    @classmethod
    def read(cls, store: Location) -> Manifest:
        attributes = existing_attributes(store)
        if is_checkpoint(attributes):
            raise StoreError(
                f"{store} is a checkpoint and not a saved factor. Run the factorization again with this checkpoint, "
                "and save its result to another path."
            )
        with explaining(store, SAVE_AGAIN):
            return cls.parse(verified(attributes))

    @classmethod
    def parse(cls, fields: Fields) -> Manifest:
        version = fields.choice("version", list(KINDS))
        kind, layout = fields.choice("kind", KINDS[version]), parse_layout(fields)
        form = PLAIN if version == 1 else _parse_form(fields, layout, kind)
        halves = BANDS if form.is_general else BANDS[:1]
        bodies, low_ranks = [], []
        for half, panels in enumerate(map(fields.children, halves)):
            if len(panels) != layout.tiles:
                raise Damage(
                    f"its metadata claims {layout.n:,} rows in {layout.tiles:,} bands, and lists {len(panels):,}"
                )
            for at, panel in enumerate(panels):
                body = BodyRecord.parse(panel, layout, kind, half)
                bodies.append(replace(body, size=0) if form.block else body)
                tiles = layout.tiles - 1 - at if kind == "matrix" else at
                low_ranks.append(LowRankRecord.parse(panel.child("strip"), tiles, layout.tile_size))
        pivot = fields.choice("pivot", PIVOTS if kind == "cholesky" else [None])
        if kind == "ldl" and form.is_flipped and not all("phase" in body.notes for body in bodies):
            raise Damage("a band lacks its phase")
        order = [body.index for body in bodies]
        if (sorted(order) if pivot else order) != list(range(layout.tiles)) * len(halves):
            raise Damage("its bands are out of order, or one of them occurs twice")
        if len({(body.unit, body.tol) for body in bodies}) > 1:
            raise Damage("its bands differ in unit or tol")
        generation = fields.name("generation", GENERATION)
        permutation_crc32 = fields.checksum("permutation_crc32")
        return cls(kind, layout, pivot, generation, permutation_crc32, tuple(bodies), tuple(low_ranks), form)

    @property
    def order(self) -> np.ndarray:
        return np.array([body.index for body in self.bodies[: self.layout.tiles]], np.int64)

    def read_permutation(self, store: Location) -> np.ndarray:
        with explaining(store, SAVE_AGAIN):
            array = permutation_array(store / self.generation, self.layout)
            permutation = array.read(self.permutation_crc32)
            if not is_permutation(permutation):
                raise Damage(f"{array.node} is not a permutation of {self.layout.n:,} rows")
        return permutation


def permutation_array(generation: Location, layout: Layout) -> StoredArray:
    return StoredArray(generation / "permutation", "int64", (layout.n,))

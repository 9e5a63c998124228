"""A stored panel: its arrays, and the record that describes them. docs/formats.md is the definition.

The compiled kernels check no bounds, so every shape is derived from the layout and every index is checked here.
"""

from __future__ import annotations

import re
import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tlrdask.store.fields import Fields, number_to_json, numbers_to_json, work_to_json
from tlrdask.store.location import Damage, Location
from tlrdask.store.nodes import StoredArray, create_group
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.low_rank import LowRankTiles, Terms
from tlrdask.tiles.panel import Diagonal, FactorPanel, MatrixPanel, Mixing
from tlrdask.tiles.work import Work

PRECISIONS = {"head": "float64", "tail": "float32"}
PANEL_NAME = re.compile(r"band-[0-9]+-[0-9a-f]{12}")


def create_panel_group(parent: Location, position: int) -> str:
    """Each attempt has a name of its own, so a task that runs twice never writes over what it reported."""
    name = f"band-{position}-{uuid.uuid4().hex[:12]}"
    create_group(parent / name)
    return name


def write_panel(parent: Location, position: int, panel: MatrixPanel | FactorPanel) -> dict[str, Any]:
    name = create_panel_group(parent, position)
    return {"path": name, **write_body(parent / name, panel), "strip": _write_low_rank(parent / name, panel.low_rank)}


def write_body(group: Location, panel: MatrixPanel | FactorPanel) -> dict[str, Any]:
    """All of a panel but its low-rank tiles."""
    packed = panel.diagonal if isinstance(panel, MatrixPanel) else panel.diagonal.lower
    record = {
        "index": int(panel.index),
        "unit": float(panel.unit),
        "tol": float(panel.tol),
        "diagonal_crc32": StoredArray(group / "diagonal", "float64", packed.shape).write(packed),
    }
    if isinstance(panel, MatrixPanel):
        return record | {"norm": float(panel.norm), "work": work_to_json(panel.work)}
    diagonal = panel.diagonal
    if diagonal.order is not None:
        record["order_crc32"] = _order_array(group, diagonal.size).write(diagonal.order)
    return record | {
        "norm": float(diagonal.norm),
        "work": work_to_json(panel.work + diagonal.work),
        "log_determinant": number_to_json(diagonal.log_determinant),
        "notes": numbers_to_json(diagonal.notes),
        "lineage": {"before": int(panel.lineage[0]), "after": int(panel.lineage[1])},
        "mixing": None if diagonal.mixing is None else _write_mixing(group, diagonal.mixing),
    }


def _order_array(group: Location, size: int) -> StoredArray:
    return StoredArray(group / "order", "int64", (size,))


def _mixing_arrays(group: Location, size: int) -> tuple[StoredArray, StoredArray]:
    return StoredArray(group / "pivots", "int64", (3, size)), StoredArray(group / "blocks", "float64", (4, size))


def _write_mixing(group: Location, mixing: Mixing) -> dict[str, int]:
    pivots, blocks = _mixing_arrays(group, len(mixing.order))
    return {
        "pivots_crc32": pivots.write(mixing.order, mixing.partner, mixing.signs),
        "blocks_crc32": blocks.write(mixing.forward, mixing.inverse),
    }


def _write_low_rank(group: Location, low_rank: LowRankTiles) -> dict[str, int]:
    counts = StoredArray(group / "counts", "int64", (2, len(low_rank.double.counts)))
    record = {"counts_crc32": counts.write(low_rank.double.counts, low_rank.single.counts)}
    for (name, dtype), terms in zip(PRECISIONS.items(), low_rank.parts, strict=True):
        record[f"{name}_terms"] = len(terms)
        record[f"{name}_crc32"] = StoredArray(group / name, dtype, (2, *terms.u.shape)).write(terms.u, terms.v)
    return record


@dataclass(frozen=True)
class LowRankRecord:
    tiles: int
    tile_size: int
    counts_crc32: int
    terms: tuple[int, ...]
    """In float64 and in float32, like ``terms_crc32``."""
    terms_crc32: tuple[int, ...]

    @classmethod
    def parse(cls, fields: Fields, tiles: int, tile_size: int) -> LowRankRecord:
        terms = tuple(fields.integer(f"{name}_terms", 0, tiles * tile_size) for name in PRECISIONS)
        checksums = tuple(fields.checksum(f"{name}_crc32") for name in PRECISIONS)
        return cls(tiles, tile_size, fields.checksum("counts_crc32"), terms, checksums)

    def read(self, group: Location, *, outline: bool) -> LowRankTiles:
        counts = StoredArray(group / "counts", "int64", (2, self.tiles)).read(self.counts_crc32)
        stacks = []
        for (name, dtype), terms, checksum in zip(PRECISIONS.items(), self.terms, self.terms_crc32, strict=True):
            array = StoredArray(group / name, dtype, (2, terms, self.tile_size))
            stacks.append(array.outline() if outline else array.read(checksum))
        return self.assemble(group, counts, stacks)

    def assemble(self, group: Location, counts: np.ndarray, stacks: list[np.ndarray]) -> LowRankTiles:
        if ((counts < 0) | (counts > self.tile_size)).any() or tuple(counts.sum(axis=1)) != self.terms:
            raise Damage(f"the ranks in {group / 'counts'} do not fit the terms that are stored")
        return LowRankTiles(*(Terms(u, v, ranks) for (u, v), ranks in zip(stacks, counts, strict=True)))


@dataclass(frozen=True)
class BodyRecord:
    """Two are equal if they describe the same numbers, wherever those are."""

    path: str = field(compare=False)
    index: int
    size: int
    unit: float
    tol: float
    norm: float
    work: Work
    diagonal_crc32: int
    log_determinant: float = 0.0
    notes: dict[str, float] = field(default_factory=dict)
    lineage: tuple[int, int] = (0, 0)
    mixing_crc32: tuple[int, int] | None = None
    order_crc32: int | None = None

    @classmethod
    def parse(cls, fields: Fields, layout: Layout, kind: str, half: int = 0) -> BodyRecord:
        index = fields.integer("index", 0, layout.tiles - 1)
        common = (
            fields.name("path", PANEL_NAME),
            index,
            layout.size(index),
            fields.magnitude("unit"),
            fields.magnitude("tol"),
            fields.magnitude("norm", or_zero=True),
            fields.work("work"),
            fields.checksum("diagonal_crc32"),
        )
        if kind == "matrix":
            return cls(*common)
        mixing_crc32 = None
        if kind != "ldl":
            fields.choice("mixing", [None])
        elif not fields.is_null("mixing"):
            mixing = fields.child("mixing")
            mixing_crc32 = mixing.checksum("pivots_crc32"), mixing.checksum("blocks_crc32")
        lineage = fields.child("lineage").hash("before"), fields.child("lineage").hash("after")
        order_crc32 = None
        if kind == "lu" and not half:
            order_crc32 = fields.checksum("order_crc32")
            fields.child("notes").number("phase")
        facts = fields.number("log_determinant"), fields.numbers("notes"), lineage
        return cls(*common, *facts, mixing_crc32, order_crc32)

    def _packed(self, parent: Location, outline: bool) -> np.ndarray:
        array = StoredArray(parent / self.path / "diagonal", "float64", (self.size * (self.size + 1) // 2,))
        return array.outline() if outline else array.read(self.diagonal_crc32)

    def check_sizes(self, parent: Location) -> None:
        self._packed(parent, outline=True)
        for array in _mixing_arrays(parent / self.path, self.size) if self.mixing_crc32 else ():
            array.check_size()
        if self.order_crc32 is not None:
            _order_array(parent / self.path, self.size).check_size()

    def _order(self, parent: Location) -> np.ndarray | None:
        if self.order_crc32 is None:
            return None
        array = _order_array(parent / self.path, self.size)
        order = array.read(self.order_crc32)
        if not is_permutation(order):
            raise Damage(f"{array.node} does not hold an order of {self.size} rows")
        return order

    def mixing(self, parent: Location) -> Mixing | None:
        if self.mixing_crc32 is None:
            return None
        pivots, blocks = _mixing_arrays(parent / self.path, self.size)
        order, partner, signs = pivots.read(self.mixing_crc32[0])
        pairs_up = is_permutation(partner) and np.array_equal(partner[partner], np.arange(self.size))
        if not (is_permutation(order) and pairs_up and np.isin(signs, (-1, 0, 1)).all()):
            raise Damage(f"{pivots.node} does not hold an order, pairs and signs of {self.size} rows")
        coefficients = blocks.read(self.mixing_crc32[1])
        return Mixing(order, partner, coefficients[:2], coefficients[2:], signs.astype(np.int8))

    def matrix_panel(self, parent: Location, low_rank: LowRankTiles, *, outline: bool = False) -> MatrixPanel:
        return MatrixPanel(
            index=self.index,
            diagonal=self._packed(parent, outline),
            low_rank=low_rank,
            unit=self.unit,
            tol=self.tol,
            norm=self.norm,
            work=self.work,
        )

    def diagonal(self, parent: Location, *, outline: bool = False) -> Diagonal:
        return Diagonal(
            size=self.size,
            lower=self._packed(parent, outline),
            mixing=self.mixing(parent),
            unit=self.unit,
            tol=self.tol,
            log_determinant=self.log_determinant,
            norm=self.norm,
            notes=self.notes,
            order=self._order(parent),
        )

    def factor_panel(
        self, parent: Location, low_rank: LowRankTiles, tiles: np.ndarray, *, outline: bool = False
    ) -> FactorPanel:
        diagonal = self.diagonal(parent, outline=outline)
        return FactorPanel(
            index=self.index, tiles=tiles, diagonal=diagonal, low_rank=low_rank, lineage=self.lineage, work=self.work
        )


def is_permutation(indices: np.ndarray) -> bool:
    return np.array_equal(np.sort(indices), np.arange(len(indices)))

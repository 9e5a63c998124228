"""The complete epochs of a checkpoint, and the state that they hold."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlrdask.store.fields import Fields
from tlrdask.store.location import Damage, Location, explaining
from tlrdask.store.nodes import read_attributes, verified
from tlrdask.store.panels import BodyRecord
from tlrdask.store.pieces import Segment, joined, parse_piece
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.low_rank import LowRankTiles
from tlrdask.tiles.panel import FactorPanel
from tlrdask.tiles.shard import Shard
from tlrdask.tiles.work import Work

logger = logging.getLogger("tlrdask")


def epoch_folder(store: Location, start: int) -> Location:
    return store / f"columns-{start}"


def _explaining(folder: Location) -> contextlib.AbstractContextManager[None]:
    return explaining(folder, "Delete that folder and run again, which resumes from the columns before it.")


@dataclass(frozen=True)
class Chain:
    """What the next epoch must continue."""

    store: Location
    layout: Layout
    method: str
    pivoted: bool
    link: int
    """The checksum of the last epoch's record, or of the root's."""
    order: tuple[int, ...] = ()

    def parse(self, fields: Fields, link: int) -> Epoch:
        """Also checks that all its files are there, at their full size."""
        if fields.checksum("previous") != self.link or fields.integer("start") != len(self.order):
            raise Damage("it does not continue the columns before it")
        epoch = self._parse_half(fields, link, 0)
        if self.method != "lu":
            return epoch
        upper = self._parse_half(fields.child("upper"), link, 1)
        if upper.chain.order != epoch.chain.order:
            raise Damage("its two halves end at different columns")
        return replace(epoch, upper=upper)

    def _parse_half(self, fields: Fields, link: int, half: int) -> Epoch:
        layout, folder = self.layout, epoch_folder(self.store, len(self.order))
        bodies = [BodyRecord.parse(panel, layout, self.method, half) for panel in fields.children("bands")]
        order = (*self.order, *(body.index for body in bodies))
        if not bodies or len(set(order)) < len(order) or not (self.pivoted or order == tuple(range(len(order)))):
            raise Damage("its rows are out of order")
        for body in bodies:
            body.check_sizes(folder)
        widths = {body.index: at for at, body in enumerate(bodies)}
        pieces = fields.children("pieces")
        rows = [row for piece in pieces for row in parse_piece(folder, piece, layout, widths, len(bodies))]
        if sorted(i for i, _ in rows) != sorted(set(range(layout.tiles)) - set(self.order)):
            raise Damage("it does not have each unfinished row once")
        unfinished = [piece for piece in pieces if not piece.is_null("state")]
        states = [piece.child("state") for piece in unfinished]
        records = (row for piece in unfinished for row in piece.children("rows"))
        oversized = {row.integer("index") for row in records if row.choice("oversized", (False, True))}
        # A shard that saw other rounding in earlier rows passes that on, so that the summary still reports it.
        lineages = {state.hash("lineage") for state in states} - {bodies[-1].lineage[1]}
        return Epoch(
            folder=folder,
            chain=Chain(self.store, layout, self.method, self.pivoted, link, order),
            bodies=tuple(bodies),
            segments=dict(rows),
            oversized=frozenset(oversized),
            lineage=min(lineages, default=bodies[-1].lineage[1]),
            work=sum((state.work("work") for state in states), Work()),
        )

    def read_next(self) -> Epoch | None:
        """None if it is not complete. An epoch that is damaged, or follows another history, is computed again."""
        folder = epoch_folder(self.store, len(self.order))
        try:
            attributes = read_attributes(folder)
            return None if attributes is None else self.parse(verified(attributes), attributes["crc32"])
        except Damage as damage:
            logger.info("%s is not used: %s", folder, damage)
            return None

    def read_all(self) -> list[Epoch]:
        epochs, chain = [], self
        while len(chain.order) < self.layout.tiles and (epoch := chain.read_next()):
            epochs.append(epoch)
            chain = epoch.chain
        return epochs


@dataclass(frozen=True, eq=False)
class Epoch:
    folder: Location
    chain: Chain
    """As this epoch leaves it."""
    bodies: tuple[BodyRecord, ...]
    """Of the rows that it finished."""
    segments: dict[int, Segment]
    oversized: frozenset[int]
    lineage: int
    work: Work
    """What had not left with a finished row when it ended."""
    upper: Epoch | None = None
    """In LU, all of this for the rows of Uᵀ."""

    @property
    def halves(self) -> tuple[Epoch, ...]:
        return (self, self.upper) if self.upper else (self,)

    def verify(self) -> None:
        with _explaining(self.folder):
            for half in self.halves:
                for segment in half.segments.values():
                    segment.read()
                for body in half.bodies:
                    body.diagonal(self.folder)


SavedTiles = tuple[tuple[Location, Segment], ...]


def saved_low_rank(epochs: Sequence[Epoch], index: int) -> SavedTiles:
    return tuple((epoch.folder, epoch.segments[index]) for epoch in epochs if index in epoch.segments)


def _read_low_rank(saved: SavedTiles) -> LowRankTiles:
    low_ranks = []
    for folder, segment in saved:
        with _explaining(folder):
            low_ranks.append(segment.read())
    return joined(low_ranks)


def read_panel(folder: Location, body: BodyRecord, low_rank: SavedTiles, tiles: tuple[int, ...]) -> FactorPanel:
    whole = _read_low_rank(low_rank)
    with _explaining(folder):
        return body.factor_panel(folder, whole, np.array(tiles, np.int64))


def read_shard(
    low_ranks: dict[int, SavedTiles],
    oversized: frozenset[int],
    finished: Sequence[tuple[Location, BodyRecord]],
    lineage: int,
    work: Work,
) -> Shard:
    signs = []
    for folder, body in finished:
        with _explaining(folder):
            mixing = body.mixing(folder)
        signs.append(None if mixing is None else mixing.signs)
    rows = {i: _read_low_rank(low_rank) for i, low_rank in low_ranks.items()}
    order = np.array([body.index for _, body in finished], np.int64)
    return Shard.of(rows, oversized, order, signs=tuple(signs), lineage=lineage, work=work)

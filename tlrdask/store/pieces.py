"""What one task adds to a checkpoint: the tiles that some rows gained in one epoch. Each row can be read alone."""

from __future__ import annotations

import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlrdask.backends import Array
from tlrdask.store.fields import Fields
from tlrdask.store.location import Location
from tlrdask.store.nodes import StoredArray, create_group
from tlrdask.store.panels import PRECISIONS, LowRankRecord
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.low_rank import LowRankTiles, Terms

_PIECE_NAME = re.compile(r"piece-[0-9a-f]{12}")


def _arrays(group: Location, tiles: int, terms: Sequence[int], tile_size: int) -> tuple[StoredArray, ...]:
    stacks = [
        StoredArray(group / name, dtype, (2 * count, tile_size))
        for (name, dtype), count in zip(PRECISIONS.items(), terms, strict=True)
    ]
    return StoredArray(group / "counts", "int64", (2 * tiles,)), *stacks


def write_piece(epoch: Location, layout: Layout, start: int, low_ranks: dict[int, LowRankTiles]) -> dict[str, Any]:
    """Write each row's tiles from column ``start`` on."""
    name = f"piece-{uuid.uuid4().hex[:12]}"
    create_group(epoch / name)
    counts = [[part.counts[start:] for part in low_rank.parts] for low_rank in low_ranks.values()]
    doubles, singles = ([_terms_from(low_rank.parts[p], start) for low_rank in low_ranks.values()] for p in (0, 1))
    terms = [sum(len(u) for u, _ in stacks) for stacks in (doubles, singles)]
    arrays = _arrays(epoch / name, sum(len(double) for double, _ in counts), terms, layout.tile_size)
    checksums = arrays[0].write_runs(counts), arrays[1].write_runs(doubles), arrays[2].write_runs(singles)
    rows = [
        {
            "index": int(index),
            "counts_crc32": checksums[0][at],
            "head_terms": len(doubles[at][0]),
            "head_crc32": checksums[1][at],
            "tail_terms": len(singles[at][0]),
            "tail_crc32": checksums[2][at],
        }
        for at, index in enumerate(low_ranks)
    ]
    return {"path": name, "rows": rows}


def _terms_from(terms: Terms, start: int) -> tuple[Array, Array]:
    first = int(terms.counts[:start].sum())
    return terms.u[first:], terms.v[first:]


@dataclass(frozen=True)
class Segment:
    """The tiles that one row gained in one epoch, and where they are in their piece."""

    group: Location
    arrays: tuple[StoredArray, ...]
    firsts: tuple[int, ...]
    low_rank: LowRankRecord

    def read(self) -> LowRankTiles:
        low_rank = self.low_rank
        shapes = [(2, low_rank.tiles), *((2, terms, low_rank.tile_size) for terms in low_rank.terms)]
        runs = zip(self.arrays, (low_rank.counts_crc32, *low_rank.terms_crc32), self.firsts, shapes, strict=True)
        counts, *stacks = (array.read_run(checksum, first, shape) for array, checksum, first, shape in runs)
        return low_rank.assemble(self.group, counts, stacks)


def parse_piece(
    epoch: Location, fields: Fields, layout: Layout, widths: dict[int, int], full_width: int
) -> list[tuple[int, Segment]]:
    """Each row and its segment. The rows that ended within the epoch have fewer tiles: their ``widths``."""
    group, m, rows = epoch / fields.name("path", _PIECE_NAME), layout.tile_size, fields.children("rows")
    indices = [row.integer("index", 0, layout.tiles - 1) for row in rows]
    low_ranks = [LowRankRecord.parse(row, widths.get(i, full_width), m) for i, row in zip(indices, rows, strict=True)]
    totals = [sum(low_rank.terms[p] for low_rank in low_ranks) for p in (0, 1)]
    arrays = _arrays(group, sum(low_rank.tiles for low_rank in low_ranks), totals, m)
    for array in arrays:
        array.check_size()
    segments, tiles, double, single = [], 0, 0, 0
    for low_rank in low_ranks:
        segments.append(Segment(group, arrays, (2 * tiles, 2 * double * m, 2 * single * m), low_rank))
        tiles, double, single = tiles + low_rank.tiles, double + low_rank.terms[0], single + low_rank.terms[1]
    return list(zip(indices, segments, strict=True))


def joined(low_ranks: Sequence[LowRankTiles]) -> LowRankTiles:
    """Several runs of tiles on the host, side by side."""

    def join(parts: list[Terms]) -> Terms:
        u, v = np.concatenate([part.u for part in parts]), np.concatenate([part.v for part in parts])
        return Terms(u, v, np.concatenate([part.counts for part in parts]))

    return LowRankTiles(
        join([low_rank.double for low_rank in low_ranks]), join([low_rank.single for low_rank in low_ranks])
    )

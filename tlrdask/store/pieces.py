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
from tlrdask.store.panels import PRECISIONS, StripRecord
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.low_rank import Strip, Terms

_PIECE_NAME = re.compile(r"piece-[0-9a-f]{12}")


def _arrays(group: Location, tiles: int, terms: Sequence[int], tile_size: int) -> tuple[StoredArray, ...]:
    stacks = [
        StoredArray(group / name, dtype, (2 * count, tile_size))
        for (name, dtype), count in zip(PRECISIONS.items(), terms, strict=True)
    ]
    return StoredArray(group / "counts", "int64", (2 * tiles,)), *stacks


def write_piece(epoch: Location, layout: Layout, start: int, strips: dict[int, Strip]) -> dict[str, Any]:
    """Write each row's tiles from column ``start`` on."""
    name = f"piece-{uuid.uuid4().hex[:12]}"
    create_group(epoch / name)
    counts = [[part.counts[start:] for part in strip.parts] for strip in strips.values()]
    heads, tails = ([_terms_from(strip.parts[p], start) for strip in strips.values()] for p in (0, 1))
    terms = [sum(len(u) for u, _ in stacks) for stacks in (heads, tails)]
    arrays = _arrays(epoch / name, sum(len(head) for head, _ in counts), terms, layout.tile_size)
    checksums = arrays[0].write_runs(counts), arrays[1].write_runs(heads), arrays[2].write_runs(tails)
    rows = [
        {
            "index": int(index),
            "counts_crc32": checksums[0][at],
            "head_terms": len(heads[at][0]),
            "head_crc32": checksums[1][at],
            "tail_terms": len(tails[at][0]),
            "tail_crc32": checksums[2][at],
        }
        for at, index in enumerate(strips)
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
    strip: StripRecord

    def read(self) -> Strip:
        strip = self.strip
        shapes = [(2, strip.tiles), *((2, terms, strip.tile_size) for terms in strip.terms)]
        runs = zip(self.arrays, (strip.counts_crc32, *strip.terms_crc32), self.firsts, shapes, strict=True)
        counts, *stacks = (array.read_run(checksum, first, shape) for array, checksum, first, shape in runs)
        return strip.assemble(self.group, counts, stacks)


def parse_piece(
    epoch: Location, fields: Fields, layout: Layout, widths: dict[int, int], full_width: int
) -> list[tuple[int, Segment]]:
    """Each row and its segment. The rows that ended within the epoch have fewer tiles: their ``widths``."""
    group, m, rows = epoch / fields.name("path", _PIECE_NAME), layout.tile_size, fields.children("rows")
    indices = [row.integer("index", 0, layout.tiles - 1) for row in rows]
    strips = [StripRecord.parse(row, widths.get(i, full_width), m) for i, row in zip(indices, rows, strict=True)]
    totals = [sum(strip.terms[p] for strip in strips) for p in (0, 1)]
    arrays = _arrays(group, sum(strip.tiles for strip in strips), totals, m)
    for array in arrays:
        array.check_size()
    segments, tiles, head, tail = [], 0, 0, 0
    for strip in strips:
        segments.append(Segment(group, arrays, (2 * tiles, 2 * head * m, 2 * tail * m), strip))
        tiles, head, tail = tiles + strip.tiles, head + strip.terms[0], tail + strip.terms[1]
    return list(zip(indices, segments, strict=True))


def joined(strips: Sequence[Strip]) -> Strip:
    """The tiles of several strips on the host, side by side."""

    def join(parts: list[Terms]) -> Terms:
        u, v = np.concatenate([part.u for part in parts]), np.concatenate([part.v for part in parts])
        return Terms(u, v, np.concatenate([part.counts for part in parts]))

    return Strip(join([strip.head for strip in strips]), join([strip.tail for strip in strips]))

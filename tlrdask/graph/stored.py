"""The graphs that write bands where they are, and read them where solves want them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import TaskRef
from dask.typing import Key

from tlrdask.backends import Device, get_backend
from tlrdask.cluster import link
from tlrdask.errors import AccuracyWarning
from tlrdask.graph.layer import Layer, Pieces, group_home
from tlrdask.linalg.summary import Digest, Summary, digests, summarize
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import Band


class SavedBand(Protocol):
    def read(self, *, outline: bool) -> Band:
        """On the host. An outline has zeros for tiles, and is enough for a digest."""


def visiting_graph(
    what: str, job: str, pieces: Pieces, visit: Callable[[int, Band], Any]
) -> tuple[HighLevelGraph, list[Key]]:
    """One task for each band, which gets its position too and runs where the band is."""
    layer, name = Layer(job), f"tlr-{what}-{job}"
    keys = [layer.add((name, at), visit, at, TaskRef(key)).key for at, key in enumerate(pieces.bands)]
    return layer.on_top_of(name, [pieces.graph]), keys


def reading_graph(
    job: str, name: str, layout: Layout, device: Device, saved: Sequence[SavedBand], groups: Sequence[range]
) -> Pieces:
    """The summary does not depend on the bands, so ranks and determinants cost no reading of tiles."""
    layer = Layer(job)
    started = layer.place("start", (0, group_home(0)), link.register_plugin)
    bands, parts = {}, []
    for g, group in enumerate(groups):
        for at in group:
            bands[at] = layer.place("row", (at, group_home(g)), _read, saved[at], device, started).key
        parts.append(layer.place("digest", (0, group_home(g)), _digests, tuple(saved[at] for at in group), started))
    summary = layer.place("summary", (0, group_home(0)), _summarize, layout, parts)
    keys = tuple(bands[at] for at in range(layout.tiles))
    return Pieces(name, layer.on_top_of(name, ()), keys, summary.key, tuple(groups))


def _read(saved: SavedBand, device: Device, started: None) -> Band:
    band = saved.read(outline=False)
    return band if device == "cpu" else band.map_arrays(get_backend(device).asarray)


def _digests(saved: Sequence[SavedBand], started: None) -> list[Digest]:
    return digests(band.read(outline=True) for band in saved)


def _summarize(layout: Layout, groups: list[list[Digest]]) -> Summary:
    summary = summarize(layout, groups)
    # Whoever loads a factor may not be the one who saw its warnings.
    for concern in summary.concerns():
        if isinstance(concern, AccuracyWarning):
            link.warn(concern)
    return summary

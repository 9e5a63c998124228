"""The graphs that write panels where they are, and read them where solves want them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import TaskRef
from dask.typing import Key

from tlrdask.backends import Device, get_backend
from tlrdask.cluster import link
from tlrdask.errors import AccuracyWarning
from tlrdask.graph.layer import Group, Layer, LazyPanels, group_owner
from tlrdask.linalg.summary import Digest, Summary, digests, summarize
from tlrdask.tiles.layout import Layout
from tlrdask.tiles.panel import Panel


class SavedPanel(Protocol):
    def read(self, *, outline: bool) -> Panel:
        """On the host. An outline has zeros for tiles, and is enough for a digest."""


def visiting_graph(
    what: str, job: str, lazy: LazyPanels, visit: Callable[[int, Panel], Any]
) -> tuple[HighLevelGraph, list[Key]]:
    """One task for each panel, which gets its position too and runs where the panel is."""
    layer, name = Layer(job), f"tlr-{what}-{job}"
    keys = [layer.add((name, at), visit, at, TaskRef(key)).key for at, key in enumerate(lazy.panels)]
    return layer.on_top_of(name, [lazy.graph]), keys


def reading_graph(
    job: str, name: str, layout: Layout, device: Device, saved: Sequence[SavedPanel], groups: Sequence[Group]
) -> LazyPanels:
    """The summary does not depend on the panels, so ranks and determinants cost no reading of tiles."""
    layer = Layer(job)
    started = layer.place("start", (0, group_owner(0)), link.register_plugin)
    panels, parts = {}, []
    for g, group in enumerate(groups):
        for at in group:
            panels[at] = layer.place("row", (at, group_owner(g)), _read, saved[at], device, started).key
        parts.append(layer.place("digest", (0, group_owner(g)), _digests, tuple(saved[at] for at in group), started))
    summary = layer.place("summary", (0, group_owner(0)), _summarize, layout, parts)
    keys = tuple(panels[at] for at in range(layout.tiles))
    return LazyPanels(name, layer.on_top_of(name, ()), keys, summary.key, tuple(groups))


def _read(saved: SavedPanel, device: Device, started: None) -> Panel:
    panel = saved.read(outline=False)
    return panel if device == "cpu" else panel.map_arrays(get_backend(device).asarray)


def _digests(saved: Sequence[SavedPanel], started: None) -> list[Digest]:
    return digests(panel.read(outline=True) for panel in saved)


def _summarize(layout: Layout, groups: list[list[Digest]]) -> Summary:
    summary = summarize(layout, groups)
    # Whoever loads a factor may not be the one who saw its warnings.
    for concern in summary.concerns():
        if isinstance(concern, AccuracyWarning):
            link.warn(concern)
    return summary

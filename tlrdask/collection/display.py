"""How a matrix or a factor looks when it is shown. Nothing here computes, or needs a plotting library."""

from __future__ import annotations

from html import escape
from typing import Any

import numpy as np
from dask.task_spec import DataNode
from dask.utils import format_bytes
from distributed import Future

from tlrdask.collection.header import Header
from tlrdask.linalg.summary import Summary

_MOST_CELLS = 24
_LONGEST_WAIT = 2.0


def state_of(node: Any) -> tuple[str, Summary | None]:
    """From what a collection's graph has for its summary: a task, a future or the value."""
    if isinstance(node, Future):
        return _state_on_cluster(node)
    value = node.value if isinstance(node, DataNode) else node
    return ("persisted", value) if isinstance(value, Summary) else ("lazy", None)


def _state_on_cluster(future: Future) -> tuple[str, Summary | None]:
    client = future.client
    if client is None or client.status != "running":
        return "lost", None
    if (status := future.status or "lost") != "finished":
        return {"pending": "computing", "error": "failed"}.get(status, status), None
    if client.asynchronous:
        return "persisted", None
    try:
        return "persisted", future.result(_LONGEST_WAIT)
    except Exception:  # A display must not fail because a worker has just gone.
        return "persisted", None


def collection_html(kind_name: str, header: Header, state: str, summary: Summary | None) -> str:
    """A table of facts beside a thumbnail of the ranks. ``summary`` is None until the object is finished."""
    rows = "".join(
        f'<tr><th style="text-align:left">{name}</th><td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in _facts(header, state, summary).items()
    )
    return (
        '<div style="display:flex;gap:1.5em;align-items:center"><table>'
        f'<thead><tr><th colspan="2" style="text-align:left">tlrdask.{escape(kind_name)}</th></tr></thead>'
        f"<tbody>{rows}</tbody></table>{_thumbnail(header.layout.tiles, summary, kind_name == 'Matrix')}</div>"
    )


def _facts(header: Header, state: str, summary: Summary | None) -> dict[str, str]:
    layout, tol = header.layout, summary.tol if summary else header.tol
    facts = {
        "Shape": f"{layout.n:,} × {layout.n:,}",
        "Tiles": f"{layout.tiles:,} × {layout.tiles:,}, of {layout.tile_size:,} rows",
        "Tolerance": "default" if tol is None else f"{tol:.3g}",
        "State": f"{state}, {header.device}",
    }
    if header.pivot:
        facts["Pivoting"] = header.pivot
    dense = f"{format_bytes(8 * layout.n**2)} as a dense array"
    if summary is None:
        return facts | {"Memory": dense}
    return facts | {
        "Memory": f"{format_bytes(summary.nbytes)}, against {dense}",
        "Ranks": f"mean {summary.mean_rank:.1f}, largest {np.tril(summary.ranks, -1).max()}",
    }


def _thumbnail(tiles: int, summary: Summary | None, is_symmetric: bool) -> str:
    """Darker cells hold larger ranks. Those of a lazy object are all pale."""
    edges = np.arange(0, tiles, -(-tiles // _MOST_CELLS))
    shades = np.full((len(edges),) * 2, 0.15)
    if summary:
        ranks = np.maximum.reduceat(np.maximum.reduceat(np.tril(summary.ranks, -1), edges, axis=0), edges, axis=1)
        shades = 0.05 + 0.8 * np.sqrt(np.maximum(ranks, ranks.T) / max(ranks.max(), 1))
    np.fill_diagonal(shades, 1.0)
    cells = "".join(
        f'<rect x="{j}" y="{i}" width=".92" height=".92" opacity="{shade:.2f}"/>'
        for (i, j), shade in np.ndenumerate(shades)
        if is_symmetric or j <= i
    )
    return f'<svg width="144" height="144" viewBox="0 0 {len(edges)} {len(edges)}" fill="#2f6fb7">{cells}</svg>'

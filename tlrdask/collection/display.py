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
    is_whole = kind_name == "Matrix" or header.form.is_general
    return (
        '<div style="display:flex;gap:1.5em;align-items:center"><table>'
        f'<thead><tr><th colspan="2" style="text-align:left">tlrdask.{escape(kind_name)}</th></tr></thead>'
        f"<tbody>{rows}</tbody></table>{_thumbnail(header, summary, is_whole)}</div>"
    )


def _facts(header: Header, state: str, summary: Summary | None) -> dict[str, str]:
    form, tol = header.form, summary.tol if summary else header.tol
    (rows, columns), m = form.shape(header.layout), header.layout.tile_size // form.parts
    facts = {
        "Shape": f"{rows:,} × {columns:,}" + ", general" * form.is_general + ", complex" * form.is_complex,
        "Tiles": f"{-(-rows // m):,} × {-(-columns // m):,}, of {m:,} rows",
        "Tolerance": "default" if tol is None else f"{tol:.3g}",
        "State": f"{state}, {header.device}",
    }
    if header.pivot:
        facts["Pivoting"] = header.pivot
    dense = f"{format_bytes(form.dtype.itemsize * rows * columns)} as a dense array"
    if summary is None:
        return facts | {"Memory": dense}
    ranks = form.low_ranks(header.layout, summary.ranks)
    return facts | {
        "Memory": f"{format_bytes(summary.nbytes)}, against {dense}",
        "Ranks": f"mean {ranks.sum() / max(ranks.size, 1):.1f}, largest {ranks.max(initial=0)}",
    }


def _thumbnail(header: Header, summary: Summary | None, is_whole: bool) -> str:
    """Darker cells hold larger ranks. Those of a lazy object are all pale."""
    form, layout = header.form, header.layout
    ranks = form.ranks(layout, summary.ranks if summary else np.zeros((layout.tiles,) * 2, np.int8))
    if not form.block:
        np.fill_diagonal(ranks, 0)
    for axis, tiles in enumerate(ranks.shape):
        ranks = np.maximum.reduceat(ranks, np.arange(0, tiles, -(-tiles // _MOST_CELLS)), axis=axis)
    shades = 0.05 + 0.8 * np.sqrt(ranks / max(ranks.max(), 1)) if summary else np.full(ranks.shape, 0.15)
    if not form.block:
        np.fill_diagonal(shades, 1.0)
    cells = "".join(
        f'<rect x="{j}" y="{i}" width=".92" height=".92" opacity="{shade:.2f}"/>'
        for (i, j), shade in np.ndenumerate(shades)
        if is_whole or j <= i
    )
    height, width = len(shades), len(shades[0])
    return f'<svg width="144" height="144" viewBox="0 0 {width} {height}" fill="#2f6fb7">{cells}</svg>'

"""The table of workers and the line on what limits the run, as HTML."""

from __future__ import annotations

from html import escape

from dask.utils import format_bytes

from tlrdask.monitor.dashboard.style import BLUE, GREEN, GREY, INK, MUTED, ORANGE, RED, RULE
from tlrdask.monitor.record import Record
from tlrdask.monitor.workers import WorkerRow

MOST_ROWS = 64

STYLESHEET = f"""
.bk-clearfix {{ display: block !important; width: 100%; color: {INK}; }}
.card {{ background: white; border: 1px solid {RULE}; border-radius: 6px; padding: 7px 12px; }}
.limit {{ font-size: 14px; margin-bottom: 4px; }}
.rows {{ max-height: 150px; overflow-y: auto; }}
table {{ width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }}
th {{ color: {MUTED}; font-weight: normal; font-size: 12px; text-align: left; }}
th, td {{ padding: 2px 8px; }}
.straggler {{ background: #fbe9e9; color: {RED}; font-weight: bold; }}
.meter {{ display: flex; height: 10px; min-width: 90px; border-radius: 3px; background: {RULE}; overflow: hidden; }}
"""

_SHARES = {"computing": BLUE, "waiting for rows": ORANGE, "idle": GREY}


def workers_table(record: Record) -> str:
    """Stragglers come first, so that they show however many workers there are."""
    cluster = record.cluster
    if record.ended is not None or not cluster.workers:
        return ""
    stragglers = cluster.stragglers()
    shown = sorted(cluster.workers, key=lambda worker: worker not in stragglers)[:MOST_ROWS]
    fastest = max(worker.rate or 0.0 for worker in cluster.workers)
    has_gpus = record.device == "cuda"
    rows = "".join(_row(worker, fastest, worker in stragglers, has_gpus) for worker in shown)
    if hidden := len(cluster.workers) - len(shown):
        rows += f"<tr><td>and {hidden:,} more</td></tr>"
    legend = " / ".join(f'<span style="color: {color}">■</span> {name}' for name, color in _SHARES.items())
    titles = ["GFLOP/s", f"Last 10 s: {legend}", "Memory", *["GPU memory"] * has_gpus]
    head = "<th>Worker</th>" + "".join(f'<th colspan="2">{title}</th>' for title in titles)
    cause, evidence = cluster.limit()
    return (
        f'<div class="card"><div class="limit"><b>Limited by {escape(cause)}.</b> {escape(evidence)}</div>'
        f'<div class="rows"><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div></div>'
    )


def _row(worker: WorkerRow, fastest: float, is_straggler: bool, has_gpus: bool) -> str:
    shares = worker.computing, worker.waiting, worker.idle
    rate = f"{worker.rate / 1e9:,.1f}" if worker.rate else "–"
    cells = [
        f"<td>{escape(worker.name)}{' (slow)' * is_straggler}{' (paused)' * worker.is_paused}</td>",
        _cells(rate, 15, {RED if is_straggler else GREEN: (worker.rate or 0.0) / max(fastest, 1.0)}),
        _cells(" / ".join(f"{share:.0%}" for share in shares), 35, dict(zip(_SHARES.values(), shares, strict=True))),
        _memory(worker.memory, worker.memory_limit),
        _memory(worker.gpu_memory, worker.gpu_memory_limit) if has_gpus else "",
    ]
    return f'<tr class="{"straggler" * is_straggler}">{"".join(cells)}</tr>'


def _memory(used: int, limit: int) -> str:
    text = format_bytes(used) + (f" of {format_bytes(limit)}" if limit else "")
    return _cells(text if used else "–", 12, {MUTED: used / limit if limit else 0.0})


def _cells(text: str, percent_wide: int, shares: dict[str, float]) -> str:
    """A bar with a part of each colour, and its figures."""
    parts = "".join(f'<div style="width: {share:.0%}; background: {color}"></div>' for color, share in shares.items())
    return f'<td style="width: {percent_wide}%"><div class="meter">{parts}</div></td><td>{text}</td>'

"""The figures at the top of the page, as HTML. Whatever a user may have written is escaped."""

from __future__ import annotations

from html import escape

from dask.utils import format_bytes

from tlrdask.monitor.dashboard.style import BLUE, GREEN, GREY, INK, MUTED, ORANGE, RED, RULE
from tlrdask.monitor.duration import format_duration
from tlrdask.monitor.record import Record

_LISTED_REPAIRS = 12

STYLESHEET = f"""
.bk-clearfix {{ display: block !important; width: 100%; color: {INK}; }}
.running {{ --tone: {BLUE}; }} .finished {{ --tone: {GREEN}; }} .failed {{ --tone: {RED}; }}
.cancelled {{ --tone: {GREY}; }} .caution {{ --tone: {ORANGE}; }}
.title {{ display: flex; align-items: center; gap: 10px; height: 31px; margin-right: 370px; white-space: nowrap; }}
.label {{ font-size: 19px; font-weight: bold; overflow: hidden; text-overflow: ellipsis; }}
.state {{ background: var(--tone); color: white; border-radius: 10px; padding: 2px 10px; }}
.bar {{ height: 8px; margin: 8px 0; border-radius: 4px; background: {RULE}; overflow: hidden; }}
.bar div {{ height: 100%; background: var(--tone); }}
.figures {{ display: flex; gap: 8px; flex-wrap: wrap; }}
.figures div, .note {{ background: white; border: 1px solid {RULE}; border-radius: 6px; padding: 7px 12px; }}
.figures div {{ flex: 1; white-space: nowrap; }}
.figures b {{ display: block; font-size: 21px; font-variant-numeric: tabular-nums; }}
small {{ color: {MUTED}; font-size: 12px; }}
.note {{ margin-top: 8px; border-left: 4px solid var(--tone); white-space: pre-wrap; overflow-wrap: anywhere;
         max-height: 6em; overflow-y: auto; }}
"""

WAITING = (
    '<div class="title"><span class="label">Waiting for a factorization</span>'
    "<small>One appears here when a client computes it. A matrix that is built first shows under Status.</small></div>"
)


def headline(record: Record, now: float) -> str:
    layout = record.layout
    pivoting = f", {record.pivot} pivoting" if record.pivot else ""
    detail = f"tiles of {layout.tile_size:,} on {record.device}{pivoting}" if layout.tiles else ""
    figures = "".join(f"<div><b>{value}</b><small>{name}</small></div>" for value, name in _figures(record, now))
    notes = "".join(f'<div class="note {tone}">{escape(text)}</div>' for tone, text in _notes(record, now))
    return (
        f'<div class="{record.state}"><div class="title"><span class="label">{escape(record.label)}</span>'
        f'<span class="state">{record.state}</span><small>{escape(detail)}</small></div>'
        f'<div class="bar"><div style="width: {record.effort.fraction:.1%}"></div></div>'
        f'<div class="figures">{figures}</div>{notes}</div>'
    )


def _figures(record: Record, now: float) -> list[tuple[str, str]]:
    effort, elapsed, remaining = record.effort, record.elapsed(now), record.remaining(now)
    saving = f", {record.dense_nbytes / record.nbytes:.1f}× less than dense" if record.nbytes else ""
    if 0 < record.dense_nbytes <= record.nbytes:
        saving = ", no less than dense"
    return [
        (f"{effort.columns} / {effort.tiles}", "columns done"),
        (f"{100 * effort.done // max(effort.total, 1)}%", "of the work"),
        (format_duration(elapsed), "elapsed"),
        ("–" if remaining is None else format_duration(remaining), "left, estimated"),
        (f"{sum(record.flops.values()) / max(elapsed, 1e-9) / 1e9:,.1f}", "GFLOP/s on average"),
        (f"{record.mean_rank:.1f}", f"mean rank, largest {record.largest_rank}"),
        (format_bytes(record.nbytes), f"stored{saving}"),
    ]


def _notes(record: Record, now: float) -> list[tuple[str, str]]:
    notes = [("failed", record.error)] if record.error else []
    if record.remaining(now) is not None and record.final_nbytes > record.cluster.memory_limit > 0:
        sizes = format_bytes(round(record.final_nbytes)), format_bytes(record.cluster.memory_limit)
        notes.append(("caution", "The factor is heading for {}, and the workers have {}: add some.".format(*sizes)))
    if repairs := record.repairs:
        listed = ", ".join(map(str, sorted(repairs)[:_LISTED_REPAIRS])) + ", …" * (len(repairs) > _LISTED_REPAIRS)
        change = f"which changes the matrix by up to {max(repairs.values()):.3g}"
        notes.append(("caution", f"Diagonal tiles not positive definite and repaired, {change}: {listed}."))
    if record.recomputed_tiles:
        notes.append(("caution", f"Tiles computed again after their results were lost: {record.recomputed_tiles:,}."))
    return notes

"""The pages that ``--report`` writes, each one file that loads nothing else, and that of ``tlrdask factor``."""

from __future__ import annotations

import base64
import importlib
import io
import os
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

import click

from tlrdask.factor import Factor, Report

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; max-width: 62em; margin: 2em auto; padding: 0 1em; }
h2 { font-size: 1.15em; margin-top: 1.6em; }
img { width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25em 1.5em .25em 0; border-bottom: 1px solid #e3e7ec; text-align: left; overflow-wrap: anywhere; }
tbody th { font-weight: normal; color: #6b7684; }
.phases td, .phases thead th + th { text-align: right; }
.bar { width: 20em; }
.bar div { height: .8em; background: #2f6fb7; }
"""


def check_report(path: str | os.PathLike[str]) -> None:
    """Fail before the factorization, if `write_report` would fail after it."""
    try:
        importlib.import_module("tlrdask.collection.plot")
    except ImportError as error:
        raise click.ClickException(f"cannot write a report, since {error}") from error
    target = Path(path)
    if target.is_dir():
        problem = "it is a folder"
    elif not target.parent.is_dir():
        problem = f"there is no folder {target.parent}"
    elif not os.access(target if target.exists() else target.parent, os.W_OK):
        problem = "permission denied"
    else:
        return
    raise click.ClickException(f"cannot write the report to {target}: {problem}")


def write_report(path: str | os.PathLike[str], figures: Mapping[str, str], factor: Factor) -> None:
    """``figures`` maps labels to formatted values. A lazy factor is computed, once."""
    factor = factor.persist()
    body = f"""<h2>Ranks</h2>
{picture(factor.plot_ranks(), "Heatmap and distribution of ranks")}
<h2>Time by phase</h2>
{_phases(factor.report)}"""
    write_page(path, f"{type(factor).__name__} of {factor.shape[0]:,} rows", figures.items(), body)


def picture(figure: Any, description: str) -> str:
    """A Matplotlib figure as an HTML element."""
    figure.savefig(image := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'


def write_page(path: str | os.PathLike[str], title: str, figures: Iterable[tuple[str, str]], body: str) -> None:
    """``body`` is HTML, and the rest plain text."""
    title = escape(title)
    rows = "\n".join(f"<tr><th>{escape(label)}</th><td>{escape(value)}</td></tr>" for label, value in figures)
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>tlrdask: {title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
<table><tbody>
{rows}
</tbody></table>
{body}
</body>
</html>
"""
    # A file name among the figures may hold bytes that are not text.
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def _phases(report: Report) -> str:
    total, longest = sum(report.seconds.values()), max(report.seconds.values(), default=0.0)
    rows = []
    for phase, seconds in sorted(report.seconds.items(), key=lambda item: -item[1]):
        if seconds:
            rate = f"{flops / seconds / 1e9:,.1f}" if (flops := report.flops.get(phase)) else ""
            rows.append(
                f"<tr><th>{escape(phase)}</th><td>{seconds:,.3f}</td><td>{seconds / total:.0%}</td><td>{rate}</td>"
                f'<td class="bar"><div style="width: {seconds / longest:.1%}"></div></td></tr>\n'
            )
    return (
        '<table class="phases"><thead><tr><th>Phase</th><th>Seconds, all threads</th><th>Share</th>'
        f"<th>GFLOP/s a thread</th><th></th></tr></thead><tbody>\n{''.join(rows)}</tbody></table>"
    )

"""The small charts. Each has a ``root``, and a ``show`` that sends a bounded amount of data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, DataRange1d, FactorRange, HoverTool, Range1d
from dask.utils import format_bytes

from tlrdask.monitor.dashboard.style import BLUE, GREEN, INK, MUTED, ORANGE, RED, Chart, chart, legend_above
from tlrdask.monitor.record import RECENT_BATCHES, ROUNDS, Batch, Record

_RATE_INTERVALS = 40
_BATCH_COLUMNS = ("size", "new", "stragglers", "unconverged", "marked")
_TILE_COUNTS = [("new tiles", "@new"), ("re-batched", "@stragglers"), ("left unconverged", "@unconverged")]


def _source(name: str, *columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns}, name=name)


def _fill(source: ColumnDataSource, **columns: Any) -> None:
    # Bokeh walks through a list value by value, and sends an array as it is.
    source.data = {
        name: values if isinstance(values, list) else np.ascontiguousarray(values, np.float64)
        for name, values in columns.items()
    }


def _from_zero() -> DataRange1d:
    return DataRange1d(start=0)


def _batch_bars(plot: Chart, source: ColumnDataSource, tooltips: Sequence[tuple[str, str]]) -> None:
    shared = {"source": source, "line_color": None}
    new = plot.vbar("x", 0.8, "size", "stragglers", fill_color=BLUE, legend_label="new", **shared)
    again = plot.vbar("x", 0.8, "stragglers", fill_color=ORANGE, legend_label="re-batched", **shared)
    plot.scatter("x", "marked", source=source, color=INK, size=5, legend_label="left unconverged")
    plot.add_tools(HoverTool(renderers=[again, new], tooltips=[*tooltips, *_TILE_COUNTS]))
    plot.axis.ticker.min_interval = 1
    legend_above(plot)


def _batch_counts(size: np.ndarray, stragglers: np.ndarray, unconverged: np.ndarray) -> dict[str, np.ndarray]:
    counts = {"size": size, "new": size - stragglers, "stragglers": stragglers, "unconverged": unconverged}
    return counts | {"marked": np.where(unconverged, unconverged, np.nan)}


class Rounds:
    def __init__(self) -> None:
        self._source = _source("rounds", "x", "batches", "mean", *_BATCH_COLUMNS)
        self.root = chart("Tiles by sampling round, all columns", x_axis_label="round", y_range=_from_zero())
        tooltips = [("round", "@x"), ("batches", "@batches"), ("mean batch size", "@mean{0.0}")]
        _batch_bars(self.root, self._source, tooltips)

    def show(self, record: Record, now: float) -> None:
        batches, size, stragglers, unconverged = np.reshape([r for r in record.rounds if r[0]], (-1, 4)).T
        self.root.xaxis.axis_label = f"round ({ROUNDS} includes all later ones)" if len(size) == ROUNDS else "round"
        counts = _batch_counts(size, stragglers, unconverged)
        _fill(self._source, x=np.arange(len(size)) + 1, batches=batches, mean=size / batches, **counts)


class Batches:
    def __init__(self) -> None:
        self._source = _source("batches", "x", "column", "round", *_BATCH_COLUMNS)
        frame = {"x_range": Range1d(start=-1, end=RECENT_BATCHES), "y_range": _from_zero()}
        self.root = chart("Tiles in the latest batches", x_axis_label="oldest to newest", **frame)
        _batch_bars(self.root, self._source, [("column", "@column"), ("round", "@round")])
        self.root.xaxis.major_label_text_alpha = self.root.xaxis.major_tick_line_alpha = 0

    def show(self, record: Record, now: float) -> None:
        column, number, *counts = np.reshape(list(record.batches), (-1, len(Batch._fields))).T
        _fill(self._source, x=np.arange(len(column)), column=column, round=number, **_batch_counts(*counts))


class Phases:
    def __init__(self) -> None:
        self._source = _source("phases", "phase", "seconds", "rate")
        self._names, self._seconds = FactorRange(), Range1d(start=0, end=1)
        frame = {"x_range": self._seconds, "y_range": self._names}
        self.root = plot = chart("Time by phase, GFLOP/s", x_axis_label="seconds, all threads", **frame)
        bars = plot.hbar("phase", 0.7, "seconds", source=self._source, color=BLUE)
        label = {"x_offset": 5, "text_baseline": "middle", "text_font_size": "11px", "text_color": MUTED}
        plot.text("seconds", "phase", "rate", source=self._source, **label)
        plot.add_tools(HoverTool(renderers=[bars], tooltips="@phase: @seconds{0.00} s"))
        plot.ygrid.visible, plot.xgrid.visible = False, True
        plot.xaxis.formatter.use_scientific, plot.xaxis.ticker.desired_num_ticks = False, 4

    def show(self, record: Record, now: float) -> None:
        phases = sorted(record.seconds, key=record.seconds.__getitem__)
        seconds = np.array([record.seconds[phase] for phase in phases])
        rates = [record.flops.get(phase, 0.0) / max(record.seconds[phase], 1e-9) / 1e9 for phase in phases]
        self._names.factors = phases
        self._seconds.end = 1.15 * seconds.max(initial=1e-3)
        _fill(self._source, phase=phases, seconds=seconds, rate=[f"{rate:,.1f}" if rate else "" for rate in rates])


class Speed:
    def __init__(self) -> None:
        self._source = _source("speed", "seconds", "rate")
        frame = {"x_range": DataRange1d(start=0, range_padding=0), "y_range": _from_zero()}
        self.root = plot = chart("GFLOP/s, all workers", x_axis_label="seconds", **frame)
        plot.varea("seconds", 0, "rate", source=self._source, color=GREEN, alpha=0.15)
        line = plot.line("seconds", "rate", source=self._source, color=GREEN, line_width=2)
        plot.add_tools(HoverTool(renderers=[line], tooltips="@rate{0.0} GFLOP/s at @seconds{0.0} s", mode="vline"))

    def show(self, record: Record, now: float) -> None:
        seconds, flops, _ = np.array(record.timeline(now)).T
        # Flops are reported in lumps, when tasks end, so each point is a mean over the tenth of the run before it.
        moments, window = np.linspace(0, seconds[-1], _RATE_INTERVALS + 1), max(seconds[-1] / 10, 1e-3)
        done = np.interp(moments, seconds, flops) - np.interp(moments - window, seconds, flops)
        _fill(self._source, seconds=moments, rate=done / window / 1e9)


class Memory:
    def __init__(self) -> None:
        self._source = _source("memory", "seconds", "size")
        self._projection = _source("projection", "seconds", "size")
        self._limit = _source("limit", "seconds", "size")
        frame = {"x_range": DataRange1d(start=0, range_padding=0), "y_range": _from_zero()}
        self.root = plot = chart("Memory of the factor", x_axis_label="seconds", **frame)
        plot.varea("seconds", 0, "size", source=self._source, color=BLUE, alpha=0.2)
        style = {"x": "seconds", "y": "size", "line_width": 2}
        line = plot.line(source=self._source, color=BLUE, legend_label="finished", **style)
        plot.line(source=self._projection, color=BLUE, line_dash="dotted", legend_label="projected", **style)
        plot.line(source=self._limit, color=RED, legend_label="workers' limit", **style)
        plot.add_tools(HoverTool(renderers=[line], tooltips="@size{0.00} at @seconds{0.0} s", mode="vline"))
        legend_above(plot)

    def show(self, record: Record, now: float) -> None:
        seconds, _, sizes = np.array(record.timeline(now)).T
        left, limit = record.remaining(now), record.cluster.memory_limit
        unit, name = (2**30, "GiB") if max(record.final_nbytes, limit) >= 2**31 else (2**20, "MiB")
        self.root.yaxis.axis_label = name
        end = seconds[-1] + (left or 0.0)
        projection = [] if left is None else [(seconds[-1], sizes[-1]), (end, record.final_nbytes)]
        for source, points in ((self._projection, projection), (self._limit, [(0, limit), (end, limit)] * (limit > 0))):
            x, y = np.reshape(points, (-1, 2)).T
            _fill(source, seconds=x, size=y / unit)
        _fill(self._source, seconds=seconds, size=sizes / unit)
        final = format_bytes(round(record.final_nbytes))
        self.root.title.text = "Memory of the factor" if left is None else f"Memory, heading for {final}"

"""The ranks, as one image of which only the changed part is sent."""

from __future__ import annotations

import numpy as np
from bokeh.models import ColumnDataSource, CustomJSHover, FixedTicker, HoverTool, LogColorMapper, Range1d
from bokeh.models import PrintfTickFormatter as Printf
from bokeh.models.annotations.legends import ColorBar
from bokeh.palettes import Viridis256

from tlrdask.monitor.dashboard.style import INK, MUTED, chart
from tlrdask.monitor.record import Record

MOST_CELLS = 512
"""Along a side. Beyond it, a cell shows the largest rank among its tiles."""

DENSE = 2**20

_DESCRIBE = """
const row = Math.floor(special_vars.y), column = Math.floor(special_vars.x)
const what = column > row ? "zero" : isNaN(value) ? "not computed" : value > colors.high ? "dense" : `rank ${value}`
return `tile (${row}, ${column}): ${what}`
"""


class Heatmap:
    def __init__(self) -> None:
        self._record: Record | None = None
        self._cells = np.zeros((0, 0), np.int32)
        self._source = ColumnDataSource({"image": [], "side": []}, name="ranks")
        self._triangle = ColumnDataSource({"x": [], "y": []})
        self._columns, self._rows = Range1d(start=0, end=1), Range1d(start=1, end=0)
        self._colors = LogColorMapper(
            palette=Viridis256, low=1, high=2, low_color=Viridis256[0], high_color=INK, nan_color=(0, 0, 0, 0)
        )
        self.root = plot = chart(
            "Rank of each tile",
            x_range=self._columns,
            y_range=self._rows,
            x_axis_label="tile column",
            y_axis_label="tile row",
            tools="box_zoom,reset",
            toolbar_location="above",
            name="heatmap",
        )
        plot.grid.visible = False
        plot.axis.ticker.min_interval = 1
        plot.patch("x", "y", source=self._triangle, color="#eef1f4")
        image = plot.image("image", x=0, y=0, dw="side", dh="side", source=self._source, color_mapper=self._colors)
        formatters = {"@image": CustomJSHover(args={"colors": self._colors}, code=_DESCRIBE)}
        plot.add_tools(HoverTool(renderers=[image], tooltips="@image{tile}", formatters=formatters))  # type: ignore[arg-type]
        ticks = FixedTicker(ticks=[2**power for power in range(14)])
        bar = ColorBar(color_mapper=self._colors, ticker=ticks, formatter=Printf(format="%d"), width=12)
        bar.update(major_label_text_color=MUTED, background_fill_color=None)
        plot.add_layout(bar, "right")

    def show(self, record: Record, now: float) -> None:
        tiles = record.layout.tiles
        per_cell = max(1, -(-tiles // MOST_CELLS))
        cells = record.ranks(per_cell)
        # Dense tiles go off the scale, even short ones, which gives them a colour of their own.
        np.fill_diagonal(cells, np.where(cells.diagonal() < 0, -1, DENSE))
        self._colors.high = max(record.largest_rank, 2)
        if record is not self._record:
            self._frame(max(tiles, 1))
            images = [_image(cells)] if tiles else []
            self._source.data = {"image": images, "side": [len(image) * per_cell for image in images]}
        elif (changed := cells != self._cells).any():
            rows, columns = (_extent(changed.any(axis=axis)) for axis in (1, 0))
            self._source.patch({"image": [((0, rows, columns), _image(cells[rows, columns]).ravel())]})
        self._record, self._cells = record, cells

    def _frame(self, side: int) -> None:
        self._columns.update(start=0, end=side, reset_start=0, reset_end=side)
        self._rows.update(start=side, end=0, reset_start=side, reset_end=0)
        self._triangle.data = {"x": [0, side, 0], "y": [0, side, side]}


def _image(cells: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.where(cells < 0, np.nan, cells), np.float32)


def _extent(mask: np.ndarray) -> slice:
    found = np.flatnonzero(mask)
    return slice(int(found[0]), int(found[-1]) + 1)

"""The look that the parts of the page share."""

from __future__ import annotations

from typing import Any

from bokeh.plotting import figure

INK, MUTED, RULE = "#1f2933", "#6b7684", "#e3e7ec"
BLUE, ORANGE, GREEN, RED, GREY = "#2f6fb7", "#f0923b", "#2a9160", "#cc3d3d", "#a9b2bd"
CARD: dict[str, Any] = {"background": "white", "border": f"1px solid {RULE}", "border-radius": "6px"}


Chart = Any
"""A Bokeh figure, whose type stubs refuse much that it accepts."""


def chart(title: str, **options: Any) -> Chart:
    defaults: dict[str, Any] = {"tools": "", "toolbar_location": None, "sizing_mode": "stretch_both", "min_height": 170}
    plot: Chart = figure(title=title, styles=CARD, margin=4, outline_line_color=None, **(defaults | options))
    plot.title.update(text_color=INK, text_font_size="13px")
    plot.grid.grid_line_color = RULE
    plot.xgrid.visible = False
    plot.axis.axis_line_color = plot.axis.major_tick_line_color = GREY
    plot.axis.minor_tick_line_color = None
    plot.axis.major_label_text_color = plot.axis.axis_label_text_color = MUTED
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.axis_label_text_font_size = "11px"
    return plot


def legend_above(plot: Chart) -> None:
    """Out of the data's way."""
    legend = plot.legend[0]
    legend.update(orientation="horizontal", location="left", border_line_color=None, background_fill_color=None)
    legend.update(label_text_font_size="11px", label_text_color=MUTED, padding=0, margin=2, spacing=10)
    legend.update(glyph_width=12, glyph_height=12, label_height=12)
    plot.add_layout(legend, "above")

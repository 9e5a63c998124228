"""One browser's view of the history."""

from __future__ import annotations

from typing import Any

from bokeh.layouts import column
from bokeh.models import GridBox
from bokeh.models.widgets.inputs import Select
from bokeh.models.widgets.markups import Div

from tlrdask.monitor.dashboard import charts, workers
from tlrdask.monitor.dashboard.headline import STYLESHEET, WAITING, headline
from tlrdask.monitor.dashboard.heatmap import Heatmap
from tlrdask.monitor.history import History
from tlrdask.monitor.record import Record

_FOLLOW: Any = ("0", "Follow the current factorization")


class Page:
    def __init__(self, history: History) -> None:
        self._history = history
        self._shown: tuple[Record, int] | None = None
        # Bokeh would typeset what stands between dollar signs in a user's text.
        self._headline = Div(text=WAITING, disable_math=True, stylesheets=[STYLESHEET], name="headline", margin=4)
        self._headline.sizing_mode = "stretch_width"
        self._workers = Div(disable_math=True, stylesheets=[workers.STYLESHEET], name="workers", margin=4)
        self._workers.sizing_mode = "stretch_width"
        corner: Any = {"position": "absolute", "right": "0", "top": "0", "z-index": "1"}
        self._choice = Select(value=_FOLLOW[0], options=[_FOLLOW], width=360, margin=4, styles=corner, name="choice")
        self._choice.on_change("value", lambda attr, old, new: self.update())
        heatmap, phases, speed, memory = Heatmap(), charts.Phases(), charts.Speed(), charts.Memory()
        rounds, batches = charts.Rounds(), charts.Batches()
        self._panels = (heatmap, phases, speed, memory, rounds, batches)
        cells = [
            (heatmap.root, 0, 0, 3, 1),
            (batches.root, 0, 1, 1, 2),
            (rounds.root, 1, 1, 1, 1),
            (phases.root, 1, 2, 1, 1),
            (memory.root, 2, 1, 1, 1),
            (speed.root, 2, 2, 1, 1),
        ]
        shares = {"rows": [f"minmax(180px, {share}fr)" for share in (4, 5, 4)], "cols": ["9fr", "5fr", "5fr"]}
        grid = GridBox(children=cells, sizing_mode="stretch_both", **shares)  # type: ignore[arg-type]
        self.root = column(self._headline, self._choice, self._workers, grid, sizing_mode="stretch_both")
        self.update()

    def update(self) -> None:
        """Send what has changed, which is nothing while the cluster is idle."""
        history, now = self._history, self._history.clock()
        listed = [(str(serial), f"{serial}. {kept.label} ({kept.state})") for serial, kept in history.records.items()]
        options: Any = [_FOLLOW, *reversed(listed)]
        self._choice.options = options
        if self._choice.value not in dict(options):
            self._choice.value = _FOLLOW[0]
        record = history.records.get(int(self._choice.value)) or history.current()
        if record is None:
            return
        self._headline.text = headline(record, now)
        self._workers.text = workers.workers_table(record)
        if self._shown != (record, record.version):
            self._shown = (record, record.version)
            for panel in self._panels:
                panel.show(record, now)

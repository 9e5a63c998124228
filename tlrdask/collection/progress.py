"""Progress bars, for a terminal or a notebook."""

from __future__ import annotations

import contextlib
import contextvars
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

from tlrdask.cluster.link import Event
from tlrdask.cluster.listening import listening
from tlrdask.monitor.effort import Effort
from tlrdask.monitor.outlook import Outlook

_FORMAT = "{desc}: {percentage:3.0f}%%|{bar}| {elapsed}<%s{postfix}"

_is_shown = contextvars.ContextVar("tlrdask_progress", default=False)


@contextlib.contextmanager
def progress(enabled: bool | None = None) -> Iterator[None]:
    """Show a bar on stderr for each construction and factorization that is computed inside the block.

    Parameters
    ----------
    enabled : bool, optional
        By default, bars appear only on a terminal or in a notebook.

    Returns
    -------
    context manager
        One inside a block that shows bars changes nothing.

    Notes
    -----
    On threads, the bars show all jobs of the process. On a cluster, they show those that the current ``Client``
    submits: start it before the block, and ``distributed.wait`` inside the block for what you ``persist``. An
    asynchronous client gets no bars. A notebook draws them as widgets if ipywidgets is installed, and else as text.

    Examples
    --------
    >>> with tlr.progress():
    ...     F = tlr.cholesky(tlr.problems.covariance(tlr.problems.grid(16, 16))).compute()
    """
    if enabled is None:
        enabled = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    if not enabled or _is_shown.get():
        yield
        return
    token = _is_shown.set(True)
    try:
        with contextlib.closing(_Bars()) as bars, listening(bars.hear):
            yield
    finally:
        _is_shown.reset(token)


def _in_notebook() -> bool:
    # Wherever there is a kernel, IPython has been imported.
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _Bars:
    """Events come from any thread."""

    def __init__(self) -> None:
        with warnings.catch_warnings():
            # Without ipywidgets a notebook gets text bars, which is no cause for a warning.
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm

        self._tqdm, self._lock, self._is_closed = tqdm, threading.Lock(), False
        self._labels: dict[str, tuple[str, int, bool]] = {}
        self._outlooks: dict[str, Outlook] = {}
        self._open: dict[str, tuple[Any, Effort]] = {}

    def hear(self, event: Event) -> None:
        # A closed stderr must not fail the task that reports.
        with self._lock, contextlib.suppress(OSError, ValueError):
            job, kind = event["job"], event["kind"]
            if self._is_closed:
                return
            if kind == "started":
                # Its bar waits for its first work: a sweep starts all its factorizations long before it runs them.
                self._labels[job] = event["label"], event["tiles"], event.get("method") == "inverse"
                self._outlooks[job] = Outlook(event["tiles"], is_inverse=self._labels[job][2])
            elif kind == "supplied" and job in self._outlooks:
                self._outlooks[job].add(event, time.monotonic())
            elif kind in ("built", "resumed", "diagonal", "tiles"):
                self._advance(job, event)
            elif kind in ("finished", "failed"):
                self._close(job, has_failed=kind == "failed")

    def _advance(self, job: str, event: Event) -> None:
        if job not in self._open:
            if event["kind"] == "built":
                label, effort = "compress", Effort(event["tiles"], is_construction=True)
            elif job in self._labels:
                label, tiles, is_inverse = self._labels[job]
                effort = Effort(tiles, is_inverse=is_inverse)
            else:
                return
            left = "{remaining}" if event["kind"] == "built" else "?"
            options = {"bar_format": _FORMAT % left, "dynamic_ncols": True, "smoothing": 0.05, "miniters": 0}
            self._open[job] = self._tqdm(desc=label, total=effort.total, file=sys.stderr, **options), effort
        bar, effort = self._open[job]
        if event["kind"] == "built":
            effort.add(event)
        elif event["kind"] != "resumed":
            effort.add(event)
            self._outlooks[job].add(event, time.monotonic())
            seconds = self._outlooks[job].seconds_left(time.monotonic())
            bar.bar_format = _FORMAT % ("?" if seconds is None else bar.format_interval(seconds))
        elif not effort.done:
            effort.skip(len(event["order"]))
            self._outlooks[job].skip(len(event["order"]))
        bar.set_postfix_str(f"{effort.columns}/{effort.tiles} columns", refresh=False)
        bar.update(effort.done - bar.n)
        if effort.done == effort.total:
            self._close(job)

    def _close(self, job: str, *, has_failed: bool = False) -> None:
        self._labels.pop(job, None)
        self._outlooks.pop(job, None)
        if job in self._open:
            bar, _ = self._open.pop(job)
            if has_failed:
                bar.set_postfix_str(f"{bar.postfix}, failed", refresh=False)
            bar.close()

    def close(self) -> None:
        with self._lock, contextlib.suppress(OSError, ValueError):
            self._is_closed = True
            for job in list(self._open):
                self._close(job)

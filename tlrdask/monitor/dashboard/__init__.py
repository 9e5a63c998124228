"""The page ``/tlr`` of the scheduler's dashboard.

Dask has no public way to add a page, so all use of its internals is here, and a failure costs the page alone.
"""

from __future__ import annotations

import logging
import weakref
from typing import TYPE_CHECKING, Any

from tornado.ioloop import IOLoop

from tlrdask.monitor.history import History

if TYPE_CHECKING:
    from bokeh.document import Document
    from distributed import Scheduler

logger = logging.getLogger("tlrdask")

ROUTE = "tlr"
UPDATE_MILLISECONDS = 1000

# A route cannot be removed, so a plugin that is registered again takes over the page of the one before.
_histories: weakref.WeakKeyDictionary[Scheduler, History] = weakref.WeakKeyDictionary()


def add_page(scheduler: Scheduler, history: History) -> None:
    """Serve the page and put it in the menu, if the scheduler has a dashboard."""
    try:
        is_served = scheduler in _histories
        _histories[scheduler] = history
        stock = [app for app in scheduler.http_application.applications if "/status" in getattr(app, "app_paths", ())]
        if stock and not is_served:
            _serve(scheduler, stock[0].prefix)
    except Exception:
        logger.warning("the dashboard goes without its page /%s", ROUTE, exc_info=True)


def _serve(scheduler: Scheduler, prefix: str) -> None:
    from distributed.dashboard.core import BokehApplication
    from distributed.dashboard.scheduler import template_variables

    # Memoized for each scheduler, so the stock pages draw their menu from this very list.
    variables = template_variables(scheduler)
    application = BokehApplication({f"/{ROUTE}": _document}, scheduler, prefix=prefix, template_variables=variables)
    application.initialize(IOLoop.current())
    application.start()
    scheduler.http_application.add_application(application)
    variables["pages"].append(ROUTE)


def _document(scheduler: Scheduler, variables: dict[str, Any], document: Document) -> None:
    from distributed.dashboard.components import add_periodic_callback
    from distributed.dashboard.components.scheduler import BOKEH_THEME, env

    from tlrdask.monitor.dashboard.page import Page

    page = Page(_histories[scheduler])
    document.title = "Dask: Tile low rank"
    document.add_root(page.root)
    document.template = env.get_template("simple.html")
    document.template_variables.update(variables)
    document.theme = BOKEH_THEME
    add_periodic_callback(document, page, UPDATE_MILLISECONDS)

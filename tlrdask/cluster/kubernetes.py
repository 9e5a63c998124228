"""A preload for the scheduler, which answers the Dask operator on a port apart from the dashboard.

The operator asks over HTTP which workers to remove, and never scales down unless something answers. Refused with an
error status, it picks them itself. This preload also does what `tlrdask.cluster.preload` does.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application

from tlrdask.cluster import preload
from tlrdask.cluster.internals import internal

if TYPE_CHECKING:
    from distributed import Scheduler

_OPERATORS_REQUESTS = ("retire_workers", "adaptive_target", "check_idle")


@click.command()
@click.option("--operator-host", default="127.0.0.1", help="The address to listen on.")
@click.option("--operator-port", default=8788, help="The port to listen on.")
@click.option("--operator-api", is_flag=True, help="Let whoever reaches the port retire workers.")
def dask_setup(scheduler: Scheduler, operator_host: str, operator_port: int, operator_api: bool) -> None:
    preload.dask_setup(scheduler)
    routes: list[Any] = []
    if operator_api:
        stock = internal("distributed.http.scheduler.api", "routes", "graceful scaling on Kubernetes") or ()
        routes = [
            (url, handler, {"dask_server": scheduler}) for url, handler, _ in stock if url.endswith(_OPERATORS_REQUESTS)
        ]
    scheduler.services["tlrdask-operator"] = _Service(Application(routes), operator_host, operator_port)


class _Service:
    """The scheduler lists its port, and stops it when it closes."""

    def __init__(self, application: Application, host: str, port: int) -> None:
        sockets, server = bind_sockets(port, host), HTTPServer(application)
        server.add_sockets(sockets)
        self.port, self.stop = sockets[0].getsockname()[1], server.stop

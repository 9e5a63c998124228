"""The options that say where a command runs."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import click
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from tlrdask.backends import Device

_CONNECT_SECONDS = 5


def cluster_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, and replace them by one argument: ``connect``, a context manager that yields the device."""

    @click.option("--workers", type=click.IntRange(min=1), help="Start a local cluster of this many processes.")
    @click.option("--scheduler", metavar="ADDRESS", help="Join the cluster of this scheduler.")
    @functools.wraps(command)
    def with_options(workers: int | None, scheduler: str | None, **arguments: Any) -> Any:
        if workers and scheduler:
            raise click.UsageError("--workers starts a cluster and --scheduler joins one: give only one of them")
        return command(connect=functools.partial(_connect, workers, scheduler), **arguments)

    return with_options


@contextlib.contextmanager
def _connect(workers: int | None, scheduler: str | None) -> Iterator[Device]:
    with contextlib.ExitStack() as stack:
        if workers:
            threads = max(1, CPU_COUNT // workers)
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=threads,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
            click.echo(f"Dashboard: {client.dashboard_link}", err=True)
        elif scheduler:
            try:
                stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS))
            except (OSError, ValueError) as error:
                raise click.ClickException(
                    f"cannot reach a Dask scheduler at {scheduler} ({error}). Check the address, and that it runs."
                ) from error
        yield "cpu"

"""The options that say where a command runs."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import json
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click
import dask
from distributed import Client, LocalCluster, Security, Worker, WorkerPlugin

from tlrdask.backends import Device, get_backend
from tlrdask.backends.cuda import runtime
from tlrdask.cli._gpus import choose_gpus
from tlrdask.cluster.internals import at_the_cost_of
from tlrdask.cluster.plugin import TlrPlugin
from tlrdask.collection.sizing import CPU_COUNT

_CONNECT_SECONDS = 5
# Otherwise a worker that is restarting 15 s after it was once lost is closed for good, and the run may wait for ever.
_KEEP_NANNIES = {"distributed.deploy.lost-worker-timeout": "365 days"}
_LOCAL: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
# Of each GPU's memory, at first: the pool grows, and a desktop may be using some.
_POOL_SHARE = 0.5
# UCX receives into RMM's memory, and maps a pool only once. Without UCX, CuPy's own pool is faster: RMM's is reached
# through Python.
_UCX: dict[str, Any] = {"protocol": "ucx", "rmm_pool_size": _POOL_SHARE, "rmm_allocator_external_lib_list": ["cupy"]}
_FILE = click.Path(exists=True, dir_okay=False)


@dataclass(frozen=True)
class _Where:
    workers: int | None
    gpu: bool
    scheduler: str | None
    scheduler_file: str | None
    tls_ca_file: str | None
    tls_cert: str | None
    tls_key: str | None
    ucx: bool = False

    def __post_init__(self) -> None:
        if self.scheduler and self.scheduler_file:
            raise click.UsageError("--scheduler and --scheduler-file both name a scheduler: give only one of them")
        if self.workers and self.joins:
            option = "--scheduler" if self.scheduler else "--scheduler-file"
            raise click.UsageError(f"--workers starts a cluster and {option} joins one: give only one of them")
        if (self.tls_ca_file or self.tls_cert or self.tls_key) and not (self.tls_ca_file and self.tls_cert):
            raise click.UsageError("TLS needs --tls-ca-file and --tls-cert, and --tls-key unless that holds the key")
        if self.tls_cert and not self.joins:
            raise click.UsageError("the TLS options are for joining a cluster: add --scheduler or --scheduler-file")
        if self.ucx and (self.joins or not self.gpu):
            raise click.UsageError("--ucx is for this machine's GPUs: give it with --gpu, and with no scheduler")

    @property
    def joins(self) -> bool:
        return bool(self.scheduler or self.scheduler_file)


def cluster_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, and replace them by one argument: ``connect``, a context manager that yields the device.

    Given the shape of the job's points, ``connect`` starts only as many GPU workers as pay.
    """

    @click.option("--workers", type=click.IntRange(min=1), help="Start a local cluster of this many processes.")
    @click.option("--gpu", is_flag=True, help="Compute on GPUs: the joined cluster's, or else this machine's.")
    @click.option(
        "--ucx",
        is_flag=True,
        help="Send tiles from GPU to GPU. UCX listens on every interface with no authentication: anyone who can reach "
        "this machine can then run code as you.",
    )
    @click.option("--scheduler", metavar="ADDRESS", help="Join the cluster of this scheduler.")
    @click.option(
        "--scheduler-file",
        type=_FILE,
        envvar="TLRDASK_SCHEDULER_FILE",
        show_envvar=True,
        help="Join the cluster of the scheduler that wrote this file.",
    )
    @click.option("--tls-ca-file", type=_FILE, help="The certificate of the cluster's authority, in PEM.")
    @click.option("--tls-cert", type=_FILE, help="This client's certificate.")
    @click.option("--tls-key", type=_FILE, help="This client's private key.")
    @functools.wraps(command)
    def with_options(**arguments: Any) -> Any:
        where = _Where(**{field.name: arguments.pop(field.name) for field in fields(_Where)})
        return command(connect=functools.partial(_connect, where), **arguments)

    return with_options


@contextlib.contextmanager
def _connect(where: _Where, shape: tuple[int, ...] | None = None) -> Iterator[Device]:
    with contextlib.ExitStack() as stack:
        if where.joins:
            client = stack.enter_context(_join(where))
            _add_page(client)
            if not client.nthreads():
                click.echo("The scheduler has no workers yet; waiting for one.", err=True)
                client.wait_for_workers(1)
            if where.gpu:
                _check_workers(client)
        elif where.gpu or where.workers:
            stack.enter_context(dask.config.set(_KEEP_NANNIES))
            cluster = _cpu_cluster(where.workers or 1) if not where.gpu else _gpu_cluster(where, shape)
            client = stack.enter_context(Client(stack.enter_context(cluster)))
            client.register_plugin(_IgnoreInterrupts())
            _add_page(client)
            click.echo(f"Dashboard: {client.dashboard_link}", err=True)
        yield "cuda" if where.gpu else "cpu"


def _add_page(client: Client) -> None:
    """The plugin brings the page /tlr, which would otherwise wait for the first graph."""
    with at_the_cost_of("the page /tlr before the first graph"):
        client.register_plugin(TlrPlugin())


class _IgnoreInterrupts(WorkerPlugin):
    """Ctrl-C reaches the workers too. The command shuts them down in order, and they need not print tracebacks."""

    def setup(self, worker: Worker) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, signal.SIG_IGN)


def _cpu_cluster(workers: int) -> LocalCluster:
    return LocalCluster(n_workers=workers, threads_per_worker=max(1, CPU_COUNT // workers), **_LOCAL)


def _gpu_cluster(where: _Where, shape: tuple[int, ...] | None) -> LocalCluster:
    workers = _count_gpus(where, shape)
    try:
        from dask_cuda import LocalCUDACluster
    except ImportError as error:
        raise click.ClickException(
            f"--gpu needs dask-cuda, which cannot be imported ({error}). Install tlrdask[cuda12] or tlrdask[cuda13]."
        ) from error
    return LocalCUDACluster(n_workers=workers, **(_UCX if where.ucx and workers > 1 else {}), **_LOCAL)


def _count_gpus(where: _Where, shape: tuple[int, ...] | None) -> int:
    # Not the back end itself, whose CUDA context would take memory from the first worker.
    cuda = runtime.library().cuda.runtime
    available = cuda.getDeviceCount()
    if where.workers and where.workers > available:
        raise click.UsageError(
            f"--workers is {where.workers}, but each worker takes a GPU and this machine shows {available}"
        )
    if where.ucx and not _has_ucx():
        raise click.ClickException("--ucx needs RMM and distributed-ucxx-cu12 or -cu13, to match CuPy: install them")
    if where.workers or shape is None or available == 1:
        return where.workers or available
    points, dimension = shape
    memory = cuda.getDeviceProperties(0)["totalGlobalMem"]
    gpus, reason = choose_gpus(points, dimension, available, memory, ucx=where.ucx)
    click.echo(f"Using {gpus} of {available} GPUs: {reason}. --workers sets the number.", err=True)
    if not where.ucx and _has_ucx() and choose_gpus(points, dimension, available, memory, ucx=True).gpus > 1:
        click.echo("If only you can reach this machine, --ucx will pass rows on faster.", err=True)
    return gpus


def _has_ucx() -> bool:
    return all(importlib.util.find_spec(name) for name in ("distributed_ucxx", "rmm"))


def _join(where: _Where) -> Client:
    address = where.scheduler or _address_in(Path(str(where.scheduler_file)))
    if where.tls_cert and "://" not in address:
        address = f"tls://{address}"
    if where.tls_cert and not address.startswith(("tls://", "wss://")):
        raise click.ClickException(f"the scheduler at {address} does not use TLS, but TLS options were given")
    # What the options leave out comes from Dask's config.
    files = {"tls_ca_file": where.tls_ca_file, "tls_client_cert": where.tls_cert, "tls_client_key": where.tls_key}
    security = Security(require_encryption=True, **files) if where.tls_cert else Security()
    if address.startswith("tls://") and not security.get_tls_config_for_role("client")["ca_file"]:
        raise click.ClickException(f"the scheduler at {address} uses TLS: give --tls-ca-file, --tls-cert and --tls-key")
    try:
        return Client(address, security=security, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError) as error:
        doubts = "the address and the certificates" if address.startswith("tls://") else "the address"
        raise click.ClickException(
            f"cannot reach a Dask scheduler at {address} ({error}). Check {doubts}, and that it runs."
        ) from error


def _address_in(path: Path) -> str:
    # Read here, because Dask would wait for ever for a bad file to turn good.
    try:
        return str(json.loads(path.read_bytes())["address"])
    except (ValueError, KeyError, TypeError):
        raise click.ClickException(f"{path} is not a file written by `dask scheduler --scheduler-file`") from None


def _gpu_problem() -> str:
    try:
        get_backend("cuda")
    except RuntimeError as error:
        return str(error)
    return ""


def _check_workers(client: Client) -> None:
    found = client.run(_gpu_problem)
    if unfit := sorted(address for address, problem in found.items() if problem):
        raise click.ClickException(
            f"{len(unfit)} of the {len(found)} workers cannot use a GPU. The first is {unfit[0]}: {found[unfit[0]]}"
        )

"""``tlrdask check``"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import click
import distributed

from tlrdask.backends import Device
from tlrdask.cli._cluster import cluster_options
from tlrdask.cli._trials import Outcome, try_factorizations, try_primitives


@click.command(short_help="Check this machine or cluster against LAPACK.")
@cluster_options
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def check(connect: Callable[[], AbstractContextManager[Device]], as_json: bool) -> None:
    """Check that this machine, or every worker, computes rightly, and show how fast.

    Each kernel and three small factorizations are compared with NumPy and LAPACK on the CPU. The exit status is 0 only
    if all of them pass.
    """
    results: list[tuple[str, Outcome]] = []
    with connect() as device:
        for place, outcomes in _trials(device):
            results += [(place, outcome) for outcome in outcomes]
            if not as_json:
                click.echo("\n".join([place, *map(_line, outcomes), ""]))
    failed = sum(not outcome.passed for _, outcome in results)
    if as_json:
        checks = [{"where": place, **outcome._asdict(), "passed": outcome.passed} for place, outcome in results]
        click.echo(json.dumps({"device": device, "passed": not failed, "checks": checks}, indent=2))
    elif failed:
        click.echo(f"FAIL: {failed} of {len(results)} checks failed on {device}. Do not trust its results.")
    else:
        click.echo(f"PASS: all {len(results)} checks passed on {device}.")
    if failed:
        raise click.exceptions.Exit(1)


def _trials(device: Device) -> Iterator[tuple[str, list[Outcome]]]:
    try:
        client = distributed.default_client()
    except ValueError:
        yield "Kernels in this process", try_primitives(device)
    else:
        futures = {
            worker: client.submit(try_primitives, device, workers=[worker], pure=False)
            for worker in sorted(client.nthreads())
        }
        for worker, future in futures.items():
            yield f"Kernels on {worker}", _awaited(client, worker, future)
    yield "Factorizations", try_factorizations(device)


def _awaited(client: distributed.Client, worker: str, future: distributed.Future) -> list[Outcome]:
    # A task that only a dead worker may run would wait for ever.
    while worker in client.nthreads():
        try:
            return future.result(timeout=1)
        except TimeoutError:
            continue
        except distributed.KilledWorker:
            break
    future.cancel()
    return [Outcome("worker", None, None, "it died or left during the check: see its log")]


def _line(outcome: Outcome) -> str:
    error = "" if outcome.error is None else f"error {outcome.error:.0e} (bound {outcome.bound:.0e})   "
    return f"  {'ok' if outcome.passed else 'FAILED':<8}{outcome.name:<27}{error}{outcome.remark}"

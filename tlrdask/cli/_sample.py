"""``tlrdask sample``."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import click

from tlrdask.backends import Device
from tlrdask.cli._cluster import cluster_options
from tlrdask.cli._kriging import new_locations_options, read_new_locations
from tlrdask.cli._tables import write_table
from tlrdask.gp import GaussianProcess


@click.command(short_help="Draw conditional samples from a fitted model.")
@new_locations_options
@click.option("--samples", type=click.IntRange(min=1), default=1, show_default=True, help="How many to draw.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Of the draws.")
@cluster_options
def sample(
    model: str,
    output: str,
    include_nugget: bool,
    progress: bool | None,
    samples: int,
    seed: int,
    connect: Callable[[], AbstractContextManager[Device]],
    **where: Any,
) -> None:
    """Write the table NEW, or a grid, with joint draws from MODEL at its rows, given the observations.

    The new columns are sample_1, sample_2 and so on. A grid is as in predict.
    """
    table, X, W = read_new_locations(model, output, **where)
    with connect() as device:
        process = GaussianProcess.load(model, device=device, progress=progress)
        draws = process.sample_y(X, samples, seed, include_nugget=include_nugget, covariates=W)
    write_table(output, {f"sample_{number}": draw for number, draw in enumerate(draws.T, 1)}, beside=table)
    click.echo(f"Wrote {samples:,} sample(s) at {len(draws):,} locations to {output}")

"""What the Gaussian-process commands share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from tlrdask.cli._options import COLUMNS, drop_missing_option, read_columns
from tlrdask.cli._tables import Table, check_writable
from tlrdask.gp import GaussianProcess

progress_option = click.option(
    "--progress/--no-progress", default=None, help="Show progress. By default, only on a terminal."
)


def new_locations_options(command: Callable[..., Any]) -> Callable[..., Any]:
    options = [
        click.argument("model"),
        click.argument("new"),
        click.option("--output", metavar="FILE", required=True, help="The table to write: .csv, .npy, .parquet, ..."),
        click.option("--coords", type=COLUMNS, help="The columns of the coordinates. By default, as in the fit."),
        click.option("--include-nugget", is_flag=True, help="Describe new observations, with their noise."),
        drop_missing_option,
        progress_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def read_new_locations(model: str, new: str, coords: tuple[str, ...] | None, output: str, drop_missing: bool) -> Table:
    """Everything that can be checked before a cluster starts."""
    process = GaussianProcess.load(model)
    check_writable(output)
    for source in (model, new):
        if Path(output).exists() and Path(source).exists() and Path(output).samefile(source):
            raise click.UsageError(f"--output would replace the input {source}: choose another path")
    coords = coords or process.coordinate_names_
    if coords is None:
        raise click.UsageError(f"{model} does not name its coordinates: give their columns with --coords")
    if len(coords) != process.n_features_in_:
        raise click.UsageError(f"the model has {process.n_features_in_} coordinates, but --coords names {len(coords)}")
    return read_columns(new, coords, drop_missing)

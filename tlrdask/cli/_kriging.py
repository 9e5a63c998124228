"""What the Gaussian-process commands share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from tlrdask.cli._axes import LONLAT, in_order
from tlrdask.cli._options import COLUMNS, missing_options, read_columns
from tlrdask.cli._tables import Table, TableError, check_writable, position
from tlrdask.gp import GaussianProcess

progress_option = click.option(
    "--progress/--no-progress", default=None, help="Show progress. By default, only on a terminal."
)


def new_locations_options(command: Callable[..., Any]) -> Callable[..., Any]:
    options: list[Callable[..., Any]] = [
        click.argument("model"),
        click.argument("new"),
        click.option("--output", metavar="FILE", required=True, help="The table to write: .csv, .npy, .parquet, ..."),
        click.option("--coords", type=COLUMNS, help="The columns of the coordinates. By default, as in the fit."),
        click.option("--include-nugget", is_flag=True, help="Describe new observations, with their noise."),
        missing_options,
        progress_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def read_new_locations(
    model: str, new: str, coords: tuple[str, ...] | None, output: str, drop_missing: bool, missing: tuple[str, ...]
) -> Table:
    """Everything that can be checked before a cluster starts."""
    process = GaussianProcess.load(model)
    check_writable(output)
    for source in (model, new):
        if Path(output).exists() and Path(source).exists() and Path(output).samefile(source):
            raise click.UsageError(f"--output would replace the input {source}: choose another path")
    fitted = process.coordinate_names_
    if (columns := coords or fitted) is None:
        raise click.UsageError(f"{model} does not name its coordinates: give their columns with --coords")
    if len(columns) != process.n_features_in_:
        raise click.UsageError(f"the model has {process.n_features_in_} coordinates, but --coords names {len(columns)}")
    try:
        table = read_columns(new, columns, drop_missing, missing)
    except TableError as error:
        if coords or "there is no column" not in str(error):
            raise
        raise TableError(f"{error} Use --coords for the columns that hold the model's {', '.join(columns)}.") from None
    if not coords and any(
        position(typed) and not position(name) for typed, name in zip(columns, table.names, strict=True)
    ):
        raise click.UsageError(
            f"{model} knows its coordinates only by position: name their columns in {new} with --coords"
        )
    if fitted and not any(map(position, fitted)):
        return in_order(table, fitted, "the model has")
    return in_order(table, LONLAT, "the model takes") if process.lonlat else table

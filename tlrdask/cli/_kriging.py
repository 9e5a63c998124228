"""What the Gaussian-process commands share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

from tlrdask.cli._axes import LONLAT, in_order
from tlrdask.cli._map import unwrapped
from tlrdask.cli._options import COLUMNS, Separated, missing_options, read_columns
from tlrdask.cli._tables import Column, Table, TableError, check_writable, position
from tlrdask.collection.sizing import check_point_count
from tlrdask.gp import GaussianProcess
from tlrdask.gp._names import check_order

_GRID = Separated(click.IntRange(min=1), "x", "500x300")

progress_option = click.option(
    "--progress/--no-progress", default=None, help="Show progress. By default, only on a terminal."
)


def new_locations_options(command: Callable[..., Any]) -> Callable[..., Any]:
    options: list[Callable[..., Any]] = [
        click.argument("model"),
        click.argument("new", required=False),
        click.option("--grid", type=_GRID, help="In place of NEW, a grid over the extent of the data."),
        click.option("--output", metavar="FILE", required=True, help="The table to write: .csv, .npy, .parquet, ..."),
        click.option("--coords", type=COLUMNS, help="The columns of the coordinates. By default, as in the fit."),
        click.option("--covariates", type=COLUMNS, metavar="a,b", help="Their columns. By default, as in the fit."),
        click.option("--include-nugget", is_flag=True, help="Describe new observations, with their noise."),
        missing_options,
        progress_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def check_distinct(option: str, target: str, *others: str | None) -> None:
    for other in filter(None, others):
        is_linked = Path(target).exists() and Path(other).exists() and Path(target).samefile(other)
        if is_linked or Path(target).resolve() == Path(other).resolve():
            raise click.UsageError(f"{option} would replace the input or result {other}: choose another path")


def read_new_locations(
    model: str, output: str, new: str | None, grid: tuple[int, ...] | None, **options: Any
) -> tuple[Table, np.ndarray, np.ndarray]:
    """The table, its coordinates and its covariates. Everything is checked that can be before a cluster starts."""
    if (new is None) == (grid is None):
        raise click.UsageError("give either a table NEW of locations or a --grid, as in --grid 500x300")
    if grid and (options["coords"] or options["covariates"]):
        raise click.UsageError("--coords and --covariates name the columns of a table, and a --grid has none")
    process = GaussianProcess.load(model)
    if process.y_train_.ndim > 1:
        raise click.UsageError(f"{model} has several columns of values, and the commands take one: use it from Python")
    check_writable(output)
    check_distinct("--output", output, model, new)
    table = _grid_table(process, grid) if grid else _read(process, model, str(new), **options)
    return table, table.values[:, : process.n_features_in_], table.values[:, process.n_features_in_ :]


def _read(
    process: GaussianProcess,
    model: str,
    new: str,
    coords: tuple[str, ...] | None,
    covariates: tuple[str, ...] | None,
    drop_missing: bool,
    missing: tuple[str, ...],
) -> Table:
    fitted, axes = process.coordinate_names_, process.n_features_in_
    parts = [
        ("coordinates", "--coords", coords, fitted, axes),
        ("covariates", "--covariates", covariates, process.covariate_names_, process.covariates_train_.shape[1]),
    ]
    columns: list[str] = []
    for kind, option, typed, known, count in parts:
        if count and not (typed or known):
            raise click.UsageError(f"{model} does not name its {kind}: give their columns with {option}")
        if typed and len(typed) != count:
            raise click.UsageError(f"the model has {count} {kind}, but {option} names {len(typed)}")
        columns += typed or known or ()
    untyped = [(kind, option, known) for kind, option, typed, known, _ in parts if known and not typed]
    try:
        table = read_columns(new, columns, drop_missing, missing)
    except TableError as error:
        if "there is no column" not in str(error):
            raise
        advice = (
            f"Use {option} for the columns that hold the model's {', '.join(known)}." for _, option, known in untyped
        )
        raise TableError(" ".join([str(error), *advice])) from None
    for kind, option, known in untyped:
        if any(position(name) and not position(table.names[columns.index(name)]) for name in known):
            raise click.UsageError(
                f"{model} knows its {kind} only by position: name their columns in {new} with {option}"
            )
    check_order("--covariates", table.names[axes:], process.covariate_names_)
    if fitted and not any(map(position, fitted)):
        return in_order(table, fitted, "the model has")
    return in_order(table, LONLAT, "the model takes") if process.lonlat else table


def _grid_table(process: GaussianProcess, sides: tuple[int, ...]) -> Table:
    """From end to end of the data along each coordinate. The first changes fastest."""
    if process.covariates_train_.size:
        raise click.UsageError("the model has covariates, which a --grid lacks: give a table NEW that has them")
    if len(sides) != (axes := process.n_features_in_):
        example = "x".join(["100"] * axes)
        raise click.UsageError(f"the model has {axes} coordinates, so --grid needs as many numbers, as in {example}")
    check_point_count(sides)
    columns = [unwrapped(x) if process.lonlat and not axis else x for axis, x in enumerate(process.X_train_.T)]
    ticks = [
        np.linspace(x.min(), x.max(), side) if side > 1 else [(x.min() + x.max()) / 2]
        for x, side in zip(columns, sides, strict=True)
    ]
    values = np.column_stack([mesh.ravel(order="F") for mesh in np.meshgrid(*ticks, indexing="ij")])
    names = process.coordinate_names_
    if not names or any(map(position, names)):
        names = LONLAT if process.lonlat else tuple(f"column_{axis + 1}" for axis in range(axes))
    source = [Column(name, cells) for name, cells in zip(names, values.T, strict=True)]
    return Table(values, names, 0, (), {}, source, np.ones(len(values), bool))

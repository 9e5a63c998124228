"""What the Gaussian-process commands share."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

from tlrdask.cli._axes import LONLAT, in_order
from tlrdask.cli._map import unwrapped
from tlrdask.cli._options import COLUMNS, Separated, missing_options, read_columns
from tlrdask.cli._tables import Column, Table, TableError, check_writable, position
from tlrdask.cli._tables._dates import days_of
from tlrdask.collection.sizing import check_point_count
from tlrdask.gp import GaussianProcess
from tlrdask.gp._names import check_order
from tlrdask.gp._structure import leaves_of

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
        click.option("--time", metavar="NAME", help="The column of times, or with --grid the one time of the grid."),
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
    if options["time"] and not has_time(process):
        raise click.UsageError(f"{model} has no time: leave out --time, or fit the model with it")
    table = _grid_table(process, grid, options["time"]) if grid else _read(process, model, str(new), **options)
    return table, table.values[:, : process.n_features_in_], table.values[:, process.n_features_in_ :]


def has_time(process: GaussianProcess) -> bool:
    """Its last coordinate has a kernel of its own, or follows longitude and latitude."""
    axes = process.n_features_in_
    is_apart = any(leaf.columns == (axes - 1,) for leaf in leaves_of(process.kernel_, axes))
    return axes > 2 if process.lonlat else axes > 1 and is_apart


def _read(
    process: GaussianProcess,
    model: str,
    new: str,
    coords: tuple[str, ...] | None,
    covariates: tuple[str, ...] | None,
    time: str | None,
    drop_missing: bool,
    missing: tuple[str, ...],
) -> Table:
    fitted, axes = process.coordinate_names_, process.n_features_in_
    # --coords may name the time too, as the last of them.
    places = axes - 1 if has_time(process) and (time or len(coords or ()) != axes) else axes
    parts = [
        ("coordinates", "--coords", coords, fitted and fitted[:places], places),
        ("times", "--time", (time,) if time else None, fitted and fitted[places:], axes - places),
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
    dated = columns[axes - 1] if process._has_dates else None
    try:
        table = read_columns(new, columns, drop_missing, missing, time=dated, needs_dates=True)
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


def _grid_table(process: GaussianProcess, sides: tuple[int, ...], time: str | None) -> Table:
    """From end to end of the data along each coordinate, or at one time. The first changes fastest."""
    if process.covariates_train_.size:
        raise click.UsageError("the model has covariates, which a --grid lacks: give a table NEW that has them")
    axes = process.n_features_in_
    if len(sides) != (count := axes - bool(time)):
        example = "x".join(["100"] * count)
        beside = " beside the time" if time else ""
        choice = ", or one fewer and a --time" if has_time(process) and not time else ""
        raise click.UsageError(
            f"the model has {count} coordinates{beside}, so --grid needs as many numbers, as in {example}{choice}"
        )
    check_point_count(sides)
    columns = [unwrapped(x) if process.lonlat and not axis else x for axis, x in enumerate(process.X_train_.T)]
    ticks = [
        np.linspace(x.min(), x.max(), side) if side > 1 else [(x.min() + x.max()) / 2]
        for x, side in zip(columns[:count], sides, strict=True)
    ]
    if time:
        ticks.append([_moment(time, process._has_dates)])
    values = np.column_stack([mesh.ravel(order="F") for mesh in np.meshgrid(*ticks, indexing="ij")])
    names = process.coordinate_names_
    if not names or any(map(position, names)):
        numbered = tuple(f"column_{axis + 1}" for axis in range(axes))
        names = LONLAT + numbered[2:] if process.lonlat else numbered
    source = [Column(name, cells) for name, cells in zip(names, values.T, strict=True)]
    if process._has_dates:
        seconds = np.round(values[:, -1] * 86400).astype("datetime64[s]")
        source[-1] = Column(names[-1], tuple(np.datetime_as_string(seconds).tolist()))
    return Table(values, names, 0, (), {}, source, np.ones(len(values), bool))


def _moment(text: str, is_date: bool) -> float:
    try:
        moment = days_of(text) if is_date else float(text)
    except ValueError:
        moment = None
    if moment is None or not math.isfinite(moment):
        kind = "a date such as 2024-03-01" if is_date else "a number"
        raise click.UsageError(f"with --grid, --time is the time itself: give {kind}, as in the fit, not {text!r}")
    return moment

"""``tlrdask fit``."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import click
import numpy as np

from tlrdask.backends import Device
from tlrdask.cli._axes import LONLAT, in_order
from tlrdask.cli._cluster import cluster_options
from tlrdask.cli._fit_report import write_fit_report
from tlrdask.cli._fit_summary import parameter_rows, validation_rows
from tlrdask.cli._kriging import check_distinct, progress_option
from tlrdask.cli._options import COLUMNS, KERNEL_NAMES, LENGTH_SCALES, make_kernel, missing_options, read_columns
from tlrdask.cli._report import check_report
from tlrdask.cli._tables import Table, position
from tlrdask.gp import GaussianProcess
from tlrdask.gp._model_file import check_replaceable
from tlrdask.gp._observations import EARTH_RADIUS_KM
from tlrdask.gp._structure import assembled

_POSITIVE = click.FloatRange(min=0, min_open=True)


@click.command(short_help="Fit a Gaussian process to a table.")
@click.argument("data")
@click.option("--coords", type=COLUMNS, required=True, help="The columns of the coordinates, by name or position.")
@click.option("--value", metavar="NAME", required=True, help="The column of the observed values.")
@click.option("--output", metavar="MODEL", required=True, help="The model file to write.")
@click.option("--lonlat", is_flag=True, help="The coordinates are longitude and latitude; distances are chords in km.")
@click.option(
    "--kernel",
    "names",
    metavar="NAME",
    multiple=True,
    default=["exponential"],
    show_default=True,
    help=f"{KERNEL_NAMES}. Repeat it for a sum.",
)
@click.option("--length-scale", "lengths", type=LENGTH_SCALES, multiple=True, help="One, or one for each axis.")
@click.option("--variance", "variances", type=_POSITIVE, multiple=True, help="Like --length-scale, once a kernel.")
@click.option("--nugget", type=click.FloatRange(min=0), help="The variance of the noise. 0 stays 0.")
@click.option(
    "--trend",
    type=click.Choice(["none", "constant", "linear"]),
    default="constant",
    show_default=True,
    help="The mean.",
)
@click.option("--optimize/--no-optimize", default=True, help="Start from the parameters (the default), or keep them.")
@click.option("--max-evaluations", type=click.IntRange(min=1), default=200, help="The most factorizations to try.")
@click.option("--tol", type=_POSITIVE, help="The error allowed in each tile. By default, 1e-8 of the variance or less.")
@click.option("--covariates", type=COLUMNS, metavar="a,b", help="Columns that join the trend, such as elevation.")
@click.option("--reml", is_flag=True, help="Use the restricted likelihood.")
@click.option("--angle", type=float, metavar="DEGREES", help="Turn the first length scale's axis, and fit the angle.")
@click.option("--fit-nu", is_flag=True, help="Fit the smoothness of each kernel but gaussian.")
@click.option("--standard-errors", is_flag=True, help="Print the standard errors of the parameters.")
@click.option("--validate", is_flag=True, help="Predict each observation from the rest; print the RMSE and coverage.")
@click.option("--report", metavar="FILE.html", help="Validate, and write a page with the variogram and the errors.")
@click.option("--time", metavar="NAME", help="A column of numbers or ISO dates. The kernel is times one in time.")
@click.option("--time-kernel", metavar="NAME", help="As --kernel, for the time. By default, exponential.")
@click.option("--time-scale", type=_POSITIVE, help="Its length scale, in the column's units, or in days for dates.")
@missing_options
@progress_option
@cluster_options
def fit(
    data: str,
    coords: tuple[str, ...],
    value: str,
    output: str,
    names: tuple[str, ...],
    lengths: tuple[tuple[float, ...], ...],
    variances: tuple[float, ...],
    nugget: float | None,
    trend: Any,
    covariates: tuple[str, ...] | None,
    reml: bool,
    angle: float | None,
    standard_errors: bool,
    validate: bool,
    report: str | None,
    time: str | None,
    time_kernel: str | None,
    time_scale: float | None,
    drop_missing: bool,
    missing: tuple[str, ...],
    connect: Callable[..., AbstractContextManager[Device]],
    **options: Any,
) -> None:
    """Fit a Gaussian process to the table DATA by maximum likelihood, and write it to MODEL.

    Length scales, variances and the nugget start from the data unless they are given; --no-optimize needs them all. A
    standard error of ? means that the parameter has none. --report needs tlrdask[plot].

    With --time, the covariance is the product of the kernel in space and one in time, and the time is the model's last
    coordinate.
    """
    if not time and (time_kernel or time_scale):
        raise click.UsageError("--time-kernel and --time-scale describe a column of times: name it with --time")
    if time and not time_scale and not options["optimize"]:
        raise click.UsageError("--no-optimize keeps the parameters, so give --time-scale")
    if options["lonlat"] and len(coords) != 2:
        raise click.UsageError(f"--lonlat takes two coordinates, not {len(coords)}: give a column of times as --time")
    if not options["optimize"] and not (lengths and variances and nugget is not None):
        raise click.UsageError("--no-optimize keeps the parameters, so give --length-scale, --variance and --nugget")
    for option, given in (("--length-scale", lengths), ("--variance", variances)):
        if given and len(given) != len(names):
            raise click.UsageError(f"give {option} once for each --kernel: {len(names)} times, not {len(given)}")
    if options["fit_nu"] and not options["optimize"]:
        raise click.UsageError("--no-optimize keeps the parameters, so leave out --fit-nu")
    check_replaceable(output)
    if report:
        check_report(report)
        check_distinct("--report", report, data, output)
    table, columns = _read(data, coords, time, covariates or (), value, options["lonlat"], drop_missing, missing)
    axes = len(coords) + bool(time)
    X, W, y = table.values[:, :axes], table.values[:, axes:-1], table.values[:, -1]
    spread = float(y.var()) or 1.0
    if not lengths:
        starts = _starting_lengths(X[:, : len(coords)], len(names), options["lonlat"])
        lengths = tuple(one * (1 if angle is None else 2) for one in starts)
    terms = zip(names, lengths, variances or (spread / len(names),) * len(names), strict=True)
    kernel = assembled([make_kernel(*term) for term in terms], angle)
    if time:
        time_scales = (time_scale,) if time_scale else _starting_lengths(X[:, -1:], 1, lonlat=False)[0]
        in_time = make_kernel(time_kernel or "exponential", time_scales, 1.0)
        kernel = kernel.on(range(len(coords))) * in_time.on(len(coords))
    nugget, trend = spread / 10 if nugget is None else nugget, None if trend == "none" else trend
    with connect(X.shape) as device:
        process = GaussianProcess(kernel, nugget, trend, device=device, method="reml" if reml else "ml", **options)
        process.fit(X, y, W)
        process._has_dates = table.has_dates
        process.save(output, columns[:axes], columns[axes:] or None)
        rows = parameter_rows(process, table.names[axes:-1], process.standard_errors() if standard_errors else {})
        _print(rows)
        if validate or report:
            left_out = process.leave_one_out()
            _print(scores := validation_rows(y, *left_out))
        if report:
            write_fit_report(report, rows + scores, process, [*table.names[:axes], table.names[-1]], left_out)


def _read(
    path: str,
    coords: tuple[str, ...],
    time: str | None,
    covariates: tuple[str, ...],
    value: str,
    lonlat: bool,
    drop_missing: bool,
    missing: tuple[str, ...],
) -> tuple[Table, tuple[str, ...]]:
    """The coordinates, any time, covariates and value, and the names under which the model keeps all but the last."""
    places = len(coords)
    coords = (*coords, time) if time else coords
    table = read_columns(path, [*coords, *covariates, value], drop_missing, missing, time=time)
    if time and table.names.count(table.names[places]) > 1:
        raise click.UsageError(f"{table.names[places]} is the time, so leave it out of the other options")
    if table.names[-1] in table.names[len(coords) : -1]:
        raise click.UsageError(f"{table.names[-1]} is the value, so it cannot be among the --covariates")
    # Other tables are searched for these names, and there a position may mean another column.
    pairs = zip(table.names[:-1], (*coords, *covariates), strict=True)
    spelling = {name: typed for name, typed in pairs if not position(typed) or position(name)}
    if lonlat:
        table = in_order(table, LONLAT, "--lonlat takes")
    return table, tuple(spelling.get(name, name) for name in table.names[:-1])


def _starting_lengths(X: np.ndarray, terms: int, lonlat: bool) -> tuple[tuple[float, ...], ...]:
    """From short to long."""
    extent = float(np.linalg.norm(np.ptp(X, axis=0))) or 1.0
    extent = EARTH_RADIUS_KM * min(2.0, np.radians(extent)) if lonlat else extent
    return tuple((0.2 * extent / 6**rank,) for rank in reversed(range(terms)))


def _print(rows: list[tuple[str, str]]) -> None:
    click.echo("\n".join(f"{label:<16}{text}" for label, text in rows))

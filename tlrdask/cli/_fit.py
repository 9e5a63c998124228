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
from tlrdask.cli._kriging import progress_option
from tlrdask.cli._options import COLUMNS, KERNEL_NAMES, LENGTH_SCALES, make_kernel, missing_options, read_columns
from tlrdask.cli._tables import position
from tlrdask.gp import GaussianProcess
from tlrdask.gp._model_file import check_replaceable
from tlrdask.gp._observations import EARTH_RADIUS_KM
from tlrdask.kernels import Kernel, Sum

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
@click.option("--trend", type=click.Choice(["none", "constant", "linear"]), default="constant", show_default=True)
@click.option("--optimize/--no-optimize", default=True, help="Start from the parameters (the default), or keep them.")
@click.option("--max-evaluations", type=click.IntRange(min=1), default=200, help="The most factorizations to try.")
@click.option("--tol", type=_POSITIVE, help="The error allowed in each tile. By default, 1e-8 of the variance or less.")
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
    drop_missing: bool,
    missing: tuple[str, ...],
    connect: Callable[[], AbstractContextManager[Device]],
    **options: Any,
) -> None:
    """Fit a Gaussian process to the table DATA by maximum likelihood, and write it to MODEL."""
    if not options["optimize"] and not (lengths and variances and nugget is not None):
        raise click.UsageError("--no-optimize keeps the parameters, so give --length-scale, --variance and --nugget")
    for option, given in (("--length-scale", lengths), ("--variance", variances)):
        if given and len(given) != len(names):
            raise click.UsageError(f"give {option} once for each --kernel: {len(names)} times, not {len(given)}")
    check_replaceable(output)
    table = read_columns(data, [*coords, value], drop_missing, missing)
    # Other tables are searched for these names, and there a position may mean another column.
    spelling = {
        name: typed for name, typed in zip(table.names, coords, strict=False) if not position(typed) or position(name)
    }
    if options["lonlat"] and len(coords) == 2:
        table = in_order(table, LONLAT, "--lonlat takes")
    coords = tuple(spelling.get(name, name) for name in table.names[:-1])
    X, y = table.values[:, :-1], table.values[:, -1]
    spread = float(y.var()) or 1.0
    kernel = _kernel(
        names,
        lengths or _starting_lengths(X, len(names), options["lonlat"]),
        variances or (spread / len(names),) * len(names),
    )
    nugget, trend = spread / 10 if nugget is None else nugget, None if trend == "none" else trend
    with connect() as device:
        process = GaussianProcess(kernel, nugget, trend, device=device, **options).fit(X, y)
        process.save(output, coords)
        click.echo(_summary(process))


def _starting_lengths(X: np.ndarray, terms: int, lonlat: bool) -> tuple[tuple[float, ...], ...]:
    """From short to long."""
    extent = float(np.linalg.norm(np.ptp(X, axis=0))) or 1.0
    extent = EARTH_RADIUS_KM * min(2.0, np.radians(extent)) if lonlat else extent
    return tuple((0.2 * extent / 6**rank,) for rank in reversed(range(terms)))


def _kernel(names: tuple[str, ...], lengths: tuple[tuple[float, ...], ...], variances: tuple[float, ...]) -> Kernel:
    terms = tuple(make_kernel(*term) for term in zip(names, lengths, variances, strict=True))
    return terms[0] if len(terms) == 1 else Sum(terms)


def _summary(process: GaussianProcess) -> str:
    def numbers(values: Any) -> str:
        return ", ".join(f"{number:.6g}" for number in np.atleast_1d(values))

    terms: Any = process.kernel_.terms if isinstance(process.kernel_, Sum) else [process.kernel_]
    unit = " km" if process.lonlat else ""
    rows = [
        ("Observations", f"{len(process.y_train_):,}"),
        *(
            ("Kernel", f"matern:{t.nu:g}, length scale {numbers(t.length_scale)}{unit}, variance {t.variance:.6g}")
            for t in terms
        ),
        ("Nugget", numbers(process.nugget_)),
        ("Trend", f"{process.trend}: {numbers(process.trend_coefficients_)}" if process.trend else "none"),
        ("Log-likelihood", f"{process.log_likelihood_:.4f}"),
    ]
    return "\n".join(f"{label:<16}{text}" for label, text in rows)

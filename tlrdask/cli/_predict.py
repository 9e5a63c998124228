"""``tlrdask predict``."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import click
import numpy as np

from tlrdask.backends import Device
from tlrdask.cli._cluster import cluster_options
from tlrdask.cli._kriging import check_distinct, has_time, new_locations_options, read_new_locations
from tlrdask.cli._map import check_map, draw_map
from tlrdask.cli._tables import write_table
from tlrdask.gp import GaussianProcess


@click.command(short_help="Predict at new locations from a fitted model.")
@new_locations_options
@click.option("--std/--no-std", default=True, help="Write standard deviations (the default). Means alone are faster.")
@click.option("--map", "picture", metavar="FILE", help="Also draw the results, as .png, .svg or .pdf.")
@cluster_options
def predict(
    model: str,
    output: str,
    include_nugget: bool,
    progress: bool | None,
    std: bool,
    picture: str | None,
    connect: Callable[[], AbstractContextManager[Device]],
    **where: Any,
) -> None:
    """Write the table NEW, or a grid, with the mean and standard deviation that MODEL predicts for each row.

    The new columns are mean and std. A grid runs from end to end of the data, with its first coordinate changing
    fastest, and is not for a model with covariates. --map needs tlrdask[plot], and two coordinates at one time.
    """
    table, X, W = read_new_locations(model, output, **where)
    if picture:
        is_at_one_time = X.shape[1] == 3 and not np.ptp(X[:, 2]) and has_time(GaussianProcess.load(model))
        check_map(picture, 2 if is_at_one_time else X.shape[1])
        check_distinct("--map", picture, model, where["new"])
    with connect() as device:
        process = GaussianProcess.load(model, device=device, progress=progress)
        found = process.predict(X, return_std=std, include_nugget=include_nugget, covariates=W)
    columns = {"mean": found[0], "std": found[1]} if std else {"mean": found}
    write_table(output, columns, beside=table)
    if picture:
        draw_map(picture, table, columns, lonlat=process.lonlat, grid=where["grid"] and where["grid"][:2])
    click.echo(f"Wrote {len(table.values):,} predictions to {output}")

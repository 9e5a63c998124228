"""``tlrdask solve``."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager

import click
import numpy as np

from tlrdask.backends import Device
from tlrdask.cli._cluster import cluster_options
from tlrdask.cli._options import COLUMNS, read_columns
from tlrdask.cli._tables import Table, check_writable, write_table
from tlrdask.loading import load
from tlrdask.store.location import Location
from tlrdask.store.root import Manifest


@click.command(short_help="Solve with a saved factor.")
@click.argument("path")
@click.argument("rhs")
@click.option("--output", required=True, metavar="FILE", help="Where the solution goes: .csv, .tsv, .npy or .parquet.")
@click.option("--columns", type=COLUMNS, help="The columns of RHS to solve for.  [default: all]")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as one JSON object.")
@cluster_options
def solve(
    connect: Callable[[], AbstractContextManager[Device]],
    path: str,
    rhs: str,
    output: str,
    columns: tuple[str, ...] | None,
    as_json: bool,
) -> None:
    """Solve A x = b with the factor saved at PATH, for each column b of the table RHS.

    The rows of RHS and of the solution are in the order of the points that were factored, so a missing value is an
    error. The solution has one column x, or x_NAME for each of several.
    """
    check_writable(output)
    manifest = Manifest.read(Location.of(path))
    if manifest.kind == "matrix":
        raise click.ClickException(f"{path} holds a matrix, and solving takes a factor. Make one with tlrdask factor.")
    if manifest.form.is_complex:
        raise click.ClickException(
            f"{path} holds a complex factor, and tables are real. In Python, use load and solve."
        )
    # Dropping a row would pair every later value with the wrong point, so this command has no such option.
    table, n = read_columns(rhs, columns, drop_missing=None, missing=()), manifest.layout.n
    _check_rows(rhs, table, n)
    if os.path.exists(output) and os.path.samefile(rhs, output):
        raise click.UsageError(f"--output would overwrite the right-hand sides in {rhs}: give another file")
    with connect() as device:
        start = time.perf_counter()
        solution = load(path, device).solve(table.values).compute()
        seconds = time.perf_counter() - start
    if not np.isfinite(solution).all():
        raise click.ClickException(f"the solution overflows float64. Scale the values in {rhs} down.")
    names = _result_names(table.names)
    write_table(output, dict(zip(names, solution.T, strict=True)))
    if as_json:
        click.echo(json.dumps({"n": n, "columns": names, "seconds": seconds, "output": output}))
    else:
        count = f"{len(names)} right-hand side{'' if len(names) == 1 else 's'}"
        click.echo(f"Solved for {count} of {n:,} rows in {seconds:.2f} s, and wrote {output}")


def _check_rows(rhs: str, table: Table, n: int) -> None:
    rows, width = table.values.shape
    if rows != n:
        remedy = (
            "Transpose it: each right-hand side is a column."
            if width == n
            else "Give one row for each point that was factored, in the same order."
        )
        raise click.ClickException(f"{rhs} has {rows:,} rows of numbers, and the factor has {n:,}. {remedy}")


def _result_names(names: tuple[str, ...]) -> list[str]:
    if len(names) == 1:
        return ["x"]
    return [f"x_{name}" for name in (names if len(set(names)) == len(names) else range(1, len(names) + 1))]

"""``tlrdask factor``."""

from __future__ import annotations

import functools
import json
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import click
import dask
import numpy as np
from dask.array import PerformanceWarning
from dask.utils import format_bytes

import tlrdask as tlr
from tlrdask.backends import Device
from tlrdask.cli._cluster import cluster_options
from tlrdask.cli._options import (
    COLUMNS,
    KERNEL_NAMES,
    LENGTH_SCALES,
    Separated,
    make_kernel,
    missing_options,
    read_columns,
)
from tlrdask.cli._report import check_report, write_report
from tlrdask.collection.saving import check_target, rehearse_save
from tlrdask.collection.sizing import Resources, check_point_count
from tlrdask.cost.estimate import estimate_within
from tlrdask.graph.factorize import is_resumed
from tlrdask.graph.parking import park

Lazy = TypeVar("Lazy", tlr.Matrix, tlr.Factor)

_MANY_WORKERS = 6
_FEWEST_ESTIMATED = 10_000


def _shift(context: click.Context, parameter: click.Parameter, value: str) -> float | str:
    try:
        return value if value == "auto" else float(value)
    except ValueError:
        raise click.BadParameter(f"{value!r} is neither a number nor 'auto'") from None


@click.command(short_help="Factor the covariance matrix of some points.")
@click.argument("file", required=False)
@click.option("--grid", type=Separated(click.IntRange(min=1), "x", "32x32x32"), help="The paper's problem on a grid.")
@click.option("--coords", type=COLUMNS, help="The columns of FILE that hold coordinates.  [default: all]")
@missing_options
@click.option("--kernel", default="exponential", show_default=True, help=f"One of {KERNEL_NAMES}.")
@click.option("--length-scale", type=LENGTH_SCALES, help="One, or one for each axis.  [default: 0.1; 0.2 from 3D up]")
@click.option("--variance", default=1.0, show_default=True, help="The kernel's value at distance zero.")
@click.option("--nugget", default=0.0, show_default=True, help="Added to the diagonal.")
@click.option("--tol", type=float, help="The error allowed in each tile.  [default: at most 1e-8 of a typical entry]")
@click.option("--tile-size", type=int, help="Rows in a tile.  [default: chosen from the size]")
@click.option("--method", type=click.Choice(["cholesky", "ldl"]), default="cholesky", help="ldl, for an indefinite A.")
@click.option("--pivot", type=click.Choice(["frobenius", "spectral"]), help="Pivot between tiles, by this norm.")
@click.option("--shift", default="0", callback=_shift, metavar="NUMBER|auto", help="Factor A + shift I.")
@click.option("--compensate", is_flag=True, help="Add Schur compensation.")
@click.option("--output", metavar="PATH", help="Save the factor there, for the commands solve and info.")
@click.option("--checkpoint", metavar="PATH", help="Write finished columns there, and resume from them.")
@click.option("--report", metavar="FILE.html", help="Write the figures and the rank plots as one page.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as one JSON object.")
@click.option("--dry-run", is_flag=True, help="Estimate the memory and the time, and factor nothing.")
@cluster_options
def factor(connect: Callable[..., AbstractContextManager[Device]], as_json: bool, **options: Any) -> None:
    """Factor the covariance matrix of the points in the table FILE or on a --grid.

    The grid covers the unit square or cube, with its end points.

    The backward error needs the compressed matrix again, so each worker writes its columns to Dask's
    temporary-directory, and memory peaks near the factor's size. With --pivot, or a full disk, they stay in memory. On
    6 workers or more the factorization builds its own tiles, and factor_seconds includes that. So does a resumed run,
    which builds only the columns that are left, and finds the matrix saved in the checkpoint's folder "matrix".

    The JSON object has n, method, tol, tile_size, tiles, build_seconds, factor_seconds, nbytes, matrix_nbytes,
    dense_nbytes, mean_rank, max_rank, backward_error (against the compressed matrix), true_error (against the kernel,
    in 1,024 rows), perturbation, logdet (of the determinant's magnitude; null if that is zero) and sign, and for ldl
    inertia. With --dry-run it has nbytes, peak_nbytes, seconds, ranges, mean_rank, workers, limit and concerns.
    """
    variant = {name: options[name] for name in ("pivot", "shift", "compensate")}
    if options["method"] == "ldl" and any(variant.values()):
        raise click.UsageError("--pivot, --shift and --compensate apply to --method cholesky alone")
    if options["output"]:
        if options["checkpoint"] and Path(options["output"]).resolve() == Path(options["checkpoint"]).resolve():
            raise click.UsageError("--output and --checkpoint need a path each")
        check_target(options["output"])
    if options["report"]:
        check_report(options["report"])
    points = _points(*(options[name] for name in ("file", "grid", "coords", "drop_missing", "missing")))
    scales: Any = options["length_scale"] or (tlr.problems.paper_kernel(points.shape[1]).length_scale,)
    kernel = make_kernel(options["kernel"], scales, options["variance"])
    with connect(points.shape) as device:
        inputs = kernel, points, options["nugget"], options["tol"], options["tile_size"], device
        if options["dry_run"]:
            with dask.config.set({"tlrdask.check_memory": False}):
                _print_estimate(tlr.estimate(tlr.from_kernel(*inputs)), as_json)
            return
        if options["output"]:
            rehearse_save(options["output"])
        lazy = tlr.from_kernel(*inputs)

        factorize: Any = tlr.ldl if options["method"] == "ldl" else functools.partial(tlr.cholesky, **variant)
        # Bad options, and a checkpoint of something else, fail before the matrix is built.
        from_points = factorize(lazy, checkpoint=options["checkpoint"])
        is_fresh = not is_resumed(from_points._lazy())
        copy = options["checkpoint"] and f"{options['checkpoint'].rstrip('/')}/matrix"
        saved = None if is_fresh else _saved_matrix(copy)
        _warn_of_cost(lazy)
        with tlr.progress():
            # The backward error needs the matrix again. Pivoting holds it in memory anyway.
            A, build_seconds = _timed(lazy if options["pivot"] and is_fresh else _parked(saved or lazy))
            if copy and not saved:
                A.save(copy)
            # Many workers build their own tiles sooner than they are sent them.
            rebuilds = not is_fresh or (Resources.find().workers >= _MANY_WORKERS and not options["pivot"])
            F, factor_seconds = _timed(from_points if rebuilds else factorize(A, checkpoint=options["checkpoint"]))
        if options["output"]:
            F.save(options["output"])
        figures = {"method": options["method"], "build_seconds": build_seconds, "factor_seconds": factor_seconds}
        figures |= _measure(A, F) | {"true_error": tlr.true_error(lazy, F)}
        if options["report"]:
            write_report(options["report"], _describe(figures), F)
    if as_json:
        click.echo(json.dumps({name: None if value == -np.inf else value for name, value in figures.items()}))
    else:
        for label, text in _describe(figures).items():
            click.echo(f"{label:<16} {text}")


def _print_estimate(plan: tlr.Estimate, as_json: bool) -> None:
    figures = {name: value for name, value in vars(plan).items() if not name.startswith("_")}
    click.echo(json.dumps(figures) if as_json else repr(plan))


def _warn_of_cost(A: tlr.Matrix) -> None:
    n = A.shape[0]
    # A small job ends about as soon as its estimate would.
    if n >= _FEWEST_ESTIMATED or 8 * n * n > Resources.find().worker_memory:
        for concern in estimate_within(0.0, A).concerns:
            warnings.warn(concern, PerformanceWarning, stacklevel=1)


def _points(
    file: str | None, grid: tuple[int, ...] | None, coords: tuple[str, ...] | None, drop: bool, missing: tuple[str, ...]
) -> np.ndarray:
    if file is not None and grid is None:
        return read_columns(file, coords, drop, missing).values
    if grid is None or file is not None:
        raise click.UsageError("give either a FILE of points or a --grid, as in --grid 32x32x32")
    if coords:
        raise click.UsageError("--coords names the columns of a FILE, and a --grid has none")
    check_point_count(grid)
    return tlr.problems.grid(*grid)


def _saved_matrix(path: str) -> Any:
    """None where the library has begun the checkpoint, or the copy has been deleted."""
    try:
        return tlr.load(path)
    except (FileNotFoundError, tlr.StoreError):
        return None


def _parked(A: tlr.Matrix) -> tlr.Matrix:
    return tlr.Matrix(A._header, park(A._lazy(), A._header.layout))


def _timed(lazy: Lazy) -> tuple[Lazy, float]:
    start = time.perf_counter()
    persisted = lazy.persist()
    persisted.nbytes.compute()  # On a cluster, persist returns at once.
    return persisted, time.perf_counter() - start


def _measure(A: tlr.Matrix, F: tlr.Factor) -> dict[str, Any]:
    ranks, nbytes, matrix_nbytes, (sign, logdet) = dask.compute(F.ranks, F.nbytes, A.nbytes, F.slogdet())
    below, n = ranks[np.tril_indices(len(ranks), -1)], F.shape[0]
    figures: dict[str, Any] = {
        "n": n,
        "tile_size": F.tile_size,
        "tiles": len(ranks),
        "tol": F.tol,
        "nbytes": int(nbytes),
        "matrix_nbytes": int(matrix_nbytes),
        "dense_nbytes": 8 * n * n,
        "mean_rank": float(below.mean()) if len(below) else 0.0,
        "max_rank": int(below.max(initial=0)),
        "backward_error": tlr.backward_error(A, F),
        "perturbation": F.report.perturbation,
        "logdet": float(logdet),
        "sign": int(sign),
    }
    if isinstance(F, tlr.LDLFactor):
        figures["inertia"] = [int(count) for count in dask.compute(*F.inertia())]
    return figures


def _describe(figures: dict[str, Any]) -> dict[str, str]:
    nbytes, dense, error = figures["nbytes"], figures["dense_nbytes"], figures["backward_error"]
    lines = {
        "Matrix": f"{figures['n']:,} rows in {figures['tiles']} tile rows of {figures['tile_size']}",
        "Build": f"{figures['build_seconds']:.2f} s",
        "Factor": f"{figures['factor_seconds']:.2f} s ({figures['method']})",
        "Memory": f"{format_bytes(nbytes)}, {nbytes / dense:.1%} of the dense {format_bytes(dense)}",
        "Ranks": f"mean {figures['mean_rank']:.1f}, largest {figures['max_rank']}",
        "Backward error": f"{error:.2e} at tol {figures['tol']:.3g}",
        "True error": f"{figures['true_error']:.2e} in a sample of rows, against the kernel itself",
        "Log-determinant": f"{figures['logdet']:.6f}" + (" (of a negative determinant)" if figures["sign"] < 0 else ""),
    }
    if figures["perturbation"]:
        lines["Perturbation"] = f"{figures['perturbation']:.2e}"
    if "inertia" in figures:
        lines["Inertia"] = "{} positive, {} negative, {} zero".format(*figures["inertia"])
    return lines

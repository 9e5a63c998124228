"""Time and memory against the number of points in 2D, and against the tile size in 3D."""

from __future__ import annotations

import argparse
import time

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster

import tlrdask as tlr
from benchmarks import common
from benchmarks.common import GIB, Row, timed

GRIDS = ((128, 128), (256, 128), (256, 256), (512, 256), (512, 512))
TILE_SIZES = (128, 256, 512, 1024, 2048)
_TOL = 1e-6


def measure(grid: tuple[int, ...], tile_size: int | None) -> Row:
    common.warm_up()
    lazy = tlr.problems.covariance(tlr.problems.grid(*grid), tol=_TOL, tile_size=tile_size)
    whole, planning = timed(lambda: tlr.cholesky(lazy))
    A, build = timed(lazy.compute)
    F, factor = timed(tlr.cholesky(A).compute)
    return {
        "n": A.shape[0],
        "tile": A.tile_size,
        "tile rows": len(F.ranks),
        "build s": build,
        "factor s": factor,
        "L GiB": F.nbytes / GIB,
        "error / tol": tlr.backward_error(A, F) / _TOL,
        "true error / tol": common.checked_error(A, F) / _TOL,
        "graph s": planning,
        "tasks": len(whole.__dask_graph__()),
    }


def to_log_determinant(grid: tuple[int, ...], keeps_factor: bool) -> Row:
    """From points, in one graph. Unless the factor is kept, each group of rows is let go once it is finished."""
    common.warm_up()
    start = time.perf_counter()
    F = tlr.cholesky(tlr.problems.covariance(tlr.problems.grid(*grid), tol=_TOL))
    with tlr.progress():
        F = F.compute() if keeps_factor else F
        logdet, nbytes = dask.compute(F.logdet(), F.nbytes)
    row = {"n": F.shape[0], "tile": F.tile_size, "seconds": time.perf_counter() - start, "logdet": f"{logdet:.4f}"}
    return row | {"L GiB": nbytes / GIB, "peak GiB": common.peak_bytes() / GIB}


def scheduler_memory(grid: tuple[int, ...]) -> Row:
    """What holding the whole graph costs a scheduler, which lives in this process and has no workers to run it."""
    lazy = tlr.cholesky(tlr.problems.covariance(tlr.problems.grid(*grid), tol=_TOL))
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster),
    ):
        before, held = psutil.Process().memory_info().rss, lazy.persist()
        while held.__dask_keys__()[-1] not in cluster.scheduler.tasks:
            time.sleep(0.05)
        return {"scheduler MiB": (psutil.Process().memory_info().rss - before) / 2**20}


def exponent(rows: list[Row], name: str) -> float:
    return float(np.polyfit(np.log([row["n"] for row in rows]), np.log([row[name] for row in rows]), 1)[0])


def plot(rows: list[Row], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    n = [row["n"] for row in rows]
    panels = {"seconds": {"factor s": "factor", "build s": "build"}, "GiB": {"L GiB": "factor"}}
    for axes, (unit, lines) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, label in lines.items():
            axes.loglog(n, [row[name] for row in rows], "o-", label=f"{label}, slope {exponent(rows, name):.2f}")
        if unit == "GiB":
            axes.loglog(n, [8 * size**2 / GIB for size in n], ":", color="gray", label="dense")
        axes.set_xticks(n, [f"{size:,}" for size in n])
        axes.set_xticks([], minor=True)
        axes.set(xlabel="points", ylabel=unit)
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=262144, help="the most points")
    parser.add_argument("--tile-sizes", type=int, nargs="*", default=TILE_SIZES)
    parser.add_argument("--plot", help="write a picture to this file")
    parser.add_argument("--json")
    parser.add_argument("--logdet", metavar="GRID", help="only go from a grid such as 1024x1024 to its log-determinant")
    parser.add_argument("--keep", action="store_true", help="with --logdet, keep the whole factor")
    options = parser.parse_args()
    if options.logdet:
        row = common.isolated(to_log_determinant, tuple(map(int, options.logdet.split("x"))), options.keep)
        common.print_table("From points to the log-determinant", [row])
        common.write_json(options.json, row)
        return
    grids = [grid for grid in GRIDS if np.prod(grid) <= options.largest]
    rows = [common.isolated(measure, grid, None) | common.isolated(scheduler_memory, grid) for grid in grids]
    if len(rows) > 1:
        slopes = ", ".join(f"{name} ~ n^{exponent(rows, name):.2f}" for name in ("build s", "factor s", "L GiB"))
        common.print_table(f"2D grids at tol {_TOL:g}: {slopes}", rows)
        if options.plot:
            plot(rows, options.plot)
    by_tile = [common.isolated(measure, (32, 32, 32), size) for size in options.tile_sizes]
    if by_tile:
        common.print_table(f"The 32 x 32 x 32 grid at tol {_TOL:g}", by_tile)
    common.write_json(options.json, {"sizes": rows, "tile_sizes": by_tile})


if __name__ == "__main__":
    main()

"""From points to factor as the paper's 3D problem grows, beside dense Cholesky and H2Opus."""

from __future__ import annotations

import argparse
import functools
import json
import statistics
from pathlib import Path

import tlrdask as tlr
from benchmarks import baselines, common
from benchmarks.common import Row

GRIDS = ("16x8x8", "16x16x8", "16x16x16", "32x16x16", "32x32x16", "32x32x32")
_LARGEST_DENSE = 8192
"""At twice this, the Cholesky of SciPy's OpenBLAS on two threads with AVX-512 corrupts the heap."""


def measure(grid: str, repeats: int) -> Row:
    points = tlr.problems.grid(*map(int, grid.split("x")))
    solvers = {"tlrdask": baselines.ours} | ({"dense": baselines.lapack} if len(points) <= _LARGEST_DENSE else {})
    row: Row = {"grid": grid, "n": len(points)}
    for name, solver in solvers.items():
        run = functools.partial(solver, tlr.problems.paper_kernel(3), points)
        row[name] = statistics.median(common.timed(run)[1] for _ in range(repeats))
    return row


def plot(rows: list[Row], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes, n = figure.subplots(), [row["n"] for row in rows]
    for name, label in {"H2Opus": "H2Opus", "dense": "dense Cholesky (LAPACK)", "tlrdask": "tlrdask"}.items():
        if known := [(row["n"], row[name]) for row in rows if row.get(name)]:
            axes.loglog(*zip(*known, strict=True), "o-", label=label)
    axes.set_xticks(n, [f"{size:,}" for size in n])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="points on a 3D grid", ylabel="seconds from points to factor")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="H2Opus's figures on this machine, in the form of benchmarks/h2opus.json")
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the median counts")
    parser.add_argument("--plot", help="write a picture to this file")
    options = parser.parse_args()
    peer = json.loads(Path(options.peer).read_text())["seconds_from_points"] if options.peer else {}
    common.warm_up()
    rows = [measure(grid, options.repeats) | {"H2Opus": peer.get(grid)} for grid in GRIDS]
    common.print_table("Seconds from points to factor", rows, ["grid", "n", "tlrdask", "dense", "H2Opus"])
    if options.plot:
        plot(rows, options.plot)


if __name__ == "__main__":
    main()

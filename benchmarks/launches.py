"""What a factorization asks of a GPU, as the stand-in for CuPy counts it. It needs no GPU, and times nothing.

A launch is anything put on the stream: a kernel, a call of cuBLAS or cuSOLVER, a copy that CuPy makes unasked, an
upload (of a table too) or a download. A sync is any time that the host waits for the device.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import dask

import tlrdask as tlr
from benchmarks import common
from tests import standin
from tlrdask.backends import get_backend
from tlrdask.backends.cuda import tables

# Two on each of its multiprocessors.
BLOCKS_OF_AN_A100 = 216

PROBLEMS: dict[str, Callable[[int], Any]] = {
    "2d": lambda n: tlr.problems.grid(2 ** (n.bit_length() // 2), 2 ** ((n.bit_length() - 1) // 2)),
    "3d": tlr.problems.ball,
}


def launches(counts: Counter[str]) -> int:
    return counts["launches"] + counts["uploads"] + counts["downloads"]


def counted(make: Callable[[], Any]) -> tuple[Any, Counter[str]]:
    """The persisted result, and what it took. The stand-in must be installed."""
    get_backend("cuda")  # Its test at first use is no part of the job.
    with standin.DEVICE.counting() as counts, dask.config.set(scheduler="sync"):
        return make().persist(), counts


@contextlib.contextmanager
def planned_for_an_a100() -> Iterator[list[int]]:
    """Yields a list that fills with the blocks that each launch of products would have there."""
    blocks, plan = [], tables.products

    def noted(table: Any, add: bool, resident: int) -> Any:
        if count := plan(table, add, BLOCKS_OF_AN_A100)[1]:
            blocks.append(count)
        return plan(table, add, resident)

    with mock.patch.object(tables, "products", noted):
        yield blocks


def measure(problem: str, tiles: int, tile_size: int, tol: float, method: str = "cholesky") -> common.Row:
    points = PROBLEMS[problem](tiles * tile_size)
    with standin.installed():
        A, building = counted(lambda: tlr.problems.covariance(points, tol=tol, tile_size=tile_size, device="cuda"))
        with planned_for_an_a100() as blocks:
            F, factoring = counted(lambda: getattr(tlr, method)(A))
        _, solving = counted(lambda: F.solve(points[:, 0]))
        return {
            "launches_per_column": launches(factoring) / tiles,
            "syncs_per_column": factoring["syncs"] / tiles,
            "uploads_per_column": factoring["uploads"] / tiles,
            "batches_per_column": F.report.batches / tiles,
            "percent_of_products_that_fill_an_a100": 100 * sum(n >= BLOCKS_OF_AN_A100 for n in blocks) / len(blocks),
            "hidden_copy_bytes": factoring["hidden_bytes"],
            "factor_bytes": int(F.nbytes.compute()),
            "construction_launches_per_column": launches(building) / tiles,
            "construction_syncs_per_column": building["syncs"] / tiles,
            "solve_launches_per_column": launches(solving) / tiles,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", choices=PROBLEMS, default="2d", help="a grid, or random points in a ball")
    parser.add_argument("--method", choices=["cholesky", "ldl"], default="cholesky")
    parser.add_argument("--tile-size", type=int, choices=[32, 64, 128, 256, 512, 1024], default=256)
    parser.add_argument("--tile-rows", type=int, nargs="+", choices=[2**k for k in range(1, 9)], default=[16, 64])
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--json", action="store_true", help="print JSON: each figure, keyed by the number of tile rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tlr.CompressionWarning)
    found = {
        str(tiles): measure(options.problem, tiles, options.tile_size, options.tol, options.method)
        for tiles in options.tile_rows
    }
    figures = {name: {tiles: row[name] for tiles, row in found.items()} for name in found[str(options.tile_rows[0])]}
    if options.json:
        print(json.dumps(figures, indent=1))
    else:
        rows = [{"tile rows": name.replace("_", " "), **values} for name, values in figures.items()]
        common.print_table(
            f"{options.method}, {options.problem}, tiles of {options.tile_size}, tol {options.tol:g}", rows
        )


if __name__ == "__main__":
    main()

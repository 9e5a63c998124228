"""Bytes that a factorization sends between workers, against their formula; and the model of docs/sizing.md.

python -m benchmarks.transfers [--grid 64x64] [--tile-size 128] [--workers 2,3,4]
python -m benchmarks.transfers --model
"""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass

import click
import dask
import numpy as np
from distributed import Client, LocalCluster, Worker, wait

import tlrdask as tlr
from tlrdask.cluster.keys import parse_key
from tlrdask.collection.sizing import choose_tile_size

# The tasks whose results are the pivot row, the diagonal factor and the matrix's column.
KINDS = {"pivot": "row", "lead": "row", "diagonal": "diagonal", "compress": "column"}


def take_log(dask_worker: Worker) -> Counter[str]:
    """What this worker has sent since the last call: by kind as Dask sizes it, and in all as written to sockets."""
    sent: Counter[str] = Counter()
    while dask_worker.transfer_outgoing_log:
        message = dask_worker.transfer_outgoing_log.pop()
        sent["wire"] += message["compressed"]
        for key, nbytes in message["keys"].items():
            if (place := parse_key(key)) and place.stage in KINDS:
                sent[KINDS[place.stage]] += nbytes
    return sent


def measure(grid: list[int], tile_size: int, tol: float, workers: int) -> str:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"distributed.admin.low-level-log-length": None, "tlrdask.fuse": True}),
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        kernel, points = tlr.problems.paper_kernel(len(grid)), tlr.problems.grid(*grid)
        A = tlr.from_kernel(kernel, points, tol=tol, tile_size=tile_size).persist()
        wait(A)
        client.run(take_log)
        F = tlr.cholesky(A).persist()
        wait(F)
        sent = sum(client.run(take_log).values(), Counter[str]())
        matrix_bytes, factor_bytes, ranks = dask.compute(A.nbytes, F.nbytes, F.ranks)
    formula = (workers - 1) * (matrix_bytes + factor_bytes)
    sizes = [matrix_bytes, factor_bytes, sent["row"], sent["diagonal"], sent["column"], sent["wire"], formula]
    rank = ranks[np.tril_indices(len(ranks), -1)].mean()
    return row(workers, f"{rank:.1f}", *(f"{size / 1e6:.1f}" for size in sizes), f"{sent['wire'] / formula:.2f}")


@dataclass(frozen=True)
class Model:
    """Seconds and bytes of a factorization on GPUs, from assumed rates. Nothing in it was measured on a GPU."""

    n: int
    rank: float
    entry_bytes: float = 5.0
    flops: float = 2e12
    tile_seconds: float = 2e-3
    chain_seconds: float = 30e-3
    link_bytes: float = 10e9
    task_seconds: float = 3e-3
    hop_seconds: float = 6e-3

    @property
    def m(self) -> int:
        return choose_tile_size(self.n, 3, "cuda")

    @property
    def tiles(self) -> int:
        return -(-self.n // self.m)

    @property
    def nbytes(self) -> float:
        """Of the factor. The matrix is taken to be as large."""
        return 4 * self.n * self.m + self.entry_bytes * self.n * self.tiles * self.rank

    def memory(self, workers: int) -> float:
        """The matrix, the finished rows, the unfinished ones with their spare room, and the workspace."""
        return 2.5 * self.nbytes / workers + 4 * 2**30

    def work(self, workers: int) -> float:
        t, m, r = self.tiles, self.m, self.rank
        flops = 4 / 3 * t**3 * m * r**2 + 1.5 * t**2 * m**2 * r + t * m**3 / 3
        return (flops / self.flops + t**2 / 2 * self.tile_seconds) / workers + t * self.chain_seconds

    def network(self, workers: int) -> float:
        return 2 * self.nbytes * (workers - 1) / workers / self.link_bytes

    def critical_path(self, workers: int) -> float:
        """For each column: the diagonal tile, the next row's tile, and one transfer of the row and the diagonal."""
        t, m, r = self.tiles, self.m, self.rank
        flops = t * r * m**2 + m**3 / 3 + 4 * t * m * r**2
        sending = (workers > 1) * self.nbytes / t / self.link_bytes
        return t * (flops / self.flops + self.chain_seconds + 2 * self.hop_seconds + sending)

    def broadcast(self, workers: int) -> float:
        """The critical path if the next row's worker is served last, by the one worker that serves them all."""
        return self.critical_path(workers) + max(0, workers - 2) * self.nbytes / self.link_bytes

    def scheduler(self, workers: int) -> float:
        return self.tiles * (workers + 3) * self.task_seconds


def print_model() -> None:
    header("Points", "Rank", "GPUs", "GB a worker", "Work", "Network", "Critical path", "Broadcast", "Scheduler")
    crossings = []
    for model in (Model(2**17, 30), Model(2**20, 10), Model(2**20, 30)):
        limits = (model.work, model.network, model.critical_path, model.broadcast, model.scheduler)
        for workers in (1, 4, 16, 64):
            figures = (model.memory(workers) / 1e9, *(limit(workers) for limit in limits))
            click.echo(row(f"{model.n:,}", model.rank, workers, *(f"{figure:.1f}" for figure in figures)))
        first = (next(count for count in range(1, 10_000) if limit(count) > model.work(count)) for limit in limits[2:])
        crossings.append(row(f"{model.n:,}", model.rank, model.m, model.tiles, f"{model.nbytes / 1e9:.0f}", *first))
    click.echo()
    header("Points", "Rank", "m", "T", "F in GB", "Critical path", "Broadcast", "Scheduler")
    click.echo("\n".join(crossings))


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def header(*names: str) -> None:
    click.echo(f"{row(*names)}\n{'|---' * len(names)}|")


@click.command(help=__doc__)
@click.option("--grid", default="64x64", show_default=True)
@click.option("--tile-size", default=128, show_default=True)
@click.option("--tol", default=1e-6, show_default=True)
@click.option("--workers", default="2,3,4", show_default=True)
@click.option("--model", is_flag=True, help="Print the model's tables, and measure nothing.")
def main(grid: str, tile_size: int, tol: float, workers: str, model: bool) -> None:
    if model:
        print_model()
        return
    header("Workers", "Mean rank", "A", "F", "Rows", "Diagonals", "Columns", "On the wire", "Formula", "Ratio")
    for count in workers.split(","):
        click.echo(measure([int(size) for size in grid.split("x")], tile_size, tol, int(count)))


if __name__ == "__main__":
    main()

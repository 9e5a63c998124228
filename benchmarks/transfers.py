"""The bytes that each worker receives during a factorization, over the factor's."""

from __future__ import annotations

import argparse
from collections import Counter
from contextlib import nullcontext
from unittest import mock

import dask
import numpy as np
from distributed import Worker, wait

import tlrdask as tlr
from benchmarks import common
from benchmarks.common import Row
from tlrdask.cluster.keys import parse_key
from tlrdask.graph import supply

_KINDS = {"compress": "matrix", "share": "matrix"}


def take_log(dask_worker: Worker) -> Counter[str]:
    """What this worker has sent since the last call: in all as written to sockets, and by kind as Dask sizes it."""
    sent: Counter[str] = Counter()
    while dask_worker.transfer_outgoing_log:
        message = dask_worker.transfer_outgoing_log.pop()
        sent["all"] += message["compressed"]
        for key, nbytes in message["keys"].items():
            if place := parse_key(key):
                sent[_KINDS.get(place.stage, "rows")] += nbytes
    return sent


def measure(points: np.ndarray, tile_size: int, workers: int) -> list[Row]:
    rows = []
    with dask.config.set({"distributed.admin.low-level-log-length": None}), common.workers_here(workers) as client:
        A = tlr.problems.covariance(points, tol=1e-6, tile_size=tile_size)
        for state in ("lazy", "persisted"):
            A = A if state == "lazy" else common.finished(A)
            client.run(take_log)
            wait(F := tlr.cholesky(A, seed=len(rows)).persist())
            sent, nbytes = sum(client.run(take_log).values(), Counter[str]()), int(F.nbytes.compute())
            shares = {kind: sent[kind] / workers / nbytes for kind in ("all", "rows", "matrix")}
            rows.append({"workers": workers, "the matrix is": state, "F MB": nbytes / 1e6, **shares})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=12_000, help="random ones in the unit cube")
    parser.add_argument("--tile-size", type=int, default=256)
    parser.add_argument("--workers", type=int, nargs="+", default=[8])
    parser.add_argument("--whole-columns", action="store_true", help="send those, in place of each worker's own tiles")
    options = parser.parse_args()
    points = np.random.default_rng(0).random((options.points, 3))
    whole_columns = mock.patch.multiple(supply, _MOST_CUTS=0, ingredients_of=lambda matrix: None)
    with whole_columns if options.whole_columns else nullcontext():
        rows = [row for count in options.workers for row in measure(points, options.tile_size, count)]
    common.print_table("Bytes that a worker receives, over the factor's", rows)


if __name__ == "__main__":
    main()

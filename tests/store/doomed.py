"""A run on a cluster of its own that hangs in one column until it is killed: ``python doomed.py CHECKPOINT``."""

import sys
import threading

import dask
import numpy as np
from distributed import Client, LocalCluster

import tlrdask as tlr
from tlrdask.graph import tasks

_diagonal = tasks.diagonal


def diagonal(run, pivot, *inputs):
    if pivot.index == 12:
        threading.Event().wait()
    return _diagonal(run, pivot, *inputs)


if __name__ == "__main__":
    dask.config.set({"tlrdask.stride": 3})
    tasks.diagonal = diagonal
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=3, threads_per_worker=2, processes=False, **options) as cluster, Client(cluster):
        points = np.random.default_rng(0).random((500, 2))
        A = tlr.from_kernel(lambda x, y: tlr.kernels.Exponential(0.2)(x, y), points, tol=1e-6, tile_size=32)
        tlr.cholesky(A, checkpoint=sys.argv[1]).compute()

"""Pools of forked processes, which have none of their parent's threads."""

import multiprocessing
import threading

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tlrdask as tlr
from tests.gp.dense import KERNEL, Dense, field
from tlrdask.backends import process
from tlrdask.cluster import listening
from tlrdask.graph import parking
from tlrdask.tiles import rows

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system does not fork"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning", "ignore::tlrdask.CompressionWarning"),
]
X, Y = field(100)
DENSE = Dense(KERNEL, 0.05, None, X, Y)


def forked(function):
    """Its result in a child that inherits it, as a pool's workers inherit a global model."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(function()))
    child.start()
    sender.close()
    try:
        assert receiver.poll(30), "the child hangs"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


def logdet():
    with tlr.progress(True):
        return tlr.cholesky(tlr.from_kernel(KERNEL, X, 0.05, tile_size=25)).logdet().compute()


@pytest.mark.parametrize("threads", [None, 2])
def test_a_child_computes_after_its_parent_has(scheduler, threads):
    mean, covariance = DENSE.mean_and_covariance(X[:5] + 0.01)
    with dask.config.set(num_workers=threads):
        model = tlr.gp.GaussianProcess(KERNEL, 0.05, optimize=False).fit(X, Y)
        in_child = forked(lambda: model.predict(X[:5] + 0.01, return_std=True))
        assert forked(logdet) == pytest.approx(np.linalg.slogdet(DENSE.K)[1])
        in_parent = model.predict(X[:5] + 0.01, return_std=True)
    for found in (in_child, in_parent):
        assert_allclose(found, [mean, covariance.diagonal() ** 0.5], atol=1e-6)


def test_a_child_inherits_no_held_lock():
    locks = process._lock, rows._claiming, parking._lock, listening._lock
    taker = threading.Thread(target=lambda: [lock.acquire() for lock in locks])
    taker.start()
    taker.join()
    try:
        assert forked(lambda: [lock.locked() for lock in locks]) == [False] * 4
    finally:
        for lock in locks:
            lock.release()

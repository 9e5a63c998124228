"""The pool gives the same bits on any number of threads, and survives what a process may go through."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlrdask as tlr
from tests.backends.test_primitives import FLAGS, SIZES, Scattered
from tests.support import exponential, factor_error, random_points, wait_until
from tlrdask.backends import get_backend, threads
from tlrdask.backends.blocks import multiply
from tlrdask.cluster import cores

POINTS = random_points(1800, 3)
B = np.random.default_rng(1).standard_normal((1800, 70))


@pytest.fixture(autouse=True)
def many_cores(monkeypatch):
    monkeypatch.setattr(cores, "CPU_COUNT", 17)


def results(count):
    with dask.config.set({"num_workers": count, "tlrdask.stride": 1, "tlrdask.workspace": "64 MiB"}):
        A = tlr.from_kernel(tlr.kernels.Matern(0.8, 0.3), POINTS, 0.1, tol=1e-6, tile_size=300).compute()
        F = tlr.cholesky(A).compute()
        return np.hstack([F.solve(B), F.solve(B[:, :1]), F.apply(B[:, :3]), A @ B, F.inverse().compute() @ B[:, :1]])


def test_the_bits_do_not_depend_on_the_threads_or_on_other_callers():
    alone = results(1)
    for count in (2, 17):
        np.testing.assert_array_equal(results(count), alone)
    assert threads.POOL.board[threads.HELPERS] >= 16
    with dask.config.set(num_workers=17), ThreadPoolExecutor(3) as callers:
        A = tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=1e-6, tile_size=300).compute()
        factors = list(callers.map(lambda _: tlr.cholesky(A).compute(), range(3)))
        solutions = list(callers.map(lambda F: F.solve(B), factors))
    np.testing.assert_array_equal(solutions[1:], [solutions[0]] * 2)
    assert factor_error(factors[0], exponential(POINTS)) <= 1e-5


@given(
    shape=st.tuples(*[st.sampled_from([1, 5, 50, 130, 700, 2100])] * 3).filter(lambda sides: np.prod(sides) < 2e8),
    sizes=st.tuples(SIZES, SIZES, SIZES),
    flags=st.tuples(FLAGS, FLAGS),
    add=FLAGS,
)
def test_a_product_has_the_same_bits_wherever_it_is_cut(shape, sizes, flags, add):
    backend, (rows, columns, depth), found = get_backend("cpu"), ([side] for side in shape), []
    for count in (1, 3, 17):
        rng = np.random.default_rng(0)
        out = Scattered(backend, rng, rows, columns, sizes[0])
        left = Scattered(backend, rng, rows, depth, sizes[1], flags[0])
        right = Scattered(backend, rng, depth, columns, sizes[2], flags[1])
        gram = Scattered(backend, rng, rows, rows, sizes[0])
        with threads.using_threads(count):
            multiply(out.blocks, left.blocks, right.blocks, add=add)
            multiply(gram.blocks, left.blocks, left.blocks.T)
        found.append(out.read()[0].tobytes() + gram.read()[0].tobytes())
    assert found[0] == found[1] == found[2]


def test_tasks_take_their_threads_from_the_scheduler(client):
    asked = dask.delayed(cores.task_threads)()
    assert asked.compute() == 1
    assert asked.compute(scheduler="threads", num_workers=5) == 5
    assert asked.compute(scheduler="threads", num_workers=99) == 17
    assert asked.compute(scheduler="synchronous") == 1


def test_helpers_sleep_once_the_work_has_ended():
    with dask.config.set(num_workers=4):
        tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=1e-4).compute()
    board = threads.POOL.board
    wait_until(lambda: board[threads.ASLEEP : threads.ASLEEP + board[threads.HELPERS]].all())
    helpers = [thread.ident for thread in threading.enumerate() if thread.name.startswith("tlrdask-helper")]
    if hasattr(time, "pthread_getcpuclockid"):
        time.sleep(0.05)
        before = [time.clock_gettime(time.pthread_getcpuclockid(helper)) for helper in helpers]
        time.sleep(0.1)
        assert [time.clock_gettime(time.pthread_getcpuclockid(helper)) for helper in helpers] == before


HARD_LIFE = """
import os, signal, threading, time, warnings, dask, numpy as np, tlrdask as tlr
from tlrdask.backends.threads import HELPERS, POOL
from tlrdask.cluster import cores

warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background starts without it.
cores.CPU_COUNT = 4
dask.config.set(num_workers=4)
A = tlr.problems.covariance(tlr.problems.grid(40, 40), tol=1e-6, tile_size=400).compute()
F = tlr.cholesky(A).compute()
b = np.ones((1600, 64))
expected = F.solve(b)

def works():
    return (tlr.cholesky(A).compute().solve(b) == expected).all() and POOL.board[HELPERS] == 3

def for_ever(job):
    while True:
        job()

for job in (works, lambda: F.solve(b)):
    try:
        threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
        for_ever(job)
    except KeyboardInterrupt:
        print("interrupted", works())
try:
    tlr.cholesky(-A).compute()
except tlr.NotPositiveDefiniteError:
    print("failed", works())

threading.Thread(target=for_ever, args=[lambda: F.solve(b)], daemon=True).start()
for _ in range(3):
    time.sleep(0.02)
    if not (child := os.fork()):
        os._exit(0 if works() else 1)
    print("forked", os.waitpid(child, 0)[1] == 0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_an_interrupt_a_failure_a_fork_and_an_exit_in_the_middle_of_work():
    ran = subprocess.run([sys.executable, "-c", HARD_LIFE], capture_output=True, text=True, timeout=100)
    assert ran.stdout.splitlines() == ["interrupted True"] * 2 + ["failed True"] + ["forked True"] * 3, ran.stderr
    assert ran.returncode == 0, ran.stderr

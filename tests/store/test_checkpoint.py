import functools
import os
import shutil
import signal
import subprocess
import sys
import threading
import weakref
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from dask.optimization import cull
from distributed import Client, LocalCluster, get_worker

import tlrdask as tlr
from tests.store import examples
from tests.store.examples import TOL, contents, product
from tests.support import exponential, factor_error, norm, random_points, wait_until
from tlrdask.cluster.keys import parse_key
from tlrdask.description import describe
from tlrdask.graph import tasks
from tlrdask.linalg import step
from tlrdask.store import StoreError, load
from tlrdask.store.location import Location


def finished_columns(path):
    return describe(path)["finished_columns"]


def cut_back(path, columns):
    for folder in path.glob("columns-*"):
        if int(folder.name.partition("-")[2]) >= columns:
            shutil.rmtree(folder)


def columns_to_run(lazy, stage):
    graph = lazy.__dask_optimize__(lazy.__dask_graph__(), lazy.__dask_keys__())
    # Dask's optimizer may leave a layer whole, depending on the hash seed. Schedulers run only what the keys need.
    needed, _ = cull(graph, lazy.__dask_keys__())
    return sorted(place.column for key in needed if (place := parse_key(key)) and place.stage == stage)


def test_a_killed_cluster_resumes_on_another(client, tmp_path):
    path = tmp_path / "checkpoint"
    command = [sys.executable, str(Path(__file__).with_name("doomed.py")), str(path)]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    with subprocess.Popen(command, env=environment, start_new_session=True) as run:
        try:
            wait_until(lambda: run.poll() is not None or (path / "columns-6" / "zarr.json").exists(), seconds=180)
        finally:
            os.killpg(run.pid, signal.SIGKILL)
    assert run.returncode == -signal.SIGKILL and finished_columns(path) == 9
    points = random_points(500)
    A = tlr.from_kernel(lambda p, q: tlr.kernels.Exponential(0.2)(p, q), points, tol=1e-6, tile_size=32)
    resumed = tlr.cholesky(A, checkpoint=path)
    with dask.config.set({"tlrdask.fuse": False, "tlrdask.stride": 1}):
        assert columns_to_run(tlr.cholesky(A, checkpoint=path), "diagonal") == list(range(9, 16))
    F = resumed.compute()
    assert factor_error(F, exponential(points)) <= 1e-5 and F.report.recomputed_rows == 0
    assert finished_columns(path) == 16


@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [
        ("cholesky", {"shards": 3}, {"shards": 1}),
        ("cholesky", {"shards": 1, "lookahead": False}, {"shards": 4, "fuse": False}),
        ("ldl", {"shards": 2}, {"shards": 5}),
        ("pivoted", {"shards": 2}, {"shards": 5}),
    ],
)
def test_resuming_gives_the_undisturbed_factor(kind, first, second, tmp_path):
    def run(settings, path=tmp_path):
        with dask.config.set({f"tlrdask.{name}": value for name, value in settings.items()}):
            return examples.factor(kind, examples.matrix(kind, 45), checkpoint=path)

    expected = run(first, None).compute()
    np.testing.assert_array_equal(product(run(first)), product(expected))
    for columns in (6, 5, 2):
        cut_back(tmp_path, columns)
        lazy = run(second)
        assert columns_to_run(run(second | {"fuse": False}), "diagonal") == list(range(columns, 6))
        assert len(columns_to_run(lazy, "compress")) == 6 - columns
        F = lazy.compute()
        np.testing.assert_array_equal(F.permutation, expected.permutation)
        assert norm(product(F) - product(expected)) <= TOL / 100
        assert F.report.rounds == expected.report.rounds and finished_columns(tmp_path) == 6


@pytest.mark.parametrize("kind", ["cholesky", "pivoted"])
def test_epochs_of_several_columns(kind, tmp_path, monkeypatch):
    A, diagonal, alive, most = examples.matrix(kind, 103, 2), tasks.diagonal, weakref.WeakSet(), []
    finish = step.after_column

    def counting(*arguments):
        alive.add(state := finish(*arguments))
        most.append(len(alive))
        return state

    def failing(run, pivot, panel, *after):
        if len(pivot.order) == 17:
            raise RuntimeError("power cut")
        return diagonal(run, pivot, panel)

    with (
        dask.config.set({"tlrdask.shards": 2, "tlrdask.stride": 1, "scheduler": "sync"}),
        monkeypatch.context() as patch,
    ):
        patch.setattr(tasks, "diagonal", failing)
        patch.setattr(step, "after_column", counting)
        with pytest.raises(RuntimeError, match="power cut"):
            examples.factor(kind, A, checkpoint=tmp_path).compute()
    assert finished_columns(tmp_path) in (14, 16)
    assert max(most) <= 4 * 3  # Of two shards and a lead: two columns in progress, and two epochs being written.
    F = examples.factor(kind, A, checkpoint=tmp_path).compute()
    assert norm(product(F) - examples.dense(kind, 103)) <= 10 * TOL
    stored = sum(file.stat().st_size for name in ("head", "tail", "diagonal") for file in tmp_path.rglob(f"{name}/c*"))
    assert F.nbytes / 2 < stored <= F.nbytes


def test_pivoting_resumes_on_a_cluster(client, tmp_path):
    A = examples.matrix("pivoted", 45)
    examples.factor("pivoted", A, checkpoint=tmp_path).logdet().compute()
    cut_back(tmp_path, 3)
    F = examples.factor("pivoted", A, checkpoint=tmp_path)
    assert norm(product(F) - examples.dense("pivoted", 45)) <= 10 * TOL


@pytest.mark.cluster
def test_a_worker_lost_on_the_way_leaves_a_good_checkpoint(tmp_path, monkeypatch):
    diagonal, holders, go_on = tasks.diagonal, [], threading.Event()

    @functools.wraps(diagonal)  # A function is pickled by its name.
    def held_up(run, pivot, *inputs):
        if pivot.index == 3:
            holders.append(get_worker())
            go_on.wait()
        return diagonal(run, pivot, *inputs)

    monkeypatch.setattr(tasks, "diagonal", held_up)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=2, processes=False, **options) as cluster, Client(cluster):
        try:
            F = tlr.ldl(examples.matrix("ldl", 45), checkpoint=tmp_path).persist()
            wait_until(lambda: holders)
            other = next(worker for worker in cluster.workers.values() if worker is not holders[0])
            cluster.sync(other.close)
        finally:
            go_on.set()
        expected = product(F)
    assert norm(expected - examples.dense("ldl", 45)) <= 10 * TOL
    assert describe(tmp_path, verify=True)["finished_columns"] == 6
    np.testing.assert_array_equal(product(tlr.ldl(examples.matrix("ldl", 45), checkpoint=tmp_path)), expected)


@pytest.mark.parametrize("overtaken_at", [1, 3])
@pytest.mark.parametrize(("operation", "name"), [("sync", "columns-"), ("make_folder", "tail"), ("write", "band-")])
def test_a_writer_that_is_overtaken_leaves_a_good_checkpoint(tmp_path, monkeypatch, operation, name, overtaken_at):
    """As when a worker that is given up for lost still waits for the disk."""
    original, places = getattr(Location, operation), []

    def factor():
        with dask.config.set(scheduler="sync"):
            return tlr.ldl(examples.matrix("ldl", 45), checkpoint=tmp_path).compute()

    def slow(place, *args, **options):
        if f"/{name}" in place.path:
            places.append(place)
            if len(places) == overtaken_at:
                factor()
        original(place, *args, **options)

    monkeypatch.setattr(Location, operation, slow)
    expected = product(factor())
    assert len(places) > overtaken_at
    assert describe(tmp_path, verify=True)["finished_columns"] == 6
    assert norm(expected - examples.dense("ldl", 45)) <= 10 * TOL
    np.testing.assert_array_equal(product(factor()), expected)


def test_computing_twice_adds_nothing(tmp_path):
    F = tlr.cholesky(examples.matrix("cholesky"), checkpoint=tmp_path)
    F.compute()
    before = contents(tmp_path)
    F.compute()
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"tol": 1e-5}, "tol=1e-09 where this run has 1e-05"),
        ({"pivot": "spectral"}, "pivot=None where this run has 'spectral'"),
        ({"shift": "auto"}, "shift=0.0"),
        ({"compensate": True}, "compensate=False"),
        ({"seed": 1}, "seed=0"),
    ],
)
def test_other_settings_are_refused(options, reason, tmp_path):
    A = examples.matrix("cholesky")
    tlr.cholesky(A, checkpoint=tmp_path)
    with pytest.raises(StoreError, match=f"other settings: {reason}.*Delete it"):
        tlr.cholesky(A, checkpoint=tmp_path, **options)
    with pytest.raises(StoreError, match="method='cholesky' where this run has 'ldl'"):
        tlr.ldl(A, checkpoint=tmp_path)


def _nudged(values, *places):
    values = values.copy()
    for place in places:
        values[place] += 1e-3
    return values


def _kernel_matrix(length_scale=0.2, points=None, nugget=0.0, **options):
    points = random_points(100) if points is None else points
    options = {"tol": 1e-8, "tile_size": 32} | options
    return tlr.from_kernel(tlr.kernels.Exponential(length_scale), points, nugget, **options)


def test_another_matrix_is_refused(tmp_path):
    tlr.cholesky(_kernel_matrix(), checkpoint=tmp_path).compute()
    before = contents(tmp_path)
    others = {
        "it has 100 rows, and this one has 99": _kernel_matrix(points=random_points(99)),
        "its points differ": _kernel_matrix(points=_nudged(random_points(100), (50, 0))),
        "its nugget differs": _kernel_matrix(nugget=1e-9),
        "its entries differ": _kernel_matrix(0.2001),
        "entries differ, most of all": _kernel_matrix(nugget=_nudged(np.zeros(100), 7)).persist(),
        "tile_size=32": _kernel_matrix(tile_size=16),
        "tol=1e-08": _kernel_matrix(tol=1e-7),
    }
    for reason, A in others.items():
        with pytest.raises(StoreError, match=reason):
            tlr.cholesky(A, checkpoint=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_one_changed_entry_of_an_array_is_noticed(wrap, tmp_path):
    dense = exponential(random_points(100))
    tlr.cholesky(tlr.from_array(wrap(dense), tile_size=32), checkpoint=tmp_path)
    with pytest.raises(StoreError, match=r"another matrix: .*entries"):
        tlr.cholesky(tlr.from_array(wrap(_nudged(dense, (1, 70), (70, 1))), tile_size=32), checkpoint=tmp_path)


@pytest.mark.parametrize("first", [0, 1])
def test_the_same_matrix_in_another_form_is_accepted(first, tmp_path):
    points, options = random_points(100), {"tol": 1e-4, "tile_size": 32}
    A, dense = _kernel_matrix(**options), exponential(points)
    A.save(tmp_path / "matrix")
    forms = [A, A.persist(), A.compute(), load(tmp_path / "matrix")]
    forms += [tlr.from_array(array, points, **options) for array in (dense, da.from_array(dense))]
    tlr.cholesky(forms[first], checkpoint=tmp_path / "checkpoint").compute()
    for form in forms:
        assert columns_to_run(tlr.cholesky(form, checkpoint=tmp_path / "checkpoint"), "diagonal") == []


def test_damaged_epochs(tmp_path):
    def run():
        return tlr.cholesky(examples.matrix("cholesky", 45), checkpoint=tmp_path)

    expected = product(run())
    next((tmp_path / "columns-3").rglob("head/c*")).write_bytes(b"")
    assert finished_columns(tmp_path) == 3
    np.testing.assert_allclose(product(run()), expected, atol=TOL / 100)
    assert finished_columns(tmp_path) == 6
    examples.flip_a_bit(next((tmp_path / "columns-2").rglob("head/c*")))
    for action in (run().compute, lambda: describe(tmp_path, verify=True)):
        with pytest.raises(StoreError, match=r"columns-2 is damaged: .*checksum\. Delete that folder"):
            action()
    shutil.rmtree(tmp_path / "columns-2")
    np.testing.assert_allclose(product(run()), expected, atol=TOL / 100)


def test_a_replaced_checkpoint_gets_no_columns_of_the_old_run(tmp_path):
    stale = tlr.cholesky(_kernel_matrix(), checkpoint=tmp_path / "checkpoint")
    shutil.rmtree(tmp_path / "checkpoint")
    tlr.cholesky(_kernel_matrix(0.3), checkpoint=tmp_path / "checkpoint")
    with pytest.raises(StoreError, match="deleted or replaced"):
        stale.compute()
    assert os.listdir(tmp_path / "checkpoint") == ["zarr.json"]


def test_nothing_foreign_becomes_a_checkpoint(tmp_path):
    A = examples.matrix("cholesky")
    A.save(tmp_path / "saved")
    before = contents(tmp_path)
    for path, reason in ((tmp_path / "saved", "not a checkpoint"), (tmp_path, "not a tlrdask store")):
        with pytest.raises(StoreError, match=reason):
            tlr.cholesky(A, checkpoint=path)
    with pytest.raises(TypeError, match="string or a Path"):
        tlr.cholesky(A, checkpoint=True)
    assert contents(tmp_path) == before

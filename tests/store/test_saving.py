import os
import uuid

import dask
import fsspec
import numpy as np
import pytest
import zarr
from dask.tokenize import tokenize

import tlrdask as tlr
from tests.store import examples
from tests.store.examples import KINDS, contents, product
from tlrdask.collection import saving
from tlrdask.store import StoreError, check_target, load


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip_is_exact(kind, scheduler, tmp_path):
    original = examples.make(kind, 45).persist()
    original.save(tmp_path / "new" / "store [1]")
    lazy, original = load(tmp_path / "new" / "store [1]"), original.compute()
    assert dask.is_dask_collection(lazy) and type(lazy) is type(original)
    assert (lazy.shape, lazy.tile_size, lazy.tol) == (original.shape, original.tile_size, original.tol)
    ranks, permutation, nbytes = dask.compute(lazy.ranks, lazy.permutation, lazy.nbytes)
    np.testing.assert_array_equal(ranks, original.ranks)
    np.testing.assert_array_equal(permutation, original.permutation)
    np.testing.assert_array_equal(product(lazy), product(original))
    assert nbytes == original.nbytes
    if kind == "matrix":
        assert tlr.cholesky(lazy).logdet().compute() == pytest.approx(tlr.cholesky(original).compute().logdet())
    else:
        assert lazy.report == original.report
        np.testing.assert_allclose(lazy.solve(np.ones(45)).compute(), original.solve(np.ones(45)), atol=1e-12)


@pytest.mark.parametrize("dense", [np.array([[2.0]]), np.diag(np.arange(1.0, 8))], ids=["one row", "rank zero"])
def test_empty_strips(dense, tmp_path):
    tlr.cholesky(tlr.from_array(dense, tile_size=3)).save(tmp_path)
    np.testing.assert_allclose(product(load(tmp_path)), dense)


def test_a_singular_factor_still_warns_after_loading(tmp_path):
    with pytest.warns(tlr.AccuracyWarning, match="singular"):
        tlr.ldl(tlr.from_array(np.diag([1.0, -1.0, 0.0]))).save(tmp_path)
    with pytest.warns(tlr.AccuracyWarning, match="singular"):
        loaded = load(tmp_path).compute()
    assert loaded.inertia() == (1, 1, 1) and loaded.slogdet() == (0, -np.inf)


def test_fsspec_url():
    url, F = f"memory://{uuid.uuid4().hex}/factor", examples.make("ldl").compute()
    examples.make("matrix").save(url)
    F.save(url)
    np.testing.assert_array_equal(product(load(url)), product(F))
    assert len(fsspec.filesystem("memory").ls(url)) == 2


def test_workers_must_share_the_file_system(client):
    url, F = f"memory://{uuid.uuid4().hex}", examples.make("cholesky")
    with pytest.raises(StoreError, match="a worker cannot see"):
        F.save(url)
    F.compute().save(url)
    with pytest.raises(StoreError, match="a worker cannot see"):
        load(url).compute()


def test_relative_path_is_the_clients(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.make("matrix").save("relative")
    np.testing.assert_allclose(product(load(tmp_path / "relative")), examples.dense("matrix"), atol=1e-8)


def test_saving_onto_its_own_path(tmp_path):
    examples.make("matrix").save(tmp_path)
    A = load(tmp_path)
    expected = product(A)
    A.save(tmp_path)
    assert len(os.listdir(tmp_path)) == 2
    np.testing.assert_array_equal(product(A), expected)
    tlr.cholesky(A).save(tmp_path)
    np.testing.assert_allclose(product(load(tmp_path)), expected, atol=1e-8)
    with pytest.raises(StoreError, match=r"replaced by another save.*Load it again"):
        A.compute()


def test_a_cluster_does_not_reuse_an_earlier_save(client, tmp_path):
    tlr.from_array(np.eye(4), tol=1e-6).save(tmp_path)
    first = load(tmp_path).persist()
    assert (first @ np.ones(4)).compute()[0] == 1 and tokenize(load(tmp_path)) == tokenize(first)
    tlr.from_array(2 * np.eye(4), tol=1e-6).save(tmp_path)
    assert (load(tmp_path) @ np.ones(4)).compute()[0] == 2


@pytest.mark.parametrize("error", [OSError("no space left"), KeyboardInterrupt()], ids=["failed", "interrupted"])
def test_an_unfinished_save_changes_nothing(error, tmp_path, monkeypatch):
    examples.make("matrix").save(tmp_path / "old")
    before, write_panel = contents(tmp_path), saving.write_panel

    def failing(parent, position, panel):
        written = write_panel(parent, position, panel)
        if position == 1:
            raise error
        return written

    monkeypatch.setattr(saving, "write_panel", failing)
    for name in ("old", "new"):
        with dask.config.set(scheduler="sync"), pytest.raises(type(error)):
            examples.make("cholesky").save(tmp_path / name)
    assert contents(tmp_path) == before and os.listdir(tmp_path) == ["old"]


def test_a_save_killed_before_its_commit(tmp_path, monkeypatch):
    def killed(*_, **__):
        raise SystemExit

    examples.make("matrix").save(tmp_path / "old")
    F = examples.make("cholesky").compute()
    with monkeypatch.context() as patch:
        patch.setattr(saving, "commit", killed)
        for name in ("old", "new"):
            with pytest.raises(SystemExit):
                F.save(tmp_path / name)
    assert isinstance(load(tmp_path / "old").compute(), tlr.Matrix)
    with pytest.raises(StoreError, match="did not finish"):
        load(tmp_path / "new")
    for name in ("old", "new"):
        F.save(tmp_path / name)
        assert len(os.listdir(tmp_path / name)) == 2
        np.testing.assert_array_equal(product(load(tmp_path / name)), product(F))


def test_nothing_foreign_is_replaced(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "notes.txt").write_text("mine")
    zarr.create_group(tmp_path / "zarr", attributes={"title": "mine"})
    examples.factor("ldl", examples.matrix("ldl"), checkpoint=tmp_path / "checkpoint")
    A = examples.make("matrix").compute()
    A.save(tmp_path / "newer")
    examples.rewrite(tmp_path / "newer", {"version": 3})
    before = contents(tmp_path)
    reasons = {
        "file": "is a file",
        "file/below": "not a folder",
        "folder": "not a tlrdask store: it holds 'notes.txt'",
        "zarr": "not a tlrdask store",
        "checkpoint": "is a checkpoint",
        "newer": "version 3.*Upgrade",
    }
    for name, reason in reasons.items():
        for action in (check_target, A.save):
            with pytest.raises(StoreError, match=reason):
                action(tmp_path / name)
        with pytest.raises((StoreError, FileNotFoundError), match=f"{reason}|nothing at .*below"):
            load(tmp_path / name)
    check_target(tmp_path / "free")
    assert contents(tmp_path) == before and not (tmp_path / "free").exists()


def test_files_put_into_a_store_survive_a_save(tmp_path):
    A = examples.make("matrix").compute()
    A.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    A.save(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"

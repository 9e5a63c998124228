"""Several saves to one path at once."""

import itertools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest

import tlrdask as tlr
from tests.store.examples import product
from tlrdask.store.location import Location


def multiple_of_identity(value):
    return tlr.from_array(value * np.eye(2), tol=1e-6).compute()


def saved_value(path):
    return product(tlr.load(path))[0, 0]


def attempt(matrix, path):
    try:
        matrix.save(path)
    except tlr.StoreError as error:
        assert "a later save to that path finished first" in str(error)
        return False
    return True


@pytest.mark.parametrize("is_replacing", [False, True])
def test_a_whole_save_between_any_two_file_operations_of_another(is_replacing, tmp_path, monkeypatch):
    old, slow, quick = map(multiple_of_identity, (1, 2, 3))
    countdown, outcomes = [-1], set()

    def interrupted(operation):
        def call(*args, **kwargs):
            countdown[0] -= 1
            if countdown[0] == 0:
                quick.save(path)
            return operation(*args, **kwargs)

        return call

    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    for name in ("write", "replace", "discard", "names", "size", "read", "sync", "make_folder"):
        monkeypatch.setattr(Location, name, interrupted(getattr(Location, name)))
    for step in itertools.count(1):
        path = tmp_path / str(step)
        if is_replacing:
            old.save(path)
        countdown[0] = step
        returned = attempt(slow, path)
        if countdown[0] > 0:
            break
        with dask.config.set(scheduler="sync"):
            outcomes.add((returned, saved_value(path)))
        assert len(os.listdir(path)) == 2, step
    assert outcomes == {(True, 2), (False, 3), (True, 3)}


def test_many_at_once(tmp_path):
    matrices, start = [multiple_of_identity(value) for value in range(1, 5)], threading.Barrier(4)

    def save(at):
        start.wait()
        time.sleep(0.003 * at * round_number)
        return attempt(matrices[at], tmp_path)

    for round_number in range(5):  # noqa: B007
        with ThreadPoolExecutor(4) as pool:
            returned = list(pool.map(save, range(4)))
        assert returned[int(saved_value(tmp_path)) - 1]


def test_what_killed_saves_left_is_removed_unless_one_may_still_commit(tmp_path):
    writing, committing, abandoned = (f"generation-{digit * 32}" for digit in "123")
    for name in (writing, committing, abandoned):
        (tmp_path / name).mkdir()
        (tmp_path / f"{name}.writing").touch()
    (tmp_path / f"{committing}.committing").write_text(str(int(time.time())))
    (tmp_path / f"{abandoned}.committing").write_text(str(int(time.time()) - 2 * 24 * 3600))
    multiple_of_identity(5).save(tmp_path)
    left = {name for name in os.listdir(tmp_path) if name.startswith((writing, committing, abandoned))}
    assert left == {committing, f"{committing}.committing"} and saved_value(tmp_path) == 5

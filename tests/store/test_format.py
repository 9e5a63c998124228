"""The format is a promise: stores of version 1 stay readable, and are Zarr as docs/formats.md describes it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import tlrdask as tlr
from tests.store import examples
from tests.store.examples import KINDS, TOL
from tests.support import norm
from tlrdask.description import describe
from tlrdask.store import load

FIXTURES = Path(__file__).with_name("version_1")


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_is_read(kind):
    loaded, dense = load(f"zip://::{FIXTURES / kind}.zip").compute(), examples.dense(kind)
    assert type(loaded) is {"matrix": tlr.Matrix, "ldl": tlr.LDLFactor}.get(kind, tlr.CholeskyFactor)
    assert (loaded.shape, loaded.tile_size, loaded.tol) == ((22, 22), 8, TOL)
    assert norm(examples.product(loaded) - dense) <= 10 * TOL
    if kind != "matrix":
        assert loaded.slogdet() == pytest.approx(tuple(np.linalg.slogdet(dense)), abs=1e-6)
        np.testing.assert_allclose(loaded.solve(dense), np.eye(22), atol=1e-6)


@pytest.mark.parametrize("kind", ["pivoted", "ldl"])
def test_version_1_checkpoint_resumes(kind, tmp_path):
    shutil.unpack_archive(FIXTURES / f"checkpoint_{kind}.zip", tmp_path)
    assert describe(tmp_path, verify=True)["finished_columns"] == 2
    resumed = examples.factor(kind, examples.matrix(kind), checkpoint=tmp_path)
    assert norm(examples.product(resumed) - examples.dense(kind)) <= 10 * TOL


@pytest.mark.parametrize("kind", KINDS)
def test_zarr_and_the_manual_are_enough_to_read_a_store(kind, tmp_path):
    examples.make(kind).save(tmp_path)
    root = zarr.open_group(tmp_path, mode="r")
    record = root.attrs["tlrdask"]
    generation, n, m = root[record["generation"]], record["n"], record["tile_size"]
    order = [panel["index"] for panel in record["bands"]]
    lower, signs = np.zeros((len(order) * m,) * 2), np.ones(len(order) * m)
    for position, panel in enumerate(record["bands"]):
        group, first = generation[panel["path"]], panel["index"] * m
        size = min(m, n - first)
        tile = np.zeros((size, size))
        tile[np.tril_indices(size)] = group["diagonal"][:]
        if panel.get("mixing"):
            rows, partner, signs[first : first + size] = group["pivots"][:]
            own, other = group["blocks"][:2]
            tile[rows] = tile @ (np.diag(own) + other[:, None] * np.eye(size)[partner])
        lower[first : first + size, first : first + size] = tile
        others = order[position + 1 :] if kind == "matrix" else order[:position]
        for name, counts in zip(("head", "tail"), group["counts"][:], strict=True):
            terms = np.split(group[name][:].astype(float), np.cumsum(counts), axis=1)
            for j, (u, v) in zip(others, terms, strict=False):
                if kind == "matrix":
                    lower[j * m : (j + 1) * m, first : first + m] += v.T @ u
                else:
                    lower[first : first + m, j * m : (j + 1) * m] += u.T @ v
    whole = lower + np.tril(lower, -1).T if kind == "matrix" else lower * signs @ lower.T
    permutation = generation["permutation"][:]
    expected = examples.dense(kind)[np.ix_(permutation, permutation)]
    assert norm(record["bands"][0]["unit"] * whole[:n, :n] - expected) <= 10 * TOL

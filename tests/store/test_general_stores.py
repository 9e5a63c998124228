"""Stores and checkpoints of general, complex and rectangular objects."""

import shutil

import dask
import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import tlrdask as tlr
from tests.store import examples
from tests.store import general_examples as general
from tests.store.examples import TOL
from tlrdask.cli import main
from tlrdask.description import describe

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")


def lower_half(generation, record, field):
    """As docs/formats.md describes it, with nothing but Zarr."""
    n, m = record["n"], record["tile_size"]
    lower = np.zeros((len(record[field]) * m,) * 2)
    for k, band in enumerate(record[field]):
        group, own, size = generation[band["path"]], slice(k * m, (k + 1) * m), min(m, n - k * m)
        if not record["block"]:
            tile = np.zeros((size, size))
            tile[np.tril_indices(size)] = group["diagonal"][:]
            lower[own, own][group["order"][:] if "order_crc32" in band else slice(size), :size] = tile
        is_matrix = record["kind"] == "matrix"
        for name, counts in zip(("head", "tail"), group["counts"][:], strict=True):
            terms = np.split(group[name][:].astype(float), np.cumsum(counts), axis=1)[:-1]
            for j, (u, v) in enumerate(terms, k + 1 if is_matrix else 0):
                (lower.T if is_matrix else lower)[own, j * m : (j + 1) * m] += u.T @ v
    return lower[:n, :n]


@pytest.mark.parametrize("kind", [*general.KINDS, "hermitian", "flipped"])
def test_load_and_the_manual_both_read_a_store(kind, tmp_path):
    general.make(kind).save(tmp_path)
    assert general.error(tlr.load(tmp_path), kind) <= 10 * TOL
    assert describe(tmp_path, verify=True)["shape"] == list(general.dense(kind).shape)
    assert "format version 2" in CliRunner().invoke(main, ["info", str(tmp_path)]).output
    root = zarr.open_group(tmp_path, mode="r")
    record = root.attrs["tlrdask"]
    generation = root[record["generation"]]
    lower = lower_half(generation, record, "bands")
    upper = lower_half(generation, record, "upper_bands" if record["general"] else "bands").T
    stored = record["bands"][0]["unit"] * (lower @ upper if "lu" in kind else lower + np.triu(upper, 1))
    positions = np.argsort(generation["permutation"][:])
    whole = stored[np.ix_(positions, positions)]
    if record["complex"]:
        half = record["n"] // 2
        whole = whole[:half, :half] + (-1j if record.get("flipped") else 1j) * whole[half:, :half]
    if block := record["block"]:
        whole = whole[tuple(slice(x["first"], x["first"] + x["count"]) for x in (block["rows"], block["columns"]))]
    assert np.linalg.norm(whole - general.dense(kind), 2) <= 10 * TOL


@pytest.mark.parametrize("kind", ["hermitian_cholesky", "flipped_ldl"])
def test_a_complex_symmetric_factor_is_saved_and_described(kind, tmp_path):
    general.make(kind).save(tmp_path)
    assert general.error(tlr.load(tmp_path), kind) <= 10 * TOL
    facts, (sign, logdet) = describe(tmp_path, verify=True), np.linalg.slogdet(general.dense(kind))
    assert (facts.get("phase", 0.0), facts["logdet"]) == pytest.approx((np.angle(sign), logdet), abs=1e-6)
    assert "format version 2" in CliRunner().invoke(main, ["info", str(tmp_path)]).output


def test_a_symmetric_object_stays_version_1(tmp_path):
    examples.factor("ldl", examples.matrix("ldl"), checkpoint=tmp_path / "run").save(tmp_path / "factor")
    assert [examples.record(tmp_path / name)["version"] for name in ("run", "factor")] == [1, 1]


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("lu", {"version": 1}),
        ("lu", {"general": False}),
        ("hermitian", {"complex": False}),
        ("hermitian_cholesky", {"flipped": True}),
        ("general", {"upper_bands": []}),
        ("rectangular", {"block": {"rows": {"first": 0, "count": 22}, "columns": {"first": 8, "count": 9}}}),
    ],
)
def test_a_record_that_contradicts_itself_is_refused(kind, change, tmp_path):
    general.make(kind).save(tmp_path)
    examples.rewrite(tmp_path, examples.record(tmp_path) | change)
    with pytest.raises(tlr.StoreError, match="damaged"):
        tlr.load(tmp_path)


@pytest.mark.parametrize("kind", ["lu", "complex_lu"])
def test_lu_resumes_from_a_checkpoint(kind, tmp_path, default_device):
    first = tlr.lu(general.matrix(kind), checkpoint=tmp_path).compute()
    shutil.rmtree(tmp_path / "columns-2")
    assert describe(tmp_path, verify=True)["finished_columns"] == 2
    shutil.rmtree(tmp_path / "columns-1")
    with dask.config.set({"tlrdask.shards": 2}):
        resumed = tlr.lu(general.matrix(kind).persist(), checkpoint=tmp_path).compute()
    assert general.error(resumed, kind) <= 10 * TOL
    assert resumed.slogdet() == pytest.approx(first.slogdet())
    assert describe(tmp_path, verify=True)["finished_columns"] == 3


def test_a_checkpoint_notices_a_change_above_the_diagonal(tmp_path):
    tlr.lu(general.matrix("lu"), checkpoint=tmp_path).compute()
    changed = general.dense("lu") + 1e-3 * (examples.points() < examples.points().T)
    A = tlr.from_array(changed, examples.points(), tol=TOL, tile_size=8, symmetric=False)
    for matrix in (A, A.persist()):
        with pytest.raises(tlr.StoreError, match="another matrix"):
            tlr.lu(matrix, checkpoint=tmp_path)

"""What the CUDA back end launches, waits for, copies and allocates, as the stand-in counts it."""

import dask
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import tlrdask as tlr
from benchmarks import rebatching
from benchmarks.launches import counted, launches
from tests import standin
from tlrdask.backends import get_backend
from tlrdask.backends.cuda import tables

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")


def counts_for(tiles):
    points = tlr.problems.grid(tiles * 2, 16)
    with standin.installed():
        A, building = counted(
            lambda: tlr.from_kernel(tlr.kernels.Exponential(0.5), points, tol=1e-7, tile_size=32, device="cuda")
        )
        F, factoring = counted(lambda: tlr.cholesky(A))
        _, solving = counted(lambda: F.solve(np.ones(len(points))))

        return {"build": building, "factor": factoring, "solve": solving, "nbytes": F.nbytes.compute()}


@pytest.fixture(scope="module")
def counts():
    return {tiles: counts_for(tiles) for tiles in (8, 32)}


@pytest.mark.parametrize("tiles", [8, 32])
def test_a_column_takes_few_launches_and_waits_however_many_tiles_it_has(counts, tiles):
    factoring = counts[tiles]["factor"]
    assert launches(factoring) <= 150 * tiles and factoring["syncs"] <= 8 * tiles
    assert not factoring["unchecked_statuses"]


def test_tiles_stay_on_the_device(counts):
    found = counts[32]
    # Pivots and a weight come back for each sample, and not its two vectors of 32.
    assert found["factor"]["downloaded_bytes"] <= found["nbytes"] / 2
    assert found["solve"]["syncs"] == 2
    assert found["solve"]["downloaded_bytes"] <= 8 * 32 * 32 + 1
    # CuPy copies the diagonal tile for cuSOLVER, and the column's v for cuBLAS.
    assert found["factor"]["hidden_bytes"] <= found["nbytes"] * 1.5


@pytest.fixture(scope="module")
def tight():
    """Poor guesses, and a workspace for a third of a column."""
    with standin.installed(), dask.config.set(scheduler="sync"):
        A = tlr.problems.fractional_diffusion(9, tol=1e-2, tile_size=64, device="cuda").persist()
        return [rebatching.measure(A, 600_000, rebatch, tol=1e-5) for rebatch in (False, True)]


def test_memory_is_bounded_by_the_workspace(tight):
    assert all(0.3 < found["peak / workspace"] <= 1 for found in tight)


def test_rebatching_saves_batches_and_launches(tight):
    fixed, rebatched = tight
    assert rebatched["batches"] < fixed["batches"] and rebatched["launches"] < fixed["launches"]
    assert rebatched["useful %"] > fixed["useful %"]


@pytest.mark.parametrize("threads", [1, 8])
def test_construction_and_sums_fit_the_free_memory_on_any_number_of_threads(monkeypatch, threads):
    def workspace_of(lazy):
        memory.peak = memory.used
        return lazy.persist(), memory.peak - memory.used

    memory, free = standin.DEVICE.memory, 2**21
    monkeypatch.setattr(standin.DEVICE, "free_bytes", free)
    with standin.installed(), dask.config.set(num_workers=threads):
        get_backend("cuda")
        A, building = workspace_of(
            tlr.problems.covariance(tlr.problems.ball(640), tol=1e-4, tile_size=64, device="cuda")
        )
        _, adding = workspace_of(A + A)
    assert 0 < building <= free / 2 and 0 < adding <= free / 2


@given(st.lists(st.tuples(*[st.integers(1, 300)] * 2, st.integers(0, 9000)), min_size=1, max_size=5))
@example([(128, 128, 4096)])
def test_deep_products_fill_the_device_and_their_partial_sums_fit(shapes):
    table, resident = np.zeros((9, len(shapes)), np.int64), 216
    table[:3] = np.transpose(shapes)
    records, blocks = tables.products(table, False, resident)
    ranges, lengths = records["ranges"], -(-records["depth"] // records["ranges"])
    assert (ranges == 1).all() or blocks < 2 * resident
    assert ((ranges - 1) * lengths < np.maximum(records["depth"], 1)).all()
    assert 2 * blocks >= resident or ((lengths <= 128) | (ranges == 32)).all()

"""How often the CUDA back end launches, waits and copies, as the stand-in counts it."""

from collections import Counter, defaultdict

import dask
import numpy as np
import pytest

import tlrdask as tlr
from tests import standin
from tests.standin import DEVICE
from tlrdask.backends import get_backend
from tlrdask.graph.tasks import Run

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")


@pytest.fixture
def cuda():
    with standin.installed():
        yield get_backend("cuda")


def factorization(tiles):
    """The counts of building and of factoring, those of each column's step, and the results."""
    columns = defaultdict(Counter)

    def counted(task, inputs_at):
        def run(*arguments):
            with DEVICE.counting() as found:
                result = task(*arguments)
            columns[arguments[inputs_at][2].index].update(found)
            return result

        return run

    settings = {"scheduler": "sync", "tlrdask.shards": 1, "tlrdask.lookahead": False, "tlrdask.fuse": True}
    with standin.installed(), dask.config.set(settings), pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "stage", counted(Run.stage, 3))
        patch.setattr(Run, "finish", counted(Run.finish, 2))
        points = tlr.problems.grid(tiles * 2, 16)
        with DEVICE.counting() as building:
            A = tlr.from_kernel(tlr.kernels.Exponential(0.5), points, tol=1e-7, tile_size=32, device="cuda").persist()
        with DEVICE.counting() as factoring:
            F = tlr.cholesky(A).persist()
        with DEVICE.counting() as solving:
            F.solve(np.ones(len(points))).compute()
        phases = {"build": building, "factor": factoring, "solve": solving}
        return phases | {"columns": columns, "report": F.report, "terms": np.tril(F.ranks.compute(), -1).sum()}


@pytest.fixture(scope="module")
def counts():
    return {tiles: factorization(tiles) for tiles in (6, 24)}


def test_launches_in_a_column_grow_with_the_tile_rows_and_not_with_their_square(counts):
    # The middle column has 5.5 times the tiles, and 22 times the pairs of tiles to multiply.
    small, large = (counts[tiles]["columns"][tiles // 2]["launches"] for tiles in (6, 24))
    assert large <= 5.5 * small
    assert large <= 150 * 11


def test_synchronizations_follow_batches_and_not_tiles(counts):
    found = counts[24]
    # Besides a read for each batch, a column has one to recompress, one to store, and three for its diagonal tile.
    assert found["factor"]["syncs"] <= found["report"].batches + 5 * 24
    assert found["report"].batches <= 3 * 24
    assert max(column["syncs"] for column in found["columns"].values()) <= 5
    assert found["build"]["syncs"] <= 6 * 24


def test_tiles_stay_on_the_device(counts):
    found = counts[24]
    # Eigenvalues and a weight come back for each term, and not its two vectors of 32.
    assert found["factor"]["downloaded_bytes"] <= 8 * 8 * found["terms"]
    assert found["solve"]["syncs"] == 2
    assert found["solve"]["downloaded_bytes"] <= 8 * 24 * 32 + 1


def test_orthogonalization_costs_the_same_for_any_number_of_tiles(cuda):
    rng, found = np.random.default_rng(0), []
    for tiles in (12, 60):
        samples = [cuda.asarray(rng.standard_normal((9 + t % 8, 24))) for t in range(tiles)]
        with DEVICE.counting() as extending:
            bases, _ = cuda.extend([tile[:0] for tile in samples], samples, np.full(tiles, 1e-9))
        with DEVICE.counting() as truncating:
            cuda.truncate(bases, samples, np.full(25, 1e-9))
        assert extending["syncs"] == truncating["syncs"] == 1
        found.append((extending + truncating)["launches"])
    assert found[0] == found[1]


def test_padding_is_bounded_and_a_product_is_one_call_a_bucket(cuda):
    ranks = np.array([200] + [2] * 300 + [17] * 40)
    terms = cuda.asarray(np.ones((ranks.sum(), 4)))
    cores = cuda.cores(terms, ranks, terms, ranks)
    assert cores.nbytes == 8 * ranks @ ranks
    with DEVICE.counting() as product:
        cores.add_product(terms.copy(), terms)
    assert product == Counter(launches=6 + 3)


def test_a_failed_batched_cholesky_is_noticed(cuda, monkeypatch):
    cholesky = cuda.xp.linalg.cholesky
    monkeypatch.setattr(cuda.xp.linalg, "cholesky", lambda gram: cholesky(-gram))
    samples = cuda.asarray(np.eye(3, 5))
    with pytest.raises(np.linalg.LinAlgError, match="Cholesky failed"):
        cuda.extend([samples[:0]], [samples], np.array([1e-9]))

"""LU, against LAPACK."""

import dask
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import tlrdask as tlr
from docs.pictures import follow
from tests.general.problems import KERNELS, POINTS, TILE, TOL, N, dense, error, matrix
from tests.support import exponential
from tlrdask.cluster.listening import listening
from tlrdask.monitor.history import History

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
kinds = pytest.mark.parametrize("kind", KERNELS)
B = np.linalg.qr(np.random.default_rng(0).standard_normal((N, 2)))[0]


@kinds
def test_solves_and_determinants(kind, default_device):
    a, lazy = dense(kind), tlr.lu(matrix(kind)).persist()
    bound = 10 * TOL * np.linalg.norm(np.linalg.inv(a), 2) ** 2
    assert error(lazy, a) <= 10 * TOL
    for F in (lazy, lazy.compute()):
        for trans, expected in (("N", a), ("T", a.T), ("H", a.conj().T)):
            assert error(F.solve(B * (1 + 1j), trans=trans), np.linalg.solve(expected, B * (1 + 1j))) <= bound
        assert dask.compute(*F.slogdet()) == pytest.approx(tuple(np.linalg.slogdet(a)), abs=1e-5)


@given(st.integers(1, 40), st.integers(2, 12), st.booleans(), st.integers(-30, 30), st.integers(0, 99))
def test_any_size_and_scale_with_pivoting(n, tile_size, is_complex, exponent, seed):
    """The large entries lie anywhere in the diagonal tiles, so rows must be exchanged."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if is_complex else 0)
    rows = np.concatenate([rng.permutation(np.arange(n)[at : at + tile_size]) for at in range(0, n, tile_size)])
    a[rows, np.arange(n)] += 4 * n * rng.choice([-1, 1], n)
    a *= 10.0**exponent
    F = tlr.lu(tlr.from_array(a, tile_size=tile_size, symmetric=False)).compute(scheduler="sync")
    assert error(F, a) <= 10 * F.tol
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(a)), abs=1e-5)


@pytest.mark.parametrize(
    "settings", [{"shards": 2, "stride": 2}, {"shards": 3, "fuse": False}, {"shards": 2, "lookahead": False}]
)
def test_any_graph(settings):
    with dask.config.set({f"tlrdask.{name}": value for name, value in settings.items()}):
        assert error(tlr.lu(matrix("real", tile_size=22)).compute(), dense("real")) <= 10 * TOL


@pytest.mark.parametrize("is_kept", [False, True])
def test_on_a_cluster(client, is_kept):
    A = matrix("complex", tile_size=25)
    F = tlr.lu(A.persist() if is_kept else A).persist()
    assert error(F, dense("complex")) <= 10 * TOL


def test_a_symmetric_matrix_costs_twice_its_cholesky_factor():
    A = tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=TOL, tile_size=TILE)
    F, G = dask.compute(tlr.lu(A), tlr.cholesky(A))
    assert error(F, exponential(POINTS)) <= 10 * TOL
    assert F.logdet() == pytest.approx(G.logdet(), abs=1e-4)
    assert F.nbytes <= 2.2 * G.nbytes


@kinds
def test_a_loose_factor_is_measured_and_preconditions_gmres(kind):
    a, A = dense(kind), matrix(kind).compute()
    F = tlr.lu(A, tol=1e-2).compute()
    assert tlr.backward_error(A, F) == pytest.approx(error(F, a), rel=0.05)
    assert tlr.true_error(matrix(kind), F) == pytest.approx(error(F, a), rel=0.3)
    assert tlr.true_error(A, entries=lambda i, j: a[np.ix_(i, j)]) <= 5 * TOL
    steps, inverse = [], F.aslinearoperator()
    options = {"M": inverse, "rtol": 1e-10, "callback": steps.append, "callback_type": "pr_norm"}
    x, _ = scipy.sparse.linalg.gmres(A.aslinearoperator(), B[:, 0], **options)
    assert len(steps) <= 8
    assert error(a @ x, B[:, 0]) <= 10 * TOL
    assert error(inverse @ (1j * B), 1j * (inverse @ B)) <= 1e-14
    assert error(B.T @ (inverse.H @ B), (B.T @ (inverse @ B)).conj().T) <= 1e-14


def test_numpy_takes_lu_for_a_general_matrix():
    a = dense("real")
    assert error(a @ np.linalg.solve(matrix("real").compute(), B), B) <= 100 * TOL


def exchange(size):
    """It would need pivoting between its two tiles."""
    return np.kron([[size, 1.0], [2.0, 1.0]], np.eye(4)) + 0.1 * np.kron([[0, 1], [1, 0]], np.tri(4))


@pytest.mark.parametrize(("size", "message"), [(0.0, "tile 0 of 2 is singular"), (1e-13, "LU is unstable")])
def test_pivoting_between_tiles_is_refused(size, message):
    A = tlr.from_array(exchange(size), tol=1e-10, tile_size=4, symmetric=False)
    with pytest.raises(np.linalg.LinAlgError, match=f"{message}.*no pivoting between tiles"):
        tlr.lu(A).compute()


def test_growth_is_reported():
    A = tlr.from_array(exchange(1e-7), tol=1e-10, tile_size=4, symmetric=False)
    with pytest.warns(tlr.AccuracyWarning, match="LU met a growth"):
        assert tlr.lu(A).compute().report.growth > 1e6


def test_the_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("general.md")
    assert (tmp_path / "lu.zarr").exists()


def test_the_monitor_counts_both_triangles():
    history = History()
    with listening(history.hear):
        F = tlr.lu(matrix("real")).compute()
    (record,) = history.records.values()
    assert record.nbytes == pytest.approx(F.nbytes, rel=0.02)

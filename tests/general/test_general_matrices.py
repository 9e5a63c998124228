"""General, complex and rectangular matrices, against dense algebra."""

import dask
import dask.array as da
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import tlrdask as tlr
from tests.general.problems import COLUMNS, KERNELS, POINTS, TILE, TOL, N, dense, drift, error, matrix, rectangle
from tests.support import exponential, random_points

pytestmark = pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning")
kinds = pytest.mark.parametrize("kind", KERNELS)
RNG = np.random.default_rng(0)


def symmetric():
    return tlr.from_kernel(tlr.kernels.Exponential(0.2), POINTS, tol=TOL, tile_size=TILE)


@kinds
@pytest.mark.parametrize("origin", ["array", "dask", "function"])
def test_every_constructor(kind, origin):
    a, options = dense(kind), {"points": POINTS, "tol": TOL, "tile_size": TILE, "symmetric": False}
    if origin == "function":
        A = tlr.from_function(lambda i, j: a[np.ix_(i, j)], N, **options)
    else:
        A = tlr.from_array(a if origin == "array" else da.from_array(a, 80), **options)
    assert (A.shape, A.dtype, A.tile_size) == ((N, N), a.dtype, TILE)
    assert error(A.compute(), a) <= 5 * TOL


@kinds
def test_products_from_either_side(kind, default_device):
    a, lazy = dense(kind), matrix(kind).persist()
    x = np.linalg.qr(RNG.standard_normal((N, 3)) + 1j * RNG.standard_normal((N, 3)))[0]
    for A in (lazy, lazy.compute()):
        assert error(A @ x, a @ x) <= 5 * TOL
        assert error(x.T @ A, x.T @ a) <= 5 * TOL
        assert error(A.T @ x.real, a.T @ x.real) <= 5 * TOL
        assert error(A.rmatvec(x), a.conj().T @ x) <= 5 * TOL
        assert error(A.diagonal(), a.diagonal()) <= 1e-14


@kinds
def test_entries_ranks_and_sums(kind):
    a, A = dense(kind), matrix(kind).compute()
    assert error(A[3:90, ::7], a[3:90, ::7]) <= 5 * TOL
    assert error(A.to_dask_array(), a) <= 5 * TOL
    assert sorted(A.permutation) == list(range(N))
    assert A.ranks.diagonal().tolist() == [40, 40, 40, 30]
    np.testing.assert_array_equal(A.T.ranks, A.ranks.T)
    shift = np.arange(N) / N
    assert error((2 * A - A.T + 0 * A).add_diagonal(shift), 2 * a - a.T + np.diag(shift)) <= 15 * TOL
    assert "150 x 150, general" in repr(A)


def test_the_two_triangles_have_their_own_ranks():
    A = tlr.from_array(np.tril(dense("real")), tol=TOL, tile_size=TILE, symmetric=False).compute()
    assert not np.triu(A.ranks, 1).any()
    assert A.ranks[np.tril_indices(4, -1)].all()
    np.testing.assert_array_equal(A.plot_ranks().axes[0].images[0].get_array()[0, 1:], 0.5)


def test_a_symmetric_matrix_joins_a_general_one():
    a, s, A, S = dense("real"), exponential(POINTS), matrix("real").compute(), symmetric().compute()
    assert error(S - A, s - a) <= 10 * TOL
    assert tlr.trace(A, S) == pytest.approx(np.trace(a @ s), abs=1e-4)
    assert tlr.trace(A, A) == pytest.approx(np.trace(a @ a), abs=1e-4)


@kinds
@pytest.mark.parametrize("points", [(POINTS, COLUMNS), (COLUMNS[:3], POINTS)], ids=["tall", "wide"])
def test_a_rectangular_matrix(kind, points, default_device):
    lazy, b = rectangle(kind, *points)
    B = lazy.compute()
    assert (B.shape, B.T.shape) == (b.shape, b.T.shape)
    assert B.ranks.shape == tuple(-(-size // TILE) for size in b.shape)
    assert sorted(B.permutation) == list(range(len(b)))
    assert error(B, b) <= 5 * TOL
    assert error(np.eye(len(b)) @ lazy, b) <= 5 * TOL
    assert error(B.T[:2], b.T[:2]) <= 5 * TOL
    assert error((3 * B - B + 0 * B).T, 2 * b.T) <= 20 * TOL


def test_a_rectangular_matrix_of_a_built_in_kernel_is_small():
    rows, columns, kernel = random_points(700), random_points(300, seed=1) + 2.0, tlr.kernels.Exponential(1.0)
    B = tlr.from_kernel(kernel, rows, columns=columns).compute()
    assert error(B, kernel(rows, columns)) <= 5 * B.tol
    assert B.nbytes < 8 * 700 * 300 / 4


def test_a_singular_kernel_is_called_only_between_rows_and_columns():
    B = tlr.from_kernel(lambda x, y: 1 / cdist(x, y), POINTS, columns=COLUMNS + 1, tile_size=TILE).compute()
    assert error(B, 1 / cdist(POINTS, COLUMNS + 1)) <= 5 * B.tol


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_singular_kernel_is_given_its_diagonal(is_symmetric):
    own = 300.0 + np.arange(N)
    options = {"tol": TOL, "tile_size": TILE, "symmetric": is_symmetric}
    A = tlr.from_kernel(lambda x, y: 1 / cdist(x, y), POINTS, 2.0, diagonal=own, **options)
    a = 1 / (cdist(POINTS, POINTS) + np.eye(N))
    np.fill_diagonal(a, own + 2.0)
    assert error((tlr.ldl if is_symmetric else tlr.lu)(A).compute(), a) <= 10 * TOL


@kinds
def test_distant_tiles_are_sampled(kind):
    """Real and imaginary parts that have little in common, so that probes of one alone would not do."""

    def kernel(x, y):
        r = cdist(x, y)
        return (1 + y[:, 0]) / (1 + r) + (0.0 if kind == "real" else 1j * np.cos(2 * r) * x[:, :1])

    points, m = random_points(640, 1) * 8, 128 if kind == "real" else 64
    A = tlr.from_kernel(kernel, points, tol=1e-8, tile_size=m, symmetric=False).compute()
    assert A._summary().work.counts["sampled_tiles"] >= 6
    assert error(A, kernel(points, points)) <= 5e-8


@kinds
def test_the_product_of_two_matrices(kind, default_device):
    a, A = dense(kind), matrix(kind).persist()
    C = (A @ A.T.add_diagonal(1.0)).compute()
    assert TOL < C.tol < 100 * TOL
    assert error(C, a @ (a.T + np.eye(N))) <= 5 * C.tol


def test_a_product_of_matrices_in_memory_takes_parts_from_many_groups():
    C = (matrix("real").compute() @ symmetric().compute()).compute()
    assert error(C, dense("real") @ exponential(POINTS)) <= 5 * C.tol


def test_a_product_on_a_cluster_can_be_factored(client):
    with dask.config.set({"tlrdask.shards": 2}):
        F = tlr.lu(symmetric() @ matrix("real")).compute()
    assert error(F, exponential(POINTS) @ dense("real")) <= 10 * F.tol


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: tlr.from_array(dense("real")), ValueError, "symmetric=False.*area"),
        (lambda: tlr.from_array(dense("complex")), ValueError, "symmetric=False"),
        (lambda: tlr.from_kernel(KERNELS["complex"], POINTS).compute(), ValueError, "symmetric=False"),
        (lambda: tlr.from_array(dense("real") * np.nan, symmetric=False), ValueError, "NaN"),
        (lambda: tlr.from_array(np.eye(2), symmetric="no"), TypeError, "True or False"),
        (lambda: tlr.from_kernel(drift, POINTS, diagonal=[1.0, 2.0]), ValueError, "one for each of the 150"),
        (lambda: tlr.from_kernel(drift, POINTS, 1.0, columns=COLUMNS), ValueError, "no diagonal"),
        (lambda: tlr.from_kernel(drift, POINTS, columns=COLUMNS[:, 0]), ValueError, r"shape \(m, 2\)"),
        (lambda: tlr.cholesky(matrix("real")), ValueError, "use lu"),
        (lambda: tlr.estimate(matrix("real")), ValueError, "real symmetric"),
        (lambda: tlr.lu(rectangle("real")[0]), ValueError, "columns="),
        (lambda: rectangle("real")[0].diagonal(), ValueError, "columns="),
        (lambda: rectangle("real")[0] @ np.ones(N), ValueError, "70 entries"),
        (lambda: matrix("real") @ rectangle("real")[0], ValueError, "columns="),
        (lambda: matrix("real") + matrix("complex"), TypeError, "real and the other complex"),
        (lambda: matrix("real") @ matrix("real", tile_size=50), ValueError, "different tiles"),
        (lambda: tlr.trace(matrix("complex"), matrix("complex")), TypeError, "real matrices"),
        (lambda: tlr.cg(matrix("complex"), np.ones(N)), TypeError, "gmres"),
        (lambda: tlr.lu(matrix("real")).inverse(), NotImplementedError, "solve"),
        (lambda: tlr.lu(matrix("real")).solve(np.ones(N), trans="C"), ValueError, "trans"),
    ],
)
def test_refusals(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_complex_entries_after_a_real_one_are_not_dropped():
    A = tlr.from_function(lambda i, j: np.ones((len(i), len(j))) * (1j if len(i) > 1 else 1), 9, symmetric=False)
    with pytest.raises(TypeError, match="complex array for every block"):
        A.compute()

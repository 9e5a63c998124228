"""Seeds, precision, definiteness, pivoting and LDLᵀ, on threads."""

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sklearn

import tlrdask as tlr
from tests.support import exponential, factor_error, random_points

pytestmark = [
    pytest.mark.usefixtures("default_device"),
    pytest.mark.filterwarnings("error::tlrdask.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore::tlrdask.CompressionWarning"),
]
POINTS = random_points(900)


@pytest.fixture
def ball(default_device):
    """Compressed far more loosely than it is factored, so that its ranks are poor guesses and ARA takes rounds."""
    return tlr.problems.covariance(tlr.problems.ball(1000), nugget=0.5, tol=1e-1, tile_size=128).persist()


def factor_with(A, seed=0, **config):
    with dask.config.set({f"tlrdask.{name}": value for name, value in config.items()}):
        return tlr.cholesky(A, tol=1e-4, seed=seed).compute()


def test_a_seed_gives_the_same_bits(ball):
    first, again, other = (factor_with(ball, seed).solve(np.ones(1000)) for seed in (3, 3, 4))
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize(
    "config", [{"workspace": 1}, {"workspace": "1 MB", "rebatch": False}, {"shards": 5}, {"lookahead": False}]
)
def test_batching_changes_only_rounding(ball, config):
    plain, other = factor_with(ball, precision="double"), factor_with(ball, precision="double", **config)
    np.testing.assert_array_equal(other.ranks, plain.ranks)
    assert factor_error(other, plain.apply(np.eye(1000))) <= 1e-3 * plain.tol
    assert (other.report.rounds, other.report.rebatched_tiles) == (plain.report.rounds, plain.report.rebatched_tiles)
    assert plain.report.rebatched_tiles > 0


def test_mixed_precision_saves_memory_and_not_accuracy():
    def factor(precision):
        with dask.config.set({"tlrdask.precision": precision}):
            return tlr.cholesky(tlr.from_array(exponential(POINTS), POINTS, tol=1e-6, tile_size=64)).compute()

    mixed, double = factor("mixed"), factor("double")
    assert factor_error(mixed, exponential(POINTS)) <= 1.25 * factor_error(double, exponential(POINTS))
    assert mixed.nbytes < 0.7 * double.nbytes


def test_mixed_precision_holds_when_rows_differ_in_scale():
    scales = 10.0 ** (6 * POINTS[:, 0] - 3)
    dense = scales[:, None] * (exponential(POINTS) + np.eye(900)) * scales
    assert factor_error(tlr.cholesky(tlr.from_array(dense, POINTS, tol=1e-7, tile_size=100)), dense) <= 1e-6


@pytest.mark.parametrize(
    ("nu", "points"),
    [(np.inf, POINTS), (2.5, POINTS), (0.5, np.repeat(POINTS[:300], 3, axis=0))],
    ids=["gaussian", "matern52", "repeated"],
)
def test_the_automatic_shift_factors_semidefinite_matrices(nu, points):
    A = tlr.from_kernel(tlr.kernels.Matern(nu, 0.5), points, tol=1e-5, tile_size=64).persist()
    dense = sklearn.Matern(0.5, nu=nu)(points)
    with pytest.raises((tlr.NotPositiveDefiniteError, tlr.AccuracyWarning), match="shift='auto'"):
        tlr.cholesky(A).compute()
    for pivot, compensate in [(None, False), (None, True), ("frobenius", False), ("spectral", True)]:
        F = tlr.cholesky(A, pivot=pivot, shift="auto", compensate=compensate).compute()
        assert factor_error(F, dense) <= min(50 * A.tol, F.report.perturbation + 10 * A.tol)


def test_the_error_does_not_grow_with_the_tiles():
    """Each of the 140 tiles in a row is one term of 0.08 tol, the same. Dropping them would leave 11 tol."""
    dense = np.eye(280) + 0.08 * 1e-4 / 2
    F = tlr.cholesky(tlr.from_array(dense, tol=1e-4, tile_size=2)).compute(scheduler="synchronous")
    assert factor_error(F, dense) <= 10 * F.tol


def test_a_shift_is_added_to_the_diagonal():
    F = tlr.cholesky(tlr.from_array(exponential(POINTS), POINTS), shift=0.5).compute()
    assert F.logdet() == pytest.approx(np.linalg.slogdet(exponential(POINTS) + 0.5 * np.eye(900))[1])
    assert F.report.shift == F.report.perturbation == 0.5


def test_compensation_prevents_a_breakdown():
    A = tlr.from_kernel(tlr.kernels.Matern(2.5, 0.2), POINTS, nugget=2e-3, tol=1e-9, tile_size=64).persist()
    with pytest.raises((tlr.NotPositiveDefiniteError, tlr.AccuracyWarning), match="not positive definite"):
        tlr.cholesky(A, tol=1e-2).compute()
    report = tlr.cholesky(A, tol=1e-2, compensate=True).compute().report
    assert report.compensation > 0 and not report.repairs


def test_a_large_deficit_is_not_repaired():
    dense = exponential(POINTS)
    dense[0, 0] = -1e-3
    with pytest.raises(tlr.NotPositiveDefiniteError, match=r"diagonal tile \d+ of 4 has an eigenvalue of -"):
        tlr.cholesky(tlr.from_array(dense, POINTS, tile_size=256)).compute()


@pytest.mark.parametrize("pivot", ["frobenius", "spectral"])
def test_pivoting_takes_the_largest_updated_tile(pivot):
    x = np.linspace(0, 1, 230)[:, None]
    scales = np.repeat([1.0, 3.0, 2.5, 1.5, 9.0], 50)[:230]
    schur = dense = scales[:, None] * exponential(x, 1.0) * scales
    F = tlr.cholesky(tlr.from_array(dense, tile_size=50), pivot=pivot).compute()
    tiles, expected = np.split(np.arange(230), [50, 100, 150, 200]), []
    while tiles:
        norms = [np.linalg.norm(schur[np.ix_(t, t)], 2 if pivot == "spectral" else None) for t in tiles]
        expected.append(chosen := tiles.pop(np.argmax(norms)))
        schur = schur - schur[:, chosen] @ np.linalg.solve(schur[np.ix_(chosen, chosen)], schur[chosen])
    np.testing.assert_array_equal(F.permutation, np.concatenate(expected))
    assert len(expected[0]) == 30 and factor_error(F, dense) <= 10 * F.tol


@given(st.integers(1, 40), st.integers(2, 20), st.booleans())
def test_ldl_of_random_indefinite_matrices(half, half_tile, zero_diagonal):
    rng = np.random.default_rng(half)
    dense = rng.standard_normal((2 * half, 2 * half))
    dense = dense + dense.T + np.kron(np.eye(half), [[0, 30], [30, 0]])
    np.fill_diagonal(dense, 0 if zero_diagonal else dense.diagonal())
    F, b = tlr.ldl(tlr.from_array(dense, tol=1e-10, tile_size=2 * half_tile)).compute(), rng.random(2 * half)
    values = np.linalg.eigvalsh(dense)
    assert F.inertia() == ((values > 0).sum(), (values < 0).sum(), 0)
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(dense)))
    np.testing.assert_allclose(F.solve(b), np.linalg.solve(dense, b), atol=1e-9)
    assert factor_error(F, dense) <= 1e-9


@pytest.mark.cpu_only
def test_ldl_of_a_distance_matrix():
    points = random_points(4000, 3)
    A = tlr.from_kernel(cdist, points).compute()
    F = tlr.ldl(A).compute()
    assert F.inertia() == (1, 3999, 0)
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(cdist(points, points))), abs=1e-4)
    with pytest.raises(np.linalg.LinAlgError, match="use slogdet"):
        F.logdet()
    with pytest.raises(tlr.NotPositiveDefiniteError):
        tlr.cholesky(A).compute()


@pytest.mark.parametrize(("size", "message"), [(0.0, "tile 0 of 2 is singular"), (1e-13, "unstable.*growth")])
def test_ldl_says_when_it_would_need_pivoting_between_tiles(size, message):
    saddle = np.kron([[size, 1], [1, 1]], np.eye(8))
    with pytest.raises(np.linalg.LinAlgError, match=message):
        tlr.ldl(tlr.from_array(saddle, tile_size=8)).compute()


def test_a_saddle_point_matrix_with_a_tiny_last_block_has_no_large_growth():
    constraints = np.random.default_rng(0).standard_normal((200, 5))
    dense = np.block([[exponential(POINTS[:200]) + np.eye(200), constraints], [constraints.T, -1e-12 * np.eye(5)]])
    F = tlr.ldl(tlr.from_array(dense, tile_size=100)).compute()
    assert F.inertia() == (200, 5, 0) and F.report.growth < 100 and factor_error(F, dense) <= 10 * F.tol


def test_ldl_of_a_singular_matrix_counts_its_zeros_and_refuses_to_solve():
    with pytest.warns(tlr.AccuracyWarning, match="singular"):
        F = tlr.ldl(tlr.from_array(np.diag([2.0, -1, 3, 0]), tile_size=2)).compute()
    assert F.inertia() == (2, 1, 1) and F.slogdet() == (0, -np.inf)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        F.solve(np.ones(4))

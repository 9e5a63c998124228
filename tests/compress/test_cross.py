"""Sampled construction on the inputs that break cross approximation."""

import dask
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import tlrdask as tlr
from tests.standin.places import place, running_on
from tests.support import random_points
from tlrdask.backends import to_host
from tlrdask.compress.column import CompressSpec, compress_column, compress_diagonal, compress_part, join_column
from tlrdask.compress.ordering import kd_order
from tlrdask.compress.sources import KernelSource
from tlrdask.kernels import Exponential, Gaussian, Kernel, Matern
from tlrdask.tiles.layout import Layout

TOL = 1e-5
SQUARE = random_points(2048)
STRAYS = np.vstack([SQUARE[:2040] * [1, 0.1], random_points(8, seed=1) * 3])
CLUMPS = (SQUARE[:8, None] + 0.02 * np.random.default_rng(2).standard_normal((8, 256, 2))).reshape(-1, 2)


def wendland(radius):
    return lambda x, y: np.maximum(1 - (r := cdist(x, y) / radius), 0) ** 4 * (4 * r + 1)


def on_a_torus(x, y):
    gaps = np.abs(x[:, None] - y)
    return np.exp(-np.linalg.norm(np.minimum(gaps, 1 - gaps), axis=2) / 0.01) + Exponential(0.5)(x, y)


def with_a_ring(x, y):
    return Exponential(0.5)(x, y) + np.exp(-(((cdist(x, y) - 0.8) / 0.002) ** 2))


class Waves(Kernel):
    def __call__(self, x, y):
        return np.cos(10 * (x[:, :1] - y[:, 0]))


CASES = {
    "smooth": (Matern(1.5, 0.3), SQUARE),
    "short range": (Gaussian(0.01), SQUARE),
    "long and short range": (Exponential(1.0) + Exponential(0.015), SQUARE),
    "hidden thin term": (Exponential(0.5) + Gaussian((1e3, 1e-5)), SQUARE),
    "subclass in a sum": (Waves() + Exponential(0.1), SQUARE),
    "anisotropic": (Exponential((0.003, 1.0)), SQUARE),
    "compact support": (wendland(0.3), SQUARE),
    "small compact support": (wendland(0.02), SQUARE),
    "kinked support": (lambda x, y: np.maximum(1 - cdist(x, y) / 0.88, 0), SQUARE),
    "stray points": (Exponential(0.1), STRAYS),
    "clumps": (wendland(0.25), CLUMPS),
    "repeated points": (Exponential(0.2), np.repeat(SQUARE[:64], 32, axis=0)),
    "periodic": (on_a_torus, SQUARE),
    "ring": (with_a_ring, SQUARE),
    "oscillating": (lambda x, y: np.cos(40 * cdist(x, y)), SQUARE),
}


def worst_tile_error(A, dense):
    order, m = A.permutation, A.tile_size
    error = (A.to_dask_array().compute() - dense)[np.ix_(order, order)]
    tiles = [error[i : i + m, j : j + m] for i in range(0, len(order), m) for j in range(0, i, m)]
    return max(np.linalg.norm(tile, 2) if np.linalg.norm(tile) > A.tol else np.linalg.norm(tile) for tile in tiles)


@pytest.mark.parametrize("case", CASES)
def test_every_tile_is_within_tol(case):
    kernel, points = CASES[case]
    A = tlr.from_kernel(kernel, points, tol=TOL, tile_size=128)
    assert worst_tile_error(A, kernel(points, points)) <= TOL


def test_entries_by_index_are_not_sampled():
    dense = Exponential(0.3)(SQUARE, SQUARE)
    dense[5, 1000] = dense[1000, 5] = 7.0
    A = tlr.from_function(lambda i, j: dense[np.ix_(i, j)], len(dense), SQUARE, tol=TOL, tile_size=128)
    assert worst_tile_error(A, dense) <= TOL


@pytest.mark.parametrize(("construction", "least", "most"), [("auto", 0, 0.4), ("whole", 1, 1.1)])
def test_how_many_entries_are_evaluated(construction, least, most, monkeypatch):
    sizes, checked, blocks = [], [], KernelSource.blocks

    def counting_checks(source, backend, rows, columns, scale):
        checked.append(rows.counts @ columns.counts)
        return blocks(source, backend, rows, columns, scale)

    monkeypatch.setattr(KernelSource, "blocks", counting_checks)

    def counting(x, y):
        sizes.append(len(x) * len(y))
        return Exponential(0.1)(x, y)

    with dask.config.set({"tlrdask.construction": construction}):
        tlr.from_kernel(counting, tlr.problems.grid(128, 128), tol=1e-3, tile_size=256).compute()
    assert least <= (sum(sizes) - sum(checked)) / (128**4 / 2) <= most
    assert sum(checked) / (128**4 / 2) <= 0.15


def source_and_spec(kernel, points, tol, tile_size, device="cpu"):
    layout = Layout(len(points), tile_size)
    source = KernelSource(layout, kernel, points[kd_order(points, tile_size)], np.zeros(len(points)))
    return source, CompressSpec(layout, device, tol, True, True, 2**26).for_source(source)


def dense_tiles(panel):
    tiles = map(panel.low_rank.tile, range(len(panel.tiles)))
    return np.array([panel.unit * to_host(u).T @ to_host(v) for u, v in tiles])


def assert_column_is_within_tol(source, panel):
    m, points = source.layout.tile_size, source.points
    exact = source.kernel(points[source.layout.span(panel.index)], points[(panel.index + 1) * m :])
    exact = np.pad(exact, ((0, 0), (0, -len(points) % m))).reshape(m, -1, m).transpose(1, 0, 2)
    assert np.linalg.norm(dense_tiles(panel) - exact, 2, axis=(1, 2)).max() <= panel.tol


def on_lines(n, seed):
    points = random_points(n, seed=seed)
    return np.column_stack([np.round(20 * points[:, 0]) / 20, points[:, 1]])


@pytest.mark.parametrize(
    ("kernel", "points", "tol"),
    [
        pytest.param(Exponential(0.3), random_points(600, 3)[np.arange(4000) ** 2 % 599], 1e-9, id="repeats"),
        pytest.param(Matern(0.2, 0.2), random_points(4000), 1e-7, id="rough borders"),
        pytest.param(Matern(1.0, 0.5), on_lines(4000, 0), 3e-11, id="terms that cancel"),
        pytest.param(Exponential((0.05, 1.0)), random_points(4000), 1e-6, id="anisotropic"),
    ],
)
def test_touching_clusters_are_sampled_within_tol(kernel, points, tol):
    source, spec = source_and_spec(kernel, points, tol, 256)
    for index in (0, 5, 9):
        panel = compress_column(source, spec, index)
        assert_column_is_within_tol(source, panel)
        assert panel.work.counts["sampled_tiles"] >= len(panel.tiles) - 2


@pytest.mark.parametrize("where", [place("cpu"), place("standin"), place("gpu")])
@pytest.mark.parametrize("built_in", [True, False])
def test_a_column_can_be_sampled_in_parts(request, where, built_in):
    kernel = Matern(0.8, 1.0) + Exponential(0.5)
    with running_on(request, where) as device:
        kernel = kernel if built_in else kernel.__call__
        source, spec = source_and_spec(kernel, tlr.problems.grid(123, 32) * [4, 1], TOL, 160, device)
        whole, below = compress_column(source, spec, 2), np.arange(3, 25)
        parts = [compress_part(source, spec, 2, tiles) for tiles in (below[1::3], below[:0], below[::3], below[2::3])]
        joined = join_column(compress_diagonal(source, spec, 2), parts)
        assert_column_is_within_tol(source, joined)
        assert joined.work.counts["sampled_tiles"] == whole.work.counts["sampled_tiles"] >= 15
        assert (joined.low_rank.ranks == whole.low_rank.ranks).all() and joined.norm == pytest.approx(whole.norm)
        np.testing.assert_allclose(dense_tiles(joined), dense_tiles(whole), rtol=0, atol=TOL / 1000)

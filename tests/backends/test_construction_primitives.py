"""The primitives that only construction uses, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.special

from tests.standin.places import place, running_on
from tlrdask.backends import get_backend
from tlrdask.backends.blocks import Blocks, covariance, reduce_rows
from tlrdask.backends.interface import ADD, HINTS, SET, TIMES
from tlrdask.backends.matern import radial_of


@pytest.fixture(params=[place("cpu"), place("standin"), place("compiled"), place("gpu")])
def backend(request):
    with running_on(request, request.param) as device:
        yield get_backend(device)


def matern(nu, r):
    z = np.sqrt(2 * nu) * r
    return np.exp(-r * r / 2) if nu == np.inf else 2 / scipy.special.gamma(nu) * (z / 2) ** nu * scipy.special.kv(nu, z)


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.5, 4.0, np.inf])
@pytest.mark.parametrize("add", [SET, ADD, TIMES])
def test_covariances_of_ragged_ranges(backend, nu, add):
    x, y = np.random.default_rng(0).random((2, 3, 700))
    rows, columns, scales = np.array([5, 0, 1, 3]), np.array([600, 9, 1, 0]), np.array([0.3, 2.0, 0.1])
    starts, out = np.cumsum(rows) - rows, backend.asarray(np.full((9, 601), 7.0))
    left, right = (Blocks.of(backend.asarray(points)) for points in (x, y))
    ranges = left.column_range(starts, rows), right.column_range(starts, columns)
    covariance(Blocks.of(out).row_range(starts, rows), *ranges, radial_of(backend, nu, 2.0, scales), add=add)
    values = 2 * matern(nu, np.linalg.norm((x.T[:9, None] - y.T) / scales, axis=2))
    values = {SET: values, ADD: 7 + values, TIMES: 7 * values}[add]
    expected = np.full((9, 601), 7.0)
    expected[:5, :600], expected[5, 0] = values[:5, :600], values[5, 5]
    np.testing.assert_allclose(backend.to_host(out), expected, rtol=1e-13)


def test_reduced_rows_and_their_pivot_columns_give_the_matrix(backend):
    rng, rows, ranks = np.random.default_rng(0), np.array([12, 0, 3, 20, 4]), [5, 0, 3, 19, 0]
    matrices = [rng.standard_normal((n, r)) @ rng.standard_normal((r, 300)) for n, r in zip(rows, ranks, strict=True)]
    starts, stack = np.cumsum(rows) - rows, backend.asarray(np.concatenate(matrices))
    found, pivots, transforms = reduce_rows(Blocks.of(stack).row_range(starts, rows), np.full(5, 1e-18))
    assert found.tolist() == ranks and (pivots >= 0).sum(axis=1).tolist() == [5 + HINTS, 0, 3, 20, 0]
    for at in np.flatnonzero(ranks):
        matrix, rank = matrices[at], ranks[at]
        reduced, columns = backend.to_host(stack)[starts[at] :][:rank], pivots[at, :rank]
        transform = backend.to_host(transforms[[at]].stacked())[:rank, :rank]
        np.testing.assert_allclose((transform @ matrix[:, columns].T).T @ reduced, matrix, atol=1e-11)
        assert columns[0] == np.abs(matrix[np.linalg.norm(matrix, axis=1).argmax()]).argmax()
        assert (np.abs(reduced).argmax(axis=1) == columns).all()

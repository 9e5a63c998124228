"""ARA and its two orthogonalizations, on tiles whose singular values are planted."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.standin.places import place, running_on
from tlrdask.backends import get_backend
from tlrdask.backends.blocks import Blocks
from tlrdask.linalg.accuracy import Accuracy
from tlrdask.linalg.ara import Ara
from tlrdask.linalg.batching import Policy
from tlrdask.linalg.expressions import DenseTiles
from tlrdask.linalg.orthogonal import extend, truncate

M, TOL = 96, 1e-9
ACCURACY = Accuracy(TOL, 1.0, M, mixed=False)
SPECTRA = {
    "zero": np.zeros(0),
    "one term": np.ones(1),
    "a cliff": np.append(np.ones(40), np.full(30, 1e-14)),
    "steps": np.repeat([1.0, 1e-4, 1e-8], 12),
    "geometric": 0.6 ** np.arange(M),
    "full": np.linspace(1, 0.5, M),
}


@pytest.fixture(params=[place("cpu"), place("standin"), place("gpu")])
def backend(request):
    with running_on(request, request.param) as device:
        yield get_backend(device)


def planted(values, seed):
    left, right = np.linalg.qr(np.random.default_rng(seed).standard_normal((2, M, M)))[0][:, :, : len(values)]
    return (left * values) @ right.T


def batch(backend, stacks):
    counts = np.array([len(stack) for stack in stacks])
    return Blocks.of(backend.asarray(np.ascontiguousarray(np.concatenate(stacks)))).row_range(
        np.cumsum(counts) - counts, counts
    )


def each(blocks):
    return [blocks.backend.to_host(blocks[np.array([t])].stacked()).reshape(-1, M) for t in range(len(blocks.address))]


def assert_as_good_as_the_svd(tiles, found):
    for values, tile, u, v in zip(SPECTRA.values(), tiles, each(found.u), each(found.v), strict=True):
        assert np.linalg.norm(u.T @ v - tile, 2) <= 2 * TOL
        assert (values > 2 * TOL).sum() <= len(u) <= (values > TOL / 4).sum()


@pytest.mark.parametrize(("guess", "workspace"), [(0, 2**40), (50, 2**40), (0, 1)])
def test_ara_finds_each_rank_whatever_it_guessed(backend, guess, workspace):
    tiles = np.array([planted(values, seed) for seed, values in enumerate(SPECTRA.values())])
    expression = DenseTiles(Blocks.of(backend.asarray(tiles)), np.full(len(tiles), guess), (0,))
    assert_as_good_as_the_svd(tiles, Ara(expression, ACCURACY, Policy(workspace), workspace).run())


@given(known=st.integers(0, 40), name=st.sampled_from(list(SPECTRA)), count=st.integers(1, 70))
def test_a_basis_grows_by_what_its_samples_need(backend, known, name, count):
    rng = np.random.default_rng(count)
    old = np.linalg.qr(rng.standard_normal((M, known)))[0].T
    samples = rng.standard_normal((count, M)) @ planted(SPECTRA[name], 0) + rng.standard_normal((count, known)) @ old
    grown, spares = extend(batch(backend, [old]), batch(backend, [samples]), np.array([TOL]))
    (basis,) = each(grown)
    np.testing.assert_array_equal(basis[:known], old)
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-8)
    assert np.linalg.norm(samples - samples @ basis.T @ basis, axis=1).max() <= 2 * TOL
    needed = np.linalg.svd(samples - samples @ old.T @ old, compute_uv=False) > TOL / 10
    assert len(basis) - known == count - spares[0] <= needed.sum()


def test_truncation_keeps_what_the_svd_keeps(backend):
    tiles = [planted(values, seed) for seed, values in enumerate(SPECTRA.values())]
    sketches = [np.random.default_rng(0).standard_normal((M, M)) @ tile.T for tile in tiles]
    samples = batch(backend, sketches)
    bases, _ = extend(samples.top(np.zeros(len(tiles), int)), samples, np.full(len(tiles), TOL / 1000))
    projections = batch(backend, [basis @ tile for basis, tile in zip(each(bases), tiles, strict=True)])
    assert_as_good_as_the_svd(tiles, truncate(bases, projections, ACCURACY.cutoffs))

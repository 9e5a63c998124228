import numpy as np
import pytest
from scipy.spatial.distance import cdist

import tlrdask as tlr
from tests.support import norm
from tlrdask.problems import FractionalDiffusion


def test_grids_have_their_end_points_and_balls_are_uniform():
    assert tlr.problems.grid(2, 3).tolist() == [[0, 0], [0, 0.5], [0, 1], [1, 0], [1, 0.5], [1, 1]]
    radii = np.linalg.norm(tlr.problems.ball(4000), axis=1)
    assert radii.max() <= 1 and np.mean(radii < 0.5) == pytest.approx(1 / 8, abs=0.02)


def test_fractional_diffusion_is_its_formula():
    problem, h, reach = FractionalDiffusion(4, beta=0.75, contrast=50), 1 / 4, 40
    x, root, index = problem.points, np.sqrt(problem.kappa), np.arange(64)
    expected = -(h**3) * np.outer(root, root) / (cdist(x, x) + np.diag(np.full(64, np.inf))) ** 4.5
    # The exterior, cell by cell up to a radius and as an integral beyond.
    lattice = h * (np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach)
    for i in (0, 21):
        r = np.linalg.norm(lattice, axis=1)
        outside = (np.abs(x[i] + lattice - 0.5) > 0.5).any(axis=1) & (r <= reach * h)
        exterior = (h**3 / r[outside] ** 4.5).sum() + 4 * np.pi / 1.5 * (reach * h) ** -1.5
        expected[i, i] = root[i] * exterior - expected[i].sum()
        np.testing.assert_allclose(problem.entries(index, index)[i], expected[i], rtol=1e-4)


def test_contrast_makes_it_ill_conditioned_and_it_still_factors():
    index = np.arange(512)
    even, uneven = (FractionalDiffusion(8, contrast=contrast).entries(index, index) for contrast in (1, 1e4))
    assert np.linalg.eigvalsh(uneven)[0] > 0 and np.linalg.cond(uneven) > 20 * np.linalg.cond(even)
    F = tlr.cholesky(tlr.problems.fractional_diffusion(8, contrast=1e4, tol=1e-3)).compute()
    assert norm(F.apply(np.eye(512)) - uneven) <= 1e-2

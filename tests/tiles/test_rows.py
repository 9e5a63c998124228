import pickle

import numpy as np
from dask.sizeof import sizeof
from hypothesis import given
from hypothesis import strategies as st

from tlrdask.backends import get_backend
from tlrdask.backends.blocks import Blocks
from tlrdask.tiles.low_rank import LowRankTiles, NewTerms, Pairs
from tlrdask.tiles.rows import TileRows


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 5), st.integers(0, 5)), max_size=30))
def test_appending_never_changes_an_earlier_result(steps):
    """A recomputed task appends to rows that have been appended to before."""
    backend, rng = get_backend("cpu"), np.random.default_rng(0)
    versions = [(TileRows.of(backend, 4, [LowRankTiles.empty(backend, 4)] * 2, 0), [[], []])]
    for back, *ranks in steps:
        rows, expected = versions[-1 - back % len(versions)]
        u = rng.integers(100, size=(sum(ranks), 1, 4)).astype(float)
        terms, is_double = Pairs(Blocks.of(u), Blocks.of(-u)), rng.random(len(u)) < 0.5
        column = [NewTerms.chosen(terms, np.array(ranks), mask) for mask in (is_double, ~is_double)]
        tiles = zip(expected, np.split(u[:, 0], ranks[:1]), np.split(is_double, ranks[:1]), strict=True)
        versions.append((rows.appended(column), [[*row, np.vstack([u[mask], u[~mask]])] for row, u, mask in tiles]))
    for rows, expected in versions:
        copy = pickle.loads(pickle.dumps(rows))
        for at, row in enumerate(expected):
            for position, u in enumerate(row):
                np.testing.assert_array_equal(copy.row(at).tile(position), (u, -u))
        assert sizeof(rows) >= sum(u.nbytes for row in expected for u in row)

import pickle

import numpy as np
from dask.sizeof import sizeof
from hypothesis import given
from hypothesis import strategies as st

from tlrdask.backends import get_backend
from tlrdask.tiles.low_rank import LowRankTiles


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 5)), max_size=30))
def test_appending_never_changes_an_earlier_result(steps):
    """A recomputed task appends to a row that has been appended to before."""
    backend, rng = get_backend("cpu"), np.random.default_rng(0)
    versions = [(LowRankTiles.empty(backend, 4).double, np.empty((0, 4)))]
    for back, rank in steps:
        terms, expected = versions[-1 - back % 3 % len(versions)]
        u = rng.random((rank, 4))
        versions.append((terms.appended(backend, u, -u), np.vstack([expected, u])))
    for terms, expected in versions:
        copy = pickle.loads(pickle.dumps(terms))
        assert np.array_equal(copy.u, expected) and np.array_equal(copy.v, -expected)
        assert copy.counts.sum() == len(expected) and sizeof(terms) >= 2 * expected.nbytes

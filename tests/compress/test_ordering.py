import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.support import random_points
from tlrdask.compress.ordering import kd_order


@given(st.integers(1, 300), st.integers(1, 4), st.integers(5, 70))
def test_tiles_are_disjoint_boxes(n, dimension, tile_size):
    points = random_points(n, dimension, seed=n)
    order = kd_order(points, tile_size)
    assert sorted(order) == list(range(n))
    tiles = np.split(points[order], range(tile_size, n, tile_size))
    for count, first in enumerate(tiles):
        for second in tiles[count + 1 :]:
            assert (first.max(axis=0) <= second.min(axis=0)).any()

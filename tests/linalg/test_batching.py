import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tlrdask.linalg.batching import Candidates, Policy


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(1, 100)), min_size=1), st.integers(0, 3), st.integers(1, 300))
def test_a_batch_puts_stragglers_first_and_fills_its_workspace(sizes, stragglers, workspace):
    (ranks, nbytes), tiles = np.array(sizes).T, np.arange(len(sizes))
    batch = Policy(workspace).choose(0, Candidates(tiles, tiles < stragglers, ranks, nbytes, np.ones(len(tiles))))
    added, left = batch[batch >= stragglers], np.setdiff1d(tiles, batch)
    assert len(batch) == 1 or 0 < nbytes[batch].sum() <= workspace
    if (left < stragglers).any():
        assert not len(added) and nbytes[:stragglers].sum() > workspace
    else:
        assert (nbytes[batch].sum() + nbytes[left] > workspace).all()
    # No tile is passed over for a larger one of lower rank.
    assert not ((ranks[left, None] > ranks[added]) & (nbytes[left, None] <= nbytes[added])).any()


def test_small_tiles_fill_the_room_that_a_large_one_leaves():
    ranks, nbytes = np.array([9, 8, 2, 1]), np.array([60, 50, 30, 20])
    candidates = Candidates(np.arange(4), np.zeros(4, bool), ranks, nbytes, np.ones(4))
    assert Policy(100).choose(0, candidates).tolist() == [0, 2]
    assert Policy(110, flops=1.0).choose(0, candidates).tolist() == [0]


def test_fixed_batches_are_not_topped_up():
    candidates = Candidates(np.arange(2), np.array([True, False]), np.array([9, 5]), np.ones(2), np.ones(2))
    assert Policy(100, top_up=False).choose(1, candidates).tolist() == [0]

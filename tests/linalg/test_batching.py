import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tlrdask.linalg.batching import Candidates, Policy


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(1, 100)), min_size=1), st.integers(0, 3), st.integers(1, 300))
def test_a_batch_keeps_its_stragglers_and_fills_its_workspace(sizes, stragglers, workspace):
    (ranks, nbytes), tiles = np.array(sizes).T, np.arange(len(sizes))
    batch = Policy(workspace).choose(0, Candidates(tiles, tiles < stragglers, ranks, nbytes, np.ones(len(tiles))))
    added, left = batch[batch >= stragglers], np.setdiff1d(tiles, batch)
    assert len(batch) and (left >= stragglers).all()
    assert nbytes[batch].sum() <= workspace or len(batch) == 1 or not len(added)
    if len(left):
        assert (ranks[added] >= ranks[left].max()).all()
        assert nbytes[batch].sum() + nbytes[left[ranks[left].argmax()]] > workspace


def test_fixed_batches_are_not_topped_up():
    candidates = Candidates(np.arange(2), np.array([True, False]), np.array([9, 5]), np.ones(2), np.ones(2))
    assert Policy(100, top_up=False).choose(1, candidates).tolist() == [0]

from hypothesis import given
from hypothesis import strategies as st

from tlrdask.linalg.batching import Candidate, Policy


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(1, 100)), min_size=1), st.integers(0, 3), st.integers(1, 300))
def test_a_batch_keeps_its_stragglers_and_fills_its_workspace(sizes, stragglers, workspace):
    tiles = [Candidate(row, rank, nbytes, 1.0) for row, (rank, nbytes) in enumerate(sizes)]
    unconverged, waiting = tiles[:stragglers], tiles[stragglers:]
    batch = [tiles[row] for row in Policy(workspace).choose(0, unconverged, waiting)]
    added, used = batch[len(unconverged) :], sum(tile.nbytes for tile in batch)
    assert batch and batch[: len(unconverged)] == unconverged
    assert [tile.rank for tile in added] == sorted((tile.rank for tile in added), reverse=True)
    assert used <= workspace or len(batch) == 1 or not added
    assert all(used + tile.nbytes > workspace for tile in waiting if tile not in batch)


def test_fixed_batches_are_not_topped_up():
    straggler, waiting = Candidate(0, 9, 1, 1.0), Candidate(1, 5, 1, 1.0)
    assert Policy(100, top_up=False).choose(1, [straggler], [waiting]) == [0]

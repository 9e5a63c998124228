"""The checked mode, in which the tests run, catches the slips that a table would carry out."""

import numpy as np
import pytest

from tlrdask.backends import checking
from tlrdask.backends.blocks import Blocks, copy, multiply


@pytest.fixture(autouse=True)
def checked(monkeypatch):
    monkeypatch.setattr(checking, "IS_ON", True)


def square():
    return Blocks.of(np.ones((8, 8)))


def test_a_product_does_not_go_into_one_row():
    with pytest.raises(AssertionError, match="shapes do not fit"):
        multiply(square().top(1), square(), square())


def test_depths_must_agree():
    with pytest.raises(AssertionError, match="shapes do not fit"):
        multiply(square(), square().column_range(0, 5), square())


@pytest.mark.parametrize("start", [-1, 5])
def test_blocks_stay_within_their_array(start):
    with pytest.raises(AssertionError, match="leaves the memory"):
        copy(square(), square().row_range(start, 4))
    with pytest.raises(AssertionError, match="leaves the memory"):
        copy(square().row_range(start, 4), square().top(4))


def test_outputs_overlap_neither_each_other_nor_an_input():
    with pytest.raises(AssertionError, match="overlaps"):
        copy(square().column_range(np.array([0, 3]), 4), square().column_range(0, 4))
    with pytest.raises(AssertionError, match="overlaps"):
        multiply(same := square(), same, square())


def test_blocks_may_interleave():
    array = np.arange(64.0).reshape(8, 8)
    copy(Blocks.of(array).column_range(np.array([0, 2]), 2), Blocks.of(array).column_range(np.array([4, 6]), 2))
    np.testing.assert_array_equal(array[:, :4], array[:, 4:])

"""Tile sizes that work, but very slowly."""

import warnings

import dask
import numpy as np
import pytest
from dask.array import PerformanceWarning

import tlrdask as tlr


def matrix(n, tile_size):
    with dask.config.set({"tlrdask.check_memory": False}):
        return tlr.from_kernel(tlr.kernels.Exponential(0.2), np.arange(n)[:, None] / n, tile_size=tile_size)


@pytest.mark.parametrize(
    ("n", "tile_size", "reason"), [(4096, 1, "8,386,560 tiles"), (4096, 16, "32,640 tiles"), (20_000, 20_000, "dense")]
)
def test_a_very_slow_tile_size_is_warned_of_at_the_call(n, tile_size, reason):
    with pytest.warns(PerformanceWarning, match=f"very slow.*{reason}.*Leave tile_size") as heard:
        matrix(n, tile_size)
    assert heard[0].filename == __file__


@pytest.mark.parametrize(("n", "tile_size"), [(64, 1), (4096, 64), (4096, 4096), (65_536, 128), (65_536, None)])
def test_a_usable_one_is_not(n, tile_size):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        matrix(n, tile_size)

"""How many of a machine's GPUs a job gains from.

The GPUs share the arithmetic, but each finished row must reach the others before the next column can end. More of them
pay until one's share of the arithmetic takes no longer than that sending.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from dask.utils import format_bytes

from tlrdask.collection.sizing import choose_tile_size


class _Growth(NamedTuple):
    at_reference: float
    power: float

    def at(self, points: int) -> float:
        return self.at_reference * (points / _REFERENCE_POINTS) ** self.power


# Of the paper's covariance problems at tol 1e-6, fitted to 32,768 and 131,072 points, in two and three dimensions.
_REFERENCE_POINTS = 32768
_FLOPS = {2: _Growth(8e10, 1.5), 3: _Growth(7.4e11, 1.7)}
_FACTOR_BYTES = {2: _Growth(2.4e8, 1.2), 3: _Growth(4.9e8, 1.4)}
# Assumed, since no GPU has run the code.
_FLOPS_A_SECOND = 3e12
_BYTES_A_SECOND = {"TCP": 1e9, "UCX": 1e10}
# The scheduler's hop, and the launches of the tile that goes ahead.
_SECONDS_A_COLUMN = 0.01
# dask-cuda spills what is beyond this.
_USABLE_MEMORY = 0.8


class Choice(NamedTuple):
    gpus: int
    reason: str


def choose_gpus(points: int, dimension: int, available: int, memory: int, *, ucx: bool) -> Choice:
    """``memory`` is that of one GPU."""
    link = "UCX" if ucx else "TCP"
    like = 2 if dimension <= 2 else 3
    factor_bytes = _FACTOR_BYTES[like].at(points)
    columns = math.ceil(points / choose_tile_size(points, dimension, "cuda"))
    arithmetic = _FLOPS[like].at(points) / _FLOPS_A_SECOND
    sending = factor_bytes / _BYTES_A_SECOND[link] + columns * _SECONDS_A_COLUMN

    for_speed = max(1, round(arithmetic / sending))
    for_memory = math.ceil(2 * factor_bytes / (_USABLE_MEMORY * memory))
    if for_memory > for_speed:
        reason = f"the matrix and its factor will take roughly {format_bytes(int(2 * factor_bytes))}"
    else:
        reason = (
            f"the arithmetic will take one GPU roughly {_seconds(arithmetic)}, and passing the rows on over {link} "
            f"would take {_seconds(sending)}"
        )
    return Choice(min(available, max(for_speed, for_memory)), reason)


def _seconds(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 10 else f"{seconds:.1f} s" if seconds >= 0.1 else "under 0.1 s"

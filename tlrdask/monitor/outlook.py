"""The time that a running factorization has left, and the size that it will reach.

Each kind of work is counted in units that are known for every column in advance. What is left of it is priced as the
recent units were:

    building     tiles                    the matrix's, where the factorization builds its own
    updates      tiles × (k + 16)         the products with the k columns before
    bases        tiles                    orthogonalization, recompression and the TRSM
    diagonals    1 + k / columns

The sum, in seconds of tasks, becomes seconds on the clock at the ratio that the run has had lately.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

_UPDATE_PHASES = ("cores", "sample", "project")
_FIXED_UPDATES = 16
# Each column has a few tiles near the diagonal, which together cost this many times √columns far ones.
_NEAR_COST = 2.0
# The coarse-first ordering spreads one in this many columns over the whole domain. Those say nothing of the others.
_COLUMNS_FOR_EACH_COARSE = 128
_LEAST_DONE = 0.02


class _Account:
    """Units by column, and their price."""

    def __init__(self, units: np.ndarray) -> None:
        self._units = units
        self._total = max(float(units.sum()), 1e-9)
        self._done = self._weighted_cost = self._weighted_units = 0.0

    @property
    def fraction(self) -> float:
        return self._done / self._total

    @property
    def weight(self) -> float:
        """Of what is done now. The first columns have the highest ranks, so later ones count for more."""
        return self.fraction

    @property
    def is_priced(self) -> bool:
        return self._weighted_units > 0 and self.fraction >= _LEAST_DONE

    @property
    def cost_left(self) -> float:
        return self._weighted_cost / max(self._weighted_units, 1e-30) * max(self._total - self._done, 0.0)

    def skip(self, columns: int) -> None:
        self._done += float(self._units[:columns].sum())

    def add(self, column: int, share: float, cost: float) -> None:
        units = share * float(self._units[column])
        self._done += units
        if column < max(1, round(len(self._units) / _COLUMNS_FOR_EACH_COARSE)):
            return
        self._weighted_cost += self.weight * cost
        self._weighted_units += self.weight * units


class Outlook:
    def __init__(self, tiles: int, *, is_inverse: bool = False) -> None:
        columns = np.arange(tiles)
        self._below = tiles - 1 - columns
        earlier = self._below if is_inverse else columns
        weighted = self._below * (1 + _NEAR_COST * tiles**0.5 / (self._below + 1))
        self._building = _Account(weighted)
        self._updates = _Account(weighted * (earlier + _FIXED_UPDATES))
        self._bases = _Account(weighted)
        self._diagonals = _Account(1 + earlier / max(tiles, 1))
        self._tile_bytes = _Account(weighted)
        self._diagonal_bytes = _Account(np.ones(tiles))
        self._seen: set[tuple[str, int, int]] = set()
        self._last_event: float | None = None
        self._clock_seconds = self._task_seconds = 0.0
        """Weighted as the prices are."""

    def skip(self, columns: int) -> None:
        """A resumed run has these first columns already."""
        for account in (*self._timed, self._tile_bytes, self._diagonal_bytes):
            account.skip(columns)

    @property
    def _timed(self) -> tuple[_Account, ...]:
        return self._building, self._updates, self._bases, self._diagonals

    def add(self, event: Mapping[str, Any], now: float) -> bool:
        """Take in a "supplied", "diagonal", "tiles" or "upper tiles" event, and say whether it was new."""
        kind, column, rows = event["kind"], event["column"], event.get("rows", ())
        seconds = sum(event["seconds"].values())
        # The time before the first task may have been spent waiting for other jobs.
        if self._last_event is not None:
            self._clock_seconds += self._bases.weight * (now - self._last_event)
            self._task_seconds += self._bases.weight * seconds
        self._last_event = now
        if (part := (kind, column, min(rows, default=-1))) in self._seen:
            return False
        self._seen.add(part)
        # A tile of U adds to the price of its mirror image in L.
        share = 0.0 if kind == "upper tiles" else len(rows) / max(int(self._below[column]), 1)
        if kind == "supplied":
            self._building.add(column, share, seconds)
        elif kind == "diagonal":
            self._diagonals.add(column, 1.0, seconds)
            self._diagonal_bytes.add(column, 1.0, event["nbytes"])
        else:
            updating = sum(event["seconds"].get(phase, 0.0) for phase in _UPDATE_PHASES)
            self._updates.add(column, share, updating)
            self._bases.add(column, share, seconds - updating)
            self._tile_bytes.add(column, share, event["nbytes"])
        return True

    def seconds_left(self, now: float) -> float | None:
        """None while there is too little to go by."""
        if self._last_event is None or not self._task_seconds or not self._updates.is_priced:
            return None
        clock_seconds = self._clock_seconds + self._bases.weight * (now - self._last_event)
        return sum(account.cost_left for account in self._timed) * clock_seconds / self._task_seconds

    @property
    def nbytes_left(self) -> float:
        return self._tile_bytes.cost_left + self._diagonal_bytes.cost_left

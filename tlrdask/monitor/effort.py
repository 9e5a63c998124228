"""How much of a job's work is done. Columns differ too much in cost to be counted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

# A tile in column k costs k updates, and about this many more for orthogonalization, recompression and the TRSM.
_FIXED_UPDATES = 7
# A diagonal tile costs about as much as this many of the tiles below it.
_DIAGONAL_TILES = 2


class Effort:
    """Adds up the events of one construction or factorization. What is recomputed counts once."""

    def __init__(self, tiles: int, *, is_construction: bool = False, is_inverse: bool = False) -> None:
        self.tiles, self.done, self.columns = tiles, 0, 0
        self._is_construction = is_construction
        self._is_inverse = is_inverse
        self._missing = [tiles - column for column in range(tiles)]
        self._seen: set[tuple[int, int]] = set()
        self.total = sum((tiles - k - 1 + _DIAGONAL_TILES) * self._cost(k) for k in range(tiles))

    @property
    def fraction(self) -> float:
        return self.done / self.total if self.total else 0.0

    def _cost(self, column: int) -> int:
        updates = self.tiles - 1 - column if self._is_inverse else column
        return 1 if self._is_construction else updates + _FIXED_UPDATES

    def skip(self, columns: int) -> None:
        """A resumed run has these first columns already."""
        for column in range(columns):
            counted = self.tiles - column - 1 + _DIAGONAL_TILES
            self.done += counted * self._cost(column)
        self.columns += columns

    def add(self, event: Mapping[str, Any]) -> bool:
        """Count a "built", "diagonal" or "tiles" event, and say whether it was new."""
        column, is_below = event["column"], event["kind"] == "tiles"
        count = len(event["rows"]) if is_below else self.tiles - column if self._is_construction else 1
        if not count or (part := (column, min(event["rows"]) if is_below else -1)) in self._seen:
            return False
        self._seen.add(part)
        counted = count if is_below else count - 1 + _DIAGONAL_TILES
        self.done += counted * self._cost(column)
        self._missing[column] -= count
        self.columns += not self._missing[column]
        return True

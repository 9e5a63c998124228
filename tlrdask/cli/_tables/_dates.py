"""Dates in a column of times, as days since the start of 1970 in UTC."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from ._numbers import CellError, is_missing, is_number
from ._table import excerpt

_EXAMPLE = "such as 2024-03-01 or 2024-03-01T12:30Z"


def days_of(cell: str) -> float | None:
    """None if the cell is no date in the forms of ISO 8601. One without a zone counts as UTC."""
    try:
        moment = datetime.fromisoformat(cell.strip())
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400


def holds_dates(cells: Sequence[str]) -> bool:
    """Numbers such as 20240301 are dates only if all of them are."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return bool(filled) and (not is_number(filled[0]) or all(days_of(cell) is not None for cell in filled))


def parse_dates(cells: Sequence[str]) -> np.ndarray:
    """With NaN where a cell is missing."""
    days = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if (day := math.nan if is_missing(cell) else days_of(cell)) is None:
            raise CellError(index, f"{excerpt(cell)} is not a date {_EXAMPLE}. Write all times in that form.")
        days[index] = day
    return days

"""What the names of columns show about their order."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import Any

from dask.delayed import Delayed

LONLAT = ("longitude", "latitude")
_SYNONYMS = {"lon": "longitude", "long": "longitude", "lng": "longitude", "lat": "latitude"}
_DIRECTIONS = {
    "longitude": "east",
    "easting": "east",
    "x": "east",
    "latitude": "north",
    "northing": "north",
    "y": "north",
}


def column_names(table: Any) -> tuple[str, ...] | None:
    """Of a pandas, Dask, Polars or Arrow table, or of a named series."""
    if isinstance(table, Delayed):  # It has every attribute. The check of its values refuses it.
        return None
    if hasattr(table, "column_names") or hasattr(table, "columns"):
        names = tuple(table.column_names if hasattr(table, "column_names") else table.columns)
    else:
        names = (table.name,) if hasattr(table, "iloc") else ()
    return names if names and all(isinstance(name, str) for name in names) else None


def checked_names(kind: str, names: Any, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or len(names) != count or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{kind}_names must be {count} strings, one for each {kind}, not {names!r}")
    return tuple(names)


def check_order(what: str, names: Sequence[str] | None, expected: Sequence[str] | None) -> None:
    """Refuse columns whose names belong elsewhere, and warn where they only seem to, as (y, x) for (lon, lat)."""
    if not names or not expected or len(names) != len(expected):
        return
    message = f"{what} has the columns {tuple(names)}, but the model takes them in the order {tuple(expected)}"
    for meaning in (str, _words, _quantity):
        if _is_misplaced([meaning(name) for name in names], [meaning(name) for name in expected]):
            raise ValueError(f"{message}; reorder them")
    if _is_misplaced([_direction(name) for name in names], [_direction(name) for name in expected]):
        warnings.warn(f"{message}; reorder or rename them", UserWarning, stacklevel=4)


def lonlat_order(names: Sequence[str] | None) -> tuple[str, ...]:
    """Further coordinates follow those two, under any names."""
    return (*LONLAT, *["any other"] * (len(names or ()) - 2))


def _is_misplaced(found: Sequence[object], expected: Sequence[object]) -> bool:
    return any(name != wanted and name in expected for name, wanted in zip(found, expected, strict=True))


def _words(name: str) -> tuple[str, ...]:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return tuple(_SYNONYMS.get(word, word) for word in words)


def _quantity(name: str) -> object:
    """``decimalLatitude`` and ``lat (deg)`` are both the latitude."""
    found = set(_words(name)) & set(LONLAT)
    return found or _words(name)


def _direction(name: str) -> object:
    return {_DIRECTIONS[word] for word in _words(name) if word in _DIRECTIONS} or _words(name)

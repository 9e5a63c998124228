"""Match the columns a user asks for with the columns a file has."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from ._table import Column, TableError, excerpt


def name_key(name: str) -> str:
    """The form in which two spellings of a name are equal."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def position(name: str) -> int | None:
    """The position, counted from 1, that a name such as 2 or column_2 stands for."""
    return int(found[1]) if (found := re.fullmatch(r"(?:column)?([0-9]{1,9})", name_key(name))) else None


def are_named(wanted: Iterable[str], names: Iterable[str]) -> bool:
    keys = {name_key(name) for name in wanted if position(name) is None}
    return bool(keys) and keys <= set(map(name_key, names))


def find_column(columns: Sequence[Column], wanted: str) -> int:
    key = name_key(wanted)
    # The exact spelling is the only way to tell a column "T" from a column "t".
    matches = [index for index, column in enumerate(columns) if key and column.name == wanted]
    matches = matches or [i for i, column in enumerate(columns) if key and name_key(column.name) == key]
    matches = matches or [i for i, column in enumerate(columns) if key and name_key(column.short_name) == key]
    if len(matches) > 1:
        listed = " and ".join(f"column {index + 1} ({excerpt(columns[index].name)})" for index in matches[:3])
        raise TableError(f"{wanted!r} is ambiguous: it matches {listed}. Give its position instead.")
    if not matches and not 1 <= (position(wanted) or 0) <= len(columns):
        listed = ", ".join(excerpt(column.name) for column in columns[:30] if column.name)
        choice = f"Choose from {listed}, or give" if listed else "The file has no header, so give"
        raise TableError(f"there is no column {wanted!r}. {choice} positions from 1 to {len(columns)}.")
    return matches[0] if matches else (position(wanted) or 0) - 1

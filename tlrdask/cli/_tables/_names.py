"""Match the columns a user asks for with the columns a file has."""

import re
import unicodedata
from collections.abc import Sequence

from ._table import TableError, excerpt

_MOST_NAMES_LISTED = 30


def name_key(name: str) -> str:
    """The form in which two spellings of a name are equal."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def generated_name(index: int) -> str:
    return f"column_{index + 1}"


def select_by_name(names: Sequence[str], wanted: Sequence[str] | None) -> list[int]:
    if wanted is None:
        return list(range(len(names)))
    return [_index_of_name(names, name) for name in wanted]


def select_by_position(width: int, wanted: Sequence[str] | None) -> list[int]:
    if wanted is None:
        return list(range(width))
    return [_index_of_position(width, position) for position in wanted]


def _index_of_name(names: Sequence[str], wanted: str) -> int:
    key = name_key(wanted)
    matches = [index for index, name in enumerate(names) if name_key(name) == key]
    # The exact spelling is the only way to tell a column "T" from a column "t".
    matches = [index for index in matches if names[index] == wanted] or matches
    if not matches:
        listed = ", ".join(map(excerpt, names[:_MOST_NAMES_LISTED]))
        more = f" and {len(names) - _MOST_NAMES_LISTED} more" if len(names) > _MOST_NAMES_LISTED else ""
        raise TableError(f"there is no column {wanted!r}. Choose from {listed}{more}.")
    if len(matches) > 1:
        listed = " and ".join(f"column {index + 1} ({excerpt(names[index])})" for index in matches)
        raise TableError(f"{wanted!r} is ambiguous: it matches {listed}. Rename one of them.")
    return matches[0]


def _index_of_position(width: int, wanted: str) -> int:
    position = name_key(wanted).removeprefix("column")
    if not (position.isdecimal() and 1 <= int(position) <= width):
        raise TableError(
            f"there is no column {wanted!r}: the file has no header. Give positions from 1 to {width} instead."
        )
    return int(position) - 1

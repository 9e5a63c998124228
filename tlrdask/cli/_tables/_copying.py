"""Prepare the input's own columns for an output file."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ._names import name_key
from ._numbers import CellError, decimal_mark, is_missing, is_text, parse_numbers, table_evidence, with_decimal_point
from ._table import Table

_PLAIN_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# A spreadsheet set to another separator starts a new cell after a semicolon, a tab or a line break.
_FORMULA_START = re.compile(rf"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@＝＋－＠])(?!\s*{_PLAIN_NUMBER}\s*\Z)")
_LONG_OR_PADDED_DIGITS = re.compile(r"\s*(?:0[0-9]+|[-+]?[0-9]{16,})\s*")


def without_formulas(cell: str) -> str:
    """Put an apostrophe wherever a spreadsheet could see the start of a formula."""
    return _FORMULA_START.sub("'", cell)


def copied_columns(table: Table, result_names: Iterable[str]) -> dict[str, Any]:
    """The kept rows of every input column, under names that clash with no other."""
    table_shows_mark = table_evidence(table.source)
    result_keys = set(map(name_key, result_names))
    input_keys = {name_key(column.name) for column in table.source}
    copies: dict[str, Any] = {}
    for column in table.source:
        name = column.name
        # Results keep their names, since scripts look for them.
        if name_key(name) in result_keys or name in copies:
            taken = result_keys | input_keys | set(map(name_key, copies))
            stem = name = f"input_{name}" if name_key(name) in result_keys else name
            repeat = 1
            while name_key(name) in taken:
                repeat += 1
                name = f"{stem}_{repeat}"
        if isinstance(column.cells, tuple):
            copies[name] = list(compress(_with_points(column.cells, table_shows_mark), table.kept))
        elif isinstance(column.cells, np.ndarray):
            copies[name] = column.cells[table.kept]
        else:
            copies[name] = column.cells.filter(table.kept)
    return copies


def _with_points(cells: Sequence[str], table_shows_mark: Callable[[str], bool]) -> Sequence[str]:
    """A column of numbers in plain notation, digit for digit; any other column as it is."""
    if re.fullmatch(r"[-+.0-9eENA]*", "".join(cells)) or any(map(is_text, cells)):
        return cells
    try:
        mark = decimal_mark(cells, table_shows_mark)
    except CellError:
        return cells
    # 12D3 may as well be a label, so it is rewritten only with a decimal mark in it.
    return [cell if cell.isalnum() else with_decimal_point(cell, mark) for cell in cells]


def typed_cells(cells: list[str]) -> Any:
    """Numbers where the text is numbers, for a format with types. Identifiers such as 007 stay text."""
    if any("," in cell or _LONG_OR_PADDED_DIGITS.fullmatch(cell) for cell in cells) or all(map(is_missing, cells)):
        return cells
    try:
        numbers = parse_numbers(cells, ".")
    except CellError:
        return cells
    return numbers.astype(np.int64) if all(cell.strip().lstrip("+-").isdecimal() for cell in cells) else numbers

"""From cells of text to numbers, with decimal points or decimal commas."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from ._table import Column, excerpt

_MISSING = re.compile(r"(?i)|na|#?n/a|<na>|null|none|[-+]?(nan|inf|infinity)")
_GROUP_SEPARATORS = " \u00a0\u202f\u2009'’"


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    plain = rf"(?:[0-9]+(?:[{decimal_mark}][0-9]*)?|[{decimal_mark}][0-9]+)(?:[eEdD][-+−]?[0-9]+)?"
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands_mark}{_GROUP_SEPARATORS}][0-9]{{3}})+(?:[{decimal_mark}][0-9]+)?"
    return re.compile(rf"\s*[-+−]?(?:{plain}|{grouped})\s*")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_OTHER_MARK = {".": ",", ",": "."}
_TO_PLAIN = {
    mark: str.maketrans(f"{mark}−dD", ".-ee", other + _GROUP_SEPARATORS) for mark, other in _OTHER_MARK.items()
}
_EITHER_WAY = re.compile(r"\s*[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}\s*")


class CellError(Exception):
    """A cell is not clearly one number. The caller knows its row and column."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def shows_mark(cells: Sequence[str], mark: str) -> bool:
    """Whether some cell is a number only if `mark` is the decimal mark."""
    joined = "".join(cells)
    if "." not in joined and "," not in joined:
        return False
    fits, fits_other = _NUMBER[mark].fullmatch, _NUMBER[_OTHER_MARK[mark]].fullmatch
    return any(fits(cell) and not fits_other(cell) for cell in cells)


def table_evidence(columns: Sequence[Column]) -> Callable[[str], bool]:
    """Whether any column of text shows a decimal mark. Lazy, because few tables need the search."""
    return cache(lambda mark: any(shows_mark(c.cells, mark) for c in columns if isinstance(c.cells, tuple)))


def with_decimal_point(cell: str, mark: str) -> str:
    return cell.translate(_TO_PLAIN[mark]).strip() if _NUMBER[mark].fullmatch(cell) else cell


def decimal_mark(cells: Sequence[str], table_shows_mark: Callable[[str], bool]) -> str:
    """The column's decimal mark. The rest of the table decides only where every cell is like 1,234."""
    joined = "".join(cells)
    present = [mark for mark in ".," if mark in joined]
    if not present:
        return "."
    if len(present) == 2:
        # Thousands marks are believed only on the evidence of a cell such as 1,234.5.
        for mark in present:
            if shows_mark([cell for cell in cells if _OTHER_MARK[mark] in cell], mark):
                return mark
        mark = "." if joined.count(".") >= joined.count(",") else ","
        for index, cell in enumerate(cells):
            if _OTHER_MARK[mark] in cell and is_number(cell):
                raise CellError(index, f"{excerpt(cell)} is ambiguous: other rows have {mark!r}. Use one decimal mark.")
        return mark
    mark = present[0]
    for candidate in (mark, _OTHER_MARK[mark]):
        if shows_mark(cells, candidate):
            return candidate
    is_clear = not table_shows_mark(",") if mark == "." else table_shows_mark(",") and not table_shows_mark(".")
    for index, cell in enumerate(cells):
        if not is_clear and _EITHER_WAY.fullmatch(cell):
            cause = f"{excerpt(cell)} is ambiguous: {mark!r} may mark decimals or thousands"
            raise CellError(index, f"{cause}. Save the table with decimal points and without thousands separators.")
    return mark


def parse_numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """The cells as float64, with NaN where they are missing."""
    joined = "".join(cells)
    # float() is fast, but it also takes 1_000 and the digits of other scripts.
    if joined.isascii() and "_" not in joined and _OTHER_MARK[mark] not in joined:
        pointed = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
        with suppress(ValueError):
            return np.fromiter(map(float, pointed), np.float64, len(cells))
        with suppress(ValueError):
            return np.array([np.nan if is_missing(cell) else float(cell) for cell in pointed])
    numbers = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if _NUMBER[mark].fullmatch(cell):
            numbers[index] = float(cell.translate(_TO_PLAIN[mark]).strip())
        elif is_number(cell):
            raise CellError(index, f"{excerpt(cell)} lacks the decimal mark {mark!r} of other rows. Use one mark.")
        elif not is_missing(cell):
            has_numbers = any(map(is_number, cells))
            remedy = "Correct it, or declare it with --missing" if has_numbers else "Name the columns to use"
            raise CellError(index, f"{excerpt(cell)} is not a number. {remedy}.")
    return numbers

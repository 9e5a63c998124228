"""The shape that a table's rows share, and how a row of another kind differs from a damaged one.

    SURVEY 12          preamble: whatever precedes the first row that may be data
    / x    y    z      the header, here after a marker
    Line 1             a label
    0.5  1.5  2.5      the table: rows with numbers in the same columns
    Line 2             a label, since the first block has one like it
    0.5  oops 2.5      a damaged row, since it resembles the table's

What is in doubt counts as data, where it is reported if it is wrong.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ._numbers import is_number, is_text

SPACES = " "
WIDE_GAP = r"\s{2,}|\t"
UNIT = re.compile(r"(?i)[(\[].*|[a-zµ]{1,4}/[a-z]\S*|(deg|°|met(er|re)).*|[kcm]?m(-\d)?|ft|feet|sec|h?pa|pp[mb]|%")
_NUMERIC_UNIT = re.compile(r"1|1e-0?[36]|0\.001|1/.+|10\^.+")  # As the CF conventions have them.
_FIELD_WIDTH = re.compile(r"(?i)[0-9]*[snd]")  # Of a string, a number or a date.
_FLAWED_NUMBER = re.compile(r"[-+−<>(.\s]*\d|#[A-Z/0]+[!?]")


class Row(NamedTuple):
    number: int
    last_line: int
    cells: list[str]
    line: str


def words_of(line: str) -> list[str]:
    """The cells under any separator."""
    return re.findall(r'[^\s,;|"]+', line)


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith(("#", "%", "//", "```")) and is_text(cells[0])


def is_mostly_numbers(row: Row) -> bool:
    words = words_of(row.line)
    return 2 * sum(map(is_number, words)) > len(words)


def is_count(line: str) -> bool:
    return bool(re.fullmatch(r"\s*[0-9]{1,12}\s*", line))


class Shape(NamedTuple):
    separator: str
    width: int
    numeric: frozenset[int]  # The columns that hold numbers.

    @property
    def name_columns(self) -> list[int]:
        """Where text follows numbers. Between spaces, a name there may take up any number of cells."""
        follow = {index + 1 for index in self.numeric if index + 1 < self.width} - self.numeric
        return sorted(follow) if self.separator == SPACES else []

    def has_name_at(self, cells: Sequence[str], column: int) -> bool:
        """Whether the numbers are in their places up to this column, and no number in it."""
        before = (cells[index] for index in self.numeric if index < column)
        return column < len(cells) and not is_number(cells[column]) and not any(map(is_text, before))

    def resembles(self, row: Row) -> bool:
        """Whether a row may be data, if only with a gap or a typing error."""
        cells = [cell for index, cell in enumerate(row.cells) if index in self.numeric]
        if is_comment(row.cells) or not cells:
            return False
        if self.separator != SPACES:
            return any(map(is_number, cells)) or not any(map(is_text, row.cells))
        if len(row.cells) == self.width and len(cells) > 1 and all(map(_FLAWED_NUMBER.match, cells)):
            return True
        return 2 * sum(map(is_text, row.cells)) <= len(row.cells) or not any(map(is_text, cells))

    def has_keyword(self, cells: Sequence[str]) -> bool:
        """Whether a row starts with a word where the table starts with a number."""
        return 0 in self.numeric and is_text(cells[0]) and not _FLAWED_NUMBER.match(cells[0])

    def is_label(self, cells: Sequence[str]) -> bool:
        """Whether a row starts with a word, and has neither the table's width nor half of its numbers."""
        if not self.has_keyword(cells):
            return False
        numbers = sum(map(is_number, words_of(" ".join(cells))))
        has_other_width = len(cells) != self.width or (self.width > 1 and not any(cells[1:]))
        return has_other_width and 2 * numbers < len(self.numeric)

    def describes_columns(self, row: Row) -> bool:
        """Whether a row under the header is only dashes or field widths, or has words over the numbers."""
        cells = [cell for index, cell in enumerate(row.cells) if index in self.numeric]
        if any(map(UNIT.fullmatch, cells)):
            cells = [cell for cell in cells if not _NUMERIC_UNIT.fullmatch(cell)]
        is_rule = "-" in row.line and not "".join(row.cells).strip("-")
        widths = list(filter(_FIELD_WIDTH.fullmatch, row.cells))
        # "5s" may be a time. USGS gives widths between tabs, and for its columns of text too.
        has_widths = set(cells) <= set(widths) and len(widths) > (0 if self.separator == "\t" else len(cells))
        has_words = any(is_text(cell.strip("-?*.")) for cell in cells)
        if len(row.cells) != self.width:  # The numbers may have shifted.
            cells += [cell for cell in row.cells if "." in cell and not _NUMERIC_UNIT.fullmatch(cell)]
        return is_rule or has_widths or (has_words and not any(map(_FLAWED_NUMBER.match, cells)))

"""Read a table of separated text."""

import csv
import io
import re
from collections.abc import Sequence

from ._header import is_comment
from ._layout import SEPARATORS, SPACES, Layout, find_layout, split_rows
from ._names import position
from ._numbers import is_number, is_text
from ._table import Column, Sheet, TableError, check_width, excerpt

_TOTAL_LABEL = re.compile(r"\s*(grand total|totals?|sum|summe|gesamt|average|mean):?\s*", re.IGNORECASE)


def read_lines(
    text: str, notes: list[str], wanted: Sequence[str], missing: Sequence[str], separators: str = SEPARATORS
) -> Sheet:
    # Not splitlines(): it also breaks at characters that are no line ending in a text cell.
    lines = io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline="").readlines()
    widest = max(lines, key=len, default="")
    check_width(max(len(widest.split()), *(widest.count(separator) + 1 for separator in ",;|\t")))
    gslib = _gslib_layout(lines)
    layout = gslib or find_layout(lines, wanted, missing, separators)
    rows, row_numbers, comments = _read_rows(lines, layout)
    notes = [*notes, *layout.notes]
    if comments:
        notes.append(f"skipped {len(comments)} comment row(s), the first at row {comments[0]}")
    for index, cell in enumerate(rows[-1]):
        if _TOTAL_LABEL.fullmatch(cell) and len(rows) > 1 and all(row[index] != cell for row in rows[:-1]):
            cause = f"row {row_numbers[-1]}, column {index + 1}: {excerpt(cell)} looks like a summary, not data"
            raise TableError(f"{cause}. Delete the row, or change its label.")
    names = [*layout.names, *[""] * (layout.width - len(layout.names))]
    # GSLIB follows a name with its unit or description.
    short_names = [re.split(r"[\s,:;(\[]", name)[0] if gslib else "" for name in names]
    columns = list(map(Column, names, zip(*rows, strict=True), short_names))
    # Spreadsheets save empty columns around a table. A gap in the middle still has a position.
    used = [index for index, column in enumerate(columns) if column.name or any(map(str.strip, column.cells))]
    by_name = layout.names and not any(map(position, wanted))
    columns = [columns[index] for index in used] if by_name else columns[used[0] : used[-1] + 1]
    if layout.names and not wanted and (unnamed := [index for index in used if not names[index]]):
        raise TableError(f"column {unnamed[0] + 1} has no name, and may only number the rows. Name the columns to use.")
    if not layout.names and len(rows) > 1 < len(columns) and rows[0] == list(map(str, range(len(columns)))):
        notes.append(f"row {row_numbers[0]} is read as data; if it numbers the columns, replace it with names")
    return Sheet(columns, row_numbers, notes)


def _gslib_layout(lines: Sequence[str]) -> Layout | None:
    """A title, the number of columns and perhaps a grid's sizes, a line for each name, and then numbers."""
    count = re.match(r"\s*([1-9][0-9]{0,4})(?:[ \t].*|[,;]*)\s*$", lines[1]) if len(lines) > 3 else None
    width = int(count[1]) if count else 0
    names = [re.split(r"\s{2,}|\t", line.strip())[0].strip('",;') for line in lines[2 : 2 + width]]
    first = next((line for line in lines[2 + width : 300 + width] if line.strip()), "")
    are_words = any(map(is_text, names)) and all(name and not is_number(name.split()[0]) for name in names)
    if not are_words or is_comment(names):
        return None

    def is_data(line: str, separator: str) -> bool:
        cells = line.split(separator.strip() or None)
        return len(cells) == width and 2 * sum(map(is_text, cells)) < width

    for separator in (SPACES, ",", ";"):
        if is_data(first, separator) and not is_data(lines[1 + width].strip(",;\r\n"), separator):
            return Layout(separator, names, width, frozenset(range(width)), 2 + width, ["read as GSLIB"])
    return None


def _read_rows(lines: Sequence[str], layout: Layout) -> tuple[list[list[str]], list[int], list[int]]:
    """The rows, all of the layout's width, their line numbers, and the line numbers of comments."""
    body = lines[layout.lines_before_data :]
    if layout.separator != SPACES:
        # Strict reading stops an open quote from swallowing rows, but it also refuses spaces after a quote.
        padding = re.compile(rf'" +(?={re.escape(layout.separator)}|\r|$)')
        body = [padding.sub('"', line) if '" ' in line else line for line in body]
    reader = split_rows(body, layout.separator, strict=True)
    rows, row_numbers, comments = [], [], []
    width, row_number = layout.width, layout.lines_before_data + 1
    try:
        for cells in reader:
            # In a single column, "" is how a missing value differs from a blank line.
            if "".join(cells).strip() or (width == 1 and lines[row_number - 1].startswith('""')):
                if is_comment(cells) and _is_whole_line_comment(cells, layout):
                    comments.append(row_number)
                else:
                    rows.append(cells if len(cells) == width else _fit_row(cells, row_number, layout))
                    row_numbers.append(row_number)
            row_number = layout.lines_before_data + reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"row {row_number} has an unmatched quote or too long a cell ({error}). Correct it.") from None
    if not rows:
        raise TableError("found no rows of numbers. Give a table with at least one.")
    return rows, row_numbers, comments


def _is_whole_line_comment(cells: Sequence[str], layout: Layout) -> bool:
    # A label such as #12 and a spreadsheet error such as #DIV/0! are cells.
    is_error = re.fullmatch(r"#[A-Z/0]+[!?]|#{3,}", cells[0])
    return not is_error and ((layout.separator == SPACES and len(cells[0]) == 1) or not any(map(is_number, cells)))


def _fit_row(cells: list[str], row_number: int, layout: Layout) -> list[str]:
    """Add or remove empty cells at the end, where that cannot shift a number to another column."""
    width = layout.width
    if len(cells) > width and not "".join(cells[width:]).strip():
        return cells[:width]
    if layout.separator != SPACES and max(layout.numeric, default=0) < len(cells) < width:
        return cells + [""] * (width - len(cells))
    raise TableError(
        f"row {row_number} has {len(cells)} cell(s) where the table has {width} columns: "
        f"{excerpt(layout.separator.join(cells))}. Give it one cell for each column, or delete it."
    )

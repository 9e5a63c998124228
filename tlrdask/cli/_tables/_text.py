"""Read a table of separated text."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from functools import cache

from ._decoding import decode
from ._layout import SPACES, Layout, find_layout, is_comment, split_rows
from ._names import generated_name, select_by_name, select_by_position
from ._numbers import CellError, decimal_mark, is_number, parse_numbers, shows_mark
from ._table import Selection, SourceColumn, TableError, excerpt

_TOTAL_LABEL = re.compile(r"\s*(grand total|totals?|sum|summe|gesamt|average|mean):?\s*", re.IGNORECASE)


def read_text(content: bytes, wanted: Sequence[str] | None) -> Selection:
    text, notes = decode(content, wanted or ())
    # Not splitlines(): it also breaks at characters that are no line ending in a text cell.
    lines = io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline="").readlines()
    layout = find_layout(lines, wanted or ())
    if layout.title:
        notes.append(f"skipped the title, up to row {layout.title[-1].last_line}")
    rows, row_numbers, comments = _read_rows(lines, layout)
    if comments:
        notes.append(f"skipped {len(comments)} comment row(s), the first at row {comments[0]}")
    _refuse_total(rows, row_numbers)
    names, columns = _used_columns(layout, list(zip(*rows, strict=True)))
    source = [
        SourceColumn(name or generated_name(index), cells)
        for index, (name, cells) in enumerate(zip(names, columns, strict=True))
    ]
    if layout.header is None:
        indices = select_by_position(len(source), wanted)
        if len(rows) > 1 and len(source) > 1 and rows[0] == [str(index) for index in range(len(source))]:
            notes.append(f"row {row_numbers[0]} is read as data; if it numbers the columns, replace it with names")
    elif wanted is None and "" in names:
        raise TableError(
            f"row {layout.header.number}, column {names.index('') + 1} has no name, and may only number the rows. "
            "Name the columns to use."
        )
    else:
        indices = select_by_name([column.name for column in source], wanted)

    table_shows_mark = table_evidence(columns)
    numbers = []
    for index in indices:
        try:
            numbers.append(parse_numbers(columns[index], decimal_mark(columns[index], table_shows_mark)))
        except CellError as error:
            remedy = ""
            if error.is_text:
                is_text_column = wanted is None and not any(map(is_number, columns[index]))
                remedy = (
                    " Name the columns to use, or correct it." if is_text_column else " Correct it or delete the row."
                )
            place = f"row {row_numbers[error.index]}, column {excerpt(source[index].name)}"
            raise TableError(f"{place}: {error}{remedy}") from None
    return Selection(source, indices, numbers, row_numbers, notes)


def table_evidence(columns: Sequence[Sequence[str]]) -> Callable[[str], bool]:
    """Whether any column shows a decimal mark. Lazy, because few tables need the search."""
    return cache(lambda mark: any(shows_mark(cells, mark) for cells in columns))


def _read_rows(lines: Sequence[str], layout: Layout) -> tuple[list[list[str]], list[int], list[int]]:
    """The rows, all of the layout's width, their line numbers, and the line numbers of comments."""
    offset = layout.lines_before_data
    body = lines[offset:]
    if layout.separator != SPACES:
        # Strict reading stops an open quote from swallowing rows, but it also refuses spaces after a quote.
        padding = re.compile(rf'" +(?={re.escape(layout.separator)}|\r|$)')
        body = [padding.sub('"', line) if '" ' in line else line for line in body]
    reader = split_rows(body, layout.separator, strict=True)
    rows, row_numbers, comments = [], [], []
    width, row_number = layout.width, offset + 1
    try:
        for cells in reader:
            # In a single column, "" is how a missing value differs from a blank line.
            if "".join(cells).strip() or (width == 1 and lines[row_number - 1].startswith('""')):
                if cells[0].startswith("#") and _is_whole_line_comment(cells, layout):
                    comments.append(row_number)
                else:
                    rows.append(cells if len(cells) == width else _fit_row(cells, row_number, layout))
                    row_numbers.append(row_number)
            row_number = offset + reader.line_num + 1
    except csv.Error as error:
        raise TableError(
            f"row {row_number} has an unmatched quote or an overlong cell ({error}). Correct the quotes in that row."
        ) from None
    if not rows:
        raise TableError("found no rows of numbers. Give a table with at least one.")
    return rows, row_numbers, comments


def _is_whole_line_comment(cells: Sequence[str], layout: Layout) -> bool:
    # A label such as #12 and a spreadsheet error such as #DIV/0! are cells.
    if not is_comment(cells) or re.fullmatch(r"#[A-Z/0]+[!?]|#{3,}", cells[0]):
        return False
    if layout.separator == SPACES and cells[0] == "#":
        return True
    return not any(map(is_number, cells))


def _fit_row(cells: list[str], row_number: int, layout: Layout) -> list[str]:
    """Add or remove empty cells at the end, where that cannot shift a number to another column."""
    width = layout.width
    if len(cells) > width and not "".join(cells[width:]).strip():
        return cells[:width]
    if layout.separator != SPACES and max(layout.numeric_columns, default=0) < len(cells) < width:
        return cells + [""] * (width - len(cells))
    raise TableError(
        f"row {row_number} has {len(cells)} cell(s) where the table has {width} columns: "
        f"{excerpt(layout.separator.join(cells))}. Give it one cell for each column, or delete it."
    )


def _refuse_total(rows: Sequence[Sequence[str]], row_numbers: Sequence[int]) -> None:
    for index, cell in enumerate(rows[-1]):
        if _TOTAL_LABEL.fullmatch(cell) and len(rows) > 1 and all(row[index] != cell for row in rows[:-1]):
            raise TableError(
                f"row {row_numbers[-1]}, column {index + 1}: {excerpt(cell)} looks like a summary, not data. "
                "Delete the row, or change its label."
            )


def _used_columns(layout: Layout, columns: list[tuple[str, ...]]) -> tuple[list[str], list[tuple[str, ...]]]:
    """The names and cells, without the empty columns that spreadsheets save around a table."""
    names = list(layout.header.cells) if layout.header else []
    names += [""] * (len(columns) - len(names))
    used = [index for index, cells in enumerate(columns) if names[index] or any(map(str.strip, cells))]
    if layout.header is None:
        used = list(range(used[0], used[-1] + 1))  # A gap in the middle still has a position.
    return [names[index] for index in used], [columns[index] for index in used]

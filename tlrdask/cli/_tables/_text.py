"""Read a table of separated text."""

import io
import re
from collections.abc import Sequence
from contextlib import suppress

from ._kinds import doubts_about_kinds, keep_referred_rows
from ._layout import SEPARATORS, Layout, find_layout
from ._names import find_column, position
from ._numbers import is_number, is_text
from ._rows import check_counts, fit_rows, read_rows
from ._shape import SPACES, WIDE_GAP, Shape, is_comment
from ._table import Column, Sheet, TableError, check_width, excerpt

_TOTAL_LABEL = re.compile(r"\s*(grand total|totals?|sum|summe|gesamt|average|mean):?\s*", re.IGNORECASE)


def read_lines(
    text: str, notes: list[str], wanted: Sequence[str], missing: Sequence[str], separators: str = SEPARATORS
) -> Sheet:
    # Not splitlines(): it also breaks at characters that are no line ending in a text cell.
    lines: Sequence[str] = io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline="").readlines()
    widest = max(lines, key=len, default="")
    check_width(max(len(widest.split()), *(widest.count(separator) + 1 for separator in ",;|\t")))
    # A header that the user chooses from makes the first word of a row a cell.
    if all(map(position, wanted)):
        lines, kinds = keep_referred_rows(lines)
        notes = [*notes, *kinds]
    gslib = _gslib_layout(lines)
    layout = gslib or find_layout(lines, wanted, missing, separators)
    names = [*layout.names, *[""] * (layout.shape.width - len(layout.names))]
    rows, row_numbers, skipped = read_rows(lines, layout)
    notes = [*notes, *layout.notes]
    for kind, numbers in skipped.items():
        first = excerpt(lines[numbers[0] - 1].strip())
        notes.append(f"skipped {len(numbers)} {kind} row(s), the first at row {numbers[0]}: {first}")
    if layout.counts:
        check_counts([*layout.counts, *skipped.get("count", [])], row_numbers, lines)
        notes.append(f"row {layout.counts[0]} counts the rows under it")
    if any(len(cells) != len(names) for cells in rows):
        fit_rows(rows, row_numbers, lines, layout, _last_chosen(names, wanted), missing)
    if all(map(position, wanted)) and not (layout.header and layout.header.line[0].isalpha()):
        notes += doubts_about_kinds(rows, row_numbers)
    for index, cell in enumerate(rows[-1]):
        if _TOTAL_LABEL.fullmatch(cell) and len(rows) > 1 and all(row[index] != cell for row in rows[:-1]):
            cause = f"row {row_numbers[-1]}, column {index + 1}: {excerpt(cell)} looks like a summary, not data"
            raise TableError(f"{cause}. Delete the row, or change its label.")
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
    names = [re.split(WIDE_GAP, line.strip())[0].strip('",;') for line in lines[2 : 2 + width]]
    first = next((line for line in lines[2 + width : 300 + width] if line.strip()), "")
    are_words = any(map(is_text, names)) and all(name and not is_number(name.split()[0]) for name in names)
    if not are_words or is_comment(names):
        return None

    def is_data(line: str, separator: str) -> bool:
        cells = line.split(separator.strip() or None)
        return len(cells) == width and 2 * sum(map(is_text, cells)) < width

    for separator in (SPACES, ",", ";"):
        if is_data(first, separator) and not is_data(lines[1 + width].strip(",;\r\n"), separator):
            return Layout(Shape(separator, width, frozenset(range(width))), names, 2 + width, ["read as GSLIB"])
    return None


def _last_chosen(names: Sequence[str], wanted: Sequence[str]) -> int:
    columns = [Column(name, ()) for name in names]
    with suppress(TableError):  # The damaged row is reported first.
        return max((find_column(columns, name) for name in wanted), default=len(names))
    return -1

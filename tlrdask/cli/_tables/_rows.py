"""Read the rows under the preamble: tell data from other kinds, and give the data one width."""

import csv
import re
from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise

from ._layout import Layout, split_rows
from ._numbers import is_number, is_text
from ._shape import SPACES, WIDE_GAP, Shape, is_comment, is_count, words_of
from ._table import TableError, excerpt

_FIGURE = re.compile(r"[-+.]?[0-9]").match


def read_rows(lines: Sequence[str], layout: Layout) -> tuple[list[list[str]], list[int], dict[str, list[int]]]:
    """The rows of data, their line numbers, and the line numbers of each other kind of row."""
    separator, width, numeric = layout.shape
    last_numeric = max(numeric, default=0)
    body = lines[layout.lines_before_data :]
    if separator != SPACES:
        # Strict reading stops an open quote from swallowing rows, but it also refuses spaces after a quote.
        padding = re.compile(rf'" +(?={re.escape(separator)}|\r|$)')
        body = [padding.sub('"', line) if '" ' in line else line for line in body]
    reader = split_rows(body, separator, strict=True)
    rows, row_numbers = [], []
    skipped: dict[str, list[int]] = {}
    row_number = layout.lines_before_data + 1
    try:
        for cells in reader:
            line = lines[row_number - 1]
            # In a single column, "" is how a missing value differs from a blank line.
            if "".join(cells).strip() or (width == 1 and line.startswith('""')):
                # Most rows are settled here, for speed.
                is_plain = len(cells) == width and not is_comment(cells) and _FIGURE(cells[last_numeric])
                if not is_plain and (kind := _other_kind(cells, line.strip(), layout)):
                    skipped.setdefault(kind, []).append(row_number)
                else:
                    rows.append(cells)
                    row_numbers.append(row_number)
            row_number = layout.lines_before_data + reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"row {row_number} has an unmatched quote or too long a cell ({error}). Correct it.") from None
    if not rows:
        raise TableError("found no rows of numbers. Give a table with at least one.")
    return rows, row_numbers, skipped


def _other_kind(cells: Sequence[str], line: str, layout: Layout) -> str | None:
    """What a row is, if not data. Unless it is a comment, the preamble must have one like it."""
    # A label such as #12 and a spreadsheet error such as #DIV/0! are cells.
    if is_comment(cells) and not re.fullmatch(r"#[A-Z/0]+[!?]|#{3,}", cells[0]):
        has_lone_sign = layout.shape.separator == SPACES and len(cells[0]) == 1
        if has_lone_sign or not any(map(is_number, cells)):
            return "comment"
    if layout.header and line == layout.header.line and not any(map(is_number, cells)):
        return "header"
    if is_count(line) and layout.counts:
        return "count"
    if not layout.shape.is_label(cells):
        return None
    preamble = [*layout.title, *filter(None, [layout.header]), *layout.subtitle]
    if not line[0].isalnum() and line[0] not in '",;|' and any(row.line[0] == line[0] for row in preamble):
        return "label"
    # The first block's label is the last row above the data that starts with a letter.
    openers = [row for row in preamble if row.line[0].isalpha() and row is not layout.header]
    words = words_of(line)
    first_words = words_of(openers[-1].line) if openers else []
    if not words or list(map(is_number, words)) != list(map(is_number, first_words)):
        return None
    # Other words than the first block's may report a failure, unless that label cannot be a title.
    is_no_title = any(map(is_number, words)) or [row for row in openers if row in layout.subtitle] == openers[-1:]
    return "label" if words[0] == first_words[0] or is_no_title else None


def check_counts(counts: Sequence[int], row_numbers: Sequence[int], lines: Sequence[str]) -> None:
    """``counts`` are the line numbers of rows that each count the rows up to the next."""
    ends = [*(bisect(row_numbers, number) for number in counts), len(row_numbers)]
    for number, (start, end) in zip(counts, pairwise(ends), strict=True):
        if (count := int(lines[number - 1].strip())) != end - start:
            raise TableError(
                f"row {number} has only the number {count}, but {end - start} rows follow it. "
                "If it counts them, the file is cut short or damaged. Otherwise complete the row, or delete it."
            )


def fit_rows(
    rows: list[list[str]],
    numbers: Sequence[int],
    lines: Sequence[str],
    layout: Layout,
    last: int,
    missing: Sequence[str],
) -> None:
    """Give all rows the table's width, where that cannot shift a number in the columns up to ``last``."""
    shape = layout.shape
    separator, width, numeric = shape
    name_columns = [column for column in reversed(shape.name_columns) if column > last]
    # A title too may have numbers and many words.
    certain = rows if layout.header else rows[1:] if len(numeric) > 1 else []
    has_long_names = name_columns and any("".join(cells[width:]).strip() for cells in certain)
    # A long name also makes a damaged first row look like a title.
    for row in layout.unread[-1:] if has_long_names else ():
        if any(re.search(r"[0-9]\.[0-9]", cell) for cell in row.cells[: max(numeric) + 1]):
            raise TableError(f"row {row.number} may be a title or damaged data. Correct it, or start it with #.")
    for cells, number in zip(rows, numbers, strict=True):
        if has_long_names:
            # A long name could make up for a lost number, so rows of the right width are checked too.
            known = ["" if cell in missing else cell for cell in cells]
            column = next((column for column in name_columns if shape.has_name_at(known, column)), None)
            if column is not None and len(cells) >= width and not _holds_next_row(cells, column, shape):
                cells[column:] = _join_names(cells[column:], width - column, lines[number - 1])
                continue
        elif len(cells) >= width and not "".join(cells[width:]).strip():
            del cells[width:]
            continue
        elif separator != SPACES and max(numeric, default=0) < len(cells) < width:
            cells += [""] * (width - len(cells))
            continue
        cause = f"has {len(cells)} cell(s) where the table has {width} columns"
        if len(cells) == width:
            cause = "does not have its numbers and text in the columns of the other rows"
        remedy = "Give it one cell for each column, or delete it."
        if separator == SPACES and len(cells) > width > len(numeric) and any(map(is_text, cells)):
            remedy += " Put names with spaces in quotes"
            remedy += ", or name the columns to use, all to their left." if shape.name_columns and last >= 0 else "."
        raise TableError(f"row {number} {cause}: {excerpt(separator.join(cells))}. {remedy}")


def _holds_next_row(cells: Sequence[str], column: int, shape: Shape) -> bool:
    """Whether the name at ``column`` has the numbers of a whole row, as when a line break is lost."""
    with_digits = sum(bool(re.search("[0-9]", cell)) for cell in cells[column:])
    return len(cells) >= shape.width + column and with_digits >= len(shape.numeric)


def _join_names(words: list[str], count: int, line: str) -> list[str]:
    """``count`` cells from the words at the end of a line: as its wide gaps show, or else with the excess first."""
    aligned = re.split(WIDE_GAP, line.split(None, len(line.split()) - len(words))[-1].strip())
    if len(aligned) == count and " ".join(aligned).split() == words:
        return aligned
    end = len(words) - count + 1
    return [" ".join(words[:end]), *words[end:]]

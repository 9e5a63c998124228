"""Find the separator and the first row of data from the top of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice, takewhile
from typing import Any, NamedTuple

from ._header import find_header, is_marked
from ._names import are_named, position
from ._numbers import is_number, is_text
from ._shape import SPACES, Row, Shape, is_comment, is_count, is_mostly_numbers
from ._table import TableError, excerpt

_ONE_COLUMN = "\x1f"  # A separator that text does not contain.
SEPARATORS = "\t;|," + SPACES + _ONE_COLUMN
_SAMPLED_ROWS, _SAMPLED_CELLS = 300, 300_000
# What the wrong separator leaves in a cell: a number still joined to its neighbour, or half of a pair of quotes.
_BADLY_SPLIT = re.compile(r'^[-+]?[0-9][-+.0-9eE]*[\s,;|]|[\t,;|][-+]?[0-9][-+.,0-9eE]{0,40}$|^[^"]*"[^"]*$')


class Layout(NamedTuple):
    shape: Shape
    names: Sequence[str]
    lines_before_data: int
    notes: Sequence[str]
    title: Sequence[Row] = ()  # The preamble above the header, or all of it if there is none.
    header: Row | None = None
    subtitle: Sequence[Row] = ()  # The preamble under the header.
    unread: Sequence[Row] = ()  # The rows of a title without a header that may be a header or data after all.
    sample: Sequence[Row] = ()

    @property
    def counts(self) -> list[int]:
        """The line numbers of lone numbers in the preamble. Above a header, such a number is a title."""
        return [] if self.header else [row.number for row in self.title if is_count(row.line)]

    @property
    def is_all_numeric(self) -> bool:
        return not any(is_text(cell) for row in self.sample for cell in row.cells)


def split_rows(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    """A csv reader of the lines."""
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def find_layout(lines: Sequence[str], wanted: Sequence[str], missing: Sequence[str], separators: str) -> Layout:
    fitting = [found for each in separators if (found := _layout(each, _sample(lines, each, missing), wanted))]
    if not fitting:
        raise TableError("found no rows of numbers. Separate the columns by commas, semicolons, tabs or spaces.")
    # A separator that fits only the later rows would pass the earlier ones off as a title.
    layouts = {each.shape.separator: each for each in fitting if not any(map(is_mostly_numbers, each.unread))}
    if not layouts:
        row = next(filter(is_mostly_numbers, fitting[0].unread))
        raise TableError(f"row {row.number} has numbers, but not the columns of the later rows. Correct or delete it.")
    if "\t" in layouts and SPACES in layouts and not layouts[SPACES].is_all_numeric:
        del layouts[SPACES]
    # 1,5 200 is two numbers with a space between them, and not 1 and 5 200.
    if SPACES in layouts and layouts[SPACES].is_all_numeric and "," in layouts and not layouts[","].names:
        del layouts[","]
    single = layouts.pop(_ONE_COLUMN, None)
    if single and (not layouts or _is_one_column(single, layouts, wanted)):
        return single
    # max() keeps the first of equals, and the rarer a separator is in text, the earlier it comes.
    layout = max(layouts.values(), key=lambda layout: _plausibility(layout, wanted))
    if layout.unread and layout.unread[-1].last_line == layout.lines_before_data:
        _check_title(layout.unread[-1], layout)
    return layout


def _plausibility(layout: Layout, wanted: Sequence[str]) -> tuple[bool, bool, bool, float]:
    is_whole = not _is_badly_split(layout.names)
    has_full_header = is_whole and sum(map(bool, layout.names)) > 1
    badly_split = sum(_is_badly_split(row.cells) for row in layout.sample) / len(layout.sample)
    return are_named(wanted, layout.names), is_whole and layout.is_all_numeric, has_full_header, -badly_split


def _is_badly_split(cells: Sequence[str]) -> bool:
    return any(_BADLY_SPLIT.search(cell) and is_text(cell) for cell in cells)


def _is_one_column(single: Layout, others: dict[str, Layout], wanted: Sequence[str]) -> bool:
    """Whether lines such as 1,5 are one number or two."""
    if any(layout.names for layout in others.values()) or "," not in others or not single.is_all_numeric:
        return False
    cells = [row.cells[0] for row in single.sample]
    if others[","].shape.width > 2 or any("." in cell for cell in cells) or 2 in map(position, wanted):
        return False
    if single.names or any(re.search(r",0[0-9]|^-0,|,[0-9]+[eE]", cell) for cell in cells):
        return True
    row = next(row for row in single.sample if "," in row.line)
    raise TableError(f"row {row.number}: {row.line!r} is ambiguous: a decimal comma, or two columns. Add a header.")


def _sample(lines: Sequence[str], separator: str, missing: Sequence[str]) -> list[Row]:
    reader = split_rows(lines, separator, strict=False)
    rows: list[Row] = []
    last_line = size = 0
    with suppress(csv.Error):  # Reading the whole table reports it, with its row.
        for cells in islice(reader, _SAMPLED_ROWS):
            if any(cells := [cell.strip() for cell in cells]):
                if any(map(is_number, cells)) or (rows and set(cells) <= set(missing)):  # In a header, MM is a name.
                    cells = ["NA" if cell in missing and is_text(cell) else cell for cell in cells]
                rows.append(Row(last_line + 1, reader.line_num, cells, lines[last_line].strip()))
            last_line, size = reader.line_num, size + len(cells)
            if size > _SAMPLED_CELLS:
                break
    return rows


def _layout(separator: str, rows: list[Row], wanted: Sequence[str]) -> Layout | None:
    """The layout if this is the separator, or None if it gives no table of numbers."""
    with_numbers = [row for row in rows if any(map(is_number, row.cells))]
    with_numbers = [row for row in with_numbers if not is_comment(row.cells)] or with_numbers
    # Titles are at the top, so the later rows show what data looks like.
    widths = Counter(len(row.cells) for row in reversed(with_numbers)).most_common(1)
    if not widths or ((width := widths[0][0]) == 1) != (separator == _ONE_COLUMN):
        return None
    typical = [row for row in with_numbers if len(row.cells) == width]
    later = enumerate(zip(*(row.cells for row in typical[len(typical) // 2 :]), strict=True))
    numeric = frozenset(index for index, cells in later if sum(map(is_number, cells)) > sum(map(is_text, cells)))
    shape = Shape(separator, width, numeric)
    first = next((row for row in typical if not any(is_text(row.cells[index]) for index in numeric)), typical[0])
    above = rows[: rows.index(first)]
    header = find_header(above, first, shape, wanted)
    if shape.name_columns:
        shape, header = _count_names_once(rows, first, shape, header, wanted)
    title = [row for row in above if row.number < header.number] if header else _preamble(above, shape)
    subtitle = _subtitle(above[len(title)], above[len(title) + 1 :], shape) if header else []
    sample = rows[len(title) + bool(header) + len(subtitle) :]
    # A number in the title alone does not make a table.
    if 2 * sum(len(row.cells) == 1 for row in sample if not is_comment(row.cells)) > len(sample) and width > 1:
        return None
    notes = [f"skipped the title, up to row {row.last_line}: {excerpt(row.line)}" for row in title[-1:]]
    if len(subtitle) <= 2 and all(map(shape.describes_columns, subtitle)):
        notes += [f"skipped row {row.number} as units: {excerpt(row.line)}" for row in subtitle]
    else:
        notes.append(f"skipped {len(subtitle)} row(s) under the header, up to {excerpt(subtitle[-1].line)}")
    if header:
        shape = shape._replace(width=max(shape.width, len(header.cells)))
        end = [header, *subtitle][-1].last_line
        return Layout(shape, header.cells, end, notes, title, header, subtitle, (), sample)
    unread = [row for row in title if not is_comment(row.cells) and not _is_setting(row, title, shape)]
    return Layout(shape, (), sample[0].number - 1, notes, title, None, (), unread, sample)


def _count_names_once(
    rows: Sequence[Row], first: Row, shape: Shape, header: Row | None, wanted: Sequence[str]
) -> tuple[Shape, Row | None]:
    """The shape and the header, where spaces in names make rows wider than the table."""
    if header and (are_named(wanted, header.cells) or all(map(position, wanted))):
        return shape, header
    column = shape.name_columns[-1]
    named = [row for row in rows if shape.resembles(row) and shape.has_name_at(row.cells, column)]
    widths = {shape.width, *(len(row.cells) for row in named)}

    def with_width(width: int) -> Shape:
        return Shape(SPACES, width, frozenset(index for index in shape.numeric if index < column))

    above = rows[: rows.index(first)]
    for width in sorted({len(row.cells) - marker for row in above for marker in (0, 1)}, reverse=True):
        if column < width <= max(widths):
            cells = (first.cells + first.cells[-1:] * width)[:width]
            found = find_header(above, first._replace(cells=cells), with_width(width), wanted)
            is_needed = len(widths) > 1 and not header
            if found and (are_named(wanted, found.cells) or (is_needed and found.line[0].isalpha())):
                return with_width(width), found
    return (shape if header or min(widths) == shape.width else with_width(min(widths))), header


def _is_setting(row: Row, preamble: Sequence[Row], shape: Shape) -> bool:
    """Whether a row has numbers and yet is no data: a count, a label, or a keyword's values above a label."""
    if shape.width > 1 and is_count(row.line):
        return True  # The reader checks it against the rows.
    if len(row.cells) == shape.width and sum(map(is_number, row.cells)) > 1:
        return False
    later = (each.cells for each in preamble if each.number >= row.number and not is_comment(each.cells))
    return any(map(is_number, row.cells)) and shape.has_keyword(row.cells) and any(map(shape.is_label, later))


def _preamble(above: Sequence[Row], shape: Shape) -> list[Row]:
    """The rows before the first one that may be data."""
    return list(takewhile(lambda row: not shape.resembles(row) or _is_setting(row, above, shape), above))


def _subtitle(header: Row, below: Sequence[Row], shape: Shape) -> list[Row]:
    """The rows between the header and the data. Only a marker shows that a header is part of a longer preamble."""
    units = list(takewhile(shape.describes_columns, below[:2]))
    if is_marked(header, shape):
        # A row such as "* * 3" is data with gaps.
        rest = _preamble(below[len(units) :], shape)
        return units + list(takewhile(lambda row: row.line[0].isalpha() or row.line[0] in "#" + header.line[0], rest))
    rest = list(takewhile(lambda row: shape.is_label(row.cells) or is_comment(row.cells), below[len(units) :]))
    labels = [row for row in rest if not is_comment(row.cells)]
    return units + [row for row in rest if labels and row.number <= labels[0].number]


def _check_title(row: Row, layout: Layout) -> None:
    """Refuse a header of the wrong width: taken for a title, it would hide that the columns are shifted."""
    names = sum(map(bool, row.cells))
    lacks_row_names = names == layout.shape.width - 1 and row.line.startswith('"')  # As R writes a table.
    if lacks_row_names if layout.shape.separator == SPACES else names > 1 and ", " not in row.line:
        raise TableError(
            f"row {row.number} has {names} names, but row {layout.sample[0].number} has {layout.shape.width} cells. "
            "Give each column a name, and put numbers with decimal commas in quotes."
        )

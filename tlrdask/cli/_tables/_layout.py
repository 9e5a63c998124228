"""Find the separator, the header and the first row of data from the top of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from ._names import name_key
from ._numbers import is_number, is_text
from ._table import TableError

SPACES = " "
_ONE_COLUMN = "\x1f"  # A separator that text does not contain.
_SAMPLED_ROWS = 300
# What the wrong separator leaves in a cell: a number still joined to its neighbour, or half of a pair of quotes.
_BADLY_SPLIT = re.compile(r'^[-+]?[0-9][-+.0-9eE]*[\s,;|]|[\t,;|][-+]?[0-9][-+.,0-9eE]*$|^[^"]*"[^"]*$')


class Row(NamedTuple):
    number: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    separator: str
    header: Row | None
    width: int
    numeric_columns: frozenset[int]
    title: Sequence[Row]
    sample: Sequence[Row]

    @property
    def lines_before_data(self) -> int:
        return self.header.last_line if self.header else self.sample[0].number - 1

    @property
    def is_all_numeric(self) -> bool:
        return not any(is_text(cell) for row in self.sample for cell in row.cells)


def split_rows(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    """A csv reader of the lines."""
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#") and is_text(cells[0])


def find_layout(lines: Sequence[str], wanted: Sequence[str]) -> Layout:
    layouts = {
        separator: layout
        for separator in ("\t", ";", "|", ",", SPACES, _ONE_COLUMN)
        if (layout := _layout_with(separator, lines, wanted))
    }
    if not layouts:
        raise TableError(
            "found no rows of numbers. Give a table whose columns are separated by commas, semicolons, tabs or spaces."
        )
    # A separator that fits only the later rows would pass the earlier ones off as a title.
    complete = {separator: layout for separator, layout in layouts.items() if not _numbers_in_title(layout, lines)}
    if not complete:
        row = _numbers_in_title(next(iter(layouts.values())), lines)[0]
        raise TableError(f"row {row.number} has numbers, but not the columns of the later rows. Correct or delete it.")
    layouts = complete
    if "\t" in layouts and SPACES in layouts and not layouts[SPACES].is_all_numeric:
        del layouts[SPACES]
    # 1,5 200 is two numbers with a space between them, and not 1 and 5 200.
    if SPACES in layouts and layouts[SPACES].is_all_numeric and "," in layouts and not layouts[","].header:
        del layouts[","]
    single = layouts.pop(_ONE_COLUMN, None)
    if single and (not layouts or _is_one_column(single, layouts, wanted)):
        return single
    # max() keeps the first of equals, and the rarer a separator is in text, the earlier it comes.
    layout = max(layouts.values(), key=lambda layout: _plausibility(layout, wanted))
    _check_title(layout, lines)
    return layout


def _numbers_in_title(layout: Layout, lines: Sequence[str]) -> list[Row]:
    """The title's rows that are mostly numbers. Above a header, such rows are known not to be data."""
    title = () if layout.header else layout.title
    return [row for row in title if not is_comment(row.cells) and _is_mostly_numbers(lines[row.number - 1])]


def _is_mostly_numbers(line: str) -> bool:
    words = re.findall(r'[^\s,;|"]+', line)
    return 2 * sum(map(is_number, words)) > len(words)


def _plausibility(layout: Layout, wanted: Sequence[str]) -> tuple[bool, bool, bool, float]:
    names = layout.header.cells if layout.header else []
    has_wanted_names = bool(wanted) and set(map(name_key, wanted)) <= set(map(name_key, names))
    has_full_header = sum(map(bool, names)) > 1 and not _is_badly_split(names)
    badly_split = sum(_is_badly_split(row.cells) for row in layout.sample) / len(layout.sample)
    return has_wanted_names, layout.is_all_numeric and not _is_badly_split(names), has_full_header, -badly_split


def _is_badly_split(cells: Sequence[str]) -> bool:
    return any(_BADLY_SPLIT.search(cell) and is_text(cell) for cell in cells)


def _is_one_column(single: Layout, others: dict[str, Layout], wanted: Sequence[str]) -> bool:
    """Whether lines such as 1,5 are one number or two."""
    if any(layout.header for layout in others.values()) or "," not in others or not single.is_all_numeric:
        return False
    cells = [row.cells[0] for row in single.sample]
    if others[","].width > 2 or any("." in cell for cell in cells) or any(name.strip() == "2" for name in wanted):
        return False
    if single.header or any(re.search(r",0[0-9]|^-0,|,[0-9]+[eE]", cell) for cell in cells):
        return True
    row = next(row for row in single.sample if "," in row.cells[0])
    raise TableError(
        f"row {row.number}: {row.cells[0]!r} is ambiguous: one number with a decimal comma, or two columns. "
        "Add a header line that names the column or columns."
    )


def _sample_rows(lines: Sequence[str], separator: str) -> list[Row]:
    reader = split_rows(lines, separator, strict=False)
    rows, last_line = [], 0
    try:
        for cells in islice(reader, _SAMPLED_ROWS):
            if "".join(cells).strip():
                rows.append(Row(last_line + 1, reader.line_num, [cell.strip() for cell in cells]))
            last_line = reader.line_num
    except csv.Error:
        pass  # Reading the whole table reports it, with its row.
    return rows


def _layout_with(separator: str, lines: Sequence[str], wanted: Sequence[str]) -> Layout | None:
    """The layout if this is the separator, or None if it gives no table of numbers."""
    rows = _sample_rows(lines, separator)
    with_numbers = [row for row in rows if any(map(is_number, row.cells))]
    with_numbers = [row for row in with_numbers if not is_comment(row.cells)] or with_numbers
    if not with_numbers:
        return None
    # Titles are at the top, so the later rows show what data looks like.
    widths = Counter(len(row.cells) for row in reversed(with_numbers))
    width = widths.most_common(1)[0][0]
    if (width == 1) != (separator == _ONE_COLUMN):
        return None
    typical = [row for row in with_numbers if len(row.cells) == width]
    later = typical[len(typical) // 2 :]
    numeric = frozenset(
        index
        for index, cells in enumerate(zip(*(row.cells for row in later), strict=True))
        if sum(map(is_number, cells)) > sum(map(is_text, cells))
    )
    first_data = next((row for row in typical if not any(is_text(row.cells[index]) for index in numeric)), typical[0])
    above = rows[: rows.index(first_data)]
    header = _find_header(above, lines, separator, width, numeric, wanted)
    if header:
        title = [row for row in above if row.number < header.number]
        sample = [row for row in rows if row.number > header.number]
    else:
        # A first row with a gap or a typing error is data, to be reported, and not a title.
        start = next((row for row in above if _resembles_data(row, separator, numeric)), first_data)
        title, sample = rows[: rows.index(start)], rows[rows.index(start) :]
    # A number in the title alone does not make a table.
    if 2 * sum(len(row.cells) == 1 for row in sample if not is_comment(row.cells)) > len(sample) and width > 1:
        return None
    return Layout(separator, header, max(width, len(header.cells)) if header else width, numeric, title, sample)


def _resembles_data(row: Row, separator: str, numeric: frozenset[int]) -> bool:
    cells = [cell for index, cell in enumerate(row.cells) if index in numeric]
    if is_comment(row.cells) or not cells:
        return False
    if separator == SPACES:
        return 2 * sum(map(is_text, row.cells)) <= len(row.cells) or not any(map(is_text, cells))
    return any(map(is_number, cells)) or not any(map(is_text, row.cells))


def _find_header(
    above: Sequence[Row],
    lines: Sequence[str],
    separator: str,
    width: int,
    numeric: frozenset[int],
    wanted: Sequence[str],
) -> Row | None:
    wanted_keys = {name_key(name) for name in wanted if not is_number(name)}
    candidates = []
    for row in above:
        cells = _header_cells(row, lines, separator, width)
        is_named = bool(wanted_keys) and wanted_keys <= set(map(name_key, cells))
        over_numbers = [cell for index, cell in enumerate(cells) if index in numeric]
        filled = sum(map(bool, cells))
        fits = len(cells) == width if separator == SPACES else len(cells) > max(numeric, default=0)
        is_padded_title = filled == 1 and width > 1 and bool(cells[0]) and (numeric != {0} or len(cells) < width)
        is_header = any(map(is_text, over_numbers or cells)) and not any(map(is_number, over_numbers))
        if fits and (is_named or (is_header and not is_padded_title and not _is_mostly_numbers(lines[row.number - 1]))):
            touches_next_row = bool(lines[row.last_line].replace(separator, "").strip())
            # Between a title and a header of equal width, the title is the one that reads like prose.
            spaces = 0 if separator == SPACES else lines[row.number - 1].count(" ")
            rank = (is_named, filled, not is_comment(row.cells), touches_next_row, -spaces)
            candidates.append((rank, row._replace(cells=cells)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def _header_cells(row: Row, lines: Sequence[str], separator: str, width: int) -> list[str]:
    cells = row.cells
    if is_comment(cells):  # As numpy.savetxt writes its header.
        first = cells[0].lstrip("# ")
        if first:
            cells = [first, *cells[1:]]
        elif separator == SPACES and len(cells) > width:
            cells = cells[1:]
    if separator == SPACES and len(cells) > width:  # Aligned columns whose names contain single spaces.
        return re.split(r"\s{2,}|\t", lines[row.number - 1].strip("# \r\n"))
    return cells


def _check_title(layout: Layout, lines: Sequence[str]) -> None:
    """Refuse a header of the wrong width: taken for a title, it would hide that the columns are shifted."""
    if layout.header or not layout.title:
        return
    row = layout.title[-1]
    if is_comment(row.cells) or row.last_line < layout.lines_before_data:
        return
    names = sum(map(bool, row.cells))
    if layout.separator == SPACES:
        is_header = names == layout.width - 1 and lines[row.number - 1].startswith('"')
    else:
        is_header = names > 1 and ", " not in lines[row.number - 1]
    if is_header:
        raise TableError(
            f"row {row.number} has {names} names, but row {layout.sample[0].number} has {layout.width} cells. "
            "Give each column a name, and put numbers with decimal commas in quotes."
        )

"""Tell the header from titles, comments and units among the rows above the data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ._names import are_named, position
from ._numbers import is_number, is_text

SPACES = " "
_COMMENT_START = re.compile(r"(?i)^[\s\"]*(?:#[# ]*|%+|//+)\s*(?:(?:col(?:umn)?s|fields|variables)\s*[:=]\s*)?")
_PROSE = re.compile(r"^[A-Z][a-z]+ [a-z]{2,}( \w+)*$|[a-z]{3}[.!]$|\s(the|of|by|from|and|for|with|on|at|is)\s")
_UNIT = re.compile(r"(?i)[(\[].*|[a-zµ]{1,4}/[a-z]\S*|(deg|°|met(er|re)).*|[kcm]?m(-\d)?|ft|feet|sec|h?pa|pp[mb]|%")
_NUMERIC_UNIT = re.compile(r"1|1e-0?[36]|0\.001|1/.+|10\^.+")  # As the CF conventions have them.
_FLAWED_NUMBER = re.compile(r"[-+−<>(.\s]*\d|#[A-Z/0]+[!?]")
_WIDE_GAP = r"\s{2,}|\t"
_NAME_WITH_UNIT = re.compile(r'(?:"[^"]*"|\S+)(?:\s+[(\[][^()\[\]]*[)\]])?')


class Row(NamedTuple):
    number: int
    last_line: int
    cells: list[str]
    line: str


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith(("#", "%", "//", "```")) and is_text(cells[0])


def is_mostly_numbers(row: Row) -> bool:
    words = re.findall(r'[^\s,;|"]+', row.line)
    return 2 * sum(map(is_number, words)) > len(words)


def is_units(row: Row, numeric: frozenset[int]) -> bool:
    """Whether a row under the header is only dashes, or has words where the later rows have numbers."""
    cells = [cell for index, cell in enumerate(row.cells) if index in numeric]
    if any(map(_UNIT.fullmatch, cells)):
        cells = [cell for cell in cells if not _NUMERIC_UNIT.fullmatch(cell)]
    is_rule = "-" in row.line and not "".join(row.cells).strip("-")
    has_words = any(is_text(cell.strip("-?*.")) for cell in cells)
    return is_rule or (has_words and not any(map(_FLAWED_NUMBER.match, cells)))


def find_header(
    above: Sequence[Row], data: Sequence[Row], separator: str, numeric: frozenset[int], wanted: Sequence[str]
) -> Row | None:
    width, filled_lines, candidates = len(data[0].cells), {row.number for row in [*above, *data]}, []
    for row in above:
        cells, commented = _names_in(row, data, separator, wanted), is_comment(row.cells)
        over_numbers = [cell for index, cell in enumerate(cells) if index in numeric]
        filled = sum(map(bool, cells))
        fits = len(cells) == width if separator == SPACES else len(cells) > max(numeric, default=0)
        is_title = filled == 1 and width > 1 and bool(cells[0]) and (numeric != {0} or len(cells) < width)
        is_one_phrase = len(row.cells) == 1 or (separator == SPACES and len(re.split(_WIDE_GAP, row.line)) < width)
        is_prose = commented and is_one_phrase and _PROSE.search(_COMMENT_START.sub("", row.line))
        is_words = any(map(is_text, over_numbers or cells)) and not any(map(is_number, over_numbers))
        is_named = are_named(wanted, cells)
        if fits and (is_named or (is_words and not (is_title or is_prose or is_mostly_numbers(row)))):
            has_few_units = 2 * len(list(filter(_UNIT.fullmatch, over_numbers))) < len(over_numbers)
            touches_next_row = row.last_line + 1 in filled_lines
            # Between a title and a header of equal width, the title is the one that reads like prose.
            spaces = 0 if separator == SPACES else row.line.count(" ")
            nearness = row.number if commented else 0
            rank = (is_named, has_few_units, filled, not commented, touches_next_row, -spaces, nearness)
            candidates.append((rank, row._replace(cells=cells)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def _names_in(row: Row, data: Sequence[Row], separator: str, wanted: Sequence[str]) -> list[str]:
    """A comment need not use the data's separator, and the names of aligned columns may hold spaces."""
    width, text, readings = len(data[0].cells), row.line, []
    if is_comment(row.cells):
        text = _COMMENT_START.sub("", text)
        labels_the_rows = row.cells[0] == "#" and (separator != SPACES or "." not in data[0].cells[0])
        if labels_the_rows or (row.cells[0][0] == "%" and (are_named(wanted, row.cells) or all(map(position, wanted)))):
            readings.append(row.cells)  # The sign is part of a name, as in "% clay".
    elif separator != SPACES or len(row.cells) <= width:
        return row.cells
    if separator != SPACES:
        readings.append([_COMMENT_START.sub("", row.cells[0]), *row.cells[1:]] if len(row.cells) > 1 else [text])
    text = text.rstrip(",;|\t")
    for names in (re.split("[,;|]", text), re.split(_WIDE_GAP, text), _NAME_WITH_UNIT.findall(text), text.split()):
        readings.append([name.strip(' "') for name in names])
    last_filled = max(index for index, cell in enumerate(data[0].cells) if cell)
    return next((names for names in readings if last_filled < len(names) <= width), [])

"""Tell the header from titles, comments and units among the rows above the data."""

import re
from collections import Counter
from collections.abc import Sequence

from ._names import are_named, position
from ._numbers import is_number, is_text
from ._shape import SPACES, UNIT, WIDE_GAP, Row, Shape, is_comment, is_mostly_numbers

_NAMES_FOLLOW = r"(?i:col(?:umn)?s|fields|variables)\s*[:=]"
_COMMENT_START = re.compile(rf'^[\s"]*(?:#[# ]*|%+|//+)\s*(?:{_NAMES_FOLLOW}\s*)?')
_MARKER = re.compile(rf"^(?:~\w*\s|[/!]+|[@$*>]+\s|{_NAMES_FOLLOW}|(?:COLUMNS|FIELDS|VARIABLES)\s)\s*")
_PROSE = re.compile(r"^[A-Z][a-z]+ [a-z]{2,}( \w+)*$|[a-z]{3}[.!]$|\s(the|of|by|from|and|for|with|on|at|is)\s")
_NAME_WITH_UNIT = re.compile(r'(?:"[^"]*"|\S+)(?:\s+[(\[][^()\[\]]*[)\]])?')


def is_marked(row: Row, shape: Shape) -> bool:
    """Whether a marker that is no sign of comments starts the row, as in ``~A depth density``."""
    if not _MARKER.match(row.line) or is_comment(row.cells):
        return False
    # Names may be paths, as in "/pose/x,/pose/y".
    is_lone_sign = row.line[0] in "/!" and row.line.count(row.line[0]) == 1
    return len(row.cells) != shape.width or is_lone_sign or bool(re.match(_NAMES_FOLLOW, row.line))


def find_header(above: Sequence[Row], first: Row, shape: Shape, wanted: Sequence[str]) -> Row | None:
    """The row of the preamble that names the columns best. ``first`` is the first row of data."""
    separator, width, numeric = shape
    filled_lines = {row.number for row in [*above, first]}
    keywords = Counter(row.cells[0] for row in above if separator == SPACES)
    candidates = []
    for count, row in enumerate(above, 1):
        marked = is_marked(row, shape) and row.cells[0] not in wanted
        commented = is_comment(row.cells)
        text = _MARKER.sub("", row.line) if marked else _COMMENT_START.sub("", row.line)
        cells = _names_in(row, text, first.cells, separator, wanted)
        over_numbers = [cell for index, cell in enumerate(cells) if index in numeric]
        filled = sum(map(bool, cells))
        fits = len(cells) == width if separator == SPACES or marked else len(cells) > max(numeric, default=0)
        is_title = filled == 1 and width > 1 and bool(cells[0]) and (numeric != {0} or len(cells) < width)
        is_one_phrase = len(row.cells) == 1 or (separator == SPACES and len(re.split(WIDE_GAP, row.line)) < width)
        is_prose = (marked and width == 1) or ((commented or marked) and is_one_phrase and _PROSE.search(text))
        is_words = any(map(is_text, over_numbers or cells)) and not any(map(is_number, over_numbers))
        is_named = are_named(wanted, cells)
        # In a long preamble, some line has as many words as the table has columns.
        is_far = sum(shape.is_label(later.cells) and not is_comment(later.cells) for later in above[count:]) > 2
        is_setting = keywords[row.cells[0]] > 2 and count < len(above)
        is_chance = not (commented or marked) and (is_setting or (is_far and not is_named))
        if fits and not is_chance and (is_named or (is_words and not (is_title or is_prose or is_mostly_numbers(row)))):
            has_few_units = 2 * len(list(filter(UNIT.fullmatch, over_numbers))) < len(over_numbers)
            touches_next_row = row.last_line + 1 in filled_lines
            # Between a title and a header of equal width, the title is the one that reads like prose.
            spaces = 0 if separator == SPACES else row.line.count(" ")
            nearness = row.number if commented or marked else 0
            is_aside = commented or (marked and count < len(above))
            rank = (is_named, has_few_units, filled, not is_aside, touches_next_row, -spaces, nearness)
            candidates.append((rank, row._replace(cells=cells)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def _names_in(row: Row, text: str, first: Sequence[str], separator: str, wanted: Sequence[str]) -> list[str]:
    """``text`` follows the row's marker. It need not use the data's separator, and aligned names may hold spaces."""
    readings = []
    if is_comment(row.cells) or (text != row.line and _MARKER.match(row.line)):
        labels_the_rows = row.cells[0] == "#" and (separator != SPACES or "." not in first[0])
        is_percent = row.cells[0].startswith("%") and (are_named(wanted, row.cells) or all(map(position, wanted)))
        if labels_the_rows or is_percent:
            readings.append(row.cells)  # The sign is part of a name, as in "% clay".
    elif separator != SPACES or len(row.cells) == len(first):
        return row.cells
    elif len(row.cells) < len(first):
        return text.split() if "\u00a0" in text else row.cells  # Web pages have no-break spaces.
    if separator != SPACES:
        name = (_COMMENT_START if is_comment(row.cells) else _MARKER).sub("", row.cells[0])
        readings.append([name, *row.cells[1:]] if len(row.cells) > 1 else [text])
    text = text.rstrip(",;|\t")
    for names in (re.split("[,;|]", text), re.split(WIDE_GAP, text), _NAME_WITH_UNIT.findall(text), text.split()):
        readings.append([name.strip(' "') for name in names])
    last_filled = max((index for index, cell in enumerate(first) if cell), default=0)
    return next((names for names in readings if last_filled < len(names) <= len(first)), [])

"""Rows of a second kind that have the table's shape, as the faces of a mesh do after its vertices."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import takewhile

from ._numbers import is_missing, is_number
from ._shape import words_of
from ._table import TableError, excerpt

# A keyword and three or more row numbers, as in "f 1 2 3" or "f 1/4 2/5 3/6".
_REFERENCES = re.compile(r"\s*([A-Za-z]+)(?:[\s,;|]+-?[0-9]{1,12}(?:/[-/0-9]*)?){3,}[\s,;|]*")


def keep_referred_rows(lines: Sequence[str]) -> tuple[Sequence[str], list[str]]:
    """The lines, blank where a keyword marks another kind of row, and a note.

    A first word may as well name a site. It is a keyword only if the rows of one word list the rows of another.
    """
    matches = Counter(found[1] for found in map(_REFERENCES.fullmatch, lines) if found)
    if max(matches.values(), default=0) < 2:
        return lines, []
    kinds: dict[str, dict[int, list[str]]] = defaultdict(dict)
    for index, words in enumerate(map(words_of, lines)):
        if words and words[0].isalpha():
            kinds[words[0]][index] = words[1:]
    repeated = {word: list(rows.values()) for word, rows in kinds.items() if len(rows) > 1}
    with_numbers = [word for word, rows in repeated.items() if max(map(_count_numbers, rows[:2])) > 1]
    # A longer keyword marks an attribute, as "vn" does the normals of the vertices "v".
    keyword = min(with_numbers, key=len, default="")
    table = repeated.pop(keyword, [])
    if not any(len(rows) == matches[word] and _refer_to(rows, table) for word, rows in repeated.items()):
        return lines, []
    start = min(kinds.pop(keyword))
    above = words_of(lines[start - 1]) if start else []
    if len(above) == 1 + len(table[0]) and all(map(str.isidentifier, above)) and len(above[0]) > 1:
        return lines, [f"some rows may list others, but are read as data; if row {start} is no header, delete it"]
    if _count_numbers(table[0]) < _count_numbers(table[1]):  # It would pass for a title.
        raise TableError(f"row {start + 1} has fewer numbers than the next like it. Correct or delete it.")
    # A comment above such rows could pass for a header.
    kept = ["\n" if line.startswith("#") else line for line in lines[:start]] + list(lines[start:])
    for word, rows in kinds.items():
        for index, cells in rows.items():
            if len(rows) == 1 and not word.startswith(keyword) and _count_numbers(cells) >= _count_numbers(table[0]):
                cause = f"row {index + 1} starts with {excerpt(word)}, and the table's rows with {excerpt(keyword)}"
                raise TableError(f"{cause}. Correct or delete it.")
            kept[index] = "\n"
    skipped = f"{sum(map(len, kinds.values())):,} others: {', '.join(map(excerpt, list(kinds)[:8]))}"
    return kept, [f"read the {len(table):,} rows that start with {excerpt(keyword)}, and skipped {skipped}"]


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def _refer_to(rows: Sequence[list[str]], table: Sequence[list[str]]) -> bool:
    """Whether nearly all rows list different rows of the table, and do not look like one of them."""
    widths = {len(cells) for cells in table}
    has_fractions = any("." in cell for cells in table for cell in cells)

    def refers(cells: list[str]) -> bool:
        numbers = {int(cell.partition("/")[0]) for cell in cells}
        differs = has_fractions or len(cells) not in widths or "/" in cells[0]
        return differs and len(numbers) == len(cells) and max(map(abs, numbers)) <= len(table)

    # A real mesh has some degenerate faces. The first rows decide, since there may be millions.
    return sum(map(refers, rows[:300])) >= 0.9 * len(rows[:300])


def doubts_about_kinds(rows: Sequence[Sequence[str]], row_numbers: Sequence[int]) -> list[str]:
    """A note if the rows of a table without a header are read as one kind, but may be two."""
    if len(rows[0]) < 3 or "".join(rows[0]).isdecimal():
        return []
    if rows[0][0].isalpha() and not is_missing(rows[0][0]):
        words = list(dict.fromkeys(row[0] for row in rows))
        cause = f"rows that start with {' and '.join(map(excerpt, words[:5]))} are read as one table"
        # Many words, or a word for each row, are names.
        in_doubt = 1 < len(words) <= min(5, len(rows) // 2)
    else:
        whole = sum(1 for _ in takewhile(lambda row: "".join(row).isdecimal(), reversed(rows)))
        cause = f"from row {row_numbers[-whole]} on, all numbers are whole"
        in_doubt = 2 < whole < len(rows) and all("." in "".join(row) for row in rows[:-whole])
    return [f"{cause}; delete any rows that are not data"] if in_doubt else []

"""Read any supported table: choose its columns, make numbers of them, and deal with missing values."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ._binary import read_npy, read_parquet, read_workbook
from ._dates import holds_dates, parse_dates
from ._decoding import decode
from ._missing import find_sentinels, is_declared
from ._names import find_column
from ._numbers import CellError, decimal_mark, parse_numbers, table_evidence
from ._table import FilePath, Sheet, Table, TableError, excerpt, naming_file
from ._text import read_lines
from ._unpacking import NPY, PARQUET, ZIP, read_bytes


def read_table(
    path: FilePath,
    columns: Sequence[str] | None = None,
    *,
    drop_missing: bool = False,
    missing: Sequence[str] = (),
    time: str | None = None,
    needs_dates: bool = False,
) -> Table:
    """Read ``columns``, which are names or positions counted from 1, or else all columns.

    The words and numbers in ``missing`` count as missing, beside empty cells, NA, NaN, infinities and NOAA's MM.
    The one of the columns that is ``time`` may hold dates, or must with ``needs_dates``.
    """
    missing = [*missing, "MM"]
    with naming_file(path):
        sheet = _read_sheet(read_bytes(Path(path)), columns or (), missing)
        if not sheet.columns or not sheet.row_numbers:
            raise TableError("the table is empty. Give one with at least one row of numbers.")
        indices = [find_column(sheet.columns, name) for name in columns] if columns else range(len(sheet.columns))
        source = [column._replace(name=column.name or f"column_{i}") for i, column in enumerate(sheet.columns, 1)]
        names = tuple(source[index].name for index in indices)

        def place(row: int, column: int) -> str:
            return f"row {sheet.row_numbers[row]}, column {excerpt(names[column])}"

        values = np.empty((len(sheet.row_numbers), len(names)))
        table_shows_mark = table_evidence(source)
        has_dates = False
        for column, index in enumerate(indices):
            cells = source[index].cells
            is_time = bool(columns and columns[column] == time)
            try:
                if is_time and (needs_dates or holds_dates(_texts(cells, missing))):
                    has_dates = True
                    values[:, column] = parse_dates(_texts(cells, missing))
                else:
                    values[:, column] = _numbers(cells, missing, table_shows_mark)
            except CellError as error:
                raise TableError(f"{place(error.index, column)}: {error}") from None
        absent = ~np.isfinite(values) | is_declared(values, missing)
        kept = np.asarray(~absent.any(axis=1))
        if dropped := int(np.count_nonzero(~kept)):
            cause = f"{place(*np.argwhere(absent)[0])}: the value is missing or infinite"
            if dropped == len(values):
                raise TableError(f"{cause}, and no row is complete. Fill in the values, or name other columns.")
            if not drop_missing:
                raise TableError(f"{cause} ({dropped:,} such row(s) in all). Fill it in, or use --drop-missing.")
    sentinels: dict[float, str] = {}
    for column, numbers in enumerate(values.T):
        for sentinel in find_sentinels(numbers[kept]):
            sentinels.setdefault(sentinel, place(int(np.argmax(kept & (numbers == sentinel))), column))
    return Table(values[kept], names, dropped, sheet.notes, sentinels, source, kept, has_dates)


def _read_sheet(content: bytes, wanted: Sequence[str], missing: Sequence[str]) -> Sheet:
    if content.startswith(NPY):
        return read_npy(content)
    if content.startswith(PARQUET + b"\x15") or (content.startswith(PARQUET) and content.endswith(PARQUET)):
        return read_parquet(content)
    if content.startswith(ZIP):
        return read_workbook(content, wanted, missing)
    text, notes = decode(content, wanted)
    return read_lines(text, notes, wanted, missing)


def _numbers(cells: Any, missing: Sequence[str], table_shows_mark: Callable[[str], bool]) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return cells
    is_arrow = not isinstance(cells, tuple)
    if is_arrow and str(cells.type).startswith(("double", "float", "halffloat", "int", "uint", "bool")):
        return cells.cast("float64", safe=False).to_numpy()
    cells = _texts(cells, missing)
    return parse_numbers(cells, decimal_mark(cells, table_shows_mark))


def _texts(cells: Any, missing: Sequence[str]) -> list[str]:
    listed = cells if isinstance(cells, tuple | np.ndarray) else cells.to_pylist()
    texts = listed if isinstance(listed, tuple) else ("" if cell is None else str(cell) for cell in listed)
    return ["" if text.strip() in missing else text for text in texts]

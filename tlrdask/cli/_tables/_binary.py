"""Read .npy, Parquet and Excel files."""

import csv
import io
import math
import warnings
from collections.abc import Sequence
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from ._names import are_named
from ._table import Column, Sheet, TableError, check_width, import_extra
from ._text import read_lines


def read_npy(content: bytes) -> Sheet:
    # Not numpy.load, which allocates whatever the header claims.
    stream = io.BytesIO(content)
    try:
        is_first_version = npy_format.read_magic(stream) == (1, 0)
        read_header = npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise TableError("this is not a valid .npy file. Write it again with numpy.save.") from None
    if dtype.kind not in "fiub":
        raise TableError(f"the array has type {dtype}, not real numbers. Save a plain array of floats.")
    if len(shape) not in (1, 2) or min(shape) <= 0:
        raise TableError(f"the array has shape {shape}. Save one with one or two dimensions that is not empty.")
    if (claimed := math.prod(shape) * dtype.itemsize) != (present := len(content) - stream.tell()):
        raise TableError(f"the header claims {claimed:,} bytes, but {present:,} follow. Save one array, in one call.")
    array = np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape[0], -1, order="F" if is_fortran else "C")
    check_width(array.shape[1])
    return Sheet([Column("", cells) for cells in array.T], range(1, len(array) + 1))


def read_parquet(content: bytes) -> Sheet:
    pyarrow = import_extra("pyarrow.parquet", "parquet")
    try:
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read()
    except (pyarrow.ArrowException, OSError, ValueError):
        raise TableError("this is not a valid Parquet file, or it is truncated. Write or copy it again.") from None
    check_width(table.num_columns)
    columns = map(Column, table.column_names, table.columns)
    # pandas stores its row labels in such columns; they are not the user's data.
    return Sheet([c for c in columns if not c.name.startswith("__index_level_")], range(1, table.num_rows + 1))


def read_workbook(content: bytes, wanted: Sequence[str], missing: Sequence[str]) -> Sheet:
    """The first visible sheet with the wanted names, or else with numbers. As text, since it is as untidy."""
    openpyxl = import_extra("openpyxl", "xlsx")

    def suitability(sheet: Any) -> tuple[bool, bool, bool]:
        sheet.reset_dimensions()  # Some programs record too small a size, which would cut the table short.
        top = [cell for row in sheet.iter_rows(max_row=300, values_only=True) for cell in row if cell is not None]
        has_numbers = any(isinstance(cell, int | float) for cell in top)
        return sheet.sheet_state == "visible", are_named(wanted, map(str, top)), has_numbers

    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and charts.
            sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            sheet = max(sheets, key=suitability)
            rows = [["" if cell is None else " ".join(str(cell).split()) for cell in row] for row in sheet.values]
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise TableError(f"this is not a valid Excel workbook ({error!r}). Save it again, as .xlsx or CSV.") from None
    width, text = max(map(len, rows), default=0) + 1, io.StringIO()
    csv.writer(text, delimiter="\t").writerows(row and row + [""] * (width - len(row)) for row in rows)
    notes = [f"read the sheet {sheet.title!r}; to read another, move it to the front"] if len(sheets) > 1 else []
    return read_lines(text.getvalue(), notes, wanted, missing, separators="\t")

"""Read .npy and Parquet files."""

import io
import math
from collections.abc import Sequence
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from ._names import generated_name, select_by_name, select_by_position
from ._numbers import CellError, decimal_mark, parse_numbers
from ._table import Selection, SourceColumn, TableError, excerpt, import_pyarrow

_NO_ROWS = "the table is empty. Give one with at least one row of numbers."


def read_npy(content: bytes, wanted: Sequence[str] | None) -> Selection:
    array = _load_array(content)
    source = [SourceColumn(generated_name(index), cells) for index, cells in enumerate(array.T)]
    indices = select_by_position(len(source), wanted)
    return Selection(source, indices, [array[:, index] for index in indices], range(1, len(array) + 1))


def _load_array(content: bytes) -> np.ndarray:
    """The array as a matrix. The header is checked first, since NumPy allocates whatever it claims."""
    stream = io.BytesIO(content)
    try:
        is_first_version = npy_format.read_magic(stream) == (1, 0)
        read_header = npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise TableError("this is not a valid .npy file. Write it again with numpy.save.") from None
    if dtype.kind not in "fiub":
        raise TableError(f"the array has type {dtype}, not real numbers. Save a plain array of floats.")
    if len(shape) not in (1, 2):
        raise TableError(f"the array has shape {shape}. Save one with one or two dimensions.")
    if min(shape) <= 0:
        raise TableError(_NO_ROWS)
    claimed, present = math.prod(shape) * dtype.itemsize, len(content) - stream.tell()
    if claimed != present:
        raise TableError(
            f"the header claims shape {shape}, or {claimed:,} bytes, but {present:,} follow it. "
            "Write the file again, with one call of numpy.save."
        )
    try:
        return np.load(io.BytesIO(content), allow_pickle=False).reshape(shape[0], -1)
    except ValueError as error:
        raise TableError(f"this is not a valid .npy file ({error}). Write it again with numpy.save.") from None


def read_parquet(content: bytes, wanted: Sequence[str] | None) -> Selection:
    pyarrow = import_pyarrow()
    try:
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read()
    except (pyarrow.ArrowException, OSError, ValueError):
        raise TableError("this is not a valid Parquet file, or it is truncated. Write or copy it again.") from None
    # pandas stores its row labels in such columns; they are not the user's data.
    source = [
        SourceColumn(name, cells)
        for name, cells in zip(table.column_names, table.columns, strict=True)
        if not name.startswith("__index_level_")
    ]
    if not source or not table.num_rows:
        raise TableError(_NO_ROWS)
    indices = select_by_name([column.name for column in source], wanted)
    remedy = "Name the columns to use." if wanted is None else "Correct it, or choose another column."
    numbers = [_arrow_numbers(pyarrow, source[index], remedy) for index in indices]
    return Selection(source, indices, numbers, range(1, table.num_rows + 1))


def _arrow_numbers(pyarrow: Any, column: SourceColumn, remedy: str) -> np.ndarray:
    kind, types = column.cells.type, pyarrow.types
    if types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind):
        return column.cells.cast(pyarrow.float64(), safe=False).to_numpy()
    cells = ["" if cell is None else str(cell) for cell in column.cells.to_pylist()]
    try:
        return parse_numbers(cells, decimal_mark(cells, lambda mark: False))
    except CellError as error:
        place = f"row {error.index + 1}, column {excerpt(column.name)}"
        raise TableError(f"{place}: {error} {remedy if error.is_text else ''}".rstrip()) from None

"""Read any supported table, and deal with its missing values."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ._binary import read_npy, read_parquet
from ._decoding import read_bytes
from ._table import FilePath, Selection, Table, TableError, excerpt, naming_file
from ._text import read_text


def read_table(path: FilePath, columns: Sequence[str] | None = None, *, drop_missing: bool = False) -> Table:
    """Read columns of numbers from a text, .npy or Parquet file, which may be gzipped.

    Args:
        path: The file. Its content, not its suffix, decides the format.
        columns: Names, matched ignoring case, spaces and underscores; or positions counted from 1, for a
            file without a header. None selects every column.
        drop_missing: Drop and count the rows where a selected column is empty, NA, NaN or infinite.

    Raises:
        TableError: The file is unreadable, or a selected cell is ambiguous, missing or not a number.
    """
    with naming_file(path):
        if columns is not None and not columns:
            raise TableError("no column is selected. Name at least one.")
        content = read_bytes(Path(path))
        if content.startswith(b"\x93NUMPY"):
            selection = read_npy(content, columns)
        elif content.startswith(b"PAR1\x15") or (content.startswith(b"PAR1") and content.endswith(b"PAR1")):
            selection = read_parquet(content, columns)
        else:
            selection = read_text(content, columns)
        return _without_missing(selection, drop_missing, path)


def _without_missing(selection: Selection, drop_missing: bool, path: FilePath) -> Table:
    names = tuple(selection.source[index].name for index in selection.indices)
    values = np.stack(selection.numbers, axis=1, dtype=np.float64)
    finite = np.isfinite(values)
    kept = np.asarray(finite.all(axis=1))
    dropped = int(np.count_nonzero(~kept))
    if dropped:
        row, column = np.argwhere(~finite)[0]
        cause = f"row {selection.row_numbers[row]}, column {excerpt(names[column])}: the value is missing or infinite"
        if dropped == len(values):
            raise TableError(f"{cause}, and no row is complete. Fill in the values, or name other columns.")
        if not drop_missing:
            raise TableError(f"{cause} ({dropped:,} such row(s) in all). Fill it in, or use --drop-missing.")
        values = values[kept]
    notes = tuple(f"{path}: {note}" for note in selection.notes)
    return Table(values, names, dropped, notes, tuple(selection.source), kept)

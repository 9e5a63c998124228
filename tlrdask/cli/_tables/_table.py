"""The types and limits that the readers and the writer share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

FilePath = str | PathLike[str]
MOST_COLUMNS = 100_000


class TableError(ValueError):
    """A table cannot be read or written. The message gives the file, the cause and the remedy."""


class Column(NamedTuple):
    name: str
    cells: Any  # A tuple of strings, a NumPy array or an Arrow array.
    short_name: str = ""  # Without the description that GSLIB adds.


class Sheet(NamedTuple):
    """What a format's reader found, before any column is chosen. A column's name may be empty."""

    columns: Sequence[Column]
    row_numbers: Sequence[int]
    notes: Sequence[str] = ()


class Table(NamedTuple):
    """The chosen columns of a file, as finite numbers."""

    values: np.ndarray
    names: tuple[str, ...]  # As in the file, or column_1, column_2, ...
    dropped: int  # Rows with a missing value.
    notes: Sequence[str]  # What the user should be told, such as a skipped title.
    sentinels: Mapping[float, str]  # Values that look like marks of missing ones, and where each first stands.
    source: Sequence[Column]  # Every column of the input, for `write_table` to copy.
    kept: np.ndarray  # Which of the input's rows are in `values`, as a mask.
    has_dates: bool = False  # The column of times held dates, and `values` has them in days.


@contextmanager
def naming_file(path: FilePath) -> Iterator[None]:
    """Put the file's name before any error, so that the code inside need not carry it around."""
    try:
        yield
    except TableError as error:
        raise TableError(f"{path}: {error}") from None
    except OSError as error:
        raise TableError(f"{path}: {error.strerror or error}. Check the path and its permissions.") from error
    except MemoryError:
        raise TableError(f"{path}: the table does not fit in memory. Keep only the columns that you need.") from None


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise TableError(f"it has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. Give each point a row.")


def excerpt(cell: str) -> str:
    """Quote text from a file for a message, short and without control characters."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def import_extra(module: str, extra: str) -> Any:
    try:
        return __import__(module)  # Returns the package, as `import pyarrow.parquet` binds it.
    except ImportError:
        raise TableError(f"this format needs the {extra!r} extra: pip install 'tlrdask[{extra}]'.") from None

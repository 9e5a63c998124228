"""The types that the readers and the writer share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np

FilePath = str | PathLike[str]


class TableError(ValueError):
    """A table cannot be read or written. The message gives the file, the cause and the remedy."""


@dataclass(frozen=True, eq=False)
class SourceColumn:
    """One column of the input, in every row: a tuple of strings, a NumPy array or an Arrow array."""

    name: str
    cells: Any = field(repr=False)


@dataclass(frozen=True, eq=False)
class Table:
    """The selected columns of a file, as finite numbers.

    Attributes:
        values: float64, one row for each kept row and one column for each selected column.
        names: The selected columns' names as in the file, or ``column_1``, ``column_2``, ...
        dropped: How many rows were dropped for a missing value.
        notes: What the user should be told about the reading, such as a skipped title.
        source: Every column of the input, for `write_table` to copy.
        kept: Which of the input's rows are in `values`, as a mask.
    """

    values: np.ndarray
    names: tuple[str, ...]
    dropped: int
    notes: tuple[str, ...]
    source: tuple[SourceColumn, ...] = field(repr=False)
    kept: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Selection:
    """What a format's reader found, with missing values still in it."""

    source: Sequence[SourceColumn]
    indices: Sequence[int]
    numbers: Sequence[np.ndarray]
    row_numbers: Sequence[int]
    notes: Sequence[str] = ()


@contextmanager
def naming_file(path: FilePath) -> Iterator[None]:
    """Put the file's name before any error, so that the code inside need not carry it around."""
    try:
        yield
    except TableError as error:
        raise TableError(f"{path}: {error}") from None
    except OSError as error:
        raise TableError(f"{path}: {error.strerror or error}. Check the path and its permissions.") from error


def excerpt(cell: str) -> str:
    """Quote text from a file for a message, short and without control characters."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def import_pyarrow() -> Any:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise TableError("Parquet needs the 'parquet' extra: pip install 'tlrdask[parquet]'.") from None
    return pyarrow

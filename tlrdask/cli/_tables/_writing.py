"""Write results as CSV, TSV, .npy or Parquet."""

import csv
import gzip
import io
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ._copying import copied_columns, typed_cells, without_formulas
from ._table import FilePath, Table, TableError, import_extra, naming_file

_SUFFIXES = (".csv", ".csv.gz", ".tsv", ".tsv.gz", ".npy", ".parquet")


def check_writable(path: FilePath) -> None:
    """Raise TableError now, before a long computation, if `write_table` could not write here."""
    with naming_file(path):
        target = Path(path)
        if target.is_dir():
            raise TableError("this is a folder. Give the name of a file, such as result.csv.")
        if _suffix(target) == ".parquet":
            import_extra("pyarrow.parquet", "parquet")
        folder = target.resolve().parent
        if not folder.is_dir():
            raise TableError(f"the folder {folder} does not exist. Create it, or choose another path.")
        if not os.access(folder, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise TableError("there is no permission to write here. Choose another path.")


def write_table(path: FilePath, columns: Mapping[str, np.ndarray], *, beside: Table | None = None) -> None:
    """Write one-dimensional columns in the format that the suffix names. A failure leaves no partial file.

    With `beside`, the columns of that table's file come first, except in .npy, which holds only `columns`.
    """
    check_writable(path)
    with naming_file(path):
        arrays = list(columns.values())
        if {cells.shape for cells in arrays} != {(len(beside.values if beside else arrays[0]),)}:
            raise TableError("the results differ in shape. Give one value for each row, in one dimension.")
        suffix = _suffix(Path(path))
        copies = copied_columns(beside, columns) if beside and suffix != ".npy" else {}
        with _replacing(Path(path)) as file:
            if suffix == ".npy":
                np.save(file, arrays[0] if len(arrays) == 1 else np.column_stack(arrays), allow_pickle=False)
            elif suffix == ".parquet":
                _write_parquet(file, {**copies, **columns})
            else:
                content = _separated_text({**copies, **columns}, "\t" if suffix.startswith(".tsv") else ",")
                file.write(gzip.compress(content, compresslevel=6, mtime=0) if suffix.endswith(".gz") else content)


def _suffix(path: Path) -> str:
    for suffix in _SUFFIXES:
        if path.name.lower().endswith(suffix):
            return suffix
    raise TableError(f"the suffix names no known format. End the name with one of {', '.join(_SUFFIXES)}.")


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    target = path.resolve()  # Write through a symbolic link instead of replacing it.
    # Not tempfile, whose files only their owner can read.
    temporary = target.with_name(f".tlrdask-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                temporary.chmod(target.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _write_parquet(file: BinaryIO, columns: Mapping[str, Any]) -> None:
    pyarrow = import_extra("pyarrow.parquet", "parquet")
    typed = {}
    for name, cells in columns.items():
        if isinstance(cells, np.ndarray):
            cells = cells.astype(cells.dtype.newbyteorder("="), copy=False)  # Arrow refuses any other byte order.
        typed[name] = typed_cells(cells) if isinstance(cells, list) else cells
    pyarrow.parquet.write_table(pyarrow.table(typed), file)


def _separated_text(columns: Mapping[str, Any], separator: str) -> bytes:
    rows = zip(*map(_printable_cells, columns.values()), strict=True)
    # The csv module quotes a cell with a lone carriage return only if its line ending has one.
    writer = csv.writer(text := _UnixLines(), delimiter=separator, lineterminator="\r\n")
    writer.writerow(map(without_formulas, columns))
    writer.writerows(rows)
    content = text.getvalue()
    # Without the mark, Excel reads accented letters in the local code page.
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")


class _UnixLines(io.StringIO):
    def write(self, row: str) -> int:
        return super().write(row.removesuffix("\r\n") + "\n")


def _printable_cells(cells: Any) -> list[Any]:
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind in "fiu":
            return cells.tolist()  # Python prints the shortest digits that read back as the same float.
        cells = cells.tolist()
    elif not isinstance(cells, list):
        cells = cells.to_pylist()
    return ["" if cell is None else without_formulas(str(cell)) for cell in cells]

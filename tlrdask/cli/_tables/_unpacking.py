"""From a file to its bytes, unpacked and within limits."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from ._table import TableError

NPY, PARQUET, ZIP = b"\x93NUMPY", b"PAR1", b"PK\x03\x04"
_MOST_BYTES, _LONGEST_LINE = 2**31, 2**22
_TOO_LARGE = "it holds more than the limit of 2 GiB. Save it as uncompressed .npy or as Parquet, which have no limit."
_DECOMPRESSORS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"\xfd7zXZ": lzma.open, rb"BZh[1-9]": bz2.open}


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip, xz, bzip2 or zip, whatever its name."""
    if path.is_dir():
        raise TableError("this is a folder. Give the path of a table file.")
    with path.open("rb") as file:
        head = file.peek(8)
        if head.startswith((NPY, PARQUET)):
            return file.read()
        try:
            unpack = next((opener for start, opener in _DECOMPRESSORS.items() if re.match(start, head)), None)
            stream = _zipped_table(file) if head.startswith(ZIP) else unpack(file) if unpack else file
            return _read_within_limits(stream, path.stat().st_size)
        except (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise TableError(f"it is truncated, damaged or locked ({error}). Copy it again, or unpack it.") from None


def _zipped_table(file: Any) -> Any:
    archive = zipfile.ZipFile(file)
    if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
        raise TableError(_TOO_LARGE)
    if "[Content_Types].xml" in archive.namelist():  # The archive is itself a workbook.
        file.seek(0)
        return file
    names = [name for name in archive.namelist() if not re.search(r"(?i)/$|(^|/)(\.\w|readme|licen[cs]e)", name)]
    if len(names) != 1:
        raise TableError(f"this zip archive holds {len(names)} files. Unpack it, or save the table as CSV or .xlsx.")
    return archive.open(names[0])


def _read_within_limits(stream: Any, size_on_disk: int) -> bytes:
    content = bytearray()
    while block := stream.read(_LONGEST_LINE):
        line_start = max(content.rfind(end, -_LONGEST_LINE - 1) for end in (b"\n", b"\r")) + 1
        content += block
        if max(size_on_disk, len(content)) > _MOST_BYTES:
            raise TableError(_TOO_LARGE)
        line = content[line_start : line_start + _LONGEST_LINE + 1]
        if len(line) > _LONGEST_LINE and not (
            b"\n" in line or b"\r" in line or content.startswith((NPY, PARQUET, ZIP))
        ):
            raise TableError("a line is longer than the limit of 4 MiB. Give each point a row.")
    if not content:
        raise TableError("the file is empty. Give a table with at least one row of numbers.")
    return bytes(content)

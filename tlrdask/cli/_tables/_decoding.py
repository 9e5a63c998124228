"""From bytes to text."""

import re
from collections.abc import Sequence
from contextlib import suppress

from ._names import name_key
from ._table import TableError

_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or locked Excel workbook (.xls)",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or netCDF file",
    rb"%PDF-|\{\\rtf": "a PDF or rich text document",
    rb"\x28\xb5\x2f\xfd|.{257}ustar *\x00": "a Zstandard or tar archive",
}
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKED_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
# The most widely used first: a few accented letters fit several code pages equally well.
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 932, 936, 949, 950, 874)]
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19]|\x00{100}")  # Fixed-width exports pad text with a few zeros.
_SNIFFED_BYTES = 4096
_SAVE_AS_CSV = "Save the table as CSV in UTF-8, .xlsx, .npy or Parquet."


def decode(content: bytes, wanted: Sequence[str]) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be inferred."""
    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, content):
            raise TableError(f"this is {description}. {_SAVE_AS_CSV}")
    if encoding := _marked_encoding(content):
        try:
            return content.decode(encoding), []
        except UnicodeDecodeError as error:
            row = content[: error.start].count(b"\n") + 1
            raise TableError(f"row {row} is not valid {error.encoding}: the file is damaged. {_SAVE_AS_CSV}") from None
    if _CONTROL_BYTES.search(content, 0, _SNIFFED_BYTES):
        raise TableError(f"this is a binary file, not a table. {_SAVE_AS_CSV}")
    try:
        return content.decode("utf-8"), []
    except UnicodeDecodeError:
        code_page = _likeliest_code_page(content, wanted)
    note = f"not UTF-8, read as {code_page}; if names or text look wrong, save it as UTF-8 (numbers are not affected)"
    return content.decode(code_page), [note]


def _marked_encoding(content: bytes) -> str | None:
    for encoding in _MARKED_ENCODINGS:
        if content.startswith("\ufeff".encode(encoding)):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    head = content[:_SNIFFED_BYTES]
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 and min(even_zeros, odd_zeros) < len(head) / 50:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _likeliest_code_page(content: bytes, wanted: Sequence[str]) -> str:
    import charset_normalizer  # Slow to import, and most files are UTF-8.

    # Digits would drown the few words that tell the code pages apart.
    words = dict.fromkeys(word for word in re.split(rb"[\s,;\"]+", content) if not word.isascii())
    sample = b" ".join(words)
    readings = {}
    for code_page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            readings[code_page] = sample.decode(code_page)
    if not readings:
        raise TableError(f"the text is in no known encoding. {_SAVE_AS_CSV}")
    # A name that the user typed is better evidence than any statistic.
    typed_words = [name_key(word) for name in wanted for word in name.split() if not word.isascii()]
    candidates = [page for page, text in readings.items() if all(word in name_key(text) for word in typed_words)]
    candidates = candidates or list(readings)
    # Western text has its accents among plain letters; the detector misjudges short samples of it.
    if candidates[0] == "cp1252" and not re.search(r"[^\x00-\x7f]{3}|[a-z][³¹£¥¿\x9c]+[a-z]", readings["cp1252"]):
        return "cp1252"
    best = charset_normalizer.from_bytes(sample, cp_isolation=candidates, preemptive_behaviour=False).best()
    return best.encoding if best else candidates[0]

"""Bytes from a file or standard input, within the size limit, and the text that they spell."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from contextlib import suppress

from smcdar_jax.cli.series.table import MAX_BYTES, Options, too_large
from smcdar_jax.errors import InputError

_MARKS = (  # UTF-32's begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850", "cp866", "koi8_r"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"CDF\x01": "a netCDF file",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF document",
}
SAVE_AS = "Save the series as CSV, xlsx or npy."


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("nothing is piped in. Pipe a series in, or give a file's name.")
            content = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with open(os.path.expanduser(path), "rb") as file:
                if (size := os.fstat(file.fileno()).st_size) > MAX_BYTES:
                    raise too_large(f"it has {size / 1e6:,.0f} MB")
                content = file.read(MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"{error.strerror or error}. Give the path of a series file.") from error
    if len(content) <= MAX_BYTES and content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"it is a damaged gzip file ({error}). Copy it again.") from error
    if len(content) > MAX_BYTES:
        raise too_large("it is too large")
    return content


def decode(content: bytes, options: Options) -> tuple[str, list[str]]:
    """The text, and a note if its encoding is a guess."""
    for magic, name in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"it is {name}, which cannot be read. {SAVE_AS}")
    encoding, notes = options.encoding or _marked_encoding(content), []
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(
            f"there is no text encoding {encoding!r}. Give --encoding a name such as cp1252."
        ) from error
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"it is not valid {encoding} ({error}). Name its encoding with --encoding."
            ) from error
        encoding = _guess_code_page(content, options.column)
        text = content.decode(encoding, errors="replace")
        notes.append(f"The file is not UTF-8 and was read as {encoding}; --encoding names another.")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
    if re.search(r"[\x00-\x08]", text[:4096]):
        raise InputError(f"it is not text, a workbook or a NumPy array. {SAVE_AS}")
    return text, notes


def _marked_encoding(content: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if content.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of its digits.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess_code_page(content: bytes, column: str | None) -> str:
    """Digits are the same in all of them, so a wrong guess can only garble names."""
    words = b"\n".join([line for line in content[:100_000].splitlines() if not line.isascii()][:50])
    if column is not None and not column.isascii():
        for encoding in _CODE_PAGES:
            with suppress(UnicodeError):
                if column.strip().casefold() in words.decode(encoding).casefold():
                    return encoding
    # Western text has its accents one or two at a time, too few for statistics.
    if re.search(rb"[\x80-\xff]{3}", words):
        from charset_normalizer import from_bytes

        if best := from_bytes(words, cp_isolation=list(_CODE_PAGES)).best():
            return best.encoding
    return "cp1252"

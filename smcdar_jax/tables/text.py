"""A file's bytes, within the limit of size, and the text that they spell."""

import gzip
import io
import os
import re
import sys
import zlib

from charset_normalizer import from_bytes

from smcdar_jax.errors import InputError

MAX_BYTES = 100_000_000  # also after unpacking
MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# These agree on digits, tabs, commas and semicolons, so a wrong guess garbles only words.
_CODE_PAGES = [*(f"cp{page}" for page in (*range(1250, 1258), 850, 932, 949, 950)), "gbk"]


def too_large(what: str) -> InputError:
    """The error for a file past the limits. `what` says how it passes them."""
    return InputError(
        f"{what}. The limit is {MAX_ROWS:,} rows, {MAX_CELLS:,} cells and "
        f"{MAX_BYTES // 10**6} MB. Save only what you need."
    )


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """What is at `path`, or on standard input if that is "-", unpacked if it is gzipped."""
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("nothing is piped in. Pipe a table in, or give a file's name.")
    try:
        if path == "-":
            content = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with open(os.path.expanduser(path), "rb") as file:
                content = file.read(MAX_BYTES + 1)
        if len(content) <= MAX_BYTES and content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or f"it is a damaged gzip file ({error})"
        raise InputError(f"{cause}. Check the path and the file.") from error
    if len(content) > MAX_BYTES:
        raise too_large("it is too large")
    return content


def decode(content: bytes, encoding: str | None = None, word: str = "") -> str:
    """`content` as text with plain line ends. If no `encoding` is named, one that spells `word`."""
    try:
        text = content.decode(encoding or _guess(content, word), errors="replace")
    except (LookupError, UnicodeError):
        raise InputError(f"there is no text encoding {encoding!r}. Try cp1252.") from None
    if re.search(r"[\x01-\x08\x11]", text[:4096]):
        raise InputError("it is not text. An old .xls, for one, must be saved again as CSV.")
    # Windows writes \r\r\n when \r\n passes through a file in text mode, and DOS ends with Ctrl-Z.
    return re.sub(r"\r\r\n|\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")


def _guess(content: bytes, word: str) -> str:
    """The library's statistics need prose: unaided, it takes some UTF-8 tables for Korean."""
    is_wide = content.count(0) > len(content) / 8
    if not is_wide and content.decode(errors="ignore").encode() == content:
        return "utf-8"
    matches = from_bytes(content, cp_isolation=_WIDE if is_wide else _CODE_PAGES, threshold=1.0)
    ranked = sorted(
        (word.casefold() not in str(each).casefold(), each.chaos, each.encoding != "cp1252", rank)
        for rank, each in enumerate(matches)
    )
    return matches[ranked[0][-1]].encoding if ranked else "cp1252"

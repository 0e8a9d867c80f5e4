"""Text or a workbook as rows of cells that know their lines."""

import csv
import io
import itertools
import re
import statistics
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from smcdar_jax.errors import InputError
from smcdar_jax.tables.numbers import is_number
from smcdar_jax.tables.text import MAX_BYTES, MAX_CELLS, MAX_ROWS, too_large

MAX_LINES = MAX_ROWS + 1000  # room for titles and footnotes
WORKBOOK = b"PK\x03\x04"  # how an xlsx file begins
REMARKS = re.compile(r"(note|remark|comment)s?", re.IGNORECASE)  # headings of free text
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}


class Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and without the empty ones at the end
    width: int  # with those

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def text(self) -> str:
        """For a message: short, and with control characters spelled out."""
        return repr(" | ".join(self.cells)[:80])


def row_of(line: int, values: Iterable[Any]) -> Row:
    """The row on this `line`. Its `values` may be text, numbers, dates or None."""
    cells = [each.strip() if isinstance(each, str) else _as_text(each) for each in values]
    width = len(cells)
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells, width)


def _as_text(value: Any) -> str:
    text = "" if value is None else str(value).removesuffix(" 00:00:00")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 2.125 is not 2,125


def lines_of(text: str) -> list[str]:
    """The lines of `text`, within the limit, and without characters that cannot be seen."""
    if text.count("\n") > MAX_LINES:
        raise too_large("it has too many lines")
    return re.sub("[\u00ad\u200b-\u200f\u2060]", "", text).split("\n")


def sniff(lines: Sequence[str]) -> str:
    """The delimiter of most of these `lines`: " " for blanks, or "" for a single column."""
    sniffer, votes = csv.Sniffer(), []
    sniffer.preferred = list("\t;|, ")
    for line in lines or [""]:
        # What is in quotes has no say, nor has a tab that pads another delimiter.
        bare = re.sub(r""""[^"]*"|["']|(?<=[,;])\t""", "", line[:1000].strip(" "))
        try:
            votes.append(sniffer.sniff(bare, "\t;|, ").delimiter)
        except csv.Error:
            votes.append("")
    return statistics.mode(votes)


def named_delimiter(name: str) -> str:
    """The delimiter that `name`, the value of --delimiter, stands for."""
    delimiter = _DELIMITERS.get(name.lower(), name)
    if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
        raise InputError(f"--delimiter takes one character, tab, space or none, not {name!r}.")
    return delimiter


def split(lines: Sequence[str], delimiter: str) -> list[Row]:
    """All `lines` as rows, cut at the `delimiter`. A stray quote is refused."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    if delimiter and sum(line.count(delimiter) for line in lines) > MAX_CELLS:
        raise too_large("it has too many cells")
    # Only a quote that is never closed takes in the last, empty line.
    ended = (line + "\n" for line in itertools.chain(lines, [""]))
    reader = csv.reader(ended, delimiter=delimiter or "\x1f", skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            is_open = reader.line_num > max(line, len(lines))
            if is_open or (cells and '"' in lines[line - 1] and _swallows(cells, delimiter)):
                break
            rows.append(row_of(line, cells))
            line = reader.line_num + 1
        else:
            return rows
    except csv.Error:  # a cell has passed the module's limit
        if '"' not in lines[line - 1]:
            raise InputError(f"line {line} is too long. Check that this is a table.") from None
    raise InputError(
        f"line {line} opens a quote that takes in other cells or lines: {lines[line - 1][:80]!r}. "
        "Close the quote or remove it, and write out what a ditto mark stands for."
    )


def _swallows(cells: list[str], delimiter: str) -> bool:
    """Two stray quotes make one valid cell of all between them. A note may have lines, too."""
    for cell in cells:
        if delimiter.strip(" ") and cell.strip(" ")[:1] == cell.strip(" ")[-1:] == delimiter:
            return True
        pieces = cell.replace("\n", delimiter or "\n").split(delimiter or "\n")
        has_cells = cell.count(delimiter) >= (len(cells) - 1 if delimiter in ", " else 1)
        has_number = delimiter in cell and any(is_number(piece.strip()) for piece in pieces)
        if "\n" in cell and (has_cells or has_number):
            return True
    return False


def read_sheet(content: bytes, sheet: str | None, heading: str) -> tuple[str, list[Row]]:
    """The title and the rows of a sheet of the workbook in `content`.

    `sheet` is a title, or a position from 1. Without it, the sheet is the one that has numbers, or
    among several the one with this `heading`.
    """
    from openpyxl import load_workbook

    try:
        if (
            sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(content)).filelist)
            > MAX_BYTES
        ):
            raise too_large("it is too large once unpacked")
        with warnings.catch_warnings(action="ignore"):  # about styles, which hold no values
            pages = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            sheets = {
                page.title: _rows_of(page)
                for position, page in enumerate(pages, 1)
                if (sheet is None and page.sheet_state == "visible")
                or (sheet or "").strip().casefold()
                in (page.title.strip().casefold(), str(position))
            }
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zip, zlib, XML or openpyxl
        raise InputError(
            f"it is a damaged workbook, or not xlsx ({error}). Save it again."
        ) from error
    if not sheets:
        raise InputError(f"it has no sheet {sheet!r}. It has {[page.title for page in pages]}.")
    sizes = {t: sum(any(map(is_number, r.cells)) for r in rows[:200]) for t, rows in sheets.items()}
    found = [title for title in sheets if sizes[title]] or list(sheets)[:1]
    words = {t: {cell.casefold() for row in sheets[t][:50] for cell in row.cells} for t in found}
    named = [title for title in found if heading and heading.strip().casefold() in words[title]]
    found = named or [title for title in found if sizes[title] >= 5] or found
    if len(found) > 1:
        raise InputError(f"several sheets hold numbers: {found}. Choose one with --sheet.")
    return found[0], sheets[found[0]]


def _rows_of(page: Any) -> list[Row]:
    page.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    rows, num_cells = [], 0
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        rows.append(row_of(line, values))
        num_cells += len(values)
        # Formatting alone can reach Excel's last row, a little beyond the limit.
        if num_cells > MAX_CELLS or line > (MAX_LINES if rows[-1].cells else 2 * MAX_LINES):
            raise too_large(f"sheet {page.title!r} is too large")
    return rows

"""Text into rows of cells, and the search for what separates them."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from smcdar_jax.cli.series.cells import any_number, kind
from smcdar_jax.cli.series.table import (
    MAX_CELLS,
    MAX_LINES,
    MAX_ROWS,
    Cell,
    Options,
    Row,
    Table,
    quote,
    spread,
    too_large,
    trimmed,
)
from smcdar_jax.errors import InputError

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}
# A spreadsheet's "#N/A" or "####" stands for a value, so it is no comment.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|#{2,}"?\s*$)|//|%)')
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_REMARK = re.compile(r"(?<=\d)[ \t]+#[ \t].*")
_Line = tuple[int, str]


def parse_text(text: str, options: Options) -> Table:
    # Windows writes \r\r\n when a program's \r\n passes through a text-mode file.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip()
    if (count := text.count("\n") + 1) > MAX_LINES:
        raise too_large(f"it has {count:,} lines")
    if text.lstrip().startswith(("{", "<?xml", "<!DOCTYPE", "<html")):
        raise InputError("it is JSON, XML or a web page, not a table. Save the series as CSV.")
    lines = [item for item in enumerate(text.split("\n"), 1) if options.includes(item[0])]
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    if options.delimiter is not None:
        delimiter = _NAMED.get(options.delimiter.lower(), options.delimiter)
        if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
            raise InputError(
                f"--delimiter takes one character, tab, space or none, not {options.delimiter!r}."
            )
    else:
        delimiter = declared[1] if declared else _find_delimiter(lines, options)
    if delimiter.strip(" ") and text.count(delimiter) > MAX_CELLS:
        raise too_large("it has too many cells")
    table = Table(list(_rows(lines, delimiter)), delimiter=delimiter)
    if not delimiter and options.decimal is None and options.delimiter is None:
        cells = [row.at(0) for row in spread(table.rows) if row.cells and not row.comment]
        if _most([bool(re.fullmatch(r"-?[1-9]\d*,[1-9]\d*", str(cell))) for cell in cells], 0.95):
            table.notes.append(
                f"Each line, such as {quote(cells[-1])}, was read as one number. If these are "
                "two columns, pass --delimiter ,"
            )
    return table


def _rows(lines: Sequence[_Line], delimiter: str) -> Iterator[Row]:
    index, num_cells = 0, 0
    while index < len(lines):
        number, line = lines[index]
        if (
            len(line) > MAX_ROWS
            and len(line.split(delimiter.strip(" ") or None, MAX_ROWS)) > MAX_ROWS
        ):
            raise too_large(f"line {number} has too many cells")
        comment = bool(_COMMENT.match(line))
        index += 1
        if not comment and delimiter.strip(" ") and _opens_quote(line, delimiter):
            end = _closing_line(lines, index, delimiter)
            line = " ".join([line, *(more for _, more in lines[index:end])])
            index = end
        cells = _split(line, delimiter)
        if (num_cells := num_cells + len(cells)) > MAX_CELLS:
            raise too_large("it has too many cells")
        yield Row(number, cells, comment)


def _opens_quote(line: str, delimiter: str) -> bool:
    if line.count('"') % 2 == 0:
        return False
    return bool(re.search(rf'(?:^|{re.escape(delimiter)}) *"(?:[^"]|"")*$', line))


def _closing_line(lines: Sequence[_Line], start: int, delimiter: str) -> int:
    """Where a quoted cell with line breaks ends. A stray quote must not swallow rows of data."""
    for index in range(start, min(start + 20, len(lines))):
        inside = lines[index][1].partition('"')[0]
        if delimiter in inside and kind(inside.partition(delimiter)[0]) in ("number", "date"):
            break
        if lines[index][1].count('"') % 2:
            return index + 1
    raise InputError(f"line {lines[start - 1][0]} opens a quote that it does not close. Close it.")


def _split(line: str, delimiter: str, *, strict: bool = False) -> list[Cell]:
    if delimiter in ("", " "):
        line = _REMARK.sub("", line).strip()
    if delimiter == "":
        cells = [line[1:-1] if re.fullmatch(r'"[^"]*"', line) else line]
    elif delimiter == " ":
        cells = [quoted or word for quoted, word in _WORD.findall(line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    stripped: list[Cell] = [cell.strip() for cell in cells]
    return stripped if strict else trimmed(stripped)


def _find_delimiter(lines: Sequence[_Line], options: Options) -> str:
    """The delimiter, " " for blanks, or "" for a single column."""
    filled = [(n, line[:10_000]) for n, line in lines if line.strip(' \t,;"')]
    filled = [(n, line) for n, line in filled if not _COMMENT.match(line)]
    sample = [(n, line) for n, line in spread(filled) if re.search(r"\d", line)]
    sample = sample[len(sample) // 4 :]  # titles have digits too

    def splits(delimiter: str) -> bool:
        rows = [_split(line.strip(" "), delimiter, strict=True) for _, line in sample]
        return _most([len(row) > 1 and "number" in map(kind, row) for row in rows])

    # Tabs may only pad the cells between other delimiters.
    padded = _most([bool(re.search(r"[,;]\t|\t[,;]|[,;].*\t$", line)) for _, line in sample])
    for delimiter in ";|" if padded else "\t;|":
        if splits(delimiter):
            return delimiter
    candidates = [delimiter for delimiter in ", " if splits(delimiter)]
    if not candidates:
        return "\t" if splits("\t") else ""
    if _most([any_number(line.strip()) is not None for _, line in sample], 0.9):
        return _columns_or_one_number(filled, candidates, options)
    if len(candidates) == 1:
        return candidates[0]
    return _commas_or_blanks(filled, sample, options)


def _columns_or_one_number(lines: Sequence[_Line], candidates: list[str], options: Options) -> str:
    """Settle lines such as "12,5" or "1 250", which are one number or two."""
    numeric = [(n, line.strip()) for n, line in lines if any_number(line.strip()) is not None]
    texts = [line for _, line in numeric[:2000]]
    delimiter = candidates[-1]  # in "1 250,5" the comma is a decimal mark either way
    if delimiter == options.decimal:
        return ""
    pairs = [line.split(delimiter, 1) for line in texts]
    if not _most([len(pair) == 2 for pair in pairs], 0.98):
        return ""
    if any(re.match(r"0\d", pair[-1]) for pair in pairs):
        return ""  # nobody writes a value as 05
    firsts = [any_number(pair[0]) or 0.0 for pair in pairs if len(pair) == 2]
    steps = [after - before for before, after in pairwise(firsts)]
    if _most([step == steps[0] != 0 for step in steps], 0.9):
        return delimiter  # an index
    above = [line for n, line in lines[:200] if n < numeric[0][0]]
    if above and len(_split(above[-1], delimiter)) == 1:
        return ""
    # "width, mm" and "ring width" may be one name.
    if (above and delimiter == "," and ", " not in above[-1]) or options.column == "2":
        return delimiter
    if any(steps) and (min(steps) >= 0 or max(steps) <= 0):
        number, line = numeric[0]
        raise InputError(
            f"line {number}, {quote(line)}, and those after it can be one number or two columns. "
            f"Pass --delimiter none for one, or --delimiter {delimiter.strip() or 'space'} for two."
        )
    if above and delimiter == "," and options.column is not None:
        names = [str(name).casefold() for name in _split(above[-1], delimiter)]
        return delimiter if options.column.strip().casefold() in names else ""
    return ""


def _commas_or_blanks(lines: Sequence[_Line], sample: Sequence[_Line], options: Options) -> str:
    """Settle lines such as "Jan 1990,25" and "1990 1,25"."""
    if _most([bool(re.search(r',[ \t"]|[ \t"],', line)) for _, line in sample]):
        return ","
    if options.decimal is not None:
        return " " if options.decimal == "," else ","
    for delimiter in ", ":
        if _most(["text" not in map(kind, _split(line, delimiter)) for _, line in sample]):
            return delimiter
    number, line = sample[-1]
    for delimiter in ", ":
        for _, header in lines[:50]:
            names = _split(header, delimiter)
            if len(names) == len(_split(line, delimiter)) and "number" not in map(kind, names):
                return delimiter
    raise InputError(
        f"line {number}, {quote(line)}, can be split at its commas or at its spaces. "
        "Pass --delimiter , or --delimiter space."
    )


def _most(flags: Sequence[bool], share: float = 0.5) -> bool:
    return sum(flags) > share * len(flags)

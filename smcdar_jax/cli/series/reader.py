"""The steps from a path to a series. No row in the middle is ever dropped."""

import itertools
import os
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from smcdar_jax.cli.series.layout import MISSING, UNIT, Layout, find_layout
from smcdar_jax.cli.series.source import COMMENT, Options, array_rows, text_rows
from smcdar_jax.cli.series.times import check_times, time_role
from smcdar_jax.errors import InputError
from smcdar_jax.tables.numbers import decimal_mark, is_number, number
from smcdar_jax.tables.rows import WORKBOOK, Row, read_sheet, row_of
from smcdar_jax.tables.text import MAX_ROWS, read_bytes, too_large

_MAX_COLUMNS = 20_000
_NO_GAPS = "A series cannot skip a value: correct it, or read an unbroken stretch with --lines."
_MISSING_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, 999.9, 9999.0)


class Series(NamedTuple):
    values: np.ndarray  # finite float64, oldest first
    column: str | None  # its heading, if it has one
    description: str  # how many values, and from where
    notes: tuple[str, ...]  # what was assumed or left out; show them to the user


def read_series(path: str | os.PathLike[str], options: Options | None = None) -> Series:
    """Read one evenly spaced series from `path`, or from standard input if that is "-".

    Raises:
        InputError: If a value is missing or unreadable, or the file can be read in two ways. The
            message names the line, the cause and which of the `options` settles it.
    """
    source = "standard input" if path == "-" else os.fspath(path)
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # in the checks, on values near 1e308
            return _read(read_bytes(path), options or Options(), source)
    except InputError as error:
        raise InputError(f"Cannot read {source}: {error}") from error.__cause__


def _read(content: bytes, options: Options, source: str) -> Series:
    delimiter, is_array = None, content.startswith(b"\x93NUMPY")
    if is_array:
        table = array_rows(content)
    elif content.startswith(WORKBOOK):
        title, table = read_sheet(content, options.sheet, options.column or "")
        source = f"sheet {title!r} of {source}"
    else:
        table, delimiter = text_rows(content, options)
    table = [row for row in table if options.includes(row.line) or row.line == 0]
    filled = [row for row in table if row.cells and not COMMENT.match(row.cells[0])]
    if len(filled) == 1 and len(filled[0].cells) >= 8:  # a series written across one line
        if len(filled[0].cells) > MAX_ROWS:
            raise too_large("it has too many values")
        table = [row_of(at, [cell]) for at, cell in enumerate(filled[0].cells, 1)]
    elif any(len(row.cells) > _MAX_COLUMNS for row in filled):
        raise InputError(f"it passes the limit of {_MAX_COLUMNS:,} columns. Save fewer.")
    layout = find_layout(table, delimiter, options.header)
    roles = {}
    for at, found in enumerate(layout.kinds):
        role = time_role(layout.body, at, layout.name(at) or "", len(layout.kinds) == 1)
        if role or found == "date":
            roles[at] = "date" if found == "date" else str(role)
    column = _choose_column(layout, roles, options.column)
    roles.pop(column, None)
    label = f"column {layout.label(column)}"
    # A series may begin later or end sooner than the table that it is in.
    kept = [at for at, row in enumerate(layout.body) if not MISSING.fullmatch(row.at(column))]
    if not kept:
        raise InputError(f"{label} has no values. Choose another with --column.")
    rows = layout.body[kept[0] : kept[-1] + 1]
    if len(rows) > MAX_ROWS:
        raise too_large(f"it has {len(rows):,} rows")
    left_out = {
        ", above the data": layout.left_out[0],
        ", at the start, where the value is missing": layout.body[: kept[0]],
        ", at the end, where the value is missing": layout.body[kept[-1] + 1 :],
        " as a total or footnote": layout.left_out[1],
    }
    notes = [
        f"Left out {_span(part)}{why}: {part[0].text}." for why, part in left_out.items() if part
    ]
    values = _values(rows, column, options.decimal, delimiter, notes)
    if not is_array and len(values) >= 8:
        _check_ends(rows, values, bool(layout.headings), options, notes)
    coded = np.isin(values, _MISSING_CODES)
    if coded.any() and not coded.all() and _distance(values[coded][0], values[~coded]) > 0.5:
        notes.append(
            f"{values[coded][0]:g} on line {rows[coded.argmax()].line} looks like a code for a "
            f"missing value, but it was read as a number. If it is a code, the fit is wrong."
        )
    direction = 0 if options.ignore_times else check_times(rows, roles, notes)
    if direction == 0:  # else the times have shown that nothing is missing
        _check_unbroken(table, rows, column, notes)
    elif direction < 0:
        values = values[::-1].copy()
        notes.append("The times run backwards, so the series was reversed.")
    count = f"{len(values):,} value{'s' * (len(values) != 1)}"
    description = f"{count} from {label} of {source}, {_span(rows)}"
    return Series(values, layout.name(column), description, tuple(notes))


def _span(rows: list[Row]) -> str:
    return f"lines {rows[0].line} to {rows[-1].line}" if rows[1:] else f"line {rows[0].line}"


def _choose_column(layout: Layout, roles: dict[int, str], wanted: str | None) -> int:
    def plain(name: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

    def listed(columns: list[int]) -> str:
        return ", ".join(map(layout.label, columns[:20]))

    width = max([len(layout.kinds), *map(len, layout.headings[:1])])
    if wanted is not None:
        for names in layout.headings:
            found = [at for at, name in enumerate(names) if name == wanted.strip()]
            found = found or [at for at, name in enumerate(names) if plain(name) == plain(wanted)]
            if found[1:]:
                raise InputError(
                    f"columns {found[0] + 1} and {found[1] + 1} are both named {wanted!r}. Give "
                    "--column a position."
                )
            if found:
                return found[0]
        if wanted.strip().isdecimal() and 1 <= int(wanted) <= width:
            return int(wanted) - 1
        raise InputError(
            f"it has no column {wanted!r}. Give --column one of {listed([*range(width)])}. If the "
            "names are garbled or absent, pass --encoding or --header."
        )
    numeric = [column for column, found in enumerate(layout.kinds) if found == "number"]
    others = [column for column in numeric if column not in roles]
    first = layout.body[0]
    others = [c for c in others if any(row.at(c) != first.at(c) for row in layout.body)] or others
    if len(others) == 1:
        return others[0]
    cause = "several columns hold numbers" if others else "its numbers look like an index or times"
    raise InputError(
        f"{cause}, from line {first.line} on ({first.text}): {listed(others or numeric)}. Choose "
        "the series with --column."
    )


def _values(
    rows: list[Row], column: int, mark: str | None, delimiter: str | None, notes: list[str]
) -> np.ndarray:
    cells = [row.at(column) for row in rows]
    unit = UNIT.search(cells[0])
    if unit:
        notes.append(f"The sign {unit[0].strip()} was ignored, as in {cells[0]!r}.")
        # A value without the sign may be in another unit.
        cells = [UNIT.sub("", c) if unit[0].strip() in c or c == "0" else f"{c} ?" for c in cells]
    if mark is None:
        beside = ((row.line, cell) for row in rows[:200] for cell in row.cells)
        lines = (row.line for row in rows)
        mark, doubt = decimal_mark(itertools.chain(zip(lines, cells, strict=True), beside))
        # Three decimals are usual, but 987 beside 1,002 is a series that crosses a thousand.
        crosses = bool(doubt) and any(re.fullmatch(r"-?\d{3}", cell) for cell in cells)
        if crosses:
            mark = "." if mark == "," else ","
        if doubt and mark != ("," if delimiter == ";" else "."):
            raise InputError(doubt)
        if doubt and (crosses or delimiter in (";", "\t")):  # as sheets of any language are saved
            notes.append(f"The decimal mark was taken to be '{mark}', but see {doubt}")
    values = np.array([number(cell, mark) for cell in cells], float)
    for at in np.flatnonzero(~np.isfinite(values))[:1]:
        cell = rows[at].at(column)
        causes = {
            "is missing": MISSING.fullmatch(cell),
            "is infinite": np.isinf(values[at]),
            f"does not fit the decimal mark '{mark}'": is_number(cells[at]),
            "is not in the same unit as the first": is_number(UNIT.sub("", cell)),
            "is not a number": True,
        }
        raise InputError(
            f"line {rows[at].line}: the value {next(filter(causes.get, causes))}: {cell[:60]!r}. "
            + _NO_GAPS
            + " Pass --header if it is a heading." * int(at == 0)
        )
    return values


def _check_ends(
    rows: list[Row], values: np.ndarray, has_heading: bool, options: Options, notes: list[str]
) -> None:
    """Stop at a first value that may be a heading, or a last one that may be a total."""
    first, rest, cells = values[0], values[1:], rows[0].cells
    # pandas numbers unnamed columns from 0, and some programs begin with the count.
    is_numbered = cells == [str(at) for at in range(len(cells))]
    is_odd = np.mean(rest % 1 == 0) < 0.05 and (is_numbered or first == len(rest))
    is_far = (len(cells) == 1 or is_numbered) and _distance(first, rest) > 3
    if options.header is None and first.is_integer() and (is_far or (is_odd and not has_heading)):
        doubt = (
            f"line {rows[0].line}: {first:g} is unlike the values under it, and may be a heading."
        )
        if not has_heading:
            raise InputError(f"{doubt} Pass --header if it is, or --no-header if it is data.")
        notes.append(f"On {doubt} It was kept; --lines {rows[1].line}: leaves it out.")
    last, rest = values[-1], values[:-1]
    is_sum = np.isclose(last, rest.sum(), rtol=1e-4, atol=0) and _distance(last, rest) > 0
    if is_sum and options.last_line is None:
        raise InputError(
            f"line {rows[-1].line}: {last:.12g} is the sum of the values above it. Pass "
            f"--lines :{rows[-2].line} if it is a total, or --lines :{rows[-1].line} if it is data."
        )


def _distance(value: float, others: np.ndarray) -> float:
    """How far the value lies outside the others' range, in widths of that range."""
    low, high = float(others.min()), float(others.max())
    return max(low - value, value - high) / (high - low) if high > low else 0.0


def _check_unbroken(table: list[Row], rows: list[Row], column: int, notes: list[str]) -> None:
    """An empty or commented-out row between two values is a missing value."""
    is_spaced = len(rows) > 3 and set(np.diff([row.line for row in rows])) == {2}
    for row in table:
        if not rows[0].line < row.line < rows[-1].line:
            continue
        if not row.cells and not is_spaced:
            raise InputError(f"line {row.line} is empty, in the middle of the series. {_NO_GAPS}")
        if row.cells and COMMENT.match(row.cells[0]):
            cells = row.cells[1:] if not row.cells[0].strip("#%/") else row.cells
            cell = cells[column] if column < len(cells) else ""
            if is_number(cell.lstrip("#%/ ").partition(" ")[0]):
                raise InputError(f"line {row.line} is a value that was commented out. {_NO_GAPS}")
    notes += ["Every other line is empty; that was taken as double spacing."] * is_spaced

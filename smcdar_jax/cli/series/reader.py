"""The steps from a path to a series. No row in the middle is ever dropped."""

import os
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from smcdar_jax.cli.series.binary import parse_array, parse_workbook
from smcdar_jax.cli.series.cells import kind
from smcdar_jax.cli.series.columns import choose_column, time_columns
from smcdar_jax.cli.series.delimited import parse_text
from smcdar_jax.cli.series.layout import Layout, find_layout
from smcdar_jax.cli.series.source import decode, read_bytes
from smcdar_jax.cli.series.table import MAX_ROWS, Options, Row, Table, quote, too_large
from smcdar_jax.cli.series.times import check_times
from smcdar_jax.cli.series.values import NO_GAPS, check_ends, note_missing_codes, parse_values
from smcdar_jax.errors import InputError

_LEAST_ACROSS = 8  # numbers on a file's only line of data, for it to be a series


@dataclass(frozen=True)
class Series:
    values: np.ndarray  # finite float64, oldest first
    column: str | None  # its heading, if it has one
    description: str  # how many values, and from where
    notes: tuple[str, ...]  # what was assumed or left out; show them to the user


def read_series(path: str | os.PathLike[str], options: Options | None = None) -> Series:
    """Read one evenly spaced series from a file, or from standard input if the path is "-".

    Raises:
        InputError: If a value is missing or unreadable, or the file can be read in two ways. The
            message names the line, the cause and the option that settles it.
    """
    options = options or Options()
    source = "standard input" if path == "-" else os.fspath(path)
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # in the checks, on values near 1e308
            return _extract(_parse(read_bytes(path), options), options, source)
    except InputError as error:
        raise InputError(f"Cannot read {source}: {error}") from error.__cause__


def _parse(content: bytes, options: Options) -> Table:
    """The content decides the format: names lie, and standard input has none."""
    if content.startswith(b"PK\x03\x04"):
        return parse_workbook(content, options)
    if content.startswith(b"\x93NUMPY"):
        return parse_array(content, options)
    text, notes = decode(content, options)
    table = parse_text(text, options)
    table.notes += notes
    return table


def _extract(table: Table, options: Options, source: str) -> Series:
    _turn_single_row(table)
    layout = find_layout(table, options)
    roles = time_columns(layout)
    column = choose_column(table, layout, roles, options)
    roles.pop(column, None)
    label = layout.label(column)
    body = _without_missing_ends(table, layout, column)
    rows = [row for row in body if row.cells and not row.comment]
    if len(rows) > MAX_ROWS:
        raise too_large(f"it has {len(rows):,} rows")
    values = parse_values(table, rows, column, label, options)
    check_ends(table, layout, rows, values, options)
    note_missing_codes(table, rows, values)
    direction = "unknown" if options.ignore_times else check_times(table, rows, roles)
    if direction == "unknown":  # else the times have shown that nothing is missing
        _check_unbroken(table, body, column)
    if direction == "backwards":
        values = values[::-1].copy()
        table.notes.append("The times run backwards, so the series was reversed.")
    sheet = "" if table.sheet is None else f"sheet {quote(table.sheet)} of "
    count = f"{len(values):,} value{'' if len(values) == 1 else 's'}"
    description = f"{count} from {label} of {sheet}{source}, {table.span(rows)}"
    return Series(values, layout.name(column), description, tuple(table.notes))


def _turn_single_row(table: Table) -> None:
    """A series may be written across one line."""
    filled = [row for row in table.rows[:100] if row.cells and not row.comment]
    if len(filled) == 1 and len(table.rows) <= 100 and len(filled[0].cells) >= _LEAST_ACROSS:
        table.rows = [Row(position, [cell]) for position, cell in enumerate(filled[0].cells, 1)]
        table.unit, table.delimiter = "cell", None


def _without_missing_ends(table: Table, layout: Layout, column: int) -> list[Row]:
    """A series may begin later or end sooner than the table that it is in."""
    body = layout.body

    def has_value(index: int) -> bool:
        return not body[index].comment and kind(body[index].at(column)) != "missing"

    start = next(filter(has_value, range(len(body))), None)
    if start is None:
        raise InputError(f"{layout.label(column)} has no values. Choose another with --column.")
    stop = next(filter(has_value, reversed(range(len(body))))) + 1
    for end, rows in (("start", body[:start]), ("end", body[stop:])):
        if rows := [row for row in rows if row.cells and not row.comment]:
            table.notes.append(
                f"Left out {table.span(rows)}, at the {end}, where the value is missing."
            )
    return body[start:stop]


def _check_unbroken(table: Table, body: list[Row], column: int) -> None:
    """An empty or commented-out row between two values is a missing value."""
    lines = [row.line for row in body if row.cells]
    if len(lines) > 3 and all(after - before == 2 for before, after in pairwise(lines)):
        table.notes.append(f"Every other {table.unit} is empty; that was taken as double spacing.")
        body = [row for row in body if row.cells]
    for row in body:
        if not row.cells:
            raise InputError(
                f"{table.place(row)} is empty, in the middle of the series, so a value is "
                f"missing. {NO_GAPS} If nothing belongs there, delete the {table.unit}."
            )
        if row.comment and _hides_value(row, column):
            raise InputError(
                f"{table.place(row)} is a value that was commented out, in the middle of the "
                f"series. {NO_GAPS}"
            )


def _hides_value(row: Row, column: int) -> bool:
    cells = [re.sub(r"^[#%/ ]+", "", str(cell)) for cell in row.cells]
    cells = cells if cells[0] else cells[1:]
    return column < len(cells) and kind(cells[column].partition(" ")[0]) == "number"

"""A column's cells into numbers, with one decimal mark for them all."""

import re
from collections import Counter

import numpy as np

from smcdar_jax.cli.series.cells import kind, symbol, to_number
from smcdar_jax.cli.series.layout import HEADER_OR_NOT, Layout
from smcdar_jax.cli.series.table import Options, Row, Table, quote, spread
from smcdar_jax.errors import InputError

NO_GAPS = "A time series cannot skip a value: fill it in, or read an unbroken stretch with --lines."
_MISSING_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, 999.9, 9999.0)


def parse_values(
    table: Table, rows: list[Row], column: int, label: str, options: Options
) -> np.ndarray:
    cells = [row.at(column) for row in rows]
    marks = options.decimal or (".," if any("," in c for c in cells if isinstance(c, str)) else ".")
    # None becomes NaN.
    readings = {m: np.array([to_number(c, m) for c in cells], dtype=float) for m in marks}
    mark = min(readings, key=lambda mark: np.isnan(readings[mark]).sum())
    if options.decimal is None and mark == "." and _also_reads_with_comma(rows, column):
        comma = readings[","] = np.array([to_number(cell, ",") for cell in cells], dtype=float)
        if not np.isnan(comma).any() and not np.array_equal(comma, readings["."]):
            mark = _settle_mark(table, rows, column, readings)
    values = readings[mark]
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise _bad_value(table, rows[bad[0]], column, label, mark, len(bad) - 1)
    symbols = Counter(map(symbol, cells))
    usual = symbols.most_common(1)[0][0]
    for row, value in zip(rows, values, strict=True) if len(symbols) > 1 else ():
        if symbol(row.at(column)) != usual and value != 0:
            raise InputError(
                f"{table.place(row)}: {quote(row.at(column))} in {label} is not in the same unit "
                "as the other values. Write them all alike."
            )
    if usual:
        table.notes.append(f"The sign {usual} was ignored: {quote(cells[0])} is {values[0]:g}.")
    return values


def _also_reads_with_comma(rows: list[Row], column: int) -> bool:
    return all(to_number(row.at(column), ",") is not None for row in spread(rows))


def _settle_mark(
    table: Table, rows: list[Row], column: int, readings: dict[str, np.ndarray]
) -> str:
    """Every value with a point or a comma has three digits after it: decimals, or thousands?"""
    differs = readings["."] != readings[","]
    row = rows[int(np.argmax(differs))]
    cell = row.at(column)
    sign = "," if "," in str(cell) else "."
    other = "." if sign == "," else ","
    for neighbour in (c for r in spread(rows) for c in r.cells if isinstance(c, str)):
        valid = [mark for mark in ".," if to_number(neighbour, mark) is not None]
        if len(valid) == 1:
            return valid[0]
    # 987 beside 1,002 is a series that crosses a thousand.
    small = np.abs(readings[sign])
    crosses = not differs.all() and np.median(small[~differs]) > small[differs].max()
    if sign == "." and not crosses and table.delimiter != ";":
        return "."
    if crosses and sign == ",":
        mark = "."
    elif table.delimiter == ";" and not crosses:
        mark = sign
    else:
        raise InputError(
            f"{table.place(row)}: {quote(cell)} can mean {to_number(cell, sign):.12g} or "
            f"{to_number(cell, other):.12g}, and no other value tells which. Pass --decimal "
            f"'{sign}' for the first, or --decimal '{other}' for the second."
        )
    table.notes.append(
        f"{quote(cell)} on {table.place(row)} was read as {to_number(cell, mark):.12g}. "
        f"If that is wrong, pass --decimal '{'.' if mark == ',' else ','}'."
    )
    return mark


def _bad_value(table: Table, row: Row, column: int, label: str, mark: str, more: int) -> InputError:
    cell = row.at(column)
    if kind(cell) == "missing":
        cause, remedy = f"is missing ({quote(cell) if cell != '' else 'empty'})", NO_GAPS
    elif to_number(cell, mark) is not None or re.fullmatch(r"[-+]?inf(inity)?", str(cell).lower()):
        cause, remedy = f"is infinite ({quote(cell)})", "Correct it."
    elif kind(cell) == "number":
        cause = f"is {quote(cell)}, which does not fit the decimal mark '{mark}'"
        remedy = "Write all values alike, and name the mark with --decimal if this one is wrong."
    else:
        cause = f"is not a number: {quote(cell)}"
        remedy = "Correct it, or say where the data are with --lines or --column."
    others = f" {more:,} more cannot be read either." if more else ""
    return InputError(f"{table.place(row)}: the value in {label} {cause}.{others} {remedy}")


def check_ends(
    table: Table, layout: Layout, rows: list[Row], values: np.ndarray, options: Options
) -> None:
    """Stop at a first value that may be a heading, or a last one that may be a total."""
    if table.bare or len(values) < 8:
        return
    if options.header is None:
        _check_heading(table, layout, rows[0], values)
    last, rest = values[-1], values[:-1]
    is_sum = np.isclose(last, rest.sum(), rtol=1e-4, atol=0) and _distance(last, rest) > 0
    if is_sum and options.last_line is None:
        raise InputError(
            f"{table.place(rows[-1])}: {last:.12g} is the sum of the values above it. Pass "
            f"--lines :{rows[-2].line} if it is a total, or --lines :{rows[-1].line} if it is data."
        )


def _check_heading(table: Table, layout: Layout, row: Row, values: np.ndarray) -> None:
    first, rest, cells = values[0], values[1:], row.cells
    # pandas numbers unnamed columns from 0, and some programs begin with the count.
    numbered = list(cells) in ([*map(str, range(len(cells)))], [*range(len(cells))])
    stands_out = np.mean(rest == np.round(rest)) < 0.05 and (numbered or first == len(rest))
    far_out = (len(cells) == 1 or numbered) and _distance(first, rest) > 3
    doubt = f"{first:g} is unlike the values under it, and may be a heading."
    if first.is_integer() and not layout.headers and (stands_out or far_out):
        raise InputError(f"{table.place(row)}: {doubt} {HEADER_OR_NOT}")
    if first.is_integer() and far_out:
        table.notes.append(
            f"On {table.place(row)}, {doubt} It was kept; --lines {row.line + 1}: leaves it out."
        )
    # In a single column, a first value with a word beside it looks just like a heading.
    name = layout.name(0) if layout.width == 1 else None
    match = re.fullmatch(r"(?:[^\d\s]+ )?(-?\d+[.,]\d+)(?: [^\d\s]+)?", name or "")
    if match and _distance(float(match[1].replace(",", ".")), values) < 0.5:
        raise InputError(
            f"{quote(match[0])}, above {table.place(row)}, is not a number, but it resembles the "
            "values under it. Correct it, or pass --header if it is a heading."
        )


def note_missing_codes(table: Table, rows: list[Row], values: np.ndarray) -> None:
    coded = np.isin(values, _MISSING_CODES)
    for index in np.flatnonzero(coded)[:1] if not coded.all() else ():
        if _distance(values[index], values[~coded]) > 0.5:
            table.notes.append(
                f"{values[index]:g} on {table.place(rows[index])} looks like a code for a missing "
                f"value, but it was read as a number ({coded.sum():,} in all). If it is a code, "
                "the fit is wrong: fill it in, or read an unbroken stretch with --lines."
            )


def _distance(value: float, others: np.ndarray) -> float:
    """How far the value lies outside the others' range, in widths of that range."""
    low, high = float(others.min()), float(others.max())
    return max(low - value, value - high) / (high - low) if high > low else 0.0

"""A series' dates or index, and the check that they run evenly."""

import re
import warnings
from collections.abc import Iterator
from typing import Literal

import numpy as np

from smcdar_jax.cli.series.cells import any_number
from smcdar_jax.cli.series.table import Row, Table, quote, spread
from smcdar_jax.errors import InputError

Direction = Literal["forwards", "backwards", "unknown"]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAYS = ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%y")
_FORMATS = (*_DAYS, "%b-%y", "%b %y", "%b %Y", "%m/%Y", "%m-%Y", "%YM%m", "%Y %b", "%H:%M")
_PACKED = {r"\d{8}": "%Y%m%d", r"\d{6}": "%Y%m", r"\d{4}\.\d\d": "%Y.%m"}
_CENTURY = 36_525  # days
_LONGEST_CLOSURE = 7  # days from one working day to the next


def check_times(table: Table, rows: list[Row], roles: dict[int, str]) -> Direction:
    """Raise if the times skip, repeat or turn round. Any one even reading of them will do."""
    columns = _clock_columns(roles)
    if not columns or len(rows) < 3:
        return "unknown"
    best: tuple[np.ndarray, np.ndarray] | None = None
    for times, in_days in _readings(rows, columns):
        steps = np.diff(times)
        if np.mean(np.isnan(times)) > 0.5 or np.isnan(steps).all():
            continue
        backwards = np.sum(steps < 0) > np.sum(steps > 0)
        steps = -steps if backwards else steps
        usual = np.quantile(steps[steps > 0], 0.5, method="lower") if (steps > 0).any() else 1.0
        # Wide enough for months and years of unequal length.
        uneven = ~(np.abs(steps / usual - 1) < 0.45)
        if in_days and usual == 1 and uneven.any() and _are_working_days(times, steps):
            _note_holidays(table, rows, times)
            uneven[:] = False
        if not uneven.any():
            return "backwards" if backwards else "forwards"
        if best is None or uneven.sum() < best[0].sum():
            best = uneven, steps / usual
    if best is None:
        table.notes.append(
            f"Times such as {_stamp(rows[0], columns)} were not understood, so the rows were "
            "taken to be evenly spaced and in order."
        )
        return "unknown"
    raise _uneven(table, rows, columns, *best)


def _clock_columns(roles: dict[int, str]) -> dict[int, str]:
    """The columns that tell the time best: row numbers say less than years or dates."""
    if dates := [column for column, role in roles.items() if role == "date"]:
        return dict.fromkeys(dates[:2], "date")
    first = {role: column for column, role in reversed(roles.items())}
    if "cycle" in first and "time" not in first:
        return {first["index"]: "index"} if "index" in first else {}
    for parts in (("year", "month", "day"), ("year", "month"), ("year", "quarter")):
        if all(part in first for part in parts):
            return {first[part]: part for part in parts}
    if "year" in first and "day" in first:
        return {first["year"]: "year", first["day"]: "day"}
    chosen = [role for role in ("time", "steps", "year", "index") if role in first]
    return {first[chosen[0]]: chosen[0]} if chosen else {}


def _readings(rows: list[Row], columns: dict[int, str]) -> Iterator[tuple[np.ndarray, bool]]:
    """Each way to read the times, with NaN where it fails, and whether it is in days from 1970."""
    cells = {column: [row.at(column) for row in rows] for column in columns}
    if "date" in columns.values():
        first, *others = ([str(cell) for cell in column] for column in cells.values())
        for second in others:
            if re.match(r"\d\d?:", second[0]):  # the time of day has a column of its own
                first = [f"{a.partition('T')[0]} {b}" for a, b in zip(first, second, strict=True)]
        yield from ((days, True) for days in _dates(first))
        return
    parts = {columns[c]: np.array([*map(_part, cells[c])], dtype=float) for c in columns}
    if len(parts) > 1:
        month = parts["month"] - 1 if "month" in parts else 3 * (parts.get("quarter", 1) - 1)
        months = 12 * (parts["year"] - 1970) + month
        known = np.abs(months) < 1e9
        days = np.where(known, months, 0).astype("M8[M]").astype("M8[D]").astype(float)
        yield np.where(known, days, np.nan) + parts.get("day", 1) - 1, True
        return
    (values,) = parts.values()
    yield np.where(np.isfinite(values), values, np.nan), False
    if not (values == 0).any() and (values < 0).any():
        yield values + (values < 0), False  # there was no year 0
    texts = [quote(cell).strip("'") for cell in next(iter(cells.values()))]
    for pattern, packed in _PACKED.items():
        if re.fullmatch(pattern, texts[0]):
            yield _parse_dates(texts, packed), True


def _part(cell: str | float) -> float | None:
    name = str(cell)[:3].lower()
    return _MONTHS.index(name) + 1 if name in _MONTHS else any_number(cell)


def _dates(texts: list[str]) -> Iterator[np.ndarray]:
    from pandas.tseries.api import guess_datetime_format

    if re.search(r"[qQ][1-4]", texts[0]):
        texts = [_quarter_to_month(text) for text in texts]
    yield _parse_dates(texts, "ISO8601")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the order of day and month: both are tried
        guesses = [
            guess_datetime_format(text, dayfirst=day_first)
            for text in spread(texts, 5)
            for day_first in (False, True)
        ]
    for pattern in dict.fromkeys([*filter(None, guesses), *_FORMATS]):
        if not np.isnan(_parse_dates([*spread(texts, 20)], pattern)).all():
            days = _parse_dates(texts, pattern)
            if "%y" in pattern:  # the century is a guess
                days[~np.isnan(days)] = np.unwrap(days[~np.isnan(days)], period=_CENTURY)
            yield days
    if len(texts) <= 20_000:  # one at a time, so slow
        yield _parse_dates(texts, "mixed")
        yield _parse_dates(texts, "mixed", day_first=True)


def _quarter_to_month(text: str) -> str:
    year, quarter = re.search(r"\d{4}", text), re.search(r"[qQ]([1-4])", text)
    return f"{year[0]}-{3 * int(quarter[1]):02}" if year and quarter else text


def _parse_dates(texts: list[str], pattern: str, day_first: bool = False) -> np.ndarray:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True, dayfirst=day_first)
    moments = dates.tz_localize(None).to_numpy().astype("M8[us]")
    return (moments - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _are_working_days(days: np.ndarray, steps: np.ndarray) -> bool:
    if not np.all((steps >= 1) & (steps <= _LONGEST_CLOSURE)):
        return False
    return bool(np.is_busday(np.floor(days).astype("M8[D]")).all())


def _note_holidays(table: Table, rows: list[Row], days: np.ndarray) -> None:
    dates = np.floor(days).astype("M8[D]")
    skipped = np.abs(np.busday_count(dates[:-1], dates[1:])) - 1
    if skipped.any():
        table.notes.append(
            f"The dates are working days, and {skipped.sum():,} are absent, the first before "
            f"{table.place(rows[int(np.argmax(skipped > 0)) + 1])}. They were taken as holidays."
        )


def _uneven(
    table: Table, rows: list[Row], columns: dict[int, str], uneven: np.ndarray, steps: np.ndarray
) -> InputError:
    index = int(np.argmax(uneven))
    step = steps[index]
    if np.isnan(step):
        cause = "one of them is missing or cannot be read"
    elif step <= 0:
        cause = "the time repeats" if step == 0 else "the rows are out of order"
    else:
        cause = "rows are missing" if step > 1 else "the step is shorter than the others"
    return InputError(
        f"{table.place(rows[index + 1])}: the time goes from {_stamp(rows[index], columns)} to "
        f"{_stamp(rows[index + 1], columns)}, so {cause}. The series must be evenly spaced: "
        "correct it, read a stretch with --lines, or pass --ignore-times to take the rows as "
        "they come."
    )


def _stamp(row: Row, columns: dict[int, str]) -> str:
    return " ".join(quote(row.at(column)) for column in columns)

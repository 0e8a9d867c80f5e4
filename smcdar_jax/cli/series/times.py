"""The columns that count time, and the check that they run evenly."""

import re
import unicodedata
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from smcdar_jax.errors import InputError
from smcdar_jax.tables.numbers import number
from smcdar_jax.tables.rows import Row

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?=.*(\d{{4}}|\d\D+\d|{_MONTH}.*\d))"
    rf"(?>{_MONTH}|(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[ap]m|utc|gmt|[-\d/.:,+ qmwtz年月日])+",
    re.I,
)
_NAMES = {
    "year": r"years?|yr|yyyy|jahr|annee|ano|anno|jaar|rok|год|年",
    "month": r"month|mon|mo|mm|monat|mois|mes|mese|maand|月",
    "season": r"quarter|qtr|quartal|week",
    "day": r"day|doy|dd|tag|jour|dia|日",
    "hour": r"hour",
    "minute": r"minute",
    "weekday": r"weekday",
    "time": r"t|time|timestamp|date|datetime|datum|zeit|fecha|period|epoch|age",
    "index": r"index|idx|id|i|n|no|nr|obs|row|rownames|step|unnamed 0",
}
_FORMATS = [
    *("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%y", "%b-%y", "%b %y"),
    *("%H:%M", "%Y %m %d", "%Y %m %d %H", "%Y %m %d %H %M", "%Y %j"),
]
_CENTURY = 36_525  # days


def is_date(cell: str) -> bool:
    """Whether `cell`, which is no number, is made of the parts of dates and times."""
    return len(cell) < 60 and bool(_DATE.fullmatch(cell))


def time_role(rows: list[Row], column: int, name: str, is_alone: bool) -> str | None:
    """How this `column` of `rows` counts time, if it does: a key of the names, or "steps"."""
    plain = re.sub(r"[\u0300-\u036f]|[(\[].*", "", unicodedata.normalize("NFD", name).casefold())
    plain = " ".join(re.findall(r"[^\W_]+", plain))
    role = next((role for role, names in _NAMES.items() if re.fullmatch(names, plain)), None)
    values = _numbers([row.at(column) for row in rows[:5000]])
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 2:
        return role if role in ("month", "season") else None
    # A name is not enough: "time" may head reaction times, and "mm" rainfall.
    if role in ("year", "time", "index"):
        if max(np.mean(steps >= 0), np.mean(steps <= 0)) >= (0.7 if role == "year" else 0.9):
            return role
    elif role and not (steps % 1).any() and np.mean(abs(steps) <= 1) > 0.6:
        return role
    if is_alone or np.median(steps) == 0:
        return None
    # Rounded decimal years and a spreadsheet's day numbers are only nearly even.
    error = abs(steps / np.median(steps) - 1)
    if np.mean(error < 1e-6) >= 0.7 or (column == 0 and np.mean(error < 0.15) >= 0.9):
        return "index" if column == 0 and values[0] in (0, 1) else "steps"
    return None


def check_times(rows: list[Row], roles: dict[int, str], notes: list[str]) -> int:
    """1 if the times of `rows` run evenly forwards, -1 if backwards, and 0 if there are none.

    `roles` are those of the columns. Any one even reading will do. Assumptions join the `notes`.
    """
    columns = _clock(rows, roles)
    if not columns or len(rows) < 3:
        return 0
    stamps = [" ".join(row.at(column) for column in columns) for row in rows]
    faults = []
    for times, in_days in _readings(stamps):
        steps = np.diff(times)
        if np.mean(np.isnan(times)) > 0.5 or np.isnan(steps).all():
            continue
        direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
        steps *= direction
        usual = np.quantile(steps[steps > 0], 0.5, method="lower") if (steps > 0).any() else 1.0
        uneven = np.flatnonzero(~(abs(steps / usual - 1) < 0.45))  # months differ in length
        if len(uneven) and in_days and usual == 1 and ((steps >= 1) & (steps <= 7)).all():
            days = np.floor(times).astype("M8[D]")
            if np.is_busday(days).all():
                absent = abs(np.busday_count(days[0], days[-1])) + 1 - len(days)
                notes += [f"{absent:,} absent working days were taken as holidays."] * bool(absent)
                return direction
        if not len(uneven):
            return direction
        faults.append((len(uneven), uneven[0], steps[uneven[0]] / usual))
    if not faults:
        notes.append(f"Times such as {stamps[0]!r} were not understood, and were taken to be even.")
        return 0
    _, at, step = min(faults, key=lambda fault: fault[0])
    causes = {
        "rows are missing": step > 1,
        "the step is shorter than the others": step > 0,
        "the time repeats": step == 0,
        "the rows are out of order": step < 0,
        "one of them is missing or cannot be read": True,
    }
    raise InputError(
        f"line {rows[at + 1].line}: the time goes from {stamps[at]!r} to {stamps[at + 1]!r}, so "
        f"{next(filter(causes.get, causes))}. The series must be evenly spaced: "
        "correct it, read a stretch with --lines, or pass --ignore-times to take the rows as they "
        "come."
    )


def _clock(rows: list[Row], roles: dict[int, str]) -> list[int]:
    """The columns that tell the time best: row numbers say less than years or dates."""
    dates = [column for column, role in roles.items() if role == "date"]
    if dates:
        return dates[:1] + [
            column for column in dates[1:2] if re.match(r"\d\d?:", rows[0].at(column))
        ]
    first = {role: column for column, role in reversed(roles.items())}
    parts = ["month" if "month" in first else "season", "day", "hour", "minute"]
    if "year" in first and first.keys() & parts:
        return [first[role] for role in ["year", *parts] if role in first]
    found = [first[role] for role in ("time", "steps", "year", "index") if role in first]
    for column in first.values() if len(first) == 1 else ():  # days that count on, with no cycle
        values = _numbers([row.at(column) for row in rows])
        found += [column] * int(np.ptp(values) == abs(values[-1] - values[0]) >= len(rows) - 2)
    return found[:1]


def _numbers(cells: list[str]) -> np.ndarray:
    return np.array([number(c, "," if "," in c and "." not in c else ".") for c in cells], float)


def _readings(stamps: list[str]) -> Iterator[tuple[np.ndarray, bool]]:
    """Each way to read the times, with NaN where it fails, and whether it is in days from 1970."""
    values = _numbers(stamps)
    yield values, False
    if not (values == 0).any():
        yield values + (values < 0), False  # there was no year 0
    texts = pd.Series(stamps)
    # A year and its quarter, month or week, as in 1990Q1, 199001 or 01/1990.
    parts = texts.str.replace(r"^[Qq]?(\d\d?)[-/ ](\d{4})$", r"\2 \1", regex=True)
    year, part = (
        parts.str.extract(r"^(\d{4})[-/.: QqMmWw年]*(\d\d?)月?$").astype(float).to_numpy().T
    )
    if not np.isnan(part).all():
        length = min(size for size in (4, 12, 52, 99) if size + (size == 52) >= np.nanmax(part))
        yield year + part / np.where(np.isin(year, year[part == 53]), 53, length), False
    if np.isfinite(values).any() and not re.fullmatch(r"\d{8}", stamps[0]):
        return
    with warnings.catch_warnings(action="ignore"):  # about the order of day and month
        guesses = [
            guess_datetime_format(stamp, dayfirst=day_first)
            for stamp in stamps[:: len(stamps) // 5 + 1]
            for day_first in (False, True)
        ]
    for pattern in dict.fromkeys(["ISO8601", *filter(None, guesses), *_FORMATS, "mixed"]):
        if not np.isnan(_days(stamps[:: len(stamps) // 20 + 1], pattern)).all():
            days = _days(stamps, pattern)
            if "%y" in pattern:  # the century is a guess
                days[~np.isnan(days)] = np.unwrap(days[~np.isnan(days)], period=_CENTURY)
            yield days, True


def _days(stamps: list[str], pattern: str) -> np.ndarray:
    stamps = [re.sub("[年月]", "-", stamp).removesuffix("日") for stamp in stamps]
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(stamps, format=pattern, errors="coerce", utc=True)
    moments = dates.tz_localize(None).to_numpy().astype("M8[us]")
    return (moments - np.datetime64(0, "us")) / np.timedelta64(1, "D")

"""Which column holds the series, and which only count time."""

import re
import unicodedata

import numpy as np

from smcdar_jax.cli.series.cells import any_number
from smcdar_jax.cli.series.layout import Layout
from smcdar_jax.cli.series.table import Options, Table
from smcdar_jax.errors import InputError

_TIME_NAMES = {
    "year": r"years?|yr|yyyy|jahr|annee|ano|anno|jaar|rok|год|年",
    "quarter": r"quarter|qtr|quartal",
    "month": r"month|mon|mo|mm|monat|mois|mes|mese|maand|月",
    "day": r"day|dd|tag|jour|dia|日",
    "cycle": r"week|weekday|hour|minute|doy",
    "time": r"t|time|timestamp|date|datetime|datum|zeit|fecha|period|epoch|age",
    "index": r"index|idx|id|i|n|no|nr|obs|row|rownames|step|unnamed 0",
}
_LARGEST = {"quarter": 4, "month": 12, "day": 366, "cycle": 366}


def normalise(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


def time_columns(layout: Layout) -> dict[int, str]:
    """The role of each column that counts time: "date", a key of the names above, or "steps"."""
    rows = [row for row in layout.body[:5000] if row.cells and not row.comment]
    roles = {}
    for column, found in enumerate(layout.kinds):
        role = _named_role(layout.name(column) or "")
        if found == "date":
            roles[column] = "date"
        elif found == "text" and role == "month":
            roles[column] = role
        elif found == "number":
            numbers = [any_number(row.at(column)) for row in rows]
            values = np.array([number for number in numbers if number is not None])
            values = values[np.isfinite(values)]
            if len(values) > 2 and role is not None and _fits_role(values, role):
                roles[column] = role
            elif len(values) > 2 and layout.width > 1 and _is_even(values, first=column == 0):
                roles[column] = "index" if column == 0 and values[0] in (0, 1) else "steps"
    return roles


def _named_role(name: str) -> str | None:
    plain = re.sub(r"[\u0300-\u036f]|[(\[].*", "", unicodedata.normalize("NFD", name).casefold())
    plain = " ".join(re.findall(r"[^\W_]+", plain))
    return next((role for role, names in _TIME_NAMES.items() if re.fullmatch(names, plain)), None)


def _fits_role(values: np.ndarray, role: str) -> bool:
    """A name is not enough: "time" may head reaction times, and "mm" rainfall."""
    steps = np.diff(values)
    if role not in _LARGEST:
        in_order = float(max(np.mean(steps >= 0), np.mean(steps <= 0)))
        return in_order >= (0.7 if role == "year" else 0.9)
    whole = np.all((values == np.round(values)) & (values >= 0) & (values <= _LARGEST[role]))
    return bool(whole and np.mean(np.abs(steps) <= 1) > 0.6)


def _is_even(values: np.ndarray, first: bool) -> bool:
    steps = np.diff(values)
    usual = np.median(steps)
    if usual == 0:
        return False
    error = np.abs(steps / usual - 1)
    # Rounded decimal years and a spreadsheet's day numbers are only nearly even.
    return bool(np.mean(error < 1e-6) >= 0.7 or (first and np.mean(error < 0.15) >= 0.9))


def choose_column(table: Table, layout: Layout, roles: dict[int, str], options: Options) -> int:
    if options.column is not None:
        return _find(layout, options.column)
    rows = [row for row in layout.body if row.cells and not row.comment]
    numeric = [column for column, found in enumerate(layout.kinds) if found == "number"]
    candidates = [column for column in numeric if column not in roles]
    varying = [c for c in candidates if any(row.at(c) != rows[0].at(c) for row in rows)]
    candidates = varying or candidates
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise InputError(
            f"several columns hold numbers, from {table.place(rows[0])} on: "
            f"{_listing(layout, candidates)}. Choose one with --column."
        )
    others = [c for c, found in enumerate(layout.kinds) if found == "text" and c not in roles]
    if others and any(re.search(r"\d", str(row.at(others[-1]))) for row in rows[:20]):
        return others[-1]  # reading it names the line and the value
    raise InputError(
        f"its only numbers look like an index or times: {_listing(layout, numeric)}. "
        "If one of them is the series, choose it with --column."
    )


def _find(layout: Layout, wanted: str) -> int:
    width = layout.width
    for names in layout.headers:
        exact = [column for column, name in enumerate(names) if name == wanted.strip()]
        alike = [c for c, name in enumerate(names) if normalise(name) == normalise(wanted)]
        if len(found := exact or alike) == 1:
            return found[0]
        if found:
            positions = " and ".join(str(column + 1) for column in found)
            raise InputError(
                f"columns {positions} are all named {wanted!r}. Give --column a position."
            )
    if wanted.strip().isdecimal() and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    if not layout.headers:
        raise InputError(
            f"it has no header that names a column {wanted!r}. Give --column a position from 1 "
            f"to {width}, or pass --header if the first row holds names."
        )
    raise InputError(
        f"it has no column {wanted!r}. Give --column one of {_listing(layout, [*range(width)])}."
    )


def _listing(layout: Layout, columns: list[int]) -> str:
    labels = [layout.label(column).removeprefix("column ") for column in columns[:20]]
    return ", ".join(labels) + (f" and {len(columns) - 20:,} more" if len(columns) > 20 else "")

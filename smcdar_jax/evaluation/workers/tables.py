"""A forward model's table, which its misfit reads either by name or as one array."""

from collections.abc import Callable
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np

COLUMN = "|"  # begins the name of a table's column, in the structured array that carries it


def marked_columns(value: Any) -> dict[str, Any] | None:
    """Those of a DataFrame, or the entries of a Series, if each has a name of its own.

    Dates and text are left out. Places would then mislead, so the rest can only go by name.
    """
    header: Any = getattr(value, "columns", getattr(value, "index", None))
    names = list(header) if hasattr(value, "to_numpy") and hasattr(header, "__len__") else []
    if (
        not names
        or len(set(names)) < len(names)
        or not all(isinstance(n, str) and n for n in names)
    ):
        return None
    labels = [name for name in names if _is_label(value[name])]
    if labels:
        return {f".{name}": value[name] for name in sorted({*names} - {*labels})}
    return {COLUMN + name: value[name] for name in names}


def _is_label(column: Any) -> bool:
    values = np.asarray(column)
    return values.dtype.kind in "mMSU" or any(isinstance(v, str | date) for v in values.flat[:1])


def is_table(values: np.ndarray) -> bool:
    return any(name.startswith(COLUMN) for name in values.dtype.names or ())


def repacked(table: np.ndarray, by_name: bool) -> np.ndarray:
    """As the function's dict of the columns would have come, or as its array of them."""
    names = table.dtype.names or ()
    if by_name:
        parts = {f".{name[1:]}": table[name] for name in sorted(names)}
    else:
        parts = {".": np.stack([table[name] for name in names], axis=-1)}
    return structured(parts, (len(table),))


def structured(parts: dict[str, np.ndarray], leading: tuple[int, ...]) -> np.ndarray:
    """An array of shape `leading`, with a field for each part."""
    fields = [(name, float, part.shape[len(leading) :]) for name, part in parts.items()]
    packed = np.empty(leading, fields)
    for name, part in parts.items():
        packed[name] = part
    return packed


def is_read_by_name(misfit: Callable[[Any], Any], table: np.ndarray) -> bool:
    """Give the misfit the first point's table as an array, and see if it asks for a name."""
    asked = []

    class Watched(np.ndarray):
        def __getitem__(self, key: Any) -> Any:
            asked.append(isinstance(key, str))
            return super().__getitem__(key)

        def __getattr__(self, name: str) -> Any:
            asked.append(name in ("get", "items", "keys", "values"))
            raise AttributeError(name)

    with suppress(Exception):
        misfit(repacked(table, False)["."][0].view(Watched))
        return False
    return any(asked)

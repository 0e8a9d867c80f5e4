"""Rows that have labels are matched by them, and never by their order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smcdar_jax.errors import InputError


def labels_of(table: Any) -> list[Any] | None:
    """A column "id", or else a pandas or xarray index. A dict has those of its first such value."""
    if has_ids(table):
        return _plain(table[_id_column(table)])
    if isinstance(table, Mapping):
        return next(filter(None, map(labels_of, table.values())), None)
    if hasattr(table, "iloc"):
        return _plain(table.index)
    dims = getattr(table, "dims", ())
    return _plain(table.indexes[dims[0]]) if dims and dims[0] in table.indexes else None


def are_positions(table: Any) -> bool:
    """Whether its labels may be the row numbers that pandas gives by itself, in any order."""
    is_named = getattr(getattr(table, "index", None), "name", None) is not None
    labels = labels_of(table) or []
    return not is_named and not has_ids(table) and set(labels) == set(range(len(labels)))


def in_order_of(wanted: list[Any], table: Any, what: str, others: str) -> Any:
    """The table's rows for these labels, without its ids. One that has no labels is as it was."""
    if isinstance(table, Mapping) and not has_ids(table):
        return {name: in_order_of(wanted, part, what, others) for name, part in table.items()}
    labels, is_default = labels_of(table), are_positions(table)
    if labels is None:
        return table
    is_same = set(labels) == set(wanted)
    if labels == wanted or (is_default and not is_same and labels == sorted(labels)):
        return without_ids(table)
    remedy = "Give both the same labels; or, to go by the order, pass the values by .to_numpy()."
    if is_default and is_same:
        raise InputError(
            f"The index of {what} has the numbers from 0, as {others} do in another order. It may "
            "hold ids or old row numbers, so the rows could go by their labels or by their order. "
            'For the first, call .rename_axis("id"); for the second, .to_numpy().'
        )
    places = {label: row for row, label in enumerate(labels)}
    if len(places) < len(labels):
        twice = next(label for row, label in enumerate(labels) if places[label] != row)
        raise InputError(f"The label {twice!r} is on two rows of {what}. Remove one.")
    missing = [label for label in wanted if label not in places]
    if missing:
        raise InputError(
            f"The index of {what} has no row for {missing[0]!r}, which is among {others}; it "
            f"begins {labels[:3]}. {remedy}"
        )
    return _rows(table, np.array([places[label] for label in wanted], int))


def has_ids(table: Any) -> bool:
    return _id_column(table) is not None


def without_ids(table: Any) -> Any:
    return _rows(table, slice(None)) if has_ids(table) else table


def _rows(table: Any, rows: Any) -> Any:
    if isinstance(table, Mapping):
        return {
            name: np.asarray(part)[rows]
            for name, part in table.items()
            if name != _id_column(table)
        }
    if has_ids(table):
        table = table.drop(columns=_id_column(table))
    return getattr(table, "iloc", table)[rows]


def _id_column(table: Any) -> str | None:
    names = table if isinstance(table, Mapping) else getattr(table, "columns", ())
    return next((name for name in names if str(name).strip().lower() == "id"), None)


def _plain(labels: Any) -> list[Any]:
    """So that 7, 7.0 and "7" are one label."""
    return [
        int(each) if isinstance(each, str) and each.strip().isdecimal() else each
        for each in (labels.tolist() if hasattr(labels, "tolist") else labels)
    ]

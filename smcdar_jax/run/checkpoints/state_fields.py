"""Typed state as a flat table of arrays and JSON scalars, keyed by dotted field names, and back."""

import dataclasses
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np


def flatten(value: Any, name: str) -> dict[str, Any]:
    """Dataclasses, named tuples and lists nest. None leaves no entry."""
    if value is None:
        return {}
    if isinstance(value, list):
        parts = {"length": len(value)} | {str(index): item for index, item in enumerate(value)}
    elif names := _field_names(type(value)):
        parts = {field: getattr(value, field) for field in names}
    elif isinstance(value, np.generic):
        return {name: value.item()}
    else:
        return {name: np.asarray(value) if hasattr(value, "shape") else value}
    return {k: v for key, part in parts.items() for k, v in flatten(part, f"{name}.{key}").items()}


def rebuild(kind: Any, table: Mapping[str, Any], name: str) -> Any:
    """The value of this type that `flatten` stored. A field that is absent keeps its default."""
    if name in table:
        return table[name]
    if not _holds(table, name):
        return None
    if isinstance(kind, types.UnionType) or typing.get_origin(kind) is typing.Union:
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) is list:
        indices = range(table[f"{name}.length"])
        return [rebuild(typing.get_args(kind)[0], table, f"{name}.{index}") for index in indices]
    hints = typing.get_type_hints(kind)
    stored = [field for field in _field_names(kind) if _holds(table, f"{name}.{field}")]
    return kind(**{field: rebuild(hints[field], table, f"{name}.{field}") for field in stored})


def _holds(table: Mapping[str, Any], name: str) -> bool:
    return name in table or any(key.startswith(name + ".") for key in table)


def _field_names(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))

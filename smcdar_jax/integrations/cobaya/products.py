"""A theory code's products as flat arrays, and back. They may be in dicts, lists or tuples."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np


class Shape(NamedTuple):
    """Where an array of real numbers stood."""

    shape: tuple[int, ...]


class Constant(NamedTuple):
    """What cannot vary smoothly, such as a range of multipoles. It is the same in every run."""

    value: Any


class NotNumbers(Exception):
    """Its text says what was found."""


def flattened(product: Any) -> tuple[Any, list[np.ndarray]]:
    """Its skeleton, and its real numbers."""
    if isinstance(product, Mapping | list | tuple):
        keys = list(product) if isinstance(product, Mapping) else range(len(product))
        parts = [flattened(product[key]) for key in keys]
        skeletons = [skeleton for skeleton, _ in parts]
        skeleton = (
            dict(zip(keys, skeletons, strict=True))
            if isinstance(product, Mapping)
            else _like(product, skeletons)
        )
        return skeleton, [array for _, arrays in parts for array in arrays]
    kind = (
        np.asarray(product).dtype.kind
        if isinstance(product, np.ndarray | np.generic | int | float)
        else ""
    )
    if kind == "f":
        return Shape(np.shape(product)), [np.array(product, float).ravel()]
    if kind in ("i", "u", "b", "U") or product is None or isinstance(product, str):
        return Constant(product.copy() if isinstance(product, np.ndarray) else product), []
    raise NotNumbers("complex numbers" if kind == "c" else f"a {type(product).__name__}")


def rebuilt(skeleton: Any, row: np.ndarray) -> Any:
    """From a row of its numbers, which is copied, since a likelihood may change what it gets."""
    return _filled(skeleton, row, [0])


def _filled(skeleton: Any, row: np.ndarray, used: list[int]) -> Any:
    if isinstance(skeleton, Shape):
        first, used[0] = used[0], used[0] + math.prod(skeleton.shape)
        return (
            row[first : used[0]].reshape(skeleton.shape).copy()
            if skeleton.shape
            else float(row[first])
        )
    if isinstance(skeleton, Constant):
        return skeleton.value.copy() if isinstance(skeleton.value, np.ndarray) else skeleton.value
    if isinstance(skeleton, dict):
        return {key: _filled(part, row, used) for key, part in skeleton.items()}
    return _like(skeleton, [_filled(part, row, used) for part in skeleton])


def is_same(first: Any, second: Any) -> bool:
    """Of two skeletons, or of the arguments of two requests."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return list(first) == list(second) and all(is_same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(is_same, first, second))
    return first is second or bool(np.array_equal(first, second))


def _like(sequence: Any, parts: list[Any] | Iterator[Any]) -> Any:
    return sequence._make(parts) if hasattr(sequence, "_make") else type(sequence)(parts)

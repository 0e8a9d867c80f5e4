"""Named arrays as one flat row, and back. It imports no JAX, so that workers can use it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MOST_NAMED = 5


class Field(NamedTuple):
    name: str  # empty for a bare array, which is then the only field
    shape: list[int]


Layout = list[Field]


def width(layout: Layout) -> int:
    return sum(math.prod(field.shape) for field in layout)


def unpack(rows: Any, layout: Layout) -> Any:
    """An array or a dict of arrays, from the last axis of a NumPy or JAX array."""
    parts, first = {}, 0
    for name, shape in layout:
        last = first + math.prod(shape)
        parts[name], first = rows[..., first:last].reshape((*rows.shape[:-1], *shape)), last
    return parts.get("", parts)


def by_field(reduce: Callable[..., Any], rows: np.ndarray, layout: Layout) -> np.ndarray:
    """For each output, a summary such as `np.max` of the array that it is part of."""
    ends = np.cumsum([math.prod(field.shape) for field in layout])
    parts = [part for part in np.split(rows, ends[:-1], axis=-1) if part.shape[-1]]
    found = [np.broadcast_to(reduce(part, axis=-1, keepdims=True), part.shape) for part in parts]
    return np.concatenate(found, axis=-1)


def describe_outputs(chosen: Any, layout: Layout) -> str:
    """Name those that have a true entry, such as "'peak', 'flow'[3] and 2 more"."""
    parts, labels = unpack(chosen, layout), []
    for name, part in (parts if isinstance(parts, dict) else {"": parts}).items():
        label = repr(name) if name else "output"
        places = zip(*part.nonzero(), strict=True) if not part.all() and part.any() else []
        labels += [label] if part.size and part.all() else []
        labels += [f"{label}[{', '.join(map(str, place))}]" for place in places]
    more = len(labels) - _MOST_NAMED
    return ", ".join(labels[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def describe_layout(layout: Layout) -> str:
    shapes = {name: tuple(shape) for name, shape in layout}
    return f"shape {shapes['']}" if "" in shapes else f"shapes {shapes}"

"""Named arrays as one flat row, and back. It imports no JAX, so that workers can use it."""

import math
from typing import Any, NamedTuple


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


def describe_layout(layout: Layout) -> str:
    shapes = {name: tuple(shape) for name, shape in layout}
    return f"shape {shapes['']}" if "" in shapes else f"shapes {shapes}"

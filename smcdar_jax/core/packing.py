"""Many small values as one array, so that they cross between host and device in one transfer."""

import math
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A pytree of scalars and arrays, which all come back as floats."""

    numbers: Any
    structure: Any = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Tree) -> "Packed[Tree]":
        leaves, structure = jax.tree.flatten(tree)
        xp: Any = jnp if isinstance(leaves[0], jax.core.Tracer) else np
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        if not any(shapes):
            return cls(xp.array(leaves, float), structure, shapes)
        return cls(xp.concatenate(list(map(xp.ravel, leaves)), dtype=float), structure, shapes)

    def unpack(self) -> Tree:
        numbers, leaves, start = self.numbers, [], 0
        scalar = numbers.item if isinstance(numbers, np.ndarray) else numbers.__getitem__
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(numbers[start:end].reshape(shape) if shape else scalar(start))
            start = end
        return self.structure.unflatten(leaves)

"""Many scalars as one array, so that they cross between host and device in one transfer."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A pytree of scalars, which all come back as floats."""

    numbers: Any
    structure: Any = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Tree) -> "Packed[Tree]":
        leaves, structure = jax.tree.flatten(tree)
        is_traced = isinstance(leaves[0], jax.core.Tracer)
        return cls((jnp if is_traced else np).array(leaves, float), structure)

    def unpack(self) -> Tree:
        is_on_host = isinstance(self.numbers, np.ndarray)
        return self.structure.unflatten(self.numbers.tolist() if is_on_host else list(self.numbers))

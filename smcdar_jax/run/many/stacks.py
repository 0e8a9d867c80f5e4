"""The arrays of several runs, with a row for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.keys import is_key
from smcdar_jax.evaluation.compiled.devices import platform
from smcdar_jax.paper.walks import Functions

Tree = TypeVar("Tree")
Fetch = Callable[[Any], Any]  # `jax.device_get`, which lets other threads work while it waits


def stacked(trees: Sequence[Tree], size: int) -> Tree:
    """Padded with the first, so that one compilation serves any number up to `size`."""

    def stack(*rows: Any) -> Any:
        return (jnp if is_key(rows[0]) else np).stack([*rows, *rows[:1] * (size - len(rows))])

    return jax.tree.map(stack, *trees)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stack:
    """The runs' functions. An array that they all share is held once."""

    functions: Functions
    has_rows: tuple[bool, ...] = field(metadata={"static": True})

    @classmethod
    def build(cls, each: Sequence[Functions], size: int) -> "Stack":
        columns = list(zip(*map(jax.tree.leaves, each), strict=True))
        has_rows = tuple(any(leaf is not column[0] for leaf in column) for column in columns)
        leaves = [
            stacked(column, size) if differs else column[0]
            for column, differs in zip(columns, has_rows, strict=True)
        ]
        return jax.device_put(
            cls(jax.tree.unflatten(jax.tree.structure(each[0]), leaves), has_rows)
        )

    def of(self, row: jax.Array) -> Functions:
        leaves, structure = jax.tree.flatten(self.functions)
        pairs = zip(leaves, self.has_rows, strict=True)
        return jax.tree.unflatten(structure, [leaf[row] if own else leaf for leaf, own in pairs])


def for_each_run(function: Callable[[jax.Array], Any], size: int) -> Any:
    """One run fills a core, and in a vectorised loop each would wait for the slowest."""
    rows = jnp.arange(size)
    return jax.lax.map(function, rows) if platform() == "cpu" else jax.vmap(function)(rows)

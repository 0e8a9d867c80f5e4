"""Each particle's descent, as one integer: its first ancestor, and its place in the family tree."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PLACE = 2**32  # the first ancestor is in the digits below this


def founders(size: int) -> np.ndarray:
    return np.arange(size, dtype=np.int64) * (_PLACE + 1)


def first_ancestors(lineage: Any) -> Any:
    return lineage % _PLACE


def places(lineage: Any) -> Any:
    """Numbers that are close for close relatives."""
    return lineage // _PLACE


def descendants(lineage: Any, parents: Any) -> jax.Array:
    """Children share out as many places as there are of them, in the order of their parents.

    Some get the same place, which loses little and saves a sort.
    """
    inherited = lineage[parents]
    place = places(inherited)
    counts = jnp.zeros_like(lineage).at[place].add(1)
    place = jnp.cumsum(counts)[place] - 1 - jnp.arange(len(parents)) % counts[place]
    return place * _PLACE + first_ancestors(inherited)

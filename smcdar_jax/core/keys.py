"""Random keys for compiled code. The host's generator gives each stage a seed to make them from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SEED_BITS, _INDEX_BITS = 40, 24  # a seed travels as a float, which holds it exactly
LAST_INDEX = 2**_INDEX_BITS - 1


def new_seed(generator: np.random.Generator) -> float:
    return float(generator.integers(2**_SEED_BITS))


def key_at(seed: Any, index: Any) -> jax.Array:
    """Threefry's streams differ for any two keys, and `fold_in` would be slow to compile."""
    seed, index = (jnp.asarray(part).astype(np.uint64) for part in (seed, index))
    return jax.random.key(seed << _INDEX_BITS | index, impl="threefry2x32")

"""Random bits for compiled code. The host's generator gives each stage a seed for its keys."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SEED_BITS, _INDEX_BITS = 40, 24  # a seed travels as a float, which holds it exactly
LAST_INDEX = 2**_INDEX_BITS - 1
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def is_key(value: Any) -> bool:
    """Whether it is one of JAX's own keys, which NumPy refuses to convert."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def new_seed(generator: np.random.Generator) -> float:
    return float(generator.integers(2**_SEED_BITS))


def key_at(seed: Any, index: Any) -> jax.Array:
    """One 64-bit word. The streams of any two keys are independent."""
    seed, index = (jnp.asarray(part).astype(np.uint64) for part in (seed, index))
    return seed << _INDEX_BITS | index


def random_words(key: Any, shape: tuple[int, ...]) -> jax.Array:
    """What `jax.random.bits` gives for this seed: Threefry (Salmon et al. 2011).

    On a CPU JAX makes a loop of its rounds, which takes several times as long to run and compile.
    """
    parts = [(key >> 32).astype(np.uint32), key.astype(np.uint32)]
    parts.append(parts[0] ^ parts[1] ^ np.uint32(_PARITY))
    counter = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    high, low = parts[0], counter + parts[1]
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            high += low
            low = (low << turn | low >> (32 - turn)) ^ high
        high, low = high + parts[(group + 1) % 3], low + parts[(group + 2) % 3] + (group + 1)
    return high.astype(np.uint64) << 32 | low.astype(np.uint64)


def uniforms_at(key: Any, count: int) -> jax.Array:
    """In [0, 1)."""
    return (random_words(key, (count,)) >> 12).astype(float) * 2.0**-52

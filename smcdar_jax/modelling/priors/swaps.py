"""Swapping the values of neighbouring parameters, whose priors may differ."""

import jax
import numpy as np

from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.layout import Field, unpack
from smcdar_jax.modelling.priors.space import ParameterSpace


def with_blocks_swapped(space: ParameterSpace, position: np.ndarray) -> np.ndarray:
    """A position for each two equal blocks of scalars, side by side, that the prior lets swap."""
    fields = [Field(name, list(shape)) for name, shape in space.shapes.items()]
    with crossing():
        params = space.constrain(jax.numpy.asarray(position))
        values = np.concatenate([np.ravel(params[name]) for name in space.shapes])
        swapped = [
            np.r_[values[:a], values[a + n : a + 2 * n], values[a : a + n], values[a + 2 * n :]]
            for n in range(1, len(values) // 2 + 1)
            for a in range(len(values) - 2 * n + 1)
        ]
        if not swapped:
            return position[:0, None]
        images = np.asarray(jax.jit(jax.vmap(space.unconstrain))(unpack(np.array(swapped), fields)))
    return images[np.isfinite(images).all(axis=1)]

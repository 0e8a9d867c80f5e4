"""The residual-calibrated surrogate: what it is made of, and its value at a batch of points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.mixture import Mixture, about_means
from smcdar_jax.core.particles import Array


class Emulator(NamedTuple):
    """A prediction of the full log-likelihood.

    The trend is the weighted components, plus a multiple of the log prior, plus a quadratic. Each
    mixture component then adds a multiple of the trend and a quadratic of its own, in proportion
    to its responsibility. Quadratic 0 is the trend's; the rest are the components'.
    """

    component_weights: np.ndarray
    prior_weight: np.ndarray
    surrogate_scale: np.ndarray  # the trend is this × the surrogate, plus a correction
    ceiling: np.ndarray  # on that correction, which is a guess outside the cloud
    trend_level: np.ndarray  # the trend's typical value, kept apart for accuracy
    trend_weights: np.ndarray  # (mixture components,)
    centres: np.ndarray  # (quadratics, dimension)
    whiteners: np.ndarray  # (quadratics, dimension, dimension)
    constants: np.ndarray
    slopes: np.ndarray  # in whitened coordinates
    curvatures: np.ndarray  # whitener @ (the form in whitened coordinates)

    @classmethod
    def blank(cls, mixture: Mixture, num_components: int) -> "Emulator":
        """Predicts 0. It holds the shapes while the likelihood is not on the path."""
        count, dimension = mixture.means.shape
        vectors, matrices = (count + 1, dimension), (count + 1, dimension, dimension)
        shapes = (
            num_components,
            (),
            (),
            (),
            (),
            count,
            vectors,
            matrices,
            count + 1,
            vectors,
            matrices,
        )
        return cls(*(np.zeros(shape) for shape in shapes))


def predict(
    emulator: Emulator,
    position: Array,
    components: Array,
    log_prior: Array,
    responsibilities: Array,
    whitened: Array,
) -> jax.Array:
    """NaN where a component that the emulator uses is not finite.

    `responsibilities` and `whitened` come from the mixture that the emulator was fitted with.
    """
    overall = (position - emulator.centres[:1]) @ emulator.whiteners[0]
    whitened = jnp.concatenate([overall[:, None], whitened], axis=1)
    curved = about_means(position, emulator.centres, emulator.curvatures)
    quadratics = emulator.constants[None] + (whitened * (curved + emulator.slopes[None])).sum(
        axis=2
    )
    weights = emulator.component_weights[None]
    trend = (jnp.where(weights == 0, 0.0, components) * weights).sum(axis=1)
    trend += emulator.prior_weight * log_prior + quadratics[:, 0]
    local = quadratics[:, 1:] + emulator.trend_weights[None] * trend[:, None]
    scaled = jnp.where(emulator.surrogate_scale == 0, 0.0, components).sum(axis=1)
    highest = emulator.surrogate_scale * scaled + emulator.ceiling
    predicted = jnp.minimum(trend + (responsibilities * local).sum(axis=1), highest)
    return predicted + emulator.trend_level

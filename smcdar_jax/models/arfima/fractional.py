"""Fractional noise u, with (1 − L)ᵈ u white and of unit variance, and its whitening filter.

With hₜ(d) = Π (1 − d/k) over k = 1…t, and πₖ the coefficients of (1 − L)ᵈ, the standardised
one-step prediction errors of u₀, u₁, … are Σⱼ πₜ₋ⱼ hⱼ uⱼ / gₜ. Here gₜ² = var(u) hₜ(2d), and
gₜ / hₜ is the sd of the prediction.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy.special import bernoulli

from smcdar_jax.models.arfima import exponentials

_STIRLING_TERMS = 7


class FractionalNoise(NamedTuple):
    d: jax.Array
    variance: jax.Array
    taper: jax.Array  # h
    scale: jax.Array  # g

    @classmethod
    def of(cls, d: jax.Array, length: int) -> "FractionalNoise":
        """For a length that is a multiple of `exponentials.BLOCK`."""
        logs = gammaln(jnp.stack([1 - 2 * d, 1 - d]))
        log_variance = logs[0] - 2 * logs[1]
        taper = jnp.exp(_log_taper(d, length))
        scale = jnp.exp((log_variance + _log_taper(2 * d, length)) / 2)
        return cls(d, jnp.exp(log_variance), taper, scale)

    def whiten(self, values: jax.Array) -> jax.Array:
        d = self.d
        weights = -jnp.sin(jnp.pi * d) / jnp.pi * exponentials.beta_weights(1 - d, d)
        return exponentials.convolve(weights, self.taper * values) / self.scale

    def autocovariance_weights(self) -> jax.Array:
        """The autocovariances at lags 1, 2, … as a mixture of exponentials."""
        d = self.d
        return jnp.sin(jnp.pi * d) / jnp.pi * exponentials.beta_weights(1 + d, -2 * d)


def _log_taper(d: jax.Array, length: int) -> jax.Array:
    """log hₜ(d): summed over the first block, and by Stirling's series in 1/(t + 1) after it."""
    head = exponentials.BLOCK
    first = np.tri(head, head - 1, -1) @ jnp.log1p(-d / np.arange(1.0, head))
    counts = np.maximum(np.arange(1.0, length + 1), head)
    powers = jnp.stack([(-d) ** k for k in range(1, _STIRLING_TERMS + 2)])
    coefficients = _stirling_table() @ powers

    def series(count: np.ndarray) -> jax.Array:
        total = jnp.zeros(count.shape)
        for k in reversed(range(_STIRLING_TERMS)):
            total = (total + coefficients[k]) * (1 / count)
        return total - d * np.log(count / head)

    start = first - series(counts[:1])
    return series(counts) + jnp.pad(start, (0, length - head), constant_values=start[-1])


def _stirling_table() -> np.ndarray:
    """Entry (k − 1, j − 1) multiplies aʲ / yᵏ in log Γ(y + a) − log Γ(y) − a log y."""
    numbers = bernoulli(_STIRLING_TERMS + 1)
    table = np.zeros((_STIRLING_TERMS, _STIRLING_TERMS + 1))
    for k in range(1, _STIRLING_TERMS + 1):
        for j in range(1, k + 2):
            table[k - 1, j - 1] = math.comb(k + 1, j) * numbers[k + 1 - j] / (k * (k + 1))
        table[k - 1] *= (-1) ** (k + 1)
    return table

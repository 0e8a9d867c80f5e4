"""Choosing how far to move along the path, and the weights that go with the move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.particles import Array, Population, Powers, Target, log_tempered_factors

SMALLEST_LOG_STEP = -706.0  # about 1e-307, the edge of float64
_WIDTHS = -SMALLEST_LOG_STEP / 2.0 ** np.arange(1, 20)  # a relative tolerance of 0.0013 on the step


class Reweighting(NamedTuple):
    fraction: Array  # of the way from the current powers to the destination
    weights: Array  # normalised
    ess: Array
    log_mean_weight: Array


def _scaled_ess(scaled: jax.Array) -> jax.Array:
    # One pass for both sums. An exponential that XLA fused into it would not be vectorised.
    scaled = jax.lax.optimization_barrier(scaled)
    sums = jax.lax.reduce((scaled, scaled**2), (np.zeros((), scaled.dtype),) * 2, _add_pairs, (0,))
    return sums[0] ** 2 / sums[1]


def _add_pairs(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    return first[0] + second[0], first[1] + second[1]


def temper(log_ratio: Array, wanted_ess: Array | float, slack: float = 1.0) -> Reweighting:
    """The largest fraction f in (0, 1] for which exp(f × log_ratio) keeps `wanted_ess`.

    The whole step needs only `slack` times as much, which can spare a short last stage.
    The search is on log f, because first steps from a wide prior can be 1e-12. At least one
    ratio must be finite.
    """
    finite = jnp.isfinite(log_ratio)
    top = jnp.max(jnp.where(finite, log_ratio, -jnp.inf))
    centred = jnp.where(finite, log_ratio - top, -jnp.inf)

    def bisect(low: jax.Array, width: jax.Array) -> tuple[jax.Array, None]:
        rough = (jnp.exp(low + width) * centred).astype(np.float32)  # finer than the tolerance
        enough = _scaled_ess(jnp.exp(rough)) >= wanted_ess
        return jnp.where(enough, low + width, low), None

    low, _ = jax.lax.scan(bisect, jnp.full_like(top, SMALLEST_LOG_STEP), jnp.array(_WIDTHS))
    fraction = jnp.where(_scaled_ess(jnp.exp(centred)) >= slack * wanted_ess, 1.0, jnp.exp(low))
    scaled = jnp.exp(fraction * centred)
    log_mean = fraction * top + jnp.log(scaled.mean())
    return Reweighting(fraction, scaled / scaled.sum(), _scaled_ess(scaled), log_mean)


def reweight(
    population: Population,
    target: Target,
    destination: Powers,
    ess_fraction: float,
    slack: float = 1.0,
) -> Reweighting:
    """Step towards `destination`, keeping a share of the particles that have any weight there."""
    change = Powers(*(end - now for end, now in zip(destination, target.powers, strict=True)))
    log_ratio = log_tempered_factors(population, Target(change, target.floor))
    return temper(log_ratio, ess_fraction * jnp.isfinite(log_ratio).sum(), slack)

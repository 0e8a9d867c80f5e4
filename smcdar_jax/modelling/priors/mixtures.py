"""A mixture of scalar distributions, whose support is all of theirs together.

NumPyro gives a mixture the support of its first component.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints


def is_scalar_mixture(distribution: Any) -> bool:
    is_mixture = type(distribution) in (dist.MixtureGeneral, dist.MixtureSameFamily)
    return is_mixture and not distribution.event_shape and not distribution.is_discrete


def support_of(distribution: Any) -> Any:
    if not is_scalar_mixture(distribution):
        return distribution.support
    supports = [support_of(part) for part in _parts(distribution)]

    def end(name: str, extreme: Any) -> Any:
        bounds = [getattr(support, name, None) for support in supports]
        if any(bound is None for bound in bounds):
            return None
        xp = jnp if any(isinstance(bound, jax.core.Tracer) for bound in bounds) else np
        stacked = xp.stack(xp.broadcast_arrays(*map(xp.asarray, bounds)), axis=-1)
        if isinstance(distribution, dist.MixtureSameFamily):
            stacked = xp.atleast_1d(stacked[..., 0])
        return getattr(xp, extreme)(stacked, axis=-1)

    low, high = end("lower_bound", "min"), end("upper_bound", "max")
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


def log_prob_of(distribution: Any, value: jax.Array) -> jax.Array:
    if not is_scalar_mixture(distribution):
        return distribution.log_prob(value)

    def masked(part: Any, at: jax.Array) -> jax.Array:
        is_inside = support_of(part)(at)
        inside = jnp.where(is_inside, at, support_of(part).feasible_like(at))
        return jnp.where(is_inside, log_prob_of(part, inside), -jnp.inf)

    if isinstance(distribution, dist.MixtureSameFamily):
        terms = masked(distribution.component_distribution, value[..., None])
    else:
        terms = jnp.stack([masked(part, value) for part in _parts(distribution)], axis=-1)
    weights = jax.nn.log_softmax(distribution.mixing_distribution.logits)
    return jax.nn.logsumexp(terms + weights, axis=-1)


def _parts(mixture: Any) -> list[Any]:
    if isinstance(mixture, dist.MixtureSameFamily):
        return [mixture.component_distribution]
    return list(mixture.component_distributions)
